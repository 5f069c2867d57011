"""A survey after the door: cells, direct estimates, and what later steps replay."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from saeframe.data.cells import Cells
from saeframe.data.table import Values
from saeframe.errors import SaeError
from saeframe.numerics import Floats, Weights
from saeframe.numerics.arrays import ratio
from saeframe.survey import correlation
from saeframe.survey.estimates import ArmEstimates, Companions
from saeframe.survey.sample import Sample
from saeframe.survey.smoothing import smoothed

MODELLED, REGULAR = 0, 1


@attrs.frozen(eq=False)
class Survey:
    cells: Cells
    size: Floats | None
    arms: tuple[ArmEstimates, ...]
    """The modelled arm, then the regular one if this is a parallel run."""
    arm_labels: pd.Series | None
    companions: Companions | None
    sample: Sample | None
    given_correlation: correlation.SamplingCorrelation | None
    rebuild: Any = None
    """Makes the same survey with a cell for every domain in every period."""

    @functools.cached_property
    def correlation(self) -> correlation.SamplingCorrelation | None:
        if self.given_correlation or not self.sample:
            return self.given_correlation
        return correlation.from_design(self.sample, self.cells)

    @property
    def regular_names(self) -> list[Hashable]:
        outcomes = self.cells.roles.outcomes if len(self.arms) > 1 else ()
        return [f"regular_{name}" for name in outcomes]

    @property
    def covariate_names(self) -> list[Hashable]:
        roles = self.cells.roles
        own = [name for name in self.cells.column_names if name not in (roles.y, roles.arm)]
        return [*self.regular_names, *own]

    def covariate(self, name: Hashable) -> Values:
        if name not in self.regular_names:
            return self.cells.column(name)
        position = self.regular_names.index(name)
        if position and self.companions:
            return self.companions.estimates[:, position - 1]
        return self.arms[REGULAR].estimate

    def estimated_among(self, names: Sequence[Hashable]) -> list[Hashable]:
        """Those of `names` that have sampling errors. `regular_<y>` leads if any regular one is."""
        regular = [name for name in self.regular_names if name in names]
        given = [name for name in self.cells.roles.covariate_variance if name in names]
        return list(dict.fromkeys([*self.regular_names[: len(regular[:1])], *regular, *given]))

    def covariate_covariance(self, names: Sequence[Hashable]) -> Floats:
        """Cells × names × names, for names from `estimated_among`; NaN where unknown."""
        regular = [self.regular_names.index(name) for name in names if name in self.regular_names]
        variances = [self._regular_variance(position) for position in regular]
        for name in names[len(regular) :]:
            column = self.cells.roles.covariate_variance[name]
            variances.append(np.asarray(self.cells.column(column), float))
        spread = np.sqrt(variances).T
        matrices = np.tile(np.eye(len(names)), (len(spread), 1, 1))
        if self.companions and regular:
            block = self.companions.correlation[:, regular][:, :, regular]
            matrices[:, : len(regular), : len(regular)] = block
        covariance: Floats = matrices * spread[:, :, None] * spread[:, None, :]
        return covariance

    def arm_position(self, label: object, argument: str) -> int:
        if self.arm_labels is None:
            raise SaeError(f"{argument} needs a parallel run. Name its column in direct(arm=...).")
        labels = self.arm_labels.tolist()
        if label == "regular":
            return REGULAR
        if label not in labels:
            raise SaeError(
                f"Unknown arm {label!r} for {argument}. The column {self.arm_labels.name!r} has "
                f"{labels[REGULAR]!r} (the regular arm) and {labels[MODELLED]!r}."
            )
        return int(labels.index(label))

    def smooth(self, methods: Sequence[str | None]) -> "Survey":
        """Smooth each arm for which a method is given."""
        arms = tuple(
            arm if method is None else smoothed(arm, method, self.cells, self.size)
            for arm, method in zip(self.arms, methods, strict=False)
        )
        return attrs.evolve(self, arms=arms + self.arms[len(arms) :])

    def combination_variance(self, position: int, weights: Weights) -> Floats:
        """The variance of linear combinations of one arm's estimates within a period.

        From microdata, domains keep their design correlations beside any smoothed variances.
        """
        arm = self.arms[position]
        if self.sample is None:
            variance: Floats = weights.power(2) @ arm.variance
            return variance
        sample, count = self.sample, len(self.cells)
        linearised = sample.estimate(sample.outcomes[0]).linearised
        own = sample.domains.covariance(linearised)[position * count :][:count]
        # A lone unit's total still adds to the variance of a wider sum; its mean cannot.
        as_is = np.isnan(arm.variance) & (own > 0) & (sample.statistic == "total")
        as_is &= sample.calibration is None and sample.known_size is None
        stretch = np.where(as_is, 1, np.sqrt(ratio(arm.variance, own, 0)))
        linked = as_is | (arm.raw_variance > 0)
        placed = sparse.eye_array(count, sample.count, k=position * count, format="csr")
        shared = sample.combination_variance(
            linearised, weights @ sparse.diags_array(np.where(linked, stretch, 0)) @ placed
        )
        alone: Floats = weights.power(2) @ np.where(linked, 0, arm.variance)
        return shared + alone

    def _regular_variance(self, position: int) -> Floats:
        if position and self.companions:
            return self.companions.variances[:, position - 1]
        return self.arms[REGULAR].variance
