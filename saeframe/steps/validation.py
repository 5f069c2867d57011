"""A fit's error by the survey's own evidence.

For an unbiased direct estimate y with the variance ψ, E(θ̂ − θ)² = E[(θ̂ − y)² − ψ + 2Cov(θ̂, y)]
(Stein 1981; Efron 2004). The covariance is ψ times the slope of θ̂ on y, which is found by running
the chain again on slightly perturbed data (Ye 1998).
"""

import functools
import time
from collections.abc import Iterator

import attrs
import numpy as np

from saeframe.errors import SaeError
from saeframe.numerics import Floats, Mask, group_sums, ratio
from saeframe.steps.estimation import Estimation
from saeframe.steps.perturbation import perturbed
from saeframe.steps.replay import Replay
from saeframe.survey.measures import Measure, Rows
from saeframe.survey.survey import Survey

_PERTURBATIONS, _OF_UNITS = 16, 32
_MOST_FAILED = 0.5


@attrs.frozen(eq=False)
class Validation:
    """An entry for each row; NaN where the survey has no evidence."""

    rows: Rows
    direct: Floats
    squared_error: Floats
    """An unbiased estimate of it, which is too noisy for one row and may be negative."""
    stated: Floats
    direct_variance: Floats

    @classmethod
    def of_direct(cls, survey: Survey) -> "Validation":
        rows, variance = survey.rows, design_variance(survey, survey.rows)
        return cls(
            rows,
            survey.column(rows, "unbiased"),
            variance,
            survey.column(rows, "variance"),
            variance,
        )

    def used(self, measure: Measure) -> Mask:
        return ~np.isnan(self.squared_error[self.rows.of(measure)])

    def domains(self, measure: Measure) -> int:
        return len(np.unique(self.rows.cells.domain[self.used(measure)]))

    def figures(self, measure: Measure) -> dict[str, float]:
        rows, used = self.rows.of(measure), self.used(measure)
        mse, se = self.mean(self.squared_error[rows])
        stated, direct = (
            float(each[rows][used].mean()) if used.any() else np.nan
            for each in (self.stated, self.direct_variance)
        )
        return {"survey_mse": mse, "survey_mse_se": se, "stated_mse": stated, "direct_mse": direct}

    def mean(self, by_cell: Floats) -> tuple[float, float]:
        """Over the cells that have a value, with its standard error. Domains are independent."""
        if not (known := ~np.isnan(by_cell)).any():
            return np.nan, np.nan
        mean, domain = float(by_cell[known].mean()), self.rows.cells.domain[known]
        deviations, count = group_sums(by_cell[known] - mean, domain, 0), len(np.unique(domain))
        squares = deviations @ deviations * count / (count - 1) if count > 1 else np.nan
        return mean, float(np.sqrt(squares) / known.sum())


def design_variance(survey: Survey, rows: Rows) -> Floats:
    """Each row's own and unbiased, or the pooled one where it has none."""
    own: Floats = survey.column(rows, "unbiased_variance")
    return np.where(np.isnan(own), survey.with_borrowed_variances().column(rows, "variance"), own)


def validated(
    estimation: Estimation, seed: int | None, seconds: float = np.inf
) -> Validation | None:
    """None if the first refit shows that it would take over so many `seconds`."""
    survey, rows = estimation.direct_survey, estimation.rows
    count = _OF_UNITS if estimation.kind.has_units else _PERTURBATIONS
    rngs, start = np.random.default_rng(seed or 0).spawn(count), time.perf_counter()
    runs = _runs(estimation, rngs)
    found = [next(runs)]
    if (time.perf_counter() - start) * count > seconds:
        return None
    found += runs
    failures = [each for each in found if isinstance(each, SaeError)]
    if len(failures) > _MOST_FAILED * count:
        raise SaeError(f"The fit cannot be repeated on slightly different data. {failures[0]}")
    estimates, directs = np.split(
        np.array([each for each in found if not isinstance(each, SaeError)]), 2, axis=1
    )
    direct, variance = survey.column(rows, "unbiased"), design_variance(survey, rows)
    slope = _slopes(estimates, directs)
    # Where no perturbation moved a direct estimate, its weight stands in for the slope.
    slope = np.where(np.isnan(slope), estimation.gamma, slope)
    covariance = np.where(variance == 0, 0, slope * variance)
    squared_error = (estimation.estimate - direct) ** 2 - variance + 2 * covariance
    if estimation.corrects_the_sample:
        squared_error[:] = np.nan
    elif estimation.derives_its_own:  # a few units' median or Gini is no unbiased yardstick
        for measure in (each for each in rows.measures if survey[each].estimator is None):
            squared_error[rows.of(measure)] = np.nan
    return Validation(rows, direct, squared_error, estimation.uncertainty.mse, variance)


def _runs(estimation: Estimation, rngs: list[np.random.Generator]) -> Iterator[Floats | SaeError]:
    """For each perturbation: the chain's estimates, then the direct ones."""
    chain = Replay(estimation, summary=functools.partial(_direct, estimation.rows))
    reselect = all(each.recipe for each in estimation.specifications.values())
    for some in (rngs[:1], rngs[1:]):
        yield from chain.under(perturbed(estimation, some), reselect)


def _direct(rows: Rows, _: Floats, survey: Survey) -> Floats:
    found: Floats = survey.column(rows, "estimate")
    return found


def _slopes(estimates: Floats, directs: Floats) -> Floats:
    """Of each column of estimates on its direct one, over the perturbations that have both."""
    known = ~np.isnan(directs)
    moves = np.where(known, directs - ratio(np.nansum(directs, axis=0), 1.0 * known.sum(axis=0)), 0)
    squares = np.sum(moves**2, axis=0)
    squares *= squares > 1e-24 * np.nansum(directs**2, axis=0)
    return ratio(np.sum(moves * (estimates - estimates[0]), axis=0), squares)
