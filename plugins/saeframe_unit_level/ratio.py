"""Benchmarking by one factor for all domains."""

from typing import ClassVar

import attrs
import numpy as np

from saeframe.interfaces import Benchmarker, Constraints, SaeError
from saeframe.numerics import Floats, ratio


@attrs.frozen
class Ratio(Benchmarker):
    """Multiplies each estimate by target/aggregate (Krieg, Blaess and Smeets 2012, equation 7)."""

    name: ClassVar[str] = "ratio"
    needs_mse: ClassVar[bool] = False

    def adjust(self, constraints: Constraints) -> Floats:
        factor = ratio(constraints.target, constraints.sums(constraints.estimate), 1)
        if np.any(factor < 0):
            raise SaeError(
                "A target and the aggregate of its estimates have opposite signs, so 'ratio' would "
                "reverse the order of the domains. Use a benchmarker that adds, such as 'lagrange'."
            )
        adjusted: Floats = constraints.estimate * factor[constraints.group]
        return adjusted
