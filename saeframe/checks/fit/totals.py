"""Totals that a linear area-level model suits badly."""

from collections.abc import Iterator

import numpy as np

from saeframe.checks.fit.evidence import Evidence
from saeframe.survey.estimates import DirectEstimates

_RANDOM_SIZES = 0.15  # the CV of a domain's sum of weights
_UNEQUAL_SIZES = 5  # the ninth decile over the first


def check(fit: Evidence) -> Iterator[str]:
    own, known = fit.own, fit.survey.size
    size = own.denominator if known is None else known
    if fit.measure.statistic != "total" or size is None or not fit.is_linear:
        return
    if _sizes_vary_by_chance(own):
        cause = "Each total varies with the weights that fell in its domain, which biases the fit"
    elif np.divide(*np.quantile(size[own.sampled], [0.9, 0.1])) > _UNEQUAL_SIZES:
        cause = "The domains differ much in size, but the model gives their totals one variance"
    else:
        return
    sizes = "give size=, " * (known is None)
    yield (
        f"{cause}. Model the means instead: {sizes}leave out statistic=, and call totals(). "
        "[unlike-totals]"
    )


def _sizes_vary_by_chance(own: DirectEstimates) -> bool:
    if own.estimator is None or not own.adds_up_weights or own.denominator is None:
        return False
    spread = np.sqrt(own.estimator.size_variance[own.sampled])
    return bool(np.median(spread / own.denominator[own.sampled]) > _RANDOM_SIZES)
