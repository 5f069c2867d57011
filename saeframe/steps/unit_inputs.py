"""What a unit-level model is given, for the survey and for each of its resamples."""

from collections.abc import Hashable, Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from saeframe.data.formulas import Matrix, Terms
from saeframe.data.rank import require_estimable
from saeframe.data.table import Values
from saeframe.data.units import Units
from saeframe.errors import SaeError
from saeframe.interfaces import UnitData, UnitMatrices
from saeframe.numerics import Floats, Ints, Mask
from saeframe.numerics.arrays import cross, first_rows
from saeframe.survey.sample import Sample
from saeframe.survey.survey import Survey


@attrs.frozen(eq=False)
class _Source:
    """Answers a model's requests for more columns, once for all replicates."""

    units: Units
    sample: Sample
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

    def direct(self, values: Floats, rows: Ints) -> tuple[Floats, Floats]:
        sample, units = self.sample, self.units
        everyone = np.full(len(sample.group), np.nan)
        everyone[units.sample_rows[rows]] = values
        copies = np.bincount(units.sample_rows[rows], minlength=len(everyone)).astype(float)
        estimated = sample.estimate(everyone, copies)
        return estimated.estimate[units.chosen], estimated.variance[units.chosen]

    def require_unit_values(self, purpose: str) -> None:
        self.units.require_unit_values(self.table, purpose)

    def split(self, values: Floats | Ints, names: tuple[str, ...]) -> UnitMatrices:
        return UnitMatrices(values[: self.units.n], values[self.units.n :], names)

    def _own_values(self, names: Sequence[Hashable]) -> dict[Hashable, Values]:
        """Outside a formula nothing shows that a cell's mean would do."""
        table = self.units.table(names)
        self.units.require_unit_values(table, "The model")
        return table


@attrs.frozen(eq=False)
class UnitInput:
    cells: Ints
    terms: Terms
    table: Mapping[Hashable, Values]
    matrix: Matrix
    data: UnitData
    units: Units
    psu: Ints

    @classmethod
    def of(cls, survey: Survey, cells: Ints, terms: Terms) -> "UnitInput":
        units, sample = modelled_units(survey, int(survey.cells.period[cells[0]]))
        matrix, table = units.evaluate(terms)
        source = _Source(units, sample, dict(table))
        fixed = source.split(matrix.values, matrix.names)
        if terms.formula:  # a random part often repeats the fixed one
            source.answers["formula", terms.formula.text] = fixed
            source.answers["formula", f"1 + {terms.formula.text}"] = fixed
        assert survey.size is not None
        data = UnitData(
            covariates=fixed.sample,
            terms=matrix.names,
            labels=survey.cells.domain_labels[survey.cells.domain[cells]],
            size=survey.size[cells],
            statistic=sample.statistic,
            outcome=sample.outcomes[0, units.sample_rows],
            domain=units.domain[: units.n],
            weight=sample.design.weight[units.sample_rows],
            population_covariates=fixed.population,
            population_domain=units.domain[units.n :],
            population_count=units.count,
            rows=np.arange(units.n),
            source=source,
        )
        return cls(cells, terms, table, matrix, data, units, sample.design.psu[units.sample_rows])

    @property
    def sampled(self) -> Mask:
        return self.units.sampled

    def check(self, where: str) -> None:
        require_estimable(self.matrix, self.table, self.sampled, f"sampled units{where}")

    def resampled(self, survey: Survey, factors: Floats) -> UnitData:
        data = self.data.take(np.repeat(np.arange(len(self.psu)), factors[self.psu].astype(int)))
        if np.any(self.data.covariates.any(axis=0) & ~data.covariates.any(axis=0)):
            raise SaeError("The resample lacks a category that the formula uses.")
        return data


def modelled_units(survey: Survey, period: int) -> tuple[Units, Sample]:
    """The modelled arm's units that have an outcome, with their population."""
    sample = survey.sample
    if sample is None:
        raise SaeError(
            "A unit-level model needs microdata, but the frame holds direct estimates. "
            "Start from the units, or use an area-level model."
        )
    usable = sample.observed(sample.outcomes[0]) & (sample.group < len(survey.cells))
    return Units.of(survey.cells, period, usable, "A unit-level model"), sample
