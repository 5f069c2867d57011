"""What an area-level model of one measure may use as covariates, and their sampling errors."""

import functools
from collections.abc import Hashable, Sequence

import attrs
import numpy as np

from saeframe.data.table import Values
from saeframe.numerics import Floats
from saeframe.survey.measures import Arm, Measure
from saeframe.survey.survey import Survey


@attrs.frozen(eq=False)
class Covariates:
    survey: Survey
    measure: Measure

    @functools.cached_property
    def regular(self) -> dict[Hashable, Measure]:
        """The regular arm's estimates by name, with the measure's own counterpart first."""
        if not self.survey.is_parallel_run:
            return {}
        found: dict[Hashable, Measure] = {}
        others = [m for m in self.survey.estimates if m.arm is Arm.REGULAR and m.category is None]
        others.sort(key=lambda other: other.statistic != self.measure.statistic)
        for each in (self.measure.in_arm(Arm.REGULAR), *others):
            found.setdefault(f"regular_{each.outcome}", each)
        return found

    @property
    def names(self) -> list[Hashable]:
        cells = self.survey.cells
        barred = (self.measure.outcome, cells.roles.arm)
        return [*self.regular, *(name for name in cells.column_names if name not in barred)]

    def values(self, name: Hashable) -> Values:
        if name in self.regular:
            return self.survey[self.regular[name]].estimate
        return self.survey.cells.covariate(name)

    def estimated_among(self, names: Sequence[Hashable]) -> list[Hashable]:
        """Those of `names` with sampling errors. The counterpart leads if any is regular."""
        regular = [name for name in self.regular if name in names]
        given = [name for name in self.survey.cells.roles.covariate_variance if name in names]
        return list(dict.fromkeys([*list(self.regular)[: len(regular[:1])], *regular, *given]))

    def covariance(self, names: Sequence[Hashable]) -> Floats:
        """Cells × names × names, for names from `estimated_among`; NaN where unknown."""
        cells, regular = self.survey.cells, [self.regular[n] for n in names if n in self.regular]
        variances = [self.survey[measure].variance for measure in regular]
        for name in names[len(regular) :]:
            variances.append(np.asarray(cells.column(cells.roles.covariate_variance[name]), float))
        spread = np.sqrt(variances).T
        matrices = np.tile(np.eye(len(names)), (len(spread), 1, 1))
        if len(regular) > 1:
            own = self.survey.correlations(regular, pooled=False)
            matrices[:, : len(regular), : len(regular)] = own
        covariance: Floats = matrices * spread[:, :, None] * spread[:, None, :]
        return covariance
