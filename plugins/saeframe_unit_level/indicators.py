"""What `ebp` can estimate: means of a unit's value, and statistics of a whole domain."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import special

from saeframe.interfaces import SaeError, listing
from saeframe.numerics import Floats, ratio
from saeframe_unit_level.census import Census
from saeframe_unit_level.quadrature import normal_rule
from saeframe_unit_level.transforms import Transform
from saeframe_unit_level.weighted import WeightedSample

_NAMES = ("mean", "poverty_rate", "poverty_gap", "gini", "median")


@attrs.frozen
class Mean:
    """The mean of a value that each unit has. Its expectation needs no Monte Carlo."""

    def values(self, outcomes: Floats) -> Floats:
        return outcomes

    def expectation(self, transform: Transform, mean: Floats, spread: Floats) -> Floats:
        """Of each unit's value, if its transformed outcome is normal."""
        return transform.expectation(mean, spread, normal_rule())

    def bounds(self, negative: bool) -> tuple[float, float]:
        """Given whether outcomes can be negative."""
        return (-math.inf if negative else 0, math.inf)


@attrs.frozen
class PovertyRate(Mean):
    threshold: float

    def values(self, outcomes: Floats) -> Floats:
        return (outcomes < self.threshold).astype(float)

    def expectation(self, transform: Transform, mean: Floats, spread: Floats) -> Floats:
        chance: Floats = special.ndtr(transform.standardised(self.threshold, mean, spread))
        return chance

    def bounds(self, negative: bool) -> tuple[float, float]:
        return (0, 1)


@attrs.frozen
class PovertyGap(Mean):
    threshold: float

    def values(self, outcomes: Floats) -> Floats:
        return (1 - outcomes / self.threshold).clip(0)

    def expectation(self, transform: Transform, mean: Floats, spread: Floats) -> Floats:
        return transform.shortfall(self.threshold, mean, spread) / self.threshold

    def bounds(self, negative: bool) -> tuple[float, float]:
        return (0, math.inf if negative else 1)


@attrs.frozen
class Whole:
    """A statistic of all of a domain's outcomes at once."""

    def __call__(self, outcomes: Floats) -> Floats:
        """Along the last axis, which may be reordered."""
        raise NotImplementedError

    def direct(self, sample: WeightedSample, census: Census) -> tuple[Floats, Floats]:
        raise NotImplementedError

    def bounds(self, negative: bool) -> tuple[float, float]:
        return (-math.inf, math.inf)


@attrs.frozen
class Gini(Whole):
    def __call__(self, outcomes: Floats) -> Floats:
        outcomes.sort()
        size = outcomes.shape[-1]
        return ratio(outcomes @ np.arange(1.0 - size, size, 2), size * outcomes.sum(axis=-1), 0)

    def direct(self, sample: WeightedSample, census: Census) -> tuple[Floats, Floats]:
        return sample.gini()

    def bounds(self, negative: bool) -> tuple[float, float]:
        return (-math.inf, math.inf) if negative else (0, 1)


@attrs.frozen
class Quantile(Whole):
    level: float

    def __call__(self, outcomes: Floats) -> Floats:
        outcomes.sort()  # vectorised, and so quicker than np.quantile's partition
        place = self.level * (outcomes.shape[-1] - 1)
        low, high = outcomes[..., math.floor(place)], outcomes[..., math.ceil(place)]
        quantile: Floats = low + place % 1 * (high - low)
        return quantile

    def direct(self, sample: WeightedSample, census: Census) -> tuple[Floats, Floats]:
        return sample.quantile(self.level)

    def bounds(self, negative: bool) -> tuple[float, float]:
        return (-math.inf if negative else 0, math.inf)


@attrs.frozen
class Function(Whole):
    function: Callable[[Floats], float]

    def __call__(self, outcomes: Floats) -> Floats:
        found = [self.function(row) for row in outcomes.reshape(-1, outcomes.shape[-1])]
        if np.ndim(found[0]) or not isinstance(np.asarray(found[0]).item(), numbers.Real):
            raise SaeError("The function in indicator= must turn an array into one number.")
        return np.array(found, float).reshape(outcomes.shape[:-1])

    def direct(self, sample: WeightedSample, census: Census) -> tuple[Floats, Floats]:
        """The function knows no weights, so it gets the sample enlarged to the population."""
        outcomes = sample.enlarged(census.units.domain, census.size)
        unsampled = census.regression.unsampled
        estimate = census.apply(self, outcomes, unsampled < census.size)
        return estimate, np.where(unsampled == 0, 0, np.nan)


def as_option(value: Any) -> Any:
    """The option `indicator`, checked and in its one spelling."""
    if isinstance(value, str) and value.casefold() in _NAMES:
        return value.casefold()
    if callable(value) or (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        return value
    raise SaeError(
        f"indicator must be one of {listing(_NAMES)}, a quantile between 0 and 1 such as 0.1, or "
        f"a function of a domain's outcomes, not {value!r}."
    )


def indicator_of(option: Any, threshold: float | None) -> Mean | Whole:
    if callable(option):
        return Function(option)
    if option in ("poverty_rate", "poverty_gap"):
        if threshold is None:
            raise SaeError(
                f"{option!r} needs the poverty line: give threshold=, in the outcome's units. A "
                "common one is 60% of the national median."
            )
        return PovertyRate(threshold) if option == "poverty_rate" else PovertyGap(threshold)
    named: dict[str, Mean | Whole] = {"mean": Mean(), "gini": Gini(), "median": Quantile(0.5)}
    return named[option] if isinstance(option, str) else Quantile(float(option))
