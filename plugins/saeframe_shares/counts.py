"""Direct estimates as shares of effective samples, from whatever is known of their precision."""

from typing import Self

import attrs
import numpy as np

from saeframe.interfaces import AreaData, SaeError
from saeframe.numerics import Floats, Mask, ratio

_ROUNDING = 1e-9
_LARGEST_SIZE = 1e9


@attrs.frozen(eq=False)
class Counts:
    """An outcome is `low + span × share`."""

    low: float
    span: float
    share: Floats
    """NaN where unsampled."""
    size: Floats
    """The effective sample size: zero where unsampled, and the population's where enumerated."""
    exact: Mask
    notes: tuple[str, ...]

    @classmethod
    def of(cls, data: AreaData, out_of: float | None) -> Self:
        low, high = _ends(data, out_of)
        share = ((data.estimate - low) / (high - low)).clip(0, 1)
        share = np.where(abs(share - np.rint(share)) < 1e-13, np.rint(share), share)
        exact, notes = data.sampling_variance == 0, []
        if data.two_values:
            size = data.effective_n
            notes += ["Effective sample sizes allow for the design, as far as it is declared."]
            notes += ["The model does not use smoothed variances."] * bool(data.smoothing)
        else:
            size, how = _from_errors(data, share, high)
            notes += [f"The estimates are taken as shares out of {high:,g}; see out_of=.", how]
        exact |= data.sampled & np.isinf(size)
        size = np.where(data.sampled, np.where(exact, data.n, size), 0)
        if (lacking := data.sampled & ~(size > 0)).any():
            raise SaeError(
                f"The effective sample size of {data.named(lacking)} is unknown, since the "
                "variance is zero or missing. Give direct() n= as well, or set these estimates to "
                "missing so that they are predicted."
            )
        return cls(low, high - low, share, size.clip(0, _LARGEST_SIZE), exact, tuple(notes))

    def outcome(self, share: Floats) -> Floats:
        return self.low + self.span * share


def _is_from_microdata(data: AreaData) -> bool:
    """Only a design gives effective sizes that do not follow from `n`."""
    without_n = attrs.evolve(data, n=np.full(len(data.n), np.nan))
    return not np.isnan(without_n.effective_n).all()


def _ends(data: AreaData, out_of: float | None) -> tuple[float, float]:
    """The outcome's values at shares of 0 and 1."""
    if data.statistic == "total":
        raise SaeError(
            "The model 'binomial' is for shares. Leave statistic= out of direct(), give size=, and "
            "call totals() on the fit."
        )
    if data.statistic not in ("mean", "ratio"):
        raise SaeError(f"The model 'binomial' is for shares, not a {data.statistic}. Use 'hb'.")
    if data.two_values:
        if out_of is not None and data.two_values != (0, out_of):
            low, high = data.two_values
            raise SaeError(
                f"out_of={out_of:g} does not fit an outcome from {low:g} to {high:g}. Leave it "
                "out. With n= alone, divide percentages by 100."
            )
        return data.two_values
    if out_of is None and data.statistic == "mean" and _is_from_microdata(data):
        raise SaeError(
            "The model 'binomial' needs an outcome with exactly two values, such as 0 and 1. "
            "Recode it, or use 'hb'. If each unit's value is itself a share, give out_of=."
        )
    high = out_of or (100 if np.nanmax(data.estimate) > 1 + _ROUNDING else 1)
    if (outside := abs(data.estimate / high - 0.5) > 0.5 + _ROUNDING).any():
        raise SaeError(
            f"The model 'binomial' needs shares from 0 to {high:,g}, unlike the direct estimates "
            f"of {data.named(outside)}. Correct them, or give out_of=, such as 1000 for a rate per "
            "thousand."
        )
    return 0, high


def _from_errors(data: AreaData, share: Floats, high: float) -> tuple[Floats, str]:
    """The effective sizes, NaN where there is none, and how they were found."""
    variance = data.sampling_variance / high**2
    unit, given = share * (1 - share), variance > 0
    own = np.where(unit > 0, ratio(unit, variance), ratio(np.ones(len(share)), np.sqrt(variance)))
    n, simple, effect = data.n, data.effective_n, data.design_effect(high)
    common = f"n over a common design effect of {effect:.3g}"
    # A smoothed variance no longer follows its share, and one from a few units is too noisy.
    if (data.smoothing and np.all(n[data.sampled] > 0)) or _is_from_microdata(data):
        return simple / effect, f"Effective sample sizes are {common}."
    rest = f" Where a variance is zero or missing, it is {common}."
    return np.where(given, own, simple / effect), (
        "Each effective sample size is y(1 − y) over the variance, or 1/se for a share of 0 or 1."
        + rest * bool(np.any(data.sampled & np.isnan(variance)))
    )
