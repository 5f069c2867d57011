"""Covariate selection for repeated editions of a survey (van den Brakel and Buelens)."""

import saeframe
from saeframe.interfaces import Selector
from saeframe_editions.strategies import Averaged, EachEdition, FirstEdition

__all__ = ["Averaged", "EachEdition", "FirstEdition"]


@saeframe.hookimpl
def saeframe_selectors() -> list[type[Selector]]:
    return [EachEdition, Averaged, FirstEdition]
