"""What may be amiss with one measure's direct estimates, as the warnings of `direct()`."""

from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd

from saeframe.data.roles import probability_of
from saeframe.errors import listing
from saeframe.numerics import group_sums, ratio
from saeframe.numerics.arrays import membership
from saeframe.survey import aggregates
from saeframe.survey.biases import biases
from saeframe.survey.checks import subsampled
from saeframe.survey.estimands import Linear
from saeframe.survey.greg import Calibrated, Calibration
from saeframe.survey.measures import Measure
from saeframe.survey.sample import Estimator
from saeframe.survey.survey import Survey

_FAR = 0.1  # of the known size
_UNITS_PER_COEFFICIENT, _UNITS_FOR_A_VARIANCE = 5, 4
_BEYOND_A_QUANTILE, _UNITS_FOR_A_GINI = 5, 30


def within_range(survey: Survey) -> tuple[Survey, list[str]]:
    """Calibration can carry a share past its end, through negative weights."""
    estimates, remarks = dict(survey.estimates), {}
    for measure in survey.rows.measures if survey.cells.roles.calibrate else ():
        own = survey[measure]
        inside = own.estimate.clip(*survey.bounds(measure))
        if own.two_values and not own.adds_up_weights:
            estimates[measure] = attrs.evolve(own, estimate=inside)
        if (
            not own.adds_up_weights
            and (cut := abs(inside - own.estimate) > 1e-9 * np.ptp(own.two_values or (0, 1))).any()
        ):
            remarks[measure] = [
                f"Calibration carries {survey.cells.named(cut)} out of the outcome's range, so "
                "these estimates are cut at its end. Calibrate on fewer terms."
            ]
    return attrs.evolve(survey, estimates=estimates), list(survey.rows.merged(remarks))


def measure_warnings(survey: Survey) -> Iterator[str]:
    if not survey.samples:
        return
    yield from _outcomes(survey)
    checks = (_undefined, _exact, _weights_and_sizes, _calibration, _too_few)
    remarks: dict[Measure, list[str]] = {}
    for measure in survey.rows.measures:
        estimator = survey[measure].estimator
        assert estimator is not None
        remarks[measure] = [each for check in checks for each in check(survey, measure, estimator)]
        remarks[measure] += biases(survey, measure)
    yield from survey.rows.merged(remarks)


def _outcomes(survey: Survey) -> Iterator[str]:
    table, roles = survey.cells.frame.table, survey.cells.roles
    missing = {measure.outcome: np.zeros(len(table), bool) for measure in survey.estimates}
    for measure, own in survey.estimates.items():
        if own.estimator and own.estimator.estimand.observed is not None:
            missing[measure.outcome][own.estimator.sample.rows] = ~own.estimator.estimand.observed
    for name, rows in missing.items():
        below = roles.of_outcome("denominator", name)
        if (rows := rows & survey.cells.frame.located).any():
            yield (
                f"The outcome {name!r}{'' if below is None else f' or {below!r}'} is missing in "
                f"{table.where(rows)}. These rows stay in the design, outside their domains."
            )
        column, averaged = table.column(name), Measure(name, "mean") in survey.estimates
        if averaged and isinstance(column.dtype, pd.CategoricalDtype) and column.nunique() > 2:
            yield (
                f"The categories of {name!r} are numbers, and are averaged. For their shares, "
                "give them names with .cat.rename_categories()."
            )


def _undefined(survey: Survey, measure: Measure, _: Estimator) -> Iterator[str]:
    own = survey[measure]
    if (lacking := (own.n > 0) & ~own.sampled).any():
        cause = "denominator is zero" if measure.statistic == "ratio" else "mean is not above zero"
        yield f"The {cause} in {survey.cells.named(lacking)}, which so count as unsampled."


def _exact(survey: Survey, measure: Measure, estimator: Estimator) -> Iterator[str]:
    """No sampled domain gets an error of zero in silence."""
    cells, own, sample = survey.cells, survey[measure], estimator.sample
    if survey.size is None and cells.roles.fpc is None and own.enumerated.any():
        yield (
            f"All weights are 1 in {cells.named(own.enumerated)}, which is taken as a census, with "
            "an error of 0. Confirm that with size= or fpc=. If the weights were only scaled that "
            "way, multiply them by 10."
        )
    flat = (own.raw_variance == 0) & ~own.enumerated
    if flat.any():
        flat &= group_sums(subsampled(cells, sample), sample.cell, len(cells)) == 0
        below = getattr(estimator.estimand, "denominator", None)
        counted = estimator.weighted.weight * (1 if below is None else below) != 0
        for value in own.two_values or ():  # a share of 0 or 1 gets an interval instead
            found = counted & (estimator.estimand.values == value)
            flat &= group_sums(found, sample.cell, len(cells)) > 0
    if flat.any():
        yield (
            f"The variance is 0 for {cells.named(flat)}, though the sample is no census: the "
            "values or the clusters' means are equal, or the strata add no variance. smooth() "
            "gives such domains a standard error."
        )


def _weights_and_sizes(survey: Survey, measure: Measure, estimator: Estimator) -> Iterator[str]:
    """Totals are only as right as the scale of their weights."""
    cells, size, own, sample = survey.cells, survey.size, survey[measure], estimator.sample
    all_exact = np.array_equal(own.enumerated, own.sampled)
    if size is None or sample.is_calibrated or not (own.adds_up_weights or all_exact):
        return
    located = cells.frame.located[sample.rows]
    sizes = sample.estimate(Linear(located, located, is_total=True))
    found = sizes.weighted.size
    # A domain that got few units by chance also understates how much that number varies.
    variance = sizes.errors.covariance(sizes.errors) * np.maximum(ratio(size, found, 1), 1)
    gap = abs(found - size)
    far = own.sampled & (gap > _FAR * size) & ((gap**2 > 36 * variance) | (own.n == size))
    periods = membership(cells.period, len(cells.time))
    known = periods @ (size * aggregates.represented(survey, measure))
    chance = 3 * np.sqrt(sizes.errors.scores().combined(periods).variance)
    far |= (
        own.sampled
        & (abs(periods @ found - known) > np.maximum(_FAR * known, chance))[cells.period]
    )
    if far.any():
        yield (
            f"The weights of {cells.named(far)} add up to {found[far].sum():,.0f}, but their known "
            f"size is {size[far].sum():,.0f}, and totals are off by as much. Scale the weights, or "
            "calibrate them with population= and calibrate='1'."
        )


def _calibration(survey: Survey, measure: Measure, estimator: Estimator) -> Iterator[str]:
    cells, sample = survey.cells, estimator.sample
    if not isinstance(sample.weighting, Calibration):
        return
    calibrated, known = estimator.weighted, sample.weighting.auxiliaries
    assert isinstance(calibrated, Calibrated)
    unmet = calibrated.unmet & (calibrated.n > 0)[:, None]
    if unmet.any():
        weight = calibrated.regression.weight[:, None]
        absent = group_sums(weight * abs(known.covariates), sample.cell, len(cells))
        lacking = (unmet & (absent == 0)).any(axis=0)
        columns = np.array(known.names)[lacking if lacking.any() else unmet.any(axis=0)]
        yield (
            f"In {cells.named(unmet.any(axis=1))} the sample cannot be calibrated on "
            f"{listing(columns)}: a category is absent or the units are too few. Those totals are "
            "left out of these domains' regressions, and an absent category counts as the average "
            "of the others."
        )
    clusters, slopes = sample.domains.psu_counts(calibrated.weight != 0), calibrated.slopes
    few = (slopes > 0) & (clusters < _UNITS_PER_COEFFICIENT * (slopes + 1))
    if (few := few & ~survey[measure].enumerated).any():
        yield (
            f"GREG fits a regression in each domain, and {cells.named(few)} have fewer than "
            f"{_UNITS_PER_COEFFICIENT} first-stage units for each coefficient, so their variances "
            "are too small. Use calibration='common-slopes', or calibrate on fewer terms."
        )
    rough = (clusters > 1) & (clusters < _UNITS_FOR_A_VARIANCE) & ~survey[measure].enumerated
    if rough.any() and not few.any():
        yield (
            f"The GREG variances of {cells.named(rough)} rest on the residuals of two or three "
            "first-stage units, so their intervals cover far less than they claim. Call smooth()."
        )


def _too_few(survey: Survey, measure: Measure, estimator: Estimator) -> Iterator[str]:
    """Quantiles and the Gini are biased in small samples, and no model undoes that."""
    own, probability = survey[measure], probability_of(measure.statistic)
    if measure.additive:
        return
    least = _UNITS_FOR_A_GINI
    if probability is not None:
        least = round(_BEYOND_A_QUANTILE / min(probability, 1 - probability))
    if (few := own.sampled & ~own.enumerated & (own.n < least)).any():
        yield (
            f"With fewer than {least} units in {survey.cells.named(few)}, the {measure.statistic} "
            "is biased and its error is rough, also in an area-level model. Use wider domains, or "
            "a unit-level model that predicts this indicator from a census."
        )
    if probability is None and float(np.min(estimator.estimand.values)) < 0:
        yield f"{measure.outcome!r} has negative values, so its Gini can exceed 1."
