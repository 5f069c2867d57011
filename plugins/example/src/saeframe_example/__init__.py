"""One small method for each of saeframe's four interfaces."""

from typing import Any

import saeframe
from saeframe_example.additive import Additive
from saeframe_example.backward import Backward
from saeframe_example.butar_lahiri import ButarLahiri
from saeframe_example.composite import Composite

__all__ = ["Additive", "Backward", "ButarLahiri", "Composite"]


@saeframe.hookimpl
def saeframe_models() -> list[type[saeframe.Model[Any]]]:
    return [Composite]


@saeframe.hookimpl
def saeframe_selectors() -> list[type[saeframe.Selector]]:
    return [Backward]


@saeframe.hookimpl
def saeframe_mse_estimators() -> list[type[saeframe.MSEEstimator]]:
    return [ButarLahiri]


@saeframe.hookimpl
def saeframe_benchmarkers() -> list[type[saeframe.Benchmarker]]:
    return [Additive]
