"""Estimates outside the outcome's range."""

from collections.abc import Iterator

import numpy as np

from saeframe.checks import Note
from saeframe.checks.fit.advice import other_scale
from saeframe.checks.fit.evidence import Evidence
from saeframe.survey.measures import Arm


def check(fit: Evidence) -> Iterator[str]:
    if fit.measure.category is not None and not fit.model.for_shares:
        yield Note("The model does not make a question's categories add up.")
    if fit.cut.any():
        yield (
            f"The model leaves the outcome's range for {fit.named(fit.cut)}, so these estimates "
            f"are cut at its end. {other_scale(fit)} [out-of-range]"
        )
    elif (fit.estimate < 0).any() and fit.measure.arm is not Arm.DIFFERENCE:
        estimator = fit.own.estimator
        if float(np.nanmin(fit.direct if estimator is None else estimator.estimand.values)) >= 0:
            yield (
                f"The estimate is negative for {fit.named(fit.estimate < 0)}, though the data "
                f"never are. {other_scale(fit)} [out-of-range]"
            )
