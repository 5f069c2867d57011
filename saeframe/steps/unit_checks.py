"""What a model of units offers for checking it: residuals, effects and the covariates' means."""

from typing import Any

import numpy as np

from saeframe.errors import SaeError
from saeframe.numerics import Floats
from saeframe.steps.estimation import Estimation
from saeframe.steps.kinds.base import Scope
from saeframe.steps.kinds.unit_inputs import UnitInput
from saeframe.survey.measures import Measure


def unit_residuals(estimation: Estimation, measure: Measure) -> Floats | None:
    """Of all periods."""
    found = [fitted.unit_residuals() for _, fitted in estimation.parts_of(measure)]
    known = [each for each in found if each is not None]
    return np.concatenate(known) if known else None


def domain_effects(estimation: Estimation, measure: Measure) -> Floats | None:
    """2 × sampled cells: the effects and their standard errors."""
    sampled = estimation.survey[measure.source].sampled
    found = [
        np.array(effects)[:, sampled[bound.scope.cells]]
        for bound, fitted in estimation.parts_of(measure)
        if (effects := fitted.domain_effects())
    ]
    return np.hstack(found) if found else None


def covariate_means(estimation: Estimation) -> list[tuple[Scope, str, tuple[Any, ...]]]:
    """For each term of each part: the survey's mean, the census's, the error, and the verdict."""
    found = []
    for bound in estimation.inputs:
        if not isinstance(bound, UnitInput):
            raise SaeError(
                f"The model {estimation.model.name!r} has one row of covariates for each domain, "
                "so there are no means of units to compare."
            )
        means = bound.means
        rows = zip(means.survey, means.census, means.se, means.differs, strict=True)
        terms = zip(bound.data.terms, rows, means.varies, strict=True)
        found += [(bound.scope, term, row) for term, row, varies in terms if varies]
    return found
