"""A benchmarker takes estimates and targets and returns adjusted estimates."""

from typing import ClassVar

import attrs

from saeframe.interfaces.method import Method
from saeframe.numerics import Floats, Ints, group_sums


@attrs.frozen(eq=False, kw_only=True)
class Constraints:
    """Within each group, the weighted sum of the estimates must equal the group's target.

    Estimates that are exact have been left out, and their part taken off the targets.
    """

    estimate: Floats
    mse: Floats
    weight: Floats
    """Shares of the group's population for means, ones for totals."""
    group: Ints
    target: Floats

    def sums(self, values: Floats) -> Floats:
        """Each group's weighted sum of `values`."""
        return group_sums(self.weight * values, self.group, len(self.target))


@attrs.frozen
class Benchmarker(Method):
    """Estimates and targets in, adjusted estimates out."""

    kind: ClassVar[str] = "benchmarker"
    needs_mse: ClassVar[bool] = True
    """False if it ignores `Constraints.mse`, which may then be NaN."""

    def adjust(self, constraints: Constraints) -> Floats:
        """Estimates that meet the targets. The core checks that they do."""
        raise NotImplementedError
