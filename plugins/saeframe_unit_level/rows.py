"""The units of the sample or the population, as a mixed model sees them."""

from collections.abc import Callable
from typing import Any, Self

import attrs
import numpy as np

from saeframe.interfaces import UnitData
from saeframe.numerics import Floats, Ints, chunks, group_sums

_IN_CACHE = 2**17


@attrs.frozen(eq=False)
class Rows:
    covariates: Floats
    random: Floats
    scale: Floats
    """k: each row's standard deviation of the error, relative to σₑ."""
    domain: Ints
    count: Floats
    """How many units each row stands for."""
    domains: int

    def __len__(self) -> int:
        return len(self.domain)

    def __getitem__(self, rows: slice | Ints) -> Self:
        arrays: list[Any] = [self.covariates, self.random, self.scale, self.domain, self.count]
        covariates, random, scale, domain, count = (array[rows] for array in arrays)
        return type(self)(covariates, random, scale, domain, count, self.domains)

    def sums(self, values: Floats) -> Floats:
        """Each domain's total of a value, or of a row of values, over its units."""
        return group_sums((values.T * self.count).T, self.domain, self.domains)

    def evaluate(self, function: Callable[["Rows"], Floats]) -> Floats:
        """A value for each row, a slice at a time so that a census needs little memory."""
        parts = chunks(len(self), self.random.shape[1] ** 2 + 1, _IN_CACHE)
        return np.concatenate([function(self[part]) for part in parts])


def rows_of(data: UnitData, random: str) -> tuple[Rows, Rows]:
    """The sample and the population, with every scale at 1."""
    ones, many = (np.broadcast_to(1.0, len(d)) for d in (data.domain, data.population_domain))
    own, whole = ones[:, None], many[:, None]
    if random != "1":
        matrices = data.matrices(random)
        own, whole = matrices.sample, matrices.population
    count = len(data.labels)
    return Rows(data.covariates, own, ones, data.domain, ones, count), Rows(
        data.population_covariates,
        whole,
        many,
        data.population_domain,
        data.population_count,
        count,
    )
