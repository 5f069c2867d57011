"""The Fay-Herriot model with spatially correlated effects (Pratesi and Salvati 2008)."""

from typing import Any

import saeframe
from saeframe.interfaces import Model
from saeframe_spatial.model import Spatial

__all__ = ["Spatial"]


@saeframe.hookimpl
def saeframe_models() -> list[type[Model[Any]]]:
    return [Spatial]
