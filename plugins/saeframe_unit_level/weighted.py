"""Direct estimates of indicators that are no mean, from each domain's weighted sample."""

import functools

import attrs
import numpy as np

from saeframe.interfaces import UnitData
from saeframe.numerics import Floats, Ints, group_sums, ratio

_Z_95 = 1.96


@attrs.frozen(eq=False)
class WeightedSample:
    """The sampled units by domain, in rising order of the outcome."""

    data: UnitData
    order: Ints
    outcome: Floats
    domain: Ints
    share: Floats
    """Each unit's share of its domain's weights."""

    @classmethod
    def of(cls, data: UnitData) -> "WeightedSample":
        order = np.lexsort((data.weight, data.outcome, data.domain))
        domain, weight = data.domain[order], data.weight[order]
        share = weight / group_sums(weight, domain, len(data.labels))[domain]
        return cls(data, order, data.outcome[order], domain, share)

    def gini(self) -> tuple[Floats, Floats]:
        """G = E|y − y′|/2μ, and the variance of its influence (E|yᵢ − y′| − G(yᵢ + μ))/μ."""
        mean = self._means(self.outcome)
        relative = ratio(self.outcome, mean[self.domain].clip(0))
        usable = np.nan_to_num(relative)
        below, income_below = self._cumulative(self.share), self._cumulative(self.share * usable)
        distance = relative * (2 * below - 1) + 1 - 2 * income_below
        gini = self._means(distance).clip(0) / 2
        return gini, self._variance(distance - gini[self.domain] * (relative + 1))

    def quantile(self, level: float) -> tuple[Floats, Floats]:
        """With the variance of Woodruff (1952): the share's, times the squared slope."""
        count = len(self.data.labels)
        estimate = self._quantiles(np.full(count, level))
        variance = self._variance(1.0 * (self.outcome <= estimate[self.domain]))
        reach = _Z_95 * np.sqrt(np.nan_to_num(variance))
        low, high = (level - reach).clip(0), (level + reach).clip(None, 1)
        slope = ratio(self._quantiles(high) - self._quantiles(low), high - low)
        enumerated = np.bincount(self.domain, minlength=count) == self.data.size
        return estimate, np.where(enumerated, 0, variance * slope**2)

    def enlarged(self, domain: Ints, size: Ints) -> Floats:
        """Outcomes for a population sorted by domain: the sampled ones, as often as they weigh."""
        place = np.arange(len(domain)) - (np.cumsum(size) - size)[domain] + 0.5
        ends = self.domain + self._cumulative(self.share)
        units = np.searchsorted(ends, domain + place / size[domain])
        return np.take(self.outcome, units, mode="clip")

    def _quantiles(self, level: Floats) -> Floats:
        """Interpolated between the middles of the units' weights: NumPy's, at equal weights."""
        first, last = self._ends
        middle = self.domain + self._cumulative(self.share) - self.share / 2
        wanted = middle[first] + level * (middle[last] - middle[first])
        found = np.interp(wanted, middle, self.outcome)
        # Rounding must not move a quantile off the sampled value that it falls on.
        nearest = np.rint(np.interp(wanted, middle, np.arange(len(middle)))).astype(np.intp)
        found = np.where(abs(middle[nearest] - wanted) < 1e-10, self.outcome[nearest], found)
        return np.where(self.domain[first] == np.arange(len(level)), found, np.nan)

    @functools.cached_property
    def _ends(self) -> tuple[Ints, Ints]:
        """Each domain's first and last unit; some other domain's if it has none."""
        domains = np.arange(len(self.data.labels))
        first = np.searchsorted(self.domain, domains).clip(None, len(self.domain) - 1)
        return first, np.searchsorted(self.domain, domains, side="right") - 1

    def _cumulative(self, values: Floats) -> Floats:
        running = np.cumsum(values)
        within: Floats = running - (running - values)[self._ends[0]][self.domain]
        return within

    def _means(self, values: Floats) -> Floats:
        count = len(self.data.labels)
        sums = group_sums(self.share * values, self.domain, count)
        return ratio(sums, group_sums(self.share, self.domain, count))

    def _variance(self, values: Floats) -> Floats:
        """Of the mean of values in this sample's order."""
        unsorted = np.empty(len(values))
        unsorted[self.order] = values
        return self.data.direct(unsorted)[1]
