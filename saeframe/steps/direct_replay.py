"""Direct estimates under resamples: a chain without a model, for any resampling estimator."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from saeframe import registry
from saeframe.data.replicate_weights import ReplicateWeights
from saeframe.errors import SaeError, listing
from saeframe.interfaces import MSE, Model, MSEEstimator, Part
from saeframe.numerics import Floats
from saeframe.steps.recording import Generators
from saeframe.survey.resampling import Resample, Reweighting
from saeframe.survey.survey import Survey


def resamplers() -> list[str]:
    """The MSE estimators that rest on resampling the microdata."""
    return [name for name, cls in registry.methods(MSEEstimator).items() if cls.resamples]


@attrs.frozen(eq=False)
class DirectReplay:
    """An `interfaces.Chain` over all the survey's rows."""

    survey: Survey
    parts: Sequence[Part] = ()

    @property
    def model(self) -> Model[Any]:
        raise SaeError("This MSE estimator needs a model. Call fit() first.")

    @property
    def estimate(self) -> Floats:
        return self._of(self.survey)

    direct = estimate

    @property
    def replicate_weights(self) -> ReplicateWeights | None:
        given: ReplicateWeights | None = self.survey.cells.roles.replicate_weights
        return given

    def run(self, estimator: MSEEstimator) -> MSE:
        """The estimator's answer, with the survey's own variance where no resample can tell."""
        if estimator.needs or not estimator.resamples:
            raise SaeError(
                f"{estimator.name!r} needs a model. Call fit() first, or use "
                f"{listing(resamplers())}."
            )
        if not self.survey.samples:
            raise SaeError(
                f"{estimator.name!r} resamples microdata, but the frame holds direct estimates."
            )
        found, own = estimator.estimate(self), self.survey.column(self.survey.rows, "variance")
        return attrs.evolve(found, mse=np.where(own > 0, found.mse, own))

    def simulate(self, rngs: Generators) -> Sequence[Floats | SaeError]:
        raise SaeError("Simulating needs a model. Call fit() first.")

    def resample(
        self, rngs: Generators, *, scheme: str, reselect: bool
    ) -> Sequence[Floats | SaeError]:
        self._check(scheme, reselect)
        return self._estimates(self._reweighting.drawn(rngs, scheme, whole=False))

    def reweight(
        self, numbers: Sequence[int], rngs: Generators, *, reselect: bool
    ) -> Sequence[Floats | SaeError]:
        if self.replicate_weights is None:
            raise SaeError("The survey has no replicate weights.")
        self._check(None, reselect)
        return self._estimates(self._reweighting.replicates(numbers, rngs))

    @functools.cached_property
    def _reweighting(self) -> Reweighting:
        return Reweighting(self.survey)

    def _check(self, scheme: str | None, reselect: bool) -> None:
        if reselect:
            raise SaeError("reselect=True repeats a selection, and direct estimates have none.")
        self._reweighting.check(scheme, whole=False)

    def _estimates(self, resamples: Iterable[Resample | SaeError]) -> list[Floats | SaeError]:
        return [each if isinstance(each, SaeError) else self._of(each.survey) for each in resamples]

    def _of(self, survey: Survey) -> Floats:
        found: Floats = survey.column(survey.rows, "estimate")
        return found


def with_variances(survey: Survey, variance: Floats) -> Survey:
    """The survey with another variance for each of its rows."""
    estimates = dict(survey.estimates)
    for measure in survey.rows.measures:
        own, new = estimates[measure], variance[survey.rows.of(measure)]
        raw = np.where(own.raw_variance > 0, new, own.raw_variance)
        estimates[measure] = attrs.evolve(own, raw_variance=raw, variance=new, smoothing=None)
    return attrs.evolve(survey, estimates=estimates)
