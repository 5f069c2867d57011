"""The population unit by unit, for drawing its outcomes.

Units are put in the order of their content, so that a seed gives the same result for any order of
the user's rows.
"""

import functools
import math
from collections.abc import Callable, Iterator

import attrs
import numpy as np
from scipy import special

from saeframe.interfaces import SaeError, UnitData
from saeframe.numerics import Floats, Ints, Mask, chunks
from saeframe_unit_level.regression import Regression
from saeframe_unit_level.rows import Rows

Statistic = Callable[[Floats], Floats]
"""From outcomes along the last axis, which it may reorder, to one value."""

_MOST_EXPANDED = 30_000_000
_BLOCK = 2**16
_POOL = 2**23


def content_order(regression: Regression, *parts: Rows) -> Ints:
    """Of the rows of all parts in turn: by domain, fixed part, scale and random part."""
    mixed = regression.mixed
    mix = mixed.random_basis @ np.sqrt(np.arange(2, 2 + len(mixed.random_basis)))
    keys = [
        (_combined(rows.random, mix), rows.scale, _combined(rows.covariates, mixed.coefficients))
        for rows in parts
    ]
    varying = [key for key in map(np.concatenate, zip(*keys, strict=True)) if np.ptp(key)]
    # Among equal units, the sample's weights matter to a benchmark's target.
    own = regression.sample
    weights = [regression.data.weight if rows is own else np.inf + rows.count for rows in parts]
    domain = np.concatenate([rows.domain for rows in parts])
    return np.lexsort((np.concatenate(weights), *varying, domain))


def _combined(matrix: Floats, weights: Floats) -> Floats:
    """`matrix @ weights`, with equal rows rounded alike wherever they stand."""
    total = np.zeros(len(matrix))
    for column, weight in zip(matrix.T, weights, strict=True):
        total += weight * column
    return total


@attrs.frozen(eq=False)
class Census:
    regression: Regression
    units: Rows
    """Sorted by domain, with a row for each unit of a cell."""
    size: Ints
    sampled: Ints
    """The sample's rows, in the order of `slots`."""
    slots: Ints
    """The unit that each sampled one is: an equal one or, failing that, a near one."""

    @classmethod
    def of(cls, regression: Regression) -> "Census":
        population, sample = _expanded(regression), regression.sample
        order = content_order(regression, sample, population)
        places = np.flatnonzero(order < len(sample))
        sampled, size = order[places], np.rint(regression.size).astype(np.intp)
        # Each sampled unit takes the next free unit, leaving enough for the rest of its domain.
        rank, domain = np.arange(len(sample)), sample.domain[sampled]
        last = np.cumsum(size)[domain] - np.searchsorted(domain, domain, side="right")
        slots = rank + np.maximum.accumulate(np.minimum(places - 2 * rank, last))
        units = population[order[order >= len(sample)] - len(sample)]
        return cls(regression, units, size, sampled, slots)

    def simulate(
        self, rng: np.random.Generator, draw: Callable[[int], Floats]
    ) -> tuple[UnitData, Floats]:
        """A new sample, and the outcomes of the population that holds it.

        `draw` gives errors of mean 0 and variance 1.
        """
        regression, mixed = self.regression, self.regression.mixed
        effects, errors = mixed.draw_effects(rng), draw(len(self.units))
        sample, transform = regression.sample[self.sampled], regression.transform

        def outcomes(rows: Rows, errors: Floats) -> Floats:
            mean = rows.evaluate(lambda part: mixed.mean(part, effects))
            return transform.inverse(mean + mixed.sigma * rows.scale * errors)

        everyone, own = outcomes(self.units, errors), outcomes(sample, errors[self.slots])
        # A normal draw can fall below the range of Box-Cox, where no outcome could be refitted.
        own[~np.isfinite(transform.forward(own))] = regression.data.outcome.min()
        everyone[self.slots] = own
        if not np.isfinite(everyone).all():
            raise SaeError(
                f"The inverse of {transform.name!r} is undefined or infinite for simulated values. "
                "Make it defined for every number, as by clipping."
            )
        outcome = np.empty(len(own))
        outcome[self.sampled] = own
        return attrs.evolve(regression.data, outcome=outcome), everyone

    def apply(self, statistic: Statistic, outcomes: Floats, wanted: Mask | None = None) -> Floats:
        """The statistic of each domain; NaN for any that are not wanted."""
        found = np.full(len(self.size), np.nan)
        for domains, units in self._blocks(1):
            chosen = np.ones(len(domains), bool) if wanted is None else wanted[domains]
            if chosen.any():
                found[domains[chosen]] = statistic(outcomes[units[chosen]])
        return found

    def expectation(self, statistic: Statistic, draws: int, rng: np.random.Generator) -> Floats:
        """Of each domain's statistic given the sample, by Monte Carlo in blocks of bounded size."""
        mixed, inverse = self.regression.mixed, self.regression.transform.inverse
        effects = _stratified(draws, len(mixed.random_basis), rng)
        errors = _Normals(rng, rng.standard_normal(min(_POOL, draws * len(self.units))))
        total = np.zeros(len(self.size))
        for domains, units in self._blocks(draws):
            rows, (count, size) = self.units[units.ravel()], units.shape
            # The mean leads the random terms, so that one product adds both.
            terms = np.column_stack([mixed.mean(rows), mixed.uncertain_part(rows)])
            terms = terms.reshape(count, size, -1).swapaxes(1, 2).copy()
            spread = mixed.sigma * rows.scale.reshape(count, 1, size)
            for part in chunks(draws, units.size, _BLOCK):
                latent = effects[part] @ terms
                latent += spread * errors.take(latent.shape, fresh=2 * draws * size > _POOL)
                total[domains] += statistic(inverse(latent)).sum(axis=1)
        return total / draws

    def _blocks(self, draws: int) -> Iterator[tuple[Ints, Ints]]:
        """Domains of equal size, with their units as domains × size."""
        start = np.cumsum(self.size) - self.size
        for domains in self._by_size:
            size = int(self.size[domains[0]])
            for part in chunks(len(domains), size * draws, _BLOCK):
                yield domains[part], start[domains[part], None] + np.arange(size)

    @functools.cached_property
    def _by_size(self) -> list[Ints]:
        order = np.argsort(self.size, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.size[order])) + 1)


@attrs.define(eq=False)
class _Normals:
    """Normal numbers that recur in other domains, since drawing them is the slow part."""

    rng: np.random.Generator
    pool: Floats
    used: int = 0

    def take(self, shape: tuple[int, ...], *, fresh: bool) -> Floats:
        if fresh:  # this domain alone would exhaust the pool
            return self.rng.standard_normal(shape)
        count = math.prod(shape)
        self.used = count + (self.used if self.used + count <= len(self.pool) else 0)
        return self.pool[self.used - count : self.used].reshape(shape)


def _stratified(draws: int, terms: int, rng: np.random.Generator) -> Floats:
    """A column of ones, then a Latin hypercube of standard normal effects."""
    points = special.ndtri((np.arange(draws) + 0.5) / draws)
    columns = (rng.permutation(points / points.std()) for _ in range(terms))
    return np.column_stack([np.ones(draws), *columns])


def _expanded(regression: Regression) -> Rows:
    population = regression.population
    count = population.count
    if np.all(count == 1):
        return population
    if (broken := count != np.rint(count)).any():
        domains = regression.data.named(np.unique(population.domain[broken]))
        raise SaeError(
            f"Drawing a population needs whole counts, but cells of {domains} have others. "
            "Round them."
        )
    if count.sum() > _MOST_EXPANDED:
        raise SaeError(
            f"The cells hold {count.sum():,.0f} units, and at most {_MOST_EXPANDED:,} can be drawn "
            "one by one. Fit the regions separately."
        )
    units = population[np.repeat(np.arange(len(count)), count.astype(np.intp))]
    return attrs.evolve(units, count=np.broadcast_to(1.0, len(units)))
