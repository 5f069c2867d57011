"""Models of the units themselves (Krieg, Blaess and Smeets 2012; Molina and Rao 2010)."""

import saeframe
from saeframe.interfaces import Benchmarker
from saeframe_unit_level.ratio import Ratio

__all__ = ["Ratio"]


@saeframe.hookimpl
def saeframe_benchmarkers() -> list[type[Benchmarker]]:
    return [Ratio]
