"""The four hooks. Each returns the classes that a plugin offers."""

from collections.abc import Iterable
from typing import Any

import pluggy

from saeframe.interfaces import Benchmarker, Model, MSEEstimator, Selector

hookimpl = pluggy.HookimplMarker("saeframe")
_hookspec = pluggy.HookspecMarker("saeframe")


@_hookspec
def saeframe_models() -> Iterable[type[Model[Any]]]:
    """Models, for `fit()`."""
    return ()


@_hookspec
def saeframe_selectors() -> Iterable[type[Selector]]:
    """Selectors, for `select()`."""
    return ()


@_hookspec
def saeframe_mse_estimators() -> Iterable[type[MSEEstimator]]:
    """MSE estimators, for `mse()`."""
    return ()


@_hookspec
def saeframe_benchmarkers() -> Iterable[type[Benchmarker]]:
    """Benchmarkers, for `benchmark()`."""
    return ()
