"""A benchmarker."""

from typing import ClassVar

import attrs
import numpy as np

from saeframe.interfaces import Benchmarker, Constraints
from saeframe.numerics import Floats


@attrs.frozen
class Additive(Benchmarker):
    """Adds the same amount to every estimate of a group, so differences between them stay."""

    name: ClassVar[str] = "additive"
    needs_mse: ClassVar[bool] = False

    def adjust(self, constraints: Constraints) -> Floats:
        gap = constraints.target - constraints.sums(constraints.estimate)
        shift = gap / constraints.sums(np.ones_like(constraints.estimate))
        return constraints.estimate + shift[constraints.group]
