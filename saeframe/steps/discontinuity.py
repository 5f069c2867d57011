"""Regular minus alternative, and the variance of any combination of the two arms' figures."""

import functools
from collections.abc import Mapping
from typing import Any, Protocol

import attrs
import numpy as np
from scipy import sparse

from saeframe import registry
from saeframe.errors import SaeError, attempt, listing, unknown
from saeframe.interfaces import CombinesErrors, GivesDiscontinuity, Linearises, MSEEstimator
from saeframe.numerics import Floats, Linearisation, Weights, ratio
from saeframe.steps.benchmarking import Uncertainty
from saeframe.steps.direct_figures import DirectFigures
from saeframe.steps.direct_replay import DirectReplay, resamplers
from saeframe.steps.estimation import Estimation
from saeframe.steps.kinds import Input
from saeframe.steps.replay import Replay
from saeframe.survey import aggregates
from saeframe.survey.covariates import Covariates
from saeframe.survey.intervals import Intervals, Student
from saeframe.survey.measures import Arm, Measure, Rows
from saeframe.survey.survey import Survey

ANALYTIC = ("conservative", "model", "design")
_POSTERIOR = "posterior"
_MANY = 100  # degrees of freedom


class PairErrors(Protocol):
    def variance(self, regular: Weights, other: Weights, *, per_cell: bool) -> Floats:
        """Of `regular @ (regular level) − other @ (alternative level)`; it may be negative.

        `per_cell` promises diagonal weights, for which no covariance between domains is needed.
        """


@attrs.frozen(eq=False)
class Gap:
    """For each cell and measure, regular minus alternative."""

    rows: Rows
    estimate: Floats
    variance: Floats
    """Before negative values are cut."""
    levels: tuple[Floats, Floats] | None
    """The regular and the alternative level, if the model has them."""
    errors: PairErrors
    method: str
    intervals: Intervals | None = None
    """If they are not the normal ones."""
    posterior: tuple[Any, ...] = ()
    """For each part, the model's own `Fitted` of the discontinuity."""
    estimator: MSEEstimator | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def gap_of(estimation: Estimation, variance: Any, options: Mapping[str, Any]) -> Gap:
    joint = estimation.model.estimates != "outcome"
    allowed = [_POSTERIOR] if joint else list(ANALYTIC)
    if variance is None:
        variance = allowed[0] if joint or estimation.can(Linearises) else "model"
    word = variance.casefold() if isinstance(variance, str) else None
    if word not in (*ANALYTIC, _POSTERIOR):
        if word and word not in map(str.casefold, resamplers()) and ":" not in word:
            raise unknown("variance", variance, allowed + resamplers())
        return _resampled(estimation, registry.configure(MSEEstimator, variance, options))
    if word not in allowed:
        raise SaeError(
            f"variance={word!r} does not apply to the model {estimation.model.name!r}. "
            f"Use one of {listing(allowed + resamplers())}."
        )
    if options:
        raise SaeError(f"variance={word!r} takes no options, but got {listing(options)}.")
    if estimation.benchmarks:
        raise SaeError(f"The {word} variance cannot follow a benchmarking step. {_way_out()}")
    # An earlier mse() counts, unless it gave a variance in place of an MSE.
    uncertainty = estimation.own if estimation.uncertainty.variance_only else estimation.uncertainty
    if joint:
        return _posterior(estimation, uncertainty)
    return _analytic(estimation, uncertainty, word)


def _analytic(estimation: Estimation, uncertainty: Uncertainty, word: str) -> Gap:
    if not estimation.can(Linearises) and (word != "model" or _uses_regular(estimation)):
        simple = "" if _uses_regular(estimation) else " Or use variance='model'."
        raise SaeError(
            f"This fit of {estimation.model.name!r} has no linearisation, which the {word} "
            f"variance needs here. {_way_out()}{simple}"
        )
    if word != "design" and np.isnan(uncertainty.mse).all():
        raise SaeError(f"The {word} variance needs the fit's MSE. {estimation.mse_advice}")
    survey = estimation.survey.with_borrowed_variances(for_zeros=True)
    gap = _gap(estimation, _Analytic(estimation, survey, uncertainty, word), word)
    regular = DirectFigures.of_cells(survey, _regular(estimation))
    intervals = student_intervals(gap.estimate, gap.variance, regular, _steady(estimation, regular))
    return attrs.evolve(gap, intervals=intervals)


def _steady(estimation: Estimation, regular: DirectFigures) -> Floats:
    """Pooled variances say what part that arm has in the whole; a noisy one could understate it."""
    if np.nanmin(regular.freedom) < _MANY:
        pooled = attempt(estimation.survey.smooth, "pooled", _regular(estimation).measures)
        if not isinstance(pooled, SaeError):
            return np.asarray(pooled.column(_regular(estimation), "variance"))
    return regular.variance


def student_intervals(
    estimate: Floats, variance: Floats, regular: DirectFigures, steady: Floats
) -> Student:
    """For a variance of which the regular arm's part, about `steady`, rests on few clusters."""
    rest = variance - regular.variance
    freedom = regular.freedom * np.fmax(ratio(rest + steady, steady), 1) ** 2
    return Student(estimate, rest + regular.variance * regular.correction, freedom)


def _way_out() -> str:
    return f"Use variance={listing(resamplers())}, which needs microdata."


def direct_gap(survey: Survey, variance: Any, options: Mapping[str, Any]) -> Gap:
    """The difference of the two arms' direct estimates."""
    rows = survey.rows.with_measures(survey.measures(Arm.DIFFERENCE))
    other, regular = np.split(survey.column(survey.rows, "estimate"), 2)
    known = survey.for_differences()
    figures = DirectFigures.of_cells(known, rows)
    own = figures.variance
    gap = Gap(rows, regular - other, own, (regular, other), _Design(known), "design", figures)
    if variance is None or (isinstance(variance, str) and variance.casefold() == "design"):
        if options:
            raise SaeError(f"variance='design' takes no options, but got {listing(options)}.")
        return gap
    if isinstance(variance, str) and variance.casefold() in (*ANALYTIC, _POSTERIOR):
        raise SaeError(f"variance={variance!r} needs a model. Call fit() first, or leave it out.")
    estimator = registry.configure(MSEEstimator, variance, options)
    found = DirectReplay(survey).run(estimator)
    seen = ~np.isnan(survey.column(rows, "variance"))  # no resample moves a lone cluster
    if found.errors is None:
        raise SaeError(f"{estimator.name!r} does not say how the two arms' errors covary.")
    identity, errors = sparse.eye_array(len(rows), format="csr"), _Joint(found.errors)
    resampled = np.where(seen, errors.variance(identity, identity, per_cell=True), own)
    return attrs.evolve(
        gap,
        variance=resampled,
        intervals=Student(gap.estimate, resampled, figures.freedom),
        errors=errors,
        method=estimator.name,
        estimator=estimator,
        notes=found.notes,
        warnings=found.warnings,
    )


def _gap(estimation: Estimation, errors: PairErrors, method: str) -> Gap:
    survey = estimation.survey
    rows = survey.rows.with_measures(survey.measures(Arm.DIFFERENCE))
    count = len(rows)
    if estimation.model.estimates == "difference":
        estimate, levels = estimation.estimate, None
    else:
        both = estimation.model.estimates == "arms"
        regular = (
            estimation.estimate[count:] if both else survey.column(_regular(estimation), "unbiased")
        )
        estimate, levels = (
            regular - estimation.estimate[:count],
            (regular, estimation.estimate[:count]),
        )
    identity = sparse.eye_array(count, format="csr")
    variance = errors.variance(identity, identity, per_cell=True)
    return Gap(
        rows, estimate, np.where(np.isnan(estimate), np.nan, variance), levels, errors, method
    )


def _posterior(estimation: Estimation, uncertainty: Uncertainty) -> Gap:
    gap = _gap(estimation, _Stacked(estimation, uncertainty), _POSTERIOR)
    if uncertainty.source:
        return attrs.evolve(gap, method=uncertainty.source)
    fits = [part.fitted for part in estimation.parts]
    if estimation.model.estimates == "arms":
        fits = [fitted.discontinuity() for fitted in fits if isinstance(fitted, GivesDiscontinuity)]
    return attrs.evolve(gap, posterior=tuple(fits))


def both_arms(estimation: Estimation) -> Replay:
    """The chain that gives the alternative level and then the regular one, or their difference."""
    return Replay(estimation, with_regular=estimation.model.estimates == "outcome")


def _resampled(estimation: Estimation, estimator: MSEEstimator) -> Gap:
    if not estimator.resamples:
        raise SaeError(
            f"{estimator.name!r} does not resample both arms. Use one of {listing(resamplers())}."
        )
    replay = both_arms(estimation)
    uncertainty, found = replay.run(estimator)
    gap = _gap(estimation, _Stacked(estimation, uncertainty), estimator.name)
    # Resampling cannot see the error of an estimate that has no variance, raw or smoothed.
    unseen = (
        np.isnan(estimation.survey.column(_regular(estimation), "variance")) & replay.with_regular
    )
    variance = np.where(unseen, np.nan, gap.variance)
    intervals = None
    if replay.with_regular:  # resamples show that arm's own variance, smoothed or not
        raw = estimation.survey.smooth("none", _regular(estimation).measures)
        regular = DirectFigures.of_cells(raw.with_borrowed_variances(), _regular(estimation))
        intervals = student_intervals(gap.estimate, variance, regular, _steady(estimation, regular))
    return attrs.evolve(
        gap,
        variance=variance,
        intervals=intervals,
        estimator=estimator,
        notes=found.notes,
        warnings=found.warnings,
    )


def _uses_regular(estimation: Estimation) -> bool:
    return any(each.regular_covariates for each in estimation.inputs)


def _regular(estimation: Estimation) -> Rows:
    return estimation.rows.with_measures(estimation.survey.measures(Arm.REGULAR))


@attrs.frozen(eq=False)
class _Design:
    """Of the direct estimates."""

    survey: Survey

    def variance(self, regular: Weights, other: Weights, *, per_cell: bool) -> Floats:
        survey, variance = self.survey, np.zeros(regular.shape[0])
        rows = survey.rows.with_measures(survey.measures(Arm.DIFFERENCE))
        for measure in rows.measures:
            left, right = regular[:, rows.of(measure)], other[:, rows.of(measure)]
            if not per_cell:
                variance += aggregates.difference_variance(survey, measure, left, right)
                continue
            first, second = (
                survey[measure.in_arm(a)].variance for a in (Arm.REGULAR, Arm.MODELLED)
            )
            twice_covariance = first + second - survey[measure].variance
            variance += (
                left.power(2) @ first
                + right.power(2) @ second
                - left.multiply(right) @ twice_covariance
            )
        return variance


@attrs.frozen(eq=False)
class _Joint:
    """From resampled direct estimates, the alternative arm's followed by the regular one's."""

    errors: CombinesErrors

    def variance(self, regular: Weights, other: Weights, *, per_cell: bool) -> Floats:
        return self.errors.combination_mse(sparse.hstack([-other, regular], format="csr"))


@attrs.frozen(eq=False)
class _Stacked:
    """From the joint errors of the alternative level followed by the regular one."""

    estimation: Estimation
    uncertainty: Uncertainty

    def variance(self, regular: Weights, other: Weights, *, per_cell: bool) -> Floats:
        if self.estimation.model.estimates != "difference":
            regular = sparse.hstack([-other, regular], format="csr")
        elif per_cell:
            variance: Floats = regular.power(2) @ self.uncertainty.mse
            return variance
        return self.estimation.combination_mse(regular, self.uncertainty)


@attrs.frozen(eq=False)
class _Analytic:
    """Equation 14 of van den Brakel, Buelens and Boonstra (2016)."""

    estimation: Estimation
    survey: Survey
    """With a variance for each of the regular arm's estimates."""
    uncertainty: Uncertainty
    method: str

    def variance(self, regular: Weights, other: Weights, *, per_cell: bool) -> Floats:
        estimation, rows = self.estimation, _regular(self.estimation)
        design, covariance = np.zeros((2, regular.shape[0]))
        for bound, part in zip(estimation.inputs, estimation.parts, strict=True):
            left, right = regular[:, part.rows], other[:, part.rows]
            correlated = bool(bound.regular_covariates) or self.survey.arms_share_clusters
            if isinstance(part.fitted, Linearises) and (correlated or self.method != "model"):
                linear = self._with_regular(part.fitted.linearisation(), bound)
                design += linear.combination_mse(right)
                if correlated:
                    covariance += linear.covariance_with(1, left, right)
            elif correlated and part.fitted.gamma is not None:  # the direct estimate's weight
                covariance += left.multiply(right) @ (
                    part.fitted.gamma * self._arm_covariance[part.rows]
                )
        mse = design
        if self.method != "design":
            model = (
                other.power(2) @ self.uncertainty.mse
                if per_cell
                else estimation.combination_mse(other, self.uncertainty)
            )
            mse = model if self.method == "model" else np.maximum(model, design)
        if per_cell:
            own = regular.power(2) @ self.survey.column(rows, "variance")
        else:  # a variance of zero is part of an unbiased sum
            survey = estimation.survey.with_borrowed_variances()
            own = aggregates.over_rows(survey, rows, regular, aggregates.combination_variance)
        variance: Floats = own + mse - 2 * covariance
        return variance

    @functools.cached_property
    def _arm_covariance(self) -> Floats:
        survey = self.survey

        def of(measure: Measure) -> Floats:
            both = survey[measure].variance * survey[measure.in_arm(Arm.REGULAR)].variance
            return np.nan_to_num(survey.arm_correlation(measure) * np.sqrt(both))

        return self.estimation.rows.stack(of)

    def _with_regular(self, linear: Linearisation, bound: Input) -> Linearisation:
        """With the regular arm's estimate as its second input, and the arms' covariances."""
        survey, (measure, *others), cells = self.survey, bound.scope.measures, bound.scope.cells
        if not survey.arms_share_clusters:
            return linear
        covariates = Covariates(survey, measure)
        names = covariates.estimated_among(bound.regular_covariates)
        if not names or others:
            rows = self.estimation.rows
            own = np.concatenate([rows.of(each).start + cells for each in bound.scope.measures])
            variance = np.nan_to_num(survey.column(_regular(self.estimation), "variance")[own])
            linear = _with_second_input(linear, variance)
        covariance = linear.covariance.copy()
        spread = np.sqrt(np.einsum("ikk->ik", covariance))
        regular = [covariates.regular[name] for name in names] if names and not others else [None]
        for position, each in enumerate(regular, 1):
            correlation = np.concatenate(
                [survey.arm_correlation(m, each)[cells] for m in bound.scope.measures]
            )
            covariance[:, 0, position] = covariance[:, position, 0] = (
                correlation * spread[:, 0] * spread[:, position]
            )
        return attrs.evolve(linear, covariance=covariance)


def _with_second_input(linear: Linearisation, variance: Floats) -> Linearisation:
    """One that the estimates do not depend on."""
    covariance = np.insert(np.insert(linear.covariance, 1, 0, axis=1), 1, 0, axis=2)
    covariance[:, 1, 1] = variance
    own, influence = (np.insert(each, 1, 0, axis=-1) for each in (linear.own, linear.influence))
    return Linearisation(own, linear.loading, influence, covariance)
