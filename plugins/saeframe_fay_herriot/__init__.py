"""The Fay-Herriot model and its companions (van den Brakel, Buelens and Boonstra 2016)."""

from typing import Any

import saeframe
from saeframe.interfaces import Benchmarker, Model, MSEEstimator, Selector
from saeframe_fay_herriot.design import DesignVariance
from saeframe_fay_herriot.eblup import Eblup
from saeframe_fay_herriot.hb import HierarchicalBayes
from saeframe_fay_herriot.lagrange import Lagrange
from saeframe_fay_herriot.selectors import AIC, BIC, ConditionalAIC, CrossValidation
from saeframe_fay_herriot.ybarra_lohr import YbarraLohr

__all__ = [
    "AIC",
    "BIC",
    "ConditionalAIC",
    "CrossValidation",
    "DesignVariance",
    "Eblup",
    "HierarchicalBayes",
    "Lagrange",
    "YbarraLohr",
]


@saeframe.hookimpl
def saeframe_models() -> list[type[Model[Any]]]:
    return [Eblup, HierarchicalBayes, YbarraLohr]


@saeframe.hookimpl
def saeframe_selectors() -> list[type[Selector]]:
    return [ConditionalAIC, CrossValidation, AIC, BIC]


@saeframe.hookimpl
def saeframe_mse_estimators() -> list[type[MSEEstimator]]:
    return [DesignVariance]


@saeframe.hookimpl
def saeframe_benchmarkers() -> list[type[Benchmarker]]:
    return [Lagrange]
