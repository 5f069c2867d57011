"""Steadier sampling variances, period by period."""

import attrs
import numpy as np

from saeframe.data.cells import Cells
from saeframe.errors import SaeError
from saeframe.numerics import Floats, Ints, Mask, group_sums
from saeframe.numerics.arrays import ratio
from saeframe.survey.estimates import ArmEstimates

METHODS = ("pooled", "gvf", "none")


def smoothed(arm: ArmEstimates, method: str, cells: Cells, size: Floats | None) -> ArmEstimates:
    """Always from the raw variances. Fully enumerated domains take no part and stay exact."""
    if method == "none":
        return attrs.evolve(arm, variance=arm.raw_variance, smoothing=method)
    open_ = arm.sampled & ~arm.enumerated
    if (unknown := open_ & np.isnan(arm.n)).any():
        raise SaeError(
            f"Smoothing needs sample sizes, which {cells.named(unknown)} lack. Give direct() n=."
        )
    scale = _scale_of_means(arm, cells, size)[open_] ** 2
    variance, n, period = arm.raw_variance[open_] / scale, arm.n[open_], cells.period[open_]
    if method == "pooled":
        fraction = np.zeros(len(n)) if size is None else n / size[open_]
        steady = _pooled(variance, n, fraction, period)
    else:
        steady = _generalised(variance, n, period)
    if not (found := steady > 0).all():
        raise SaeError(
            f"No variance to smooth from for {cells.named(np.flatnonzero(open_)[~found])}: "
            "every domain of the period has a single unit or cluster, or identical values."
        )
    result = np.where(arm.sampled, 0.0, np.nan)
    result[open_] = steady * scale
    return attrs.evolve(arm, variance=result, smoothing=method)


def _scale_of_means(arm: ArmEstimates, cells: Cells, size: Floats | None) -> Floats:
    if cells.roles.statistic == "mean":
        return np.ones(len(cells))
    scale = arm.weight_sum if size is None else size
    if scale is None:
        raise SaeError("Totals are smoothed on the scale of means, so give direct() size=.")
    return scale


def _pooled(variance: Floats, n: Floats, fraction: Floats, period: Ints) -> Floats:
    """The ANOVA estimator: one unit variance S², pooled with weights n − 1."""
    known = ~np.isnan(variance)
    freedom = np.where(known, np.maximum(n - 1, 0), 0)
    unit_variance = np.where(known, n * variance / (1 - fraction), 0)
    pooled = ratio(_spread(freedom * unit_variance, period), _spread(freedom, period))
    return (1 - fraction) * pooled / n


def _generalised(variance: Floats, n: Floats, period: Ints) -> Floats:
    """log variance = a + b log n, rescaled so that the known variances keep their sum."""
    used, known = variance > 0, ~np.isnan(variance)
    count = _spread(used, period)
    log_n = np.log(n) - ratio(_spread(used * np.log(n), period), count)
    log_variance = np.log(variance, where=used, out=np.zeros(len(n)))
    squares = _spread(used * log_n**2, period)
    # Equal sample sizes say nothing of the slope, so the theoretical −1 stands in.
    slope = ratio(_spread(log_n * log_variance, period), squares * (squares > 1e-12), -1)
    shape = np.exp(slope * log_n)
    total = _spread(np.where(known, variance, 0), period)
    return shape * ratio(total, _spread(known * shape, period))


def _spread(values: Floats | Mask, period: Ints) -> Floats:
    """Each period's sum, repeated for its cells."""
    return group_sums(values, period, 0)[period]
