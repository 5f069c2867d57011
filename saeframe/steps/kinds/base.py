"""What the steps may ask of a kind of model data."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Protocol

import attrs
import numpy as np

from saeframe.data.formulas import Matrix, Terms
from saeframe.data.table import Values
from saeframe.errors import SaeError
from saeframe.interfaces import Fitted, Model
from saeframe.numerics import Floats, Ints, Mask
from saeframe.survey.estimands import Linear
from saeframe.survey.measures import Arm, Measure
from saeframe.survey.resampling import Resample
from saeframe.survey.survey import Survey


@attrs.frozen(eq=False)
class Scope:
    """What one fit of a model covers."""

    measures: tuple[Measure, ...]
    """Of the modelled arm."""
    cells: Ints
    period: int | None
    """Its position; None if the fit spans the periods."""

    def phrase(self, survey: Survey) -> str:
        """Such as " of 2011", for messages."""
        if survey.cells.periods is None or self.period is None:
            return ""
        return f" of {survey.cells.period_label(self.period)}"

    def is_sampled(self, survey: Survey) -> bool:
        return all(survey[measure].sampled[self.cells].any() for measure in self.measures)

    def naming(self, survey: Survey, error: SaeError) -> SaeError:
        """The error, with the measure that it is about."""
        return survey.rows.naming(self.measures[0], error) if len(self.measures) == 1 else error


class Input(Protocol):
    """A scope's data with its covariates bound."""

    @property
    def scope(self) -> Scope: ...

    @property
    def terms(self) -> Sequence[Terms]:
        """For each of the scope's measures."""

    @property
    def table(self) -> Mapping[Hashable, Values]:
        """The variables that the terms read."""

    @property
    def matrix(self) -> Matrix: ...

    @property
    def data(self) -> Any:
        """What the model is given."""

    @property
    def sampled(self) -> Mask:
        """The rows of the model matrix that have data."""

    @property
    def regular_covariates(self) -> Sequence[Hashable]:
        """The regular arm's estimates among the variables."""

    def check(self, where: str) -> None:
        """Refuse coefficients that the sample cannot estimate."""

    def resampled(self, resample: Resample) -> Any:
        """`data` under other weights."""

    def direct(self, data: Any) -> Mapping[Measure, Floats]:
        """The direct estimates in `data`, or in a resampled or simulated version of it."""


class Lacking(Exception):
    """A candidate that some of the data lack."""

    def __init__(self, message: str, whole_period: bool = False) -> None:
        super().__init__(message)
        self.whole_period = whole_period


class Kind(ABC):
    """By default a model is fitted to each measure in each period."""

    spans_periods: ClassVar[bool] = False
    has_units: ClassVar[bool] = False
    """Whether the model sees units, and so neither sampling variances nor weights in a resample."""

    def lack(self, survey: Survey) -> str:
        """What the survey would need for such a model; empty if nothing."""
        return ""

    def prepared(self, survey: Survey, model: Model[Any]) -> tuple[Survey, list[Measure]]:
        """The survey as the model should see it, and the measures that were pooled for that."""
        return survey, []

    def completed(self, survey: Survey, terms: Mapping[Measure, Terms]) -> Survey:
        """The survey with any further cells that the model can predict."""
        return survey

    def together(self, survey: Survey) -> list[tuple[Measure, ...]]:
        """The sets of measures that are each selected for and fitted at once."""
        return [(measure,) for measure in survey.measures(Arm.MODELLED)]

    def scopes(self, survey: Survey, measures: tuple[Measure, ...]) -> list[Scope]:
        cells = survey.cells
        if self.spans_periods:
            return [Scope(measures, np.arange(len(cells)), None)]
        periods = range(len(cells.time))
        return [Scope(measures, np.flatnonzero(cells.period == k), k) for k in periods]

    @abstractmethod
    def bind(
        self, survey: Survey, model: Model[Any], scope: Scope, terms: Sequence[Terms]
    ) -> Input:
        """`terms` has an entry for each of the scope's measures."""

    @abstractmethod
    def candidate(self, survey: Survey, measure: Measure, name: Hashable) -> Values:
        """A variable's values. Raises `Lacking` if it cannot serve."""

    @abstractmethod
    def default_candidates(
        self, survey: Survey, measure: Measure, model: Model[Any]
    ) -> Iterator[tuple[Hashable, str]]:
        """Each column that might serve, with any reason why it does not by default."""

    def estimand(self, measure: Measure, parts: Sequence[tuple[Input, Fitted]]) -> Linear | None:
        """The mean or total of unit values that a model derives from the outcome, if it says."""
        return None
