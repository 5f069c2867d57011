"""Benchmarking by a Lagrange multiplier."""

from typing import ClassVar

import attrs

from saeframe.interfaces import Benchmarker, Constraints
from saeframe.numerics import Floats, ratio


@attrs.frozen
class Lagrange(Benchmarker):
    """Minimises Σ adjustment²/MSE, so the gap is shared in proportion to size × MSE."""

    name: ClassVar[str] = "lagrange"

    def adjust(self, constraints: Constraints) -> Floats:
        gap = constraints.target - constraints.sums(constraints.estimate)
        share = constraints.weight * constraints.mse
        total = constraints.sums(share)
        multiplier = ratio(gap, total, 0)
        adjusted: Floats = constraints.estimate + share * multiplier[constraints.group]
        return adjusted
