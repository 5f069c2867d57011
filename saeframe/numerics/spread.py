"""A test of unequal spread that heavy tails do not mislead."""

import numpy as np
from scipy import special

from saeframe.numerics.arrays import Floats, Ints, group_sums, ratio
from saeframe.numerics.trend import pooled_mean

_CHANCE = 1e-3  # of a false alarm, over all groups
_MATERIAL = 1.2  # a ratio of standard deviations


def clearly_unlike(residuals: Floats, group: Ints, pool: Ints) -> Floats:
    """For each group: 1 if its spread is clearly and materially above its pool's, −1 if below.

    It compares mean absolute residuals, as Levene's test does. A group must be above without its
    largest one, so that no single value decides.
    """
    size, count = abs(residuals), len(pool)
    n, sums = np.bincount(group, minlength=count).astype(float), group_sums(size, group, count)
    largest = np.zeros(count)
    np.maximum.at(largest, group, size)
    mean, trimmed = ratio(sums, n), ratio(sums - largest, n - 1)
    squared_cv = ratio(group_sums(size**2, group, count), n * mean**2) - 1
    error = np.sqrt(ratio(pooled_mean(squared_cv, (n - 1).clip(0), pool).clip(0), n))
    margin = _MATERIAL * np.exp(-special.ndtri(_CHANCE / count) * error)
    common = pooled_mean(mean, n, pool)
    side: Floats = 1.0 * (trimmed > common * margin) - (mean < common / margin)
    return side
