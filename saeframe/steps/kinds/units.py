"""The kind whose rows are the sampled units of one period."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from saeframe.data.candidates import screened_columns
from saeframe.data.formulas import Terms
from saeframe.data.table import Values, unusable
from saeframe.errors import listing
from saeframe.interfaces import Fitted, Model
from saeframe.steps.kinds.base import Input, Kind, Lacking, Scope
from saeframe.steps.kinds.unit_inputs import UnitInput, modelled_units
from saeframe.survey.estimands import Linear
from saeframe.survey.measures import Measure
from saeframe.survey.survey import Survey


class UnitKind(Kind):
    has_units = True

    def lack(self, survey: Survey) -> str:
        if not (survey.samples and survey.cells.population):
            return (
                "microdata and their population: start from the units, with direct(population=...)"
            )
        if other := {each.statistic for each in survey.rows.measures} - {"mean", "total"}:
            return (
                f"a mean or a total, since it adds up its predictions for the units, and not "
                f"{listing(sorted(other))}. Some such models derive those with an option of their "
                "own"
            )
        return ""

    def bind(
        self, survey: Survey, model: Model[Any], scope: Scope, terms: Sequence[Terms]
    ) -> Input:
        return UnitInput.of(survey, model, scope, terms[0])

    def candidate(self, survey: Survey, measure: Measure, name: Hashable) -> Values:
        for period in np.unique(survey.cells.period[survey[measure].sampled]):
            units = modelled_units(survey, measure, int(period))[0]
            values = units.column(name)
            if (lacking := unusable(values)).any():
                raise Lacking(f"missing for {units.named(lacking)}")
        return values

    def default_candidates(
        self, survey: Survey, measure: Measure, model: Model[Any]
    ) -> Iterator[tuple[Hashable, str]]:
        options = attrs.asdict(model, recurse=False).values()
        words = {value for value in options if isinstance(value, str)}
        for name, reason in screened_columns(survey.cells, of_units=True):
            yield name, reason or ("named in the model's options" if name in words else "")

    def estimand(self, measure: Measure, parts: Sequence[tuple[Input, Fitted]]) -> Linear | None:
        found = []
        for bound, fitted in parts:
            assert isinstance(bound, UnitInput)
            if (own := fitted.unit_values().get(measure.indicator)) is None:
                return None
            found.append(bound.source.estimand(*own, np.arange(len(bound.positions))))
        whole = {  # each period has units of its own
            name: np.sum([getattr(each, name) for each in found], axis=0, dtype=first.dtype)
            for name in ("values", "observed", "denominator")
            if (first := getattr(found[0], name)) is not None
        }
        return attrs.evolve(found[0], **whole)
