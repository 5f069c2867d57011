"""Checks of a fit against the data and their design, whatever the model."""

from collections.abc import Collection, Iterator

import numpy as np
from scipy import sparse, special

from saeframe.numerics import Weights, ratio
from saeframe.steps.estimation import Estimation
from saeframe.steps.kinds import Kind, MeasureFit
from saeframe.survey import aggregates
from saeframe.survey.biases import biases
from saeframe.survey.measures import Arm, Measure, Rows
from saeframe.survey.smoothing import misfits

_CLEAR = 3  # standard errors
_MATERIAL_BIAS = 0.25  # of a typical standard error
_MATERIAL_CORRELATION = 1.3
_OUTLIER_CHANCE, _GROSS = 1e-3, 5


def remarks(estimation: Estimation, pooled: Collection[Measure]) -> tuple[list[str], list[str]]:
    """The notes and the warnings of a fit, for which the core has `pooled` some measures."""
    kind, survey, additive = estimation.kind, estimation.survey, estimation.additive
    notes: dict[Measure, list[str]] = {}
    warnings: dict[Measure, list[str]] = {}
    for fit in estimation.by_measure():
        notes[fit.measure], found = list(kind.notes(fit)), []
        if not fit.is_transformed:  # a transformed model has a variance law of its own
            own = (measure for measure in pooled if measure.source == fit.measure.source)
            found += [each for measure in own for each in misfits(survey[measure], survey.cells)]
        found += _out_of_range(fit, kind)
        if additive[estimation.rows.of(fit.measure)].all():
            found += _level(fit, kind)
        if fit.measure.category is not None and not fit.model.for_shares:
            notes[fit.measure].append("The model does not make a question's categories add up.")
        warnings[fit.measure] = [*found, *_outliers(fit), *kind.warnings(fit)]
    merged = estimation.rows.merged
    return (
        [*estimation.remarks("notes"), *merged(notes)],
        [*estimation.remarks("warnings"), *merged(warnings)],
    )


def correlated_domains(
    estimation: Estimation, rows: Rows, weights: Weights, way_out: str
) -> Iterator[str]:
    """Area-level models take the sampling errors of different domains as independent."""
    survey = estimation.survey
    if not survey.samples or estimation.kind.has_units:
        return
    rows = rows.with_measures(dict.fromkeys(each.in_arm(Arm.MODELLED) for each in rows.measures))
    variance = rows.stack(lambda measure: aggregates.cell_errors(survey[measure]).variance)
    weights = weights[:, : len(rows)] @ sparse.diags_array(1.0 * (variance > 0))
    independent = weights.power(2) @ np.nan_to_num(variance)
    weights.eliminate_zeros()
    by_design = aggregates.over_rows(survey, rows, weights, aggregates.combination_variance)
    factors = ratio(by_design, independent)[independent > 0]
    factor = float(factors.mean()) if len(factors) else 1
    if not 1 / _MATERIAL_CORRELATION < factor < _MATERIAL_CORRELATION:
        yield (
            "The design correlates the domains' sampling errors, which makes a direct "
            f"aggregate's variance {factor:.2g} times what the model assumes. Use {way_out}."
        )


def _out_of_range(fit: MeasureFit, kind: Kind) -> Iterator[str]:
    cells, estimator = fit.survey.cells, fit.survey[fit.measure].estimator
    if fit.cut.any():
        yield (
            f"The model leaves the outcome's range for {cells.named(fit.cut)}, so these estimates "
            f"are cut at its end. {kind.other_scale(fit)}"
        )
    elif (fit.estimate < 0).any() and fit.measure.arm is not Arm.DIFFERENCE:
        values = fit.direct if estimator is None else estimator.estimand.values
        if float(np.nanmin(values)) >= 0:
            yield (
                f"The estimate is negative for {cells.named(fit.estimate < 0)}, though the data "
                f"never are. {kind.other_scale(fit)}"
            )


def _level(fit: MeasureFit, kind: Kind) -> Iterator[str]:
    """Whether the fit lies to one side of the direct estimates. The test needs no variances."""
    if fit.measure.arm is Arm.DIFFERENCE:
        return
    compared = aggregates.represented(fit.survey, fit.measure)
    own = fit.survey[fit.measure]
    compared &= own.sampled | (fit.measure.statistic == "total")
    direct = np.nan_to_num((fit.direct - own.pooling.bias)[compared])
    gaps = fit.estimate[compared] - direct
    if not direct.sum() or gaps.sum() ** 2 <= _CLEAR**2 * (gaps @ gaps):
        return
    slight = max(_MATERIAL_BIAS * np.nansum(np.sqrt(fit.mse[compared])), 1e-9 * abs(direct).sum())
    if abs(gaps.sum()) < slight or any(biases(fit.survey, fit.measure)):
        return  # in the second case it is the direct estimates that are off, as direct() has said
    cause = "The model does not suit these data: try other terms or another scale"
    if fit.is_transformed and not fit.model.for_shares:
        cause = "A transform can bias noisy estimates: try another scale"
    elif not (kind.has_units or fit.model.for_shares) and not fit.survey[fit.measure].smoothed:
        cause = (
            "Variances that follow their own estimates bias a fit, unless they are smoothed. "
            + kind.other_scale(fit).rstrip(".")
        )
    yield (
        f"The estimates are on average {abs(gaps.sum() / direct.sum()):.1%} "
        f"{'above' if gaps.sum() > 0 else 'below'} the direct ones, which is more than chance, "
        f"and the MSE does not count that bias. {cause}. benchmark() restores the level."
    )


def _outliers(fit: MeasureFit) -> Iterator[str]:
    """An outlier inflates the variance that it is measured by, so each is held against the rest."""
    left, found = 1 - np.nan_to_num(fit.gamma), np.zeros(len(fit.gamma))
    for bound, _ in fit.parts:
        cells = bound.scope.cells[np.isfinite(fit.residuals[bound.scope.cells])]
        squares, freedom = fit.residuals[cells] ** 2, len(cells) - len(bound.data.terms) - 1
        if freedom < 3:
            continue
        far = np.sqrt(ratio(squares, (squares.sum() - squares).clip(0) / (len(cells) - 1), np.inf))
        limit = max(-special.stdtrit(freedom, _OUTLIER_CHANCE / 2 / len(found)), _GROSS)
        # It matters if it is shrunk by two standard errors, or makes up much of the variance.
        matters = (squares * left[cells] > 4) | (squares > max(squares.sum() / 4, 4))
        found[cells] = np.where((far > limit) & matters, far.clip(None, 1e6), 0)
    if found.any():
        worst = np.argsort(-found)[: np.count_nonzero(found)]
        yield (
            f"The data of {fit.survey.cells.named(worst)} lie far from the model, by up to "
            f"{found.max():,.0f} times the others' spread. An outlier is shrunk too far, and "
            "distorts the other estimates. Check its data and covariates, or give it a term of its "
            "own in the formula."
        )
