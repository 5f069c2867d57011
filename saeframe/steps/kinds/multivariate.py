"""The kind whose rows are cells, with all measures side by side."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from saeframe.data.formulas import Matrix, Terms
from saeframe.data.table import Values
from saeframe.errors import SaeError
from saeframe.interfaces import AreaData, Model, MultivariateData
from saeframe.numerics import Floats, Mask
from saeframe.steps.kinds.area import AreaKind
from saeframe.steps.kinds.area_inputs import AreaInput
from saeframe.steps.kinds.base import Input, Scope
from saeframe.survey.measures import Arm, Measure
from saeframe.survey.resampling import Resample
from saeframe.survey.survey import Survey


class MultivariateKind(AreaKind):
    _takes_regular_covariates = False

    def lack(self, survey: Survey) -> str:
        advice = "several measures: list the outcomes, as in direct(['a', 'b'], ...)"
        return "" if len(survey.measures(Arm.MODELLED)) > 1 else advice

    def together(self, survey: Survey) -> list[tuple[Measure, ...]]:
        return [survey.measures(Arm.MODELLED)]

    def bind(
        self, survey: Survey, model: Model[Any], scope: Scope, terms: Sequence[Terms]
    ) -> Input:
        singles = []
        for measure, own in zip(scope.measures, terms, strict=True):
            try:
                single = attrs.evolve(scope, measures=(measure,))
                singles.append(AreaInput.of(survey, model, single, own, AreaData))
            except SaeError as error:
                raise survey.rows.naming(measure, error) from error
        if any(set(each.table) & {m.outcome for m in scope.measures} for each in singles):
            raise SaeError("An outcome of a joint model cannot be a covariate in it too.")
        pooled = any(survey[measure].smoothed for measure in scope.measures)
        correlation = survey.correlations(scope.measures, pooled=pooled)[scope.cells]
        return MultivariateInput(survey, scope, tuple(singles), correlation, model.needs)


@attrs.frozen(eq=False)
class MultivariateInput:
    survey: Survey
    scope: Scope
    singles: tuple[AreaInput, ...]
    """Each measure as an area-level model would get it."""
    correlation: Floats
    needs: type[Any]
    data: MultivariateData = attrs.field(init=False)

    @data.default
    def _own_data(self) -> MultivariateData:
        return self._joined([each.data for each in self.singles])

    @property
    def terms(self) -> Sequence[Terms]:
        return [each.terms[0] for each in self.singles]

    @property
    def table(self) -> Mapping[Hashable, Values]:
        return {name: values for each in self.singles for name, values in each.table.items()}

    @property
    def matrix(self) -> Matrix:
        """The first measure's, which in a selection is that of all."""
        return self.singles[0].matrix

    @property
    def sampled(self) -> Mask:
        """Where all measures are, so that what can be estimated there can be for each."""
        return np.asarray(self.data.sampled.all(axis=0))

    @property
    def regular_covariates(self) -> Sequence[Hashable]:
        return [name for each in self.singles for name in each.regular_covariates]

    def check(self, where: str) -> None:
        for each in self.singles:
            try:
                each.check(where)
            except SaeError as error:
                raise each.scope.naming(self.survey, error) from error

    def resampled(self, resample: Resample) -> MultivariateData:
        return self._joined([each.resampled(resample) for each in self.singles])

    def direct(self, data: MultivariateData) -> Mapping[Measure, Floats]:
        bias = np.array([each.bias[Arm.MODELLED] for each in self.singles])
        return dict(zip(self.scope.measures, data.estimate + bias, strict=True))

    def _joined(self, singles: Sequence[AreaData]) -> MultivariateData:
        columns: dict[str, Floats] = {}
        for each in singles:
            for name, values in zip(each.terms, each.covariates.T, strict=True):
                if not np.array_equal(columns.setdefault(name, values), values):
                    raise SaeError(f"The term {name!r} differs between the measures. Leave it out.")
        spread = np.sqrt([each.sampling_variance for each in singles]).T
        statistics = {each.statistic for each in singles}
        data: MultivariateData = self.needs(
            covariates=np.column_stack(list(columns.values())),
            terms=tuple(columns),
            labels=singles[0].labels,
            size=singles[0].size,
            statistic=statistics.pop() if len(statistics) == 1 else "several",
            measures=tuple(map(self.survey.rows.label, self.scope.measures)),
            estimate=np.array([each.estimate for each in singles]),
            sampling_covariance=self.correlation * spread[:, :, None] * spread[:, None, :],
            n=np.array([each.n for each in singles]),
            uses=np.array([[name in each.terms for name in columns] for each in singles]),
        )
        return data
