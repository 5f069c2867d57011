"""Resamples of first-stage units within strata, and the surveys that they give."""

import functools

import attrs
import numpy as np
from scipy import sparse

from saeframe.errors import SaeError
from saeframe.numerics import Floats, Ints, Weights, group_sums
from saeframe.numerics.arrays import first_rows, ratio
from saeframe.survey.estimates import ArmEstimates
from saeframe.survey.sample import Sample
from saeframe.survey.survey import Survey


@attrs.frozen(eq=False)
class Resampler:
    """Draws a factor for the weights of each first-stage unit. Factors average 1 in a stratum."""

    sample: Sample

    def factors(self, rng: np.random.Generator, scheme: str, *, whole: bool) -> Floats:
        """`whole` asks for whole numbers, as a model that takes no weights needs."""
        design = self.sample.design
        if scheme == "finite-population":
            factors = self._finite_population(rng)
        else:
            factors = self._rescaled_whole(rng) if whole else self._rescaled(rng)
        if design.lonely == "adjust":  # a lone unit is dropped or doubled, for a variance of 1 − f
            lone = self._order[design.alone[self._stratum]]
            moves = rng.random(len(lone)) >= design.fraction[design.stratum[lone]]
            factors[lone] += moves * rng.choice([-1, 1], len(lone))
        return factors

    def _rescaled(self, rng: np.random.Generator) -> Floats:
        """Rao, Wu and Yue (1992): draw n − 1, then shrink towards 1 by the root of 1 − f."""
        start, count, constant, slope = self._rao_wu
        uniform = rng.random(len(start))
        uniform *= count
        drawn = uniform.astype(np.intp)
        drawn += start
        factors = slope * np.bincount(self._order.take(drawn), minlength=len(slope))
        factors += constant
        return factors

    def _rescaled_whole(self, rng: np.random.Generator) -> Floats:
        """The same variance in whole units.

        Funaoka and others (2006): each unit is kept, or replaced by one of n − 1 drawn ones.
        """
        design, stratum = self.sample.design, self._stratum
        n, start = design.sampled[stratum], self._start[stratum]
        candidates = start + (rng.random(len(n)) * n).astype(np.intp)
        substitutes = candidates[start + (rng.random(len(n)) * (n - 1)).astype(np.intp)]
        chance = (1 - design.fraction[stratum]) * n / (2 * np.maximum(n - 1, 1))
        drawn = np.where(rng.random(len(n)) < chance, substitutes, np.arange(len(n)))
        return np.bincount(self._order[drawn], minlength=len(n)).astype(float)

    def _finite_population(self, rng: np.random.Generator) -> Floats:
        """Gross (1980): copy the sample into a population, and sample that without replacement."""
        design, copies = self.sample.design, self._copies
        factors = np.empty(len(copies))
        for start, n in zip(self._start, design.sampled, strict=True):
            drawn = rng.multivariate_hypergeometric(copies[start : start + n], n)
            factors[self._order[start : start + n]] = drawn
        return factors

    @functools.cached_property
    def _order(self) -> Ints:
        """First-stage units by stratum and content, so that a seed ignores the rows' order."""
        sample, design = self.sample, self.sample.design
        if len(design.stratum) < len(design.psu):
            return np.arange(len(design.stratum))  # already in the order of the clusters' labels
        unit = first_rows(design.psu)
        covariates = sample.calibration.covariates[unit].T if sample.calibration else ()
        content = (*covariates, *sample.outcomes[::-1, unit], design.weight[unit])
        return np.lexsort((*content, sample.group[unit], design.stratum))

    @functools.cached_property
    def _stratum(self) -> Ints:
        return self.sample.design.stratum[self._order]

    @functools.cached_property
    def _start(self) -> Ints:
        sampled = self.sample.design.sampled
        return np.cumsum(sampled) - sampled

    @functools.cached_property
    def _rao_wu(self) -> tuple[Ints, Floats, Floats, Floats]:
        design = self.sample.design
        n = design.sampled
        shrink = np.sqrt(1 - design.fraction) * (n > 1)
        slope = shrink * n / np.maximum(n - 1, 1)
        start, count = np.repeat(self._start, n - 1), np.repeat(n, n - 1).astype(float)
        return start, count, (1 - shrink)[design.stratum], slope[design.stratum]

    @functools.cached_property
    def _copies(self) -> Ints:
        """One population for all resamples, its odd copies spread evenly over the ordered units."""
        design, stratum = self.sample.design, self._stratum
        if np.all(design.fraction > 0):
            size: Floats = design.sampled / design.fraction
        elif len(design.stratum) == len(design.psu) and design.weight.mean() > 1:
            size = group_sums(design.weight, design.stratum[design.psu], len(design.fraction))
        else:
            raise SaeError(
                "The finite-population bootstrap needs stratum sizes: give direct() fpc=."
            )
        each = np.maximum(np.rint(size) / design.sampled, 1)[stratum]
        rank = np.arange(len(stratum)) - self._start[stratum]
        copies: Ints = (np.rint((rank + 1) * each) - np.rint(rank * each)).astype(np.int64)
        return copies


@attrs.frozen(eq=False)
class Replicator:
    """Re-estimates a survey under factors, with one sparse product for all of its sums."""

    survey: Survey
    sample: Sample

    def replicate(self, factors: Floats, rng: np.random.Generator) -> Survey:
        matrix, constant, original = self._moments
        sample, survey = self.sample, self.survey
        sums = (matrix @ factors).reshape(3, len(sample.outcomes), sample.count)
        size, total, variance = sums[0], sums[1], np.maximum(sums[2] + constant, 0)
        if sample.calibration:
            units = factors[sample.design.psu]
            estimate = np.array([sample.estimate(y, units).estimate for y in sample.outcomes])
        elif sample.statistic == "mean" or sample.known_size is not None:
            estimate = ratio(total, size)
            if sample.statistic == "total" and sample.known_size is not None:
                estimate *= sample.known_size
            variance *= ratio(original, size) ** 2
        else:
            estimate = np.where(original > 0, total, np.nan)
        count = len(survey.cells)
        blind, centre, spread, limits = self._blind
        if len(blind):
            estimate[0, blind] = rng.normal(centre, spread).clip(*limits)
        arms = tuple(
            _replicated(arm, estimate[0, k * count :][:count], variance[0, k * count :][:count])
            for k, arm in enumerate(survey.arms)
        )
        companions = survey.companions and attrs.evolve(
            survey.companions, estimates=estimate[1:, count:].T, variances=variance[1:, count:].T
        )
        resampled = attrs.evolve(survey, arms=arms, companions=companions)
        return resampled.smooth([arm.smoothing for arm in survey.arms])

    @functools.cached_property
    def _blind(self) -> tuple[Ints, Floats, Floats, tuple[float, float]]:
        """Estimates from one unit or from equal values, which no resample would move.

        They are drawn with their smoothed variance instead, within the outcome's range.
        """
        columns = [(arm.estimate, arm.raw_variance, arm.variance) for arm in self.survey.arms]
        estimate, raw, variance = np.hstack(columns)
        blind = np.flatnonzero(~(raw > 0) & (variance > 0))
        low, high = np.nanmin(self.sample.outcomes[0]), np.nanmax(self.sample.outcomes[0])
        if self.sample.statistic == "total":
            low, high = 0 if low >= 0 else -np.inf, np.inf
        return blind, estimate[blind], np.sqrt(variance[blind]), (low, high)

    @functools.cached_property
    def _moments(self) -> tuple[Weights, Floats, Floats]:
        sample, domains = self.sample, self.sample.domains
        sizes, totals, variances, constants = [], [], [], []
        for values in sample.outcomes:
            observed = sample.observed(values)
            weight = sample.design.weight * observed
            sizes.append(domains.totals(weight))
            totals.append(domains.totals(weight * np.where(observed, values, 0)))
            terms, constant = domains.variance_terms(sample.estimate(values).linearised)
            variances.append(terms)
            constants.append(constant)
        matrix = sparse.vstack(sizes + totals + variances, format="csr")
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix, np.array(constants), np.array([size.sum(axis=1) for size in sizes])


def _replicated(arm: ArmEstimates, estimate: Floats, variance: Floats) -> ArmEstimates:
    estimate = np.where(arm.enumerated, arm.estimate, estimate)
    # A resample must not invent a variance, nor lose one to an unlucky draw.
    variance = np.where((arm.raw_variance > 0) & (variance > 0), variance, arm.raw_variance)
    variance[np.isnan(estimate)] = np.nan
    return ArmEstimates(estimate, variance, arm.n, arm.enumerated, arm.weight_sum)
