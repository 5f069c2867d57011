"""Surveys that differ a little from the real one, to see how far a fit follows its data."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from saeframe.errors import SaeError
from saeframe.numerics import Floats, ratio
from saeframe.steps.estimation import Estimation
from saeframe.survey.estimates import DirectEstimates
from saeframe.survey.measures import Arm, Measure
from saeframe.survey.resampling import Resample, Reweighting

_STEP = 0.2  # of a sampling error
_CHANGED = 0.12  # the share of the clusters that are dropped or doubled


def perturbed(
    estimation: Estimation, rngs: Sequence[np.random.Generator]
) -> Iterator[Resample | SaeError]:
    """One for each generator. Whole resamples would double the noise that the model sees."""
    survey = estimation.survey
    if not survey.samples:
        return (_of_estimates(estimation, rng) for rng in rngs)
    if estimation.kind.has_units:
        return (_of_units(estimation, rng) for rng in rngs)
    return Reweighting(survey.with_borrowed_variances()).nudged(rngs, _STEP)


def _of_units(estimation: Estimation, rng: np.random.Generator) -> Resample:
    """A model without weights needs whole units, so a few clusters change by much."""
    survey = estimation.direct_survey
    sample, estimates = survey.samples[Arm.MODELLED], dict(survey.estimates)
    design = sample.design
    chance = _CHANGED * (1 - design.fraction * (design.later is None))[design.stratum]
    change = (rng.random(len(chance)) < chance) * rng.choice([-1, 1], len(chance))
    copies = 1 + change[design.psu]
    for measure in estimation.rows.measures:
        if estimator := (own := survey[measure]).estimator:
            weighted = sample.weighted(estimator.estimand.observed, design.weight * copies)
            estimate = estimator.estimand.value(weighted, sample.cells)
            estimates[measure] = attrs.evolve(
                own, estimate=np.where(weighted.n > 0, estimate, np.nan)
            )
    return Resample(attrs.evolve(survey, estimates=estimates), {}, copies)


def _of_estimates(estimation: Estimation, rng: np.random.Generator) -> Resample:
    survey, cells = estimation.survey, estimation.survey.cells
    estimates = {}
    for measure, own in survey.estimates.items():
        errors = rng.standard_normal((len(cells.domains), len(cells.time), 1))
        if survey.given_correlation:
            errors = np.linalg.cholesky(survey.given_correlation.matrices(cells.time)) @ errors
        noise = _STEP * np.sqrt(np.nan_to_num(own.variance)) * errors[cells.domain, cells.period, 0]
        estimates[measure] = _moved(own, noise, _share_range(estimation, measure))
    return Resample(attrs.evolve(survey, estimates=estimates), {})


def _share_range(estimation: Estimation, measure: Measure) -> Floats | None:
    """2 × cells, if the model takes the estimates as shares."""
    if measure not in estimation.rows.measures:
        return None
    bounds = np.array(estimation.bounds)[:, estimation.rows.of(measure)]
    return bounds if np.isfinite(bounds).all() else None


def _moved(own: DirectEstimates, noise: Floats, share_range: Floats | None) -> DirectEstimates:
    """No estimate goes over half way to the end of its range. A share keeps its effective size."""
    estimate = own.estimate
    low, high = (
        (0 if np.nanmin(estimate) >= 0 else -np.inf, np.inf) if share_range is None else share_range
    )
    moved = estimate + noise.clip((low - estimate) / 2, (high - estimate) / 2)
    if share_range is None or own.smoothed:
        return attrs.evolve(own, estimate=moved)
    growth = ratio((moved - low) * (high - moved), (estimate - low) * (high - estimate), 1)
    return attrs.evolve(
        own, estimate=moved, variance=own.variance * growth, raw_variance=own.raw_variance * growth
    )
