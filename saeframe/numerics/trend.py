"""A smoothed level that may depend on the sample size, where the data clearly say so."""

import numpy as np

from saeframe.numerics.arrays import Floats, Ints, Mask, group_sums, ratio

_CLEAR = 3.5  # standard errors
_MATERIAL = 1.3  # the ratio of the fitted levels at the two ends
_SCORING_STEPS = 12
_FEWEST = 8


def pooled_mean(values: Floats, weight: Floats | Mask, pool: Ints) -> Floats:
    """Each pool's weighted mean of the values that are known, repeated for its members."""
    weight = np.where(np.isfinite(values), weight, 0.0)
    sums = group_sums(weight * np.where(weight > 0, values, 0), pool, 0)
    return ratio(sums, group_sums(weight, pool, 0))[pool]


def pooled_ratio(values: Floats, base: Floats, weight: Floats | Mask, pool: Ints) -> Floats:
    """Σw·values over Σw·base in each pool, over the members that have both."""
    weight = np.where(np.isfinite(values + base), weight, 0.0)
    return ratio(pooled_mean(values, weight, pool), pooled_mean(base, weight, pool))


def size_trend(values: Floats, base: Floats, size: Floats, weight: Floats, pool: Ints) -> Floats:
    """sizeᵇ, for values whose expectation is base × sizeᵇ times a constant for each pool.

    b is that of a quasi-Poisson regression. It is 0 unless it is material, and clear by a
    jackknife's standard error, so that no single domain decides it.
    """
    flat, sized = np.ones(len(size)), (size > 0) & np.isfinite(size)
    used = np.flatnonzero(sized & (weight > 0) & (values >= 0) & (base > 0))
    if len(used) < _FEWEST or np.ptp(size[used]) < 1e-6 * size[used].max():
        return flat
    values, base, weight, pool = values[used], base[used], weight[used], pool[used]
    weight = weight * np.nan_to_num(ratio(np.ones(len(used)), pooled_mean(values, weight, pool)))
    logs, slope = np.log(size[used]), 0.0
    for _ in range(_SCORING_STEPS):
        shape = base * np.exp(slope * (logs - logs.mean()))
        fitted = np.nan_to_num(shape * pooled_ratio(values, shape, weight, pool))
        mass = weight * fitted
        centred = np.nan_to_num(logs - pooled_mean(logs, mass, pool))
        scores, information = weight * centred * (values - fitted), float(mass @ centred**2)
        if not information > 0:
            return flat
        slope += (step := float(np.clip(scores.sum() / information, -0.5, 0.5)))
        if abs(step) < 1e-4:
            break
    leverage = mass * centred**2 / information + ratio(mass, group_sums(mass, pool, 0)[pool], 0)
    error = np.sqrt(np.sum((scores / (1 - leverage).clip(1e-12)) ** 2)) / information
    if leverage.max() > 0.5 or abs(slope) < max(_CLEAR * error, np.log(_MATERIAL) / np.ptp(logs)):
        return flat
    within = np.log(np.where(sized, size, 1)).clip(logs.min(), logs.max())
    trend: Floats = np.exp(slope * (within - logs.mean()))
    return trend
