"""What a unit-level model is given, for the survey and for each of its resamples."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from saeframe.data.formulas import Matrix, Terms
from saeframe.data.rank import require_estimable
from saeframe.data.table import Values, unusable
from saeframe.data.units import Units
from saeframe.errors import SaeError
from saeframe.interfaces import Model, UnitData, UnitMatrices
from saeframe.numerics import Floats, Ints, Mask
from saeframe.numerics.arrays import cross, first_rows
from saeframe.steps.kinds.base import Scope
from saeframe.steps.kinds.covariate_means import CovariateMeans
from saeframe.steps.kinds.unit_blocks import BlockMatrix
from saeframe.survey.estimands import Estimand, Gini, Linear, Quantile
from saeframe.survey.measures import Arm, Measure
from saeframe.survey.resampling import Resample
from saeframe.survey.sample import Estimator, Sample
from saeframe.survey.survey import Survey


@attrs.frozen(eq=False)
class _Source:
    """Answers a model's requests for more columns, once for all replicates."""

    units: Units
    sample: Sample
    positions: Ints
    """Of the units in the sample."""
    is_total: bool
    table: dict[Hashable, Values]
    """The variables of every formula so far."""
    answers: dict[Hashable, UnitMatrices] = attrs.field(factory=dict)

    def matrices(self, formula: str) -> UnitMatrices:
        if ("formula", formula) not in self.answers:
            matrix, table = self.units.evaluate(Terms.of(formula))
            require_estimable(matrix, table, self.units.sampled, "sampled units")
            self.table.update(table)
            self.answers["formula", formula] = self.split(matrix.values, matrix.names)
        return self.answers["formula", formula]

    def column(self, name: Hashable) -> UnitMatrices:
        if ("column", name) not in self.answers and (found := self._uncopied(name)):
            self.answers["column", name] = found
        if ("column", name) not in self.answers:
            values = self._own_values([name])[name]
            if isinstance(values, pd.Categorical):
                raise SaeError(f"The column {name!r} must hold numbers.")
            self.answers["column", name] = self.split(values.astype(float), (str(name),))
        return self.answers["column", name]

    def groups(self, names: Sequence[Hashable]) -> UnitMatrices:
        key = ("groups", *names)
        if key not in self.answers:
            table = self._own_values(names)
            codes = cross(*(pd.factorize(values, sort=True)[0] for values in table.values()))
            firsts = zip(*(values[first_rows(codes)] for values in table.values()), strict=True)
            labels = tuple(", ".join(map(str, parts)) for parts in firsts)
            self.answers[key] = self.split(codes, labels)
        return self.answers[key]

    def estimand(self, values: Floats, denominator: Floats | None, rows: Ints) -> Linear:
        """From values for some of the modelled units."""

        def placed(own: Floats) -> Floats:
            everyone = np.zeros(len(self.sample.cell))
            everyone[self.positions[rows]] = np.nan_to_num(own)
            return everyone

        below = None if denominator is None or self.is_total else placed(denominator)
        return Linear(placed(values), placed(1.0 * ~np.isnan(values)) > 0, self.is_total, below)

    def direct(
        self, values: Floats, denominator: Floats | None, rows: Ints, factor: Floats | None
    ) -> tuple[Floats, Floats]:
        return self._estimated(self.estimand(values, denominator, rows), rows, factor, None)

    def ranked(
        self,
        statistic: float | str,
        values: Floats,
        members: Floats | None,
        region: Ints | None,
        rows: Ints,
        factor: Floats | None,
    ) -> tuple[Floats, Floats]:
        own = attrs.evolve(self, is_total=False).estimand(values, members, rows)
        estimand: Gini | Quantile = Gini(1.0 * own.values, own.observed, members=own.denominator)
        if statistic != "gini":
            if isinstance(statistic, str) or not 0 < statistic < 1:
                raise SaeError(f"statistic must be 'gini' or a probability, not {statistic!r}.")
            estimand = Quantile(estimand.values, own.observed, statistic, members=own.denominator)
        return self._estimated(estimand, rows, factor, region)

    def _estimated(
        self, estimand: Estimand | Quantile, rows: Ints, factor: Floats | None, region: Ints | None
    ) -> tuple[Floats, Floats]:
        sample, wanted, groups = self.sample, self.units.chosen, None
        copies = np.bincount(self.positions[rows], factor, len(sample.cell)).astype(float)
        if region is not None:
            count = int(region.max()) + 1
            wanted, groups = np.arange(count), sample.wider_of_some(wanted, region, count)
        resampled = factor is not None or copies.max() > 1
        found = sample.estimate(estimand, groups, copies=copies if resampled else None)
        return found.estimate[wanted], found.variance[wanted]

    def require_unit_values(self, purpose: str) -> None:
        self.units.require_unit_values(self.table, purpose)

    def split(self, values: Floats | Ints, names: tuple[str, ...]) -> UnitMatrices:
        return UnitMatrices(values[: self.units.n], values[self.units.n :], names)

    def _uncopied(self, name: Hashable) -> UnitMatrices | None:
        """A sound column of numbers that the units have, without stacking the census."""
        units = self.units
        if (
            units.cells.roles.count is not None
            or name not in units.available
            or not units.has(name)
        ):
            return None
        own = units.cells.frame.table.values(name)[units.sample_rows]
        sides = own, units.population_values(name)
        if any(isinstance(side, pd.Categorical) or unusable(side).any() for side in sides):
            return None
        sample, population = (np.asarray(side, float) for side in sides)
        return UnitMatrices(sample, population, (str(name),))

    def _own_values(self, names: Sequence[Hashable]) -> dict[Hashable, Values]:
        """Outside a formula nothing shows that a cell's mean would do."""
        table = self.units.table(names)
        self.units.require_unit_values(table, "The model")
        return table


@attrs.frozen(eq=False)
class UnitInput:
    scope: Scope
    terms: Sequence[Terms]
    table: Mapping[Hashable, Values]
    matrix: Matrix
    data: UnitData
    units: Units
    """Those behind `table` and `matrix`: of a large population, only a few."""
    psu: Ints
    positions: Ints
    source: _Source

    @classmethod
    def of(cls, survey: Survey, model: Model[Any], scope: Scope, terms: Terms) -> "UnitInput":
        (measure,), cells = scope.measures, scope.cells
        units, estimator = modelled_units(survey, measure, int(survey.cells.period[cells[0]]))
        sample, blocks, held = estimator.sample, None, units
        if large := BlockMatrix.of(units, terms):
            blocks, held, table = large
            matrix = blocks.like
        else:
            matrix, table = units.evaluate(terms)
        positions = units.sample_rows
        if not isinstance(sample.rows, slice):
            positions = np.searchsorted(sample.rows, positions)
        source = _Source(units, sample, positions, measure.statistic == "total", dict(table))
        fixed, psu = source.split(matrix.values, matrix.names), sample.design.psu[positions]
        if terms.formula and not blocks:  # a random part often repeats the fixed one
            source.answers["formula", terms.formula.text] = fixed
            source.answers["formula", f"1 + {terms.formula.text}"] = fixed
        assert survey.size is not None
        needs: Any = model.needs
        data = needs(
            covariates=fixed.sample,
            terms=matrix.names,
            labels=survey.cells.domain_labels[survey.cells.domain[cells]],
            size=survey.size[cells],
            statistic=measure.statistic,
            outcome=1.0 * estimator.estimand.values[positions],
            domain=units.sample_domain,
            weight=sample.design.weight[positions],
            cluster=psu if survey.cells.roles.cluster or sample.is_clustered else None,
            population_covariates=blocks or fixed.population,
            population_domain=units.population_domain,
            population_count=units.count,
            rows=np.arange(units.n),
            source=source,
        )
        return cls(scope, [terms], table, matrix, data, held, psu, positions, source)

    @functools.cached_property
    def means(self) -> CovariateMeans:
        return CovariateMeans(self.data, self.units.cells.roles)

    @property
    def sampled(self) -> Mask:
        return self.units.sampled

    @property
    def regular_covariates(self) -> Sequence[Hashable]:
        return ()

    def check(self, where: str) -> None:
        require_estimable(self.matrix, self.table, self.sampled, f"sampled units{where}")

    def resampled(self, resample: Resample) -> UnitData:
        sample, data = resample.survey.samples[Arm.MODELLED], self.data
        if resample.copies is not None:
            copies = resample.copies[self.positions]
        elif sample.replicates or sample.design.later:  # these give fractions of units
            weight = resample.weights(Arm.MODELLED)[self.positions]
            if (weight < 0).any():
                raise SaeError("A unit-level model cannot take a replicate's negative weights.")
            data = attrs.evolve(data, weight=weight, factor=weight / data.weight)
            copies = (weight > 0).astype(int)
        else:
            copies = resample.factors[Arm.MODELLED][self.psu].astype(int)
        data = data.take(np.repeat(np.arange(len(copies)), copies))
        if np.any(self.data.covariates.any(axis=0) & ~data.covariates.any(axis=0)):
            raise SaeError("The resample lacks a category that the formula uses.")
        if data.cluster is None:
            return data
        # A cluster that is drawn twice counts as two.
        copy = np.arange(copies.sum()) - np.repeat(np.cumsum(copies) - copies, copies)
        return attrs.evolve(data, cluster=cross(data.cluster, copy))

    def direct(self, data: UnitData) -> Mapping[Measure, Floats]:
        return {self.scope.measures[0]: data.direct(data.outcome)[0]}


def modelled_units(survey: Survey, measure: Measure, period: int) -> tuple[Units, Estimator]:
    """The modelled arm's units that have an outcome, with their population."""
    estimator = survey[measure].estimator
    assert estimator is not None
    sample, observed = estimator.sample, estimator.estimand.observed
    usable = np.zeros(len(survey.cells.frame.table), bool)
    usable[sample.rows] = (sample.design.weight > 0) & (True if observed is None else observed)
    return Units.of(survey.cells, period, usable, "A unit-level model"), estimator
