"""Regional figures that are no sums of the domains', from a model that can give them."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from saeframe.errors import SaeError
from saeframe.interfaces import GivesRegions, Model, Part
from saeframe.numerics import Floats, Ints, Mask
from saeframe.numerics.arrays import first_rows
from saeframe.steps.estimation import Estimation, assemble, checked_fit, require_sound
from saeframe.steps.grouping import Grouping
from saeframe.steps.replay import Replay
from saeframe.survey.survey import Survey


@attrs.frozen(eq=False)
class Regional:
    """For each group of a `Grouping`."""

    wanted: Mask
    """The groups whose rows do not add up."""
    estimate: Floats
    mse: Floats
    direct: Floats
    direct_variance: Floats
    bounds: tuple[Floats, Floats]
    warnings: tuple[str, ...]


def regional(estimation: Estimation, grouping: Grouping) -> Regional:
    """The fit for the regions, with the MSE from the estimator that the domains' came from."""
    parts, regions = [], []
    for bound, part in zip(estimation.inputs, estimation.parts, strict=True):
        groups = grouping.group[part.rows].reshape(-1, len(bound.scope.cells))
        region = np.unique(groups[0], return_inverse=True)[1]
        rows = groups[:, first_rows(region)].ravel()
        model = _for_regions(part.model or estimation.model, region)
        parts.append(Part(rows, part.data, checked_fit(model, part.data, len(rows)), model))
        regions.append(region)

    def pair(values: Sequence[Any]) -> tuple[Floats, Floats]:
        first, second = zip(*values, strict=True)
        return assemble(parts, first), assemble(parts, second)

    chain = _RegionalReplay(estimation=estimation, own=parts, regions=regions)
    mse, estimator = assemble(parts, [part.fitted.mse for part in parts]), estimation.estimator
    warnings: tuple[str, ...] = ()
    if estimator is not None:
        if not all(isinstance(part.fitted, need) for part in parts for need in estimator.needs):
            raise SaeError(
                f"The MSE estimator {estimator.name!r} does not work with this model's figures for "
                "regions. Call mse() with another."
            )
        found = estimator.estimate(chain)
        require_sound(f"The MSE estimator {estimator.name!r}", {"mse": found.mse}, len(grouping))
        mse, warnings = found.mse, found.warnings
    direct, variance = pair([part.fitted.direct or (None, None) for part in parts])
    bounds, wanted = (
        pair([part.fitted.bounds for part in parts]),
        grouping.sums(~estimation.additive),
    )
    return Regional(wanted > 0, chain.estimate, mse, direct, variance, bounds, warnings)


def _for_regions(model: Model[Any], region: Ints) -> Model[Any]:
    assert isinstance(model, GivesRegions)
    return model.for_regions(region)


@attrs.frozen(eq=False, kw_only=True)
class _RegionalReplay(Replay):
    """What does not add up cannot have been benchmarked, so a refit is all there is to redo."""

    _own: Sequence[Part]
    _regions: Sequence[Ints]

    @property
    def parts(self) -> Sequence[Part]:
        return self._own

    @property
    def estimate(self) -> Floats:
        return assemble(self.parts, [part.fitted.estimate for part in self.parts])

    @property
    def _models(self) -> list[Model[Any]]:
        return [part.model or self.model for part in self.estimation.parts]

    def _published(self, truth: Floats) -> Floats:
        return truth

    def _refit(
        self,
        models: Sequence[Model[Any]],
        replicates: Sequence[Sequence[Any]],
        truths: Sequence[Floats] | None,
        surveys: Sequence[Survey] = (),
    ) -> list[Floats | SaeError]:
        by_part = [
            _for_regions(model, region).refit([datasets[k] for datasets in replicates])
            for k, (model, region) in enumerate(zip(models, self._regions, strict=True))
        ]
        found: list[Floats | SaeError] = []
        for values in zip(*by_part, strict=True):
            errors = [each for each in values if isinstance(each, SaeError)]
            sound = [each for each in values if not isinstance(each, SaeError)]
            found.append(errors[0] if errors else assemble(self.parts, sound))
        return found
