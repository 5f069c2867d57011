"""Runs a chain again on simulated or resampled data: the core's side of `interfaces.Chain`."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from saeframe.data.replicate_weights import ReplicateWeights
from saeframe.errors import SaeError, attempt, listing
from saeframe.interfaces import MSE, Model, MSEEstimator, Part, Simulates
from saeframe.numerics import Floats
from saeframe.steps.benchmarking import Uncertainty
from saeframe.steps.estimation import (
    Estimation,
    Specification,
    assemble,
    bind,
    checked_fit,
    require_sound,
)
from saeframe.steps.kinds import Input
from saeframe.steps.recording import Generators, Parameters, Replicate, recorded
from saeframe.steps.selection import SelectionRecipe
from saeframe.survey.measures import Arm, Measure
from saeframe.survey.resampling import Resample, Reweighting
from saeframe.survey.survey import Survey

T = TypeVar("T")


@attrs.frozen(eq=False)
class Replay:
    estimation: Estimation
    with_regular: bool = False
    """Whether the regular arm's direct estimates follow the fit's, as a discontinuity needs."""
    refits: list[Parameters] | None = None
    """If given, each refit's parameters are added to it."""
    summary: Callable[[Floats, Survey], Floats] | None = None
    """Further figures to follow the estimates, from those and the survey that gave them."""

    @property
    def model(self) -> Model[Any]:
        return self.estimation.model

    @property
    def parts(self) -> Sequence[Part]:
        return self.estimation.parts

    @property
    def estimate(self) -> Floats:
        return self._extended(self.estimation.estimate, self.estimation.survey)

    @property
    def direct(self) -> Floats:
        return self._extended(self.estimation.direct()[0], self.estimation.survey)

    @property
    def replicate_weights(self) -> ReplicateWeights | None:
        given: ReplicateWeights | None = self.estimation.survey.cells.roles.replicate_weights
        return given

    def run(self, estimator: MSEEstimator) -> tuple[Uncertainty, MSE]:
        estimation = self.estimation
        if estimator.resamples and not estimation.survey.samples:
            raise SaeError(
                f"{estimator.name!r} resamples microdata, but the frame holds direct estimates. "
                f"Start from the units and their design. {estimation.mse_advice}"
            )
        if not estimation.suits(type(estimator)):
            raise SaeError(
                f"The MSE estimator {estimator.name!r} does not work with this fit of "
                f"{self.model.name!r}. {estimation.mse_advice}"
            )
        found = estimator.estimate(self)
        given = estimation.survey.cells.roles.covariate_variance
        fixed = [name for name in given if any(name in each.table for each in estimation.inputs)]
        if estimator.resamples and fixed:
            caveat = (
                f"Resampling holds {listing(fixed)} fixed, and so leaves out its sampling error. "
                "[covariate-fixed]"
            )
            found = attrs.evolve(found, warnings=(*found.warnings, caveat))
        rows = len(estimation.rows)
        own_rows = found.mse[:rows] if self.with_regular else found.mse
        require_sound(f"The MSE estimator {estimator.name!r}", {"mse": own_rows}, rows)
        uncertainty = Uncertainty(
            found.mse,
            found.errors,
            estimator.name,
            estimator.variance_only,
            found.columns,
            estimator.resamples,
        )
        for benchmark in () if found.replayed else estimation.benchmarks:
            uncertainty = benchmark.treat(uncertainty)
        return uncertainty, found

    def recorded(self, estimator: MSEEstimator) -> list[Replicate]:
        refits: list[Parameters] = []
        return recorded(estimator, attrs.evolve(self, refits=refits), refits)

    def simulate(self, rngs: Generators) -> Sequence[Floats | SaeError]:
        worlds = [
            [part.fitted.simulate(rng) for part in self.parts if isinstance(part.fitted, Simulates)]
            for rng in rngs
        ]
        truths = [assemble(self.parts, [truth for _, truth in world]) for world in worlds]
        truths = [self._published(truth) for truth in truths]
        estimates = self._refit(self._models, [[data for data, _ in w] for w in worlds], truths)
        return [
            estimate if isinstance(estimate, SaeError) else np.array([estimate, truth])
            for estimate, truth in zip(estimates, truths, strict=True)
        ]

    def resample(
        self, rngs: Generators, *, scheme: str, reselect: bool
    ) -> Sequence[Floats | SaeError]:
        self._check_resampling(scheme, reselect)
        whole = self.estimation.kind.has_units
        return self.under(self._reweighting.drawn(rngs, scheme, whole=whole), reselect)

    def reweight(
        self, numbers: Sequence[int], rngs: Generators, *, reselect: bool
    ) -> Sequence[Floats | SaeError]:
        if self.replicate_weights is None:
            raise SaeError("The survey has no replicate weights.")
        self._check_resampling(None, reselect)
        return self.under(self._reweighting.replicates(numbers, rngs), reselect)

    @functools.cached_property
    def _reweighting(self) -> Reweighting:
        return Reweighting(self.estimation.survey)

    @functools.cached_property
    def _candidates(self) -> dict[SelectionRecipe, list[Input]]:
        """Bound once, for all the resamples on which a selection is repeated."""
        recipes = dict.fromkeys(each.recipe for each in self.estimation.specifications.values())
        return {each: each.bound(self.estimation.survey) for each in recipes if each}

    @property
    def _models(self) -> list[Model[Any]]:
        return [part.model or self.model for part in self.parts]

    def _published(self, truth: Floats) -> Floats:
        return truth * self.estimation.categories.factors(truth)

    def _check_resampling(self, scheme: str | None, reselect: bool) -> None:
        estimation = self.estimation
        if not estimation.survey.samples:
            raise SaeError("Resampling needs microdata, but the frame holds direct estimates.")
        if reselect and not all(each.recipe for each in estimation.specifications.values()):
            raise SaeError("reselect=True repeats a selection, so call select() before fit().")
        unweighted = not all(model.uses_weights for model in self._models)
        self._reweighting.check(scheme, whole=estimation.kind.has_units and unweighted)
        if estimation.kind.spans_periods and estimation.survey.given_correlation:
            raise SaeError(
                "A resample knows only the correlations that recurring clusters give, and not "
                "those that were stated. Use an MSE estimator that simulates from the model."
            )

    def under(
        self, resamples: Iterable[Resample | SaeError], reselect: bool
    ) -> list[Floats | SaeError]:
        """The estimates under each resample. Those with the same terms are refitted together."""
        if reselect:
            return [attempt(lambda r: self._reselected(_raised(r)), each) for each in resamples]

        def bound(drawn: Resample | SaeError) -> tuple[Survey, list[Any]]:
            resample = _raised(drawn)
            return resample.survey, [each.resampled(resample) for each in self.estimation.inputs]

        made = [attempt(bound, each) for each in resamples]
        sound = [each for each in made if not isinstance(each, SaeError)]
        estimates = iter(
            self._refit(
                self._models, [datasets for _, datasets in sound], None, [each for each, _ in sound]
            )
        )
        return [
            each
            if isinstance(each, SaeError)
            else attempt(self._extended, next(estimates), each[0])
            for each in made
        ]

    def _reselected(self, resample: Resample) -> Floats:
        survey, specifications = self.estimation.survey, dict(self.estimation.specifications)
        for recipe, bound in self._candidates.items():
            choice, terms, _ = recipe.run(survey, bound, resample)
            for measure in recipe.measures:
                model = _variant(specifications[measure].model, recipe.model, choice.model)
                specifications[measure] = Specification(model, terms)
        scopes = [each.scope for each in self.estimation.inputs]
        datasets = [bind(survey, specifications, scope).resampled(resample) for scope in scopes]
        models = [specifications[scope.measures[0]].model for scope in scopes]
        return self._extended(
            self._refit(models, [datasets], None, [resample.survey])[0], resample.survey
        )

    def _refit(
        self,
        models: Sequence[Model[Any]],
        replicates: Sequence[Sequence[Any]],
        truths: Sequence[Floats] | None,
        surveys: Sequence[Survey] = (),
    ) -> list[Floats | SaeError]:
        """For each replicate's data sets, one for each part: the estimates after all steps."""
        steps = self.estimation.benchmarks
        whole_fits = any(step.follows_model and step.method.needs_mse for step in steps)
        whole_fits |= bool(steps) and self.estimation.derives_its_own
        by_part = []
        if replicates and not whole_fits:
            pairs = zip(models, zip(*replicates, strict=True), strict=True)
            by_part = [model.refit(datasets) for model, datasets in pairs]

        def finished(position: int) -> Floats:
            datasets = replicates[position]
            if self.refits is not None:
                fits = (m.fit_without_mse(data) for m, data in zip(models, datasets, strict=True))
                self.refits.extend(fitted.parameters for fitted in fits)
            if whole_fits:
                estimate, mse, direct = self._whole_fits(models, datasets)
            else:
                estimate = assemble(self.parts, [_raised(part[position]) for part in by_part])
                require_sound("A refit", {"estimate": estimate}, len(estimate))
                mse, direct = None, self._direct(datasets) if steps else estimate
            estimate = self.estimation.finished(estimate)
            for step in steps:
                given = step.simulated_target(estimate, truths[position]) if truths else step.given
                own = mse if step.follows_model and mse is not None else step.mse
                resampled = step.under(surveys[position]) if surveys else step
                estimate = resampled.adjust(estimate, own, direct, given)
            return estimate

        return [attempt(finished, position) for position in range(len(replicates))]

    def _whole_fits(
        self, models: Sequence[Model[Any]], datasets: Sequence[Any]
    ) -> tuple[Floats, Floats, Floats]:
        parts = self.parts
        fits = [
            checked_fit(model, data, len(part.rows))
            for model, part, data in zip(models, parts, datasets, strict=True)
        ]
        own = [fitted.direct[0] for fitted in fits if fitted.direct]
        return (
            assemble(parts, [fitted.estimate for fitted in fits]),
            assemble(parts, [fitted.mse for fitted in fits]),
            assemble(parts, own) if own else self._direct(datasets),
        )

    def _direct(self, datasets: Sequence[Any]) -> Floats:
        rows = self.estimation.rows
        direct = np.full(len(rows), np.nan)
        for bound, data in zip(self.estimation.inputs, datasets, strict=True):
            found: dict[Measure, Floats] = dict(bound.direct(data))
            for measure in found.keys() & set(rows.measures):
                direct[rows.of(measure)][bound.scope.cells] = found[measure]
        return direct

    def _extended(self, estimate: Floats | SaeError, survey: Survey) -> Floats:
        regular = (survey[each].unbiased for each in self._regular)
        found = np.concatenate([_raised(estimate), *regular])
        return np.append(found, self.summary(found, survey)) if self.summary else found

    @functools.cached_property
    def _regular(self) -> tuple[Measure, ...]:
        return self.estimation.survey.measures(Arm.REGULAR) if self.with_regular else ()


def _variant(model: Model[Any], searched: Model[Any], chosen: Model[Any] | None) -> Model[Any]:
    """The fit's model, with the options that a new search has settled."""
    if chosen is None or type(chosen) is not type(model):
        return model
    before, after = (attrs.asdict(each, recurse=False) for each in (searched, chosen))
    return attrs.evolve(model, **{k: v for k, v in after.items() if v is not before[k]})


def _raised(found: T | SaeError) -> T:
    if isinstance(found, SaeError):
        raise found
    return found
