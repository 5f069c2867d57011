"""Point estimates of the between-domain variance σ², with their variance and bias.

The last two are those of Datta and Lahiri (2000), Datta, Rao and Smith (2005), and Li and Lahiri
(2010), to the order that a second-order MSE needs.
"""

import functools

import numpy as np
from scipy import optimize

from saeframe.interfaces import SaeError
from saeframe.numerics import AreaRegression, Conditional, Floats

_SCAN_STEP = 0.7


def estimate_sigma2(regression: AreaRegression, method: str) -> float:
    """The highest maximum of the method's likelihood, or the root of the moment equation."""

    @functools.cache
    def score(sigma2: float) -> float:
        return _score(regression, regression.given(np.array([sigma2])), sigma2, method)

    low = 1e-3 * float(regression.resolution)
    high = 10 * float(regression.ceiling) + 1e3 * low
    if method == "fh":
        brackets = [(0.0, high)] if score(0) > 0 else []
    else:
        if method == "adjusted" and regression.sampled.sum() <= 2:
            raise SaeError("The adjusted likelihood needs at least three sampled domains.")
        # A scan first, since the likelihood can have several peaks.
        grid = np.exp(np.arange(np.log(low), np.log(high) + _SCAN_STEP, _SCAN_STEP))
        heights = np.append(-np.inf, _objective(regression, grid, method))
        peaks = np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:]))
        ends = np.append(0.0 if method != "adjusted" else 1e-9 * low, grid)
        brackets = [
            (ends[k], ends[k + 2]) for k in peaks if score(ends[k]) > 0 > score(ends[k + 2])
        ]
        # Rounding can hide a peak that is next to zero.
        if not brackets and score(ends[0]) > 0:
            brackets = [(ends[0], high)]
    precision = {"xtol": 1e-12 * low, "rtol": 1e-13, "maxiter": 500}
    try:
        roots = [optimize.brentq(score, a, b, **precision) for a, b in brackets]
    except (RuntimeError, ValueError) as error:
        raise SaeError(f"The estimate of sigma2_v did not converge: {error}") from error
    if method == "fh":
        return float(roots[0]) if roots else 0.0
    # A fully enumerated domain makes a spike at zero, which is no estimate if another peak exists.
    exact = np.any(regression.sampling_variance == 0)
    if method != "adjusted" and score(0) <= 0 and not (roots and exact):
        roots.append(0.0)
    if not roots:
        raise SaeError("The likelihood of sigma2_v has no maximum. Check the data for extremes.")
    best = np.argmax(_objective(regression, np.array(roots), method)) if len(roots) > 1 else 0
    return float(roots[best])


def variance_and_bias(given: Conditional, sigma2: float, method: str) -> tuple[float, float]:
    weight = given.weight[0]
    count, first, second = np.count_nonzero(weight), weight.sum(), weight @ weight
    if method == "fh":
        return 2 * count / first**2, 2 * (count * second / first**2 - 1) / first
    if method == "reml":
        return 2 / second, 0
    adjustment = 2 / sigma2 if method == "adjusted" else 0
    return 2 / second, (adjustment - weight**2 @ given.synthetic_variance[0]) / second


def _objective(regression: AreaRegression, sigma2: Floats, method: str) -> Floats:
    likelihood = regression.log_likelihood(sigma2, restricted=method == "reml")
    return likelihood + np.log(sigma2) if method == "adjusted" else likelihood


def _score(regression: AreaRegression, given: Conditional, sigma2: float, method: str) -> float:
    weight, residual = given.weight[0], given.residual[0]
    if method == "fh":
        return float(weight @ residual**2 - regression.freedom)
    twice = weight**2 @ residual**2 - weight.sum()
    if method == "reml":
        twice += weight**2 @ given.synthetic_variance[0]
    return float(twice + 2 / sigma2 if method == "adjusted" else twice)
