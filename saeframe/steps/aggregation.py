"""The step `aggregate()`: figures for regions or the nation, from any result."""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from saeframe.errors import SaeError
from saeframe.interfaces import GivesRegions, MSEEstimator
from saeframe.numerics import Floats, Weights
from saeframe.steps import regions
from saeframe.steps.direct_figures import DirectAggregates, growth
from saeframe.steps.discontinuity import Gap, both_arms, student_intervals
from saeframe.steps.estimation import Estimation
from saeframe.steps.grouping import Grouping
from saeframe.steps.replay import Replay
from saeframe.survey import aggregates
from saeframe.survey.intervals import Intervals
from saeframe.survey.measures import Arm, Rows
from saeframe.survey.survey import Survey


@attrs.frozen(eq=False, kw_only=True)
class Aggregates:
    """An entry for each group."""

    grouping: Grouping
    estimate: Floats
    variance: Floats
    """Or the mean squared error."""
    intervals: Intervals | None = None
    """If they are not the normal ones."""
    bounds: Floats | None = None
    direct: Floats = attrs.field(factory=lambda: np.empty((2, 0)))
    """2 × groups: the direct estimates and their variances."""
    warnings: tuple[str, ...] = ()


def of_direct(survey: Survey, by: Any) -> Aggregates:
    rows = survey.rows
    if not survey.samples and not all(measure.additive for measure in rows.measures):
        raise SaeError("Ready-made quantiles or Ginis do not add up to those of wider areas.")
    direct = DirectAggregates(survey, rows, Grouping.of(survey, rows, by, unweighted=True))
    found = direct.figures
    return Aggregates(
        grouping=direct.grouping,
        estimate=found.estimate,
        variance=found.variance,
        intervals=found,
        warnings=tuple(_gaps_in(direct)),
    )


def _gaps_in(direct: DirectAggregates) -> Iterator[str]:
    found = direct.figures
    if (lacking := ~direct.represented | np.isnan(found.estimate)[direct.grouping.group]).any():
        yield (
            f"The aggregates leave out the unsampled {direct.rows.named(lacking)}, for which no "
            "survey weights stand. fit() a model to predict them. [domains-left-out]"
        )
    if np.isnan(found.variance[~np.isnan(found.estimate)]).any():
        yield (
            "An aggregate's variance is missing: it rests on one unit or cluster, or on a domain "
            "that was given none. Use wider areas, or smooth() first. [variance-missing]"
        )


def of_fit(fit: Estimation, by: Any) -> Aggregates:
    estimation = fit.by_own_sizes
    if not isinstance(estimation.model, GivesRegions):
        estimation.require_additive("aggregate()")
    survey, rows = estimation.survey, estimation.rows
    grouping = Grouping.of(survey, rows, by)
    weights, direct = grouping.weights(), DirectAggregates(estimation.direct_survey, rows, grouping)
    estimate = weights @ estimation.estimate + estimation.ratio_correction(weights)
    mse = estimation.combination_mse(weights)
    if grouping.estimated.any():
        summary = functools.partial(_reweighted, survey, rows, grouping)
        again = _resampled(fit.estimator, Replay(fit, summary=summary), len(grouping))
        added = aggregates.shares_over_rows(survey, rows, weights, estimation.estimate)
        mse = mse + added if again is None else again
    own = _columns(direct)
    warnings = list(grouping.caveats(survey, rows, direct.represented))
    bounds = np.array([weights @ end for end in estimation.bounds])
    if not estimation.additive.all():
        found = regions.regional(fit, grouping)
        regional = np.where(direct.complete, [found.direct, found.direct_variance], np.nan)
        estimate, mse = np.where(found.wanted, [found.estimate, found.mse], [estimate, mse])
        own, bounds = (
            np.where(found.wanted, regional, own),
            np.where(found.wanted, found.bounds, bounds),
        )
        warnings += found.warnings
    covered = grouping.sums(grouping.shares()) > 0
    estimate, mse = np.where(covered, [estimate, mse], np.nan)
    return Aggregates(
        grouping=grouping,
        estimate=estimate,
        variance=mse,
        bounds=bounds,
        direct=own,
        warnings=tuple(warnings),
    )


def of_gap(survey: Survey, estimation: Estimation | None, gap: Gap, by: Any) -> Aggregates:
    """Regular minus alternative."""
    rows = gap.rows
    if estimation:
        estimation.require_additive("aggregate()")
    elif not survey.samples and not all(measure.additive for measure in rows.measures):
        raise SaeError("Quantiles and Ginis do not add up. Use the wider areas as the domains.")
    grouping = Grouping.of(survey, rows, by)
    direct = DirectAggregates(survey, rows, grouping)
    if estimation is None:
        found = _of_direct_gap(gap, direct)
    elif estimation.model.estimates == "outcome":
        found = _against_regular(estimation, gap, grouping)
    else:
        found = _of_both_arms(estimation, gap, grouping)
    represented = rows.stack(lambda each: aggregates.represented(survey, each.in_arm(Arm.MODELLED)))
    warnings = [*found.warnings, *grouping.caveats(survey, rows, represented)]
    reach = grouping.weights() @ rows.stack(survey.bounds)[1]
    covered = grouping.sums(grouping.shares()) > 0
    return attrs.evolve(
        found,
        estimate=np.where(covered, found.estimate, np.nan),
        variance=np.where(covered & ~np.isnan(found.estimate), found.variance, np.nan),
        bounds=np.array([-reach, reach]),
        direct=_columns(direct),
        warnings=tuple(warnings),
    )


def _of_direct_gap(gap: Gap, direct: DirectAggregates) -> Aggregates:
    """Each arm's own figure, whatever domains it has missed."""
    survey, grouping, found = direct.survey, direct.grouping, direct.figures
    estimate = np.where(direct.complete, found.estimate, np.nan)
    if gap.estimator is None or direct.by_units.any():
        return Aggregates(
            grouping=grouping, estimate=estimate, variance=found.variance, intervals=found
        )
    arms = (direct.rows.with_measures(survey.measures(arm)) for arm in (Arm.REGULAR, Arm.MODELLED))
    regular, other = (direct.weighting.weights(survey.column(rows, "sampled")) for rows in arms)
    variance = gap.errors.variance(regular, other, per_cell=False)
    return Aggregates(grouping=grouping, estimate=estimate, variance=variance)


def _against_regular(estimation: Estimation, gap: Gap, grouping: Grouping) -> Aggregates:
    """Both levels get the same weights, unless the regular arm has missed a domain."""
    survey, weights = estimation.survey, grouping.weights()
    rows = gap.rows.with_measures(survey.measures(Arm.REGULAR))
    regular, sampled = DirectAggregates(survey, rows, grouping), survey.column(rows, "sampled")
    apart = grouping.sums(~sampled & (grouping.size != 0)) > 0
    own = attrs.evolve(
        grouping,
        size=np.where(apart[grouping.group], regular.weighting.size, grouping.size),
        estimated=apart[grouping.group] | grouping.estimated,
    )
    assert gap.levels is not None
    of_regular, (level, other) = own.weights(sampled), gap.levels
    estimate = np.where(apart, regular.figures.estimate, of_regular @ level) - weights @ other
    estimate = np.where(regular.complete, estimate - estimation.ratio_correction(weights), np.nan)
    variance = None
    if own.estimated.any():
        summary = functools.partial(_modelled_difference, survey, gap.rows, own, grouping, apart)
        chain = attrs.evolve(both_arms(estimation), summary=summary)
        variance = _resampled(gap.estimator, chain, len(grouping))
    if variance is None:
        values = np.where(apart[grouping.group], other, gap.estimate)
        variance = gap.errors.variance(of_regular, weights, per_cell=False)
        variance += aggregates.shares_over_rows(survey, gap.rows, weights, values)
        if apart.any():
            fixed = aggregates.over_rows(
                regular.survey, rows, of_regular, aggregates.combination_variance
            )
            variance += apart * (regular.figures.variance - fixed).clip(0)
    intervals = student_intervals(estimate, variance, regular.figures, regular.figures.variance)
    return Aggregates(
        grouping=grouping,
        estimate=estimate,
        variance=variance,
        intervals=None if gap.estimator else intervals,
    )


def _of_both_arms(estimation: Estimation, gap: Gap, grouping: Grouping) -> Aggregates:
    survey, weights, variance = estimation.survey, grouping.weights(), None
    if grouping.estimated.any():
        summary = functools.partial(_joint_difference, survey, gap.rows, grouping)
        chain = Replay(estimation, summary=summary)
        variance = _resampled(gap.estimator or estimation.estimator, chain, len(grouping))
    if variance is None:
        variance = gap.errors.variance(weights, weights, per_cell=False)
        variance += aggregates.shares_over_rows(survey, gap.rows, weights, gap.estimate)
    signed = weights if gap.levels is None else sparse.hstack([-weights, weights], format="csr")
    estimate = weights @ gap.estimate + estimation.ratio_correction(signed)
    return Aggregates(grouping=grouping, estimate=estimate, variance=variance)


def _columns(direct: DirectAggregates) -> Floats:
    return np.where(direct.complete, [direct.figures.estimate, direct.figures.variance], np.nan)


def _resampled(estimator: MSEEstimator | None, chain: Any, count: int) -> Floats | None:
    """The variance of the chain's summary, if its MSE comes from resampling.

    Estimated shares vary with the estimates that they weigh, so each resample needs its own.
    """
    if estimator is None or not estimator.resamples:
        return None
    found = estimator.estimate(chain)
    return found.mse[-count:] if found.replayed else None


def _reweighted(
    survey: Survey, rows: Rows, grouping: Grouping, values: Floats, resampled: Survey
) -> Floats:
    weights: Weights = grouping.grown(growth(survey, resampled, rows)).weights(~np.isnan(values))
    return np.where(np.diff(weights.indptr) > 0, weights @ values, np.nan)


def _modelled_difference(
    survey: Survey,
    rows: Rows,
    own: Grouping,
    grouping: Grouping,
    apart: Any,
    values: Floats,
    resampled: Survey,
) -> Floats:
    other, regular = np.split(values, 2)
    regular_rows = rows.with_measures(survey.measures(Arm.REGULAR))
    together = _reweighted(survey, rows, grouping, regular - other, resampled)
    # A lone cluster's error reaches its region through its share, so its drawn error is left out.
    moves = survey.column(regular_rows, "raw_variance") > 0
    regular = np.where(moves, regular, survey.column(regular_rows, "estimate"))
    separate = _reweighted(survey, regular_rows, own, regular, resampled)
    return np.where(
        apart, separate - _reweighted(survey, rows, grouping, other, resampled), together
    )


def _joint_difference(
    survey: Survey, rows: Rows, grouping: Grouping, values: Floats, resampled: Survey
) -> Floats:
    if len(values) > len(rows):
        values = values[len(rows) :] - values[: len(rows)]
    return _reweighted(survey, rows, grouping, values, resampled)
