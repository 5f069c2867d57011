"""MSE estimators that refit the model many times."""

import saeframe
from saeframe.interfaces import MSEEstimator
from saeframe_resampling.bootstrap import Bootstrap, ParametricBootstrap
from saeframe_resampling.jackknife import Jackknife

__all__ = ["Bootstrap", "Jackknife", "ParametricBootstrap"]


@saeframe.hookimpl
def saeframe_mse_estimators() -> list[type[MSEEstimator]]:
    return [Bootstrap, ParametricBootstrap, Jackknife]
