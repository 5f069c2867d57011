"""A model fitted to each part of a survey, and the steps applied to it since."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from saeframe import registry
from saeframe.data.formulas import Terms
from saeframe.errors import SaeError, listing
from saeframe.interfaces import (
    CombinesErrors,
    Fitted,
    GivesIntervals,
    GivesRegions,
    Model,
    MSEEstimator,
    Part,
)
from saeframe.numerics import BlockErrors, Floats, Mask, Weights, ratio
from saeframe.steps.benchmarking import Benchmark, Uncertainty
from saeframe.steps.categories import Categories
from saeframe.steps.kinds import Input, Kind, Scope, kind_of
from saeframe.steps.kinds.unit_inputs import UnitInput
from saeframe.steps.selection import SelectionRecipe
from saeframe.survey.measures import Arm, Measure, Rows
from saeframe.survey.survey import Survey

_TAKEN = {"estimate", "mse", "se", "cv", "lower", "upper", "direct", "direct_se", "n", "gamma"}
_TAKEN |= {"in_sample", "variance", "bias", "note"}
_ARMS = {
    "outcome": (Arm.MODELLED,),
    "arms": (Arm.MODELLED, Arm.REGULAR),
    "difference": (Arm.DIFFERENCE,),
}


@attrs.frozen(eq=False)
class Specification:
    """How one measure is modelled."""

    model: Model[Any]
    terms: tuple[Terms, ...]
    """One set for all periods, or one for each."""
    recipe: SelectionRecipe | None = None
    """The selection that chose them."""

    def terms_of(self, scope: Scope) -> Terms:
        return self.terms[(scope.period or 0) % len(self.terms)]


@attrs.frozen(eq=False)
class Estimation:
    survey: Survey
    specifications: Mapping[Measure, Specification]
    rows: Rows
    inputs: tuple[Input, ...]
    parts: tuple[Part, ...]
    estimate: Floats
    own: Uncertainty
    """The model's own MSE, before any benchmarking."""
    uncertainty: Uncertainty
    benchmarks: tuple[Benchmark, ...] = ()
    estimator: MSEEstimator | None = None
    """What gave `uncertainty`, if the model did not."""

    @property
    def model(self) -> Model[Any]:
        return next(iter(self.specifications.values())).model

    @property
    def kind(self) -> Kind:
        return kind_of(self.model)

    @property
    def by_period(self) -> bool:
        return self.survey.cells.periods is not None and not self.kind.spans_periods

    @property
    def derives_its_own(self) -> bool:
        """Whether the model estimates something other than the outcome, such as a poverty rate."""
        return any(part.fitted.direct is not None for part in self.parts)

    @property
    def gamma(self) -> Floats:
        return self.collect(lambda fitted: fitted.gamma)

    @property
    def corrects_the_sample(self) -> bool:
        """Whether it mends a bias of the direct estimates, which are then no yardstick for it."""
        units = (each for each in self.inputs if isinstance(each, UnitInput))
        return any(each.means.corrected.any() for each in units)

    @property
    def by_own_sizes(self) -> "Estimation":
        """For steps that weigh the domains: with any sizes that the model has in place of units."""
        if all(part.fitted.size is None for part in self.parts):
            return self
        size = np.empty(len(self.survey.cells))
        for bound, part in zip(self.inputs, self.parts, strict=True):
            size[bound.scope.cells] = (
                bound.data.size if part.fitted.size is None else part.fitted.size
            )
        return attrs.evolve(self, survey=attrs.evolve(self.survey, size=size))

    def collect(self, values: Callable[[Any], Any]) -> Floats:
        """One value per row from each part's fitted model; NaN where it has none."""
        return assemble(self.parts, [values(part.fitted) for part in self.parts])

    def own_columns(self) -> dict[str, Any]:
        """The fitted models' further columns, in their own types; missing where a part has none."""
        if not any(_own_columns(part.fitted) for part in self.parts):
            return {}
        found = [pd.DataFrame(_own_columns(part.fitted), part.rows) for part in self.parts]
        return {name: each.to_numpy() for name, each in pd.concat(found).sort_index().items()}

    def _pair(self, values: Callable[[Any], Any]) -> tuple[Floats, Floats]:
        return self.collect(lambda each: values(each)[0]), self.collect(
            lambda each: values(each)[1]
        )

    def can(self, capability: type) -> bool:
        return all(isinstance(part.fitted, capability) for part in self.parts)

    @functools.cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """For each row, the range that the model and the outcome allow."""
        low, high = self._pair(lambda fitted: fitted.bounds)
        if self.derives_its_own:
            return low, high
        outcome = self.rows.stack(self.survey.bounds)
        return np.maximum(low, outcome[0]), np.minimum(high, outcome[1])

    def finished(self, estimate: Floats) -> Floats:
        """The model's estimates as they are published, but for any benchmarking."""
        inside = estimate.clip(*self.bounds)
        return inside * self.categories.factors(inside)

    @functools.cached_property
    def categories(self) -> Categories:
        return Categories.of(self.survey, self.rows, scaled=self.model.for_shares)

    def interval(self, level: float) -> Floats:
        """2 × rows: the limits that the model gives itself, scaled as its estimates were."""
        limits = np.empty((2, len(self.rows)))
        for part in self.parts:
            assert isinstance(part.fitted, GivesIntervals)
            limits[:, part.rows] = part.fitted.interval(level)
        own = self.collect(lambda fitted: fitted.estimate).clip(*self.bounds)
        return limits * self.categories.factors(own)

    def direct(self, variance: str = "variance") -> tuple[Floats, Floats]:
        """Direct estimates of what the rows estimate, and their variances."""
        if self.derives_its_own:
            return self._pair(lambda fitted: fitted.direct)
        return self.survey.column(self.rows, "estimate"), self.survey.column(self.rows, variance)

    @property
    def n(self) -> Floats:
        n: Floats = self.survey.column(self.rows, "n")
        return n

    @property
    def in_sample(self) -> Mask:
        sampled: Mask = self.survey.column(self.rows, "sampled")
        return sampled

    @functools.cached_property
    def direct_survey(self) -> Survey:
        """The survey, with direct estimates of whatever the model derives from the outcome."""
        if not self.derives_its_own:
            return self.survey
        estimates, found = dict(self.survey.estimates), np.array(self.direct())
        for measure in self.rows.measures:
            own = self.parts_of(measure)
            estimate, variance = found[:, self.rows.of(measure)]
            estimates[measure] = self.survey[measure].derived(
                estimate, variance, self.kind.estimand(measure, own)
            )
        return attrs.evolve(self.survey, estimates=estimates)

    def ratio_correction(self, weights: Weights) -> Floats:
        """What aggregates lack whose weights are the ratios' own estimated denominators.

        Such a weight covaries with its direct ratio by minus the weight times that ratio's bias.
        A benchmark has taken this up already.
        """
        if self.benchmarks or all(each.statistic != "ratio" for each in self.rows.measures):
            return np.zeros(weights.shape[0])
        sign = {Arm.MODELLED: 1, Arm.DIFFERENCE: -1, Arm.REGULAR: 0}
        bias = self.rows.stack(lambda each: sign[each.arm] * self.survey[each.source].pooling.bias)
        gamma = np.nan_to_num(self.gamma)
        correction: Floats = (weights - weights.multiply(abs(weights))) @ (gamma * bias)
        return correction

    def residuals(self) -> Floats:
        """Where a model gives none: direct minus model, over about its spread √((1 − γ)ψ)."""
        own = [part.fitted.residuals() for part in self.parts]
        if all(found is not None for found in own):
            return assemble(self.parts, own)
        direct, variance = self.direct()
        gamma = np.nan_to_num(self.gamma)
        estimate = self.collect(lambda fitted: fitted.estimate)
        return ratio(direct - estimate, np.sqrt((1 - gamma).clip(0) * variance))

    @property
    def additive(self) -> Mask:
        """The rows that can be added up to wider figures."""
        statistics = np.array([measure.additive for measure in self.rows.measures])
        additive: Mask = statistics[self.rows.measure] & (self.collect(lambda f: f.additive) > 0)
        return additive

    def require_additive(self, step: str) -> None:
        if not (additive := self.additive).all():
            first = self.rows.measures[self.rows.measure[np.argmin(additive)]]
            way_out = "Fit the model with the wider areas as its domains instead."
            if isinstance(self.model, GivesRegions):
                way_out = "Leave it out of the fit for this step. aggregate() does work."
            error = SaeError(
                f"What this fit estimates is no mean or total of its domains, so {step} does not "
                f"apply. {way_out}"
            )
            raise self.rows.naming(first, error)

    def combination_mse(self, weights: Weights, uncertainty: Uncertainty | None = None) -> Floats:
        uncertainty = uncertainty or self.uncertainty
        if np.isnan(uncertainty.mse).all():
            return np.full(weights.shape[0], np.nan)
        if uncertainty.errors is None:
            raise SaeError(
                f"The MSE of {uncertainty.source or self.model.name!r} does not say how the errors "
                f"of different estimates covary, which this step needs. {self.mse_advice}"
            )
        return uncertainty.errors.combination_mse(weights)

    def suits(self, estimator: type[MSEEstimator]) -> bool:
        has_data = bool(self.survey.samples) or not estimator.resamples
        return has_data and all(map(self.can, estimator.needs))

    @property
    def mse_advice(self) -> str:
        suited = [name for name, cls in registry.methods(MSEEstimator).items() if self.suits(cls)]
        if not suited:
            return "No installed MSE estimator works with this model and these data."
        return f"Call mse() with one of those that work here: {listing(sorted(suited), 20)}."

    def parts_of(self, measure: Measure) -> list[tuple[Input, Fitted]]:
        pairs = zip(self.inputs, self.parts, strict=True)
        return [(each, p.fitted) for each, p in pairs if measure.source in each.scope.measures]

    def remarks(self, field: str) -> Iterator[str]:
        """The parts' notes or warnings, each once, with any periods and measures it is for."""
        by_measure: dict[Measure, list[str]] = {}
        for measure in self.specifications:
            own = self.parts_of(measure)
            periods: dict[str, list[object]] = {}
            for bound, fitted in own:
                for remark in getattr(fitted, field):
                    label = self.survey.cells.period_label(bound.scope.period or 0)
                    periods.setdefault(remark, []).append(label)
            by_measure[measure] = [
                remark if len(found) == len(own) else f"In {listing(found)}: {remark}"
                for remark, found in periods.items()
            ]
        return self.survey.rows.merged(by_measure)


def fit_model(survey: Survey, specifications: Mapping[Measure, Specification]) -> Estimation:
    """`specifications` has an entry for each measure of the modelled arm."""
    first = next(iter(specifications.values())).model
    rows = survey.rows.with_measures(_estimated(first, tuple(specifications)))
    inputs, parts = [], []
    for measures in kind_of(first).together(survey):
        for scope in kind_of(first).scopes(survey, measures):
            model = specifications[measures[0]].model
            starts = (rows.of(measure).start for measure in _estimated(model, measures))
            positions = np.concatenate([start + scope.cells for start in starts])
            try:
                bound, fitted = _fitted(survey, specifications, scope, len(positions))
            except SaeError as error:
                raise scope.naming(survey, error) from error.__cause__
            inputs.append(bound)
            parts.append(Part(positions, bound.data, fitted, None if model is first else model))
    return _assembled(survey, specifications, rows, inputs, parts)


def with_parts(estimation: Estimation, parts: Sequence[Part]) -> Estimation:
    """The same specification, fitted to other data."""
    own = estimation
    return _assembled(own.survey, own.specifications, own.rows, own.inputs, parts)


def _assembled(
    survey: Survey,
    specifications: Mapping[Measure, Specification],
    rows: Rows,
    inputs: Sequence[Input],
    parts: Sequence[Part],
) -> Estimation:
    blocks = [(part.rows, part.fitted) for part in parts if isinstance(part.fitted, CombinesErrors)]
    uncertainty = Uncertainty(
        assemble(parts, [part.fitted.mse for part in parts]),
        BlockErrors(blocks) if len(blocks) == len(parts) else None,
    )
    estimate = assemble(parts, [part.fitted.estimate for part in parts])
    estimation = Estimation(
        survey,
        specifications,
        rows,
        tuple(inputs),
        tuple(parts),
        estimate,
        uncertainty,
        uncertainty,
    )
    own = uncertainty.scaled(estimation.categories.factors(estimate.clip(*estimation.bounds)))
    return attrs.evolve(
        estimation, estimate=estimation.finished(estimate), own=own, uncertainty=own
    )


def bind(survey: Survey, specifications: Mapping[Measure, Specification], scope: Scope) -> Input:
    model = specifications[scope.measures[0]].model
    terms = [specifications[measure].terms_of(scope) for measure in scope.measures]
    return kind_of(model).bind(survey, model, scope, terms)


def _estimated(model: Model[Any], measures: Sequence[Measure]) -> list[Measure]:
    """What a model makes of some measures, in the order of its estimates."""
    return [
        attrs.evolve(measure, arm=arm, indicator=indicator)
        for arm in _ARMS[model.estimates]
        for measure in measures
        for indicator in model.indicator_labels or (None,)
    ]


def _fitted(
    survey: Survey, specifications: Mapping[Measure, Specification], scope: Scope, rows: int
) -> tuple[Input, Fitted]:
    model, where = specifications[scope.measures[0]].model, scope.phrase(survey)
    if not scope.is_sampled(survey):
        raise SaeError(
            f"The model {model.name!r} fits each period on its own, and there is no sample"
            f"{where}. Leave that period out, or use a model that spans periods."
        )
    bound = bind(survey, specifications, scope)
    bound.check(where)
    try:
        return bound, checked_fit(model, bound.data, rows)
    except SaeError as error:
        if not where:
            raise
        raise SaeError(f"In the fit{where}: {error}") from error


def checked_fit(model: Model[Any], data: Any, rows: int) -> Fitted:
    fitted = model.fit(data)
    if not isinstance(fitted, Fitted):
        raise SaeError(f"The model {model.name!r} must return a Fitted, not {type(fitted)}.")
    outputs = {"estimate": fitted.estimate, "mse": fitted.mse}
    require_sound(f"The model {model.name!r}", outputs, rows)
    for name, values in _own_columns(fitted).items():
        if name in _TAKEN:
            raise SaeError(f"The model {model.name!r} gave a column {name!r}, which tables have.")
        if np.shape(values) != (rows,):
            raise SaeError(
                f"The model {model.name!r} gave the column {name!r} of shape {np.shape(values)}, "
                f"not ({rows},)."
            )
    return fitted


def _own_columns(fitted: Fitted) -> Mapping[str, Any]:
    """A subclass may have a field of that name for a purpose of its own."""
    return fitted.columns if isinstance(fitted.columns, Mapping) else {}


def require_sound(source: str, outputs: Mapping[str, Floats | None], rows: int) -> None:
    """No plugin's missing, infinite or negative figure may reach a table."""
    for name, values in outputs.items():
        if values is None:
            continue
        if np.shape(values) != (rows,):
            raise SaeError(f"{source} gave {name} of shape {np.shape(values)}, not ({rows},).")
        if not np.isfinite(values).all() or (name == "mse" and (values < 0).any()):
            raise SaeError(f"{source} gave an {name} that is missing, infinite or out of range.")


def assemble(parts: Sequence[Part], values: Sequence[Floats | None]) -> Floats:
    whole = np.full(sum(len(part.rows) for part in parts), np.nan)
    for part, found in zip(parts, values, strict=True):
        if found is not None:
            whole[part.rows] = found
    return whole
