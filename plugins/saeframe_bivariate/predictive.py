"""The six posterior predictive p-values (equation 3.12)."""

import attrs
import numpy as np

from saeframe.numerics import Floats

_STATISTICS = ("fit", "maximum", "minimum", "mean", "variance", "skewness")


@attrs.define
class PredictiveCheck:
    """Counts how often a replicate of the direct estimates has a statistic as large as theirs.

    Missing and exact estimates have no replicates, and are left out.
    """

    name: str
    observed: Floats
    variance: Floats
    _exceeded: list[Floats] = attrs.field(factory=list, init=False)

    def add(self, values: Floats, rng: np.random.Generator) -> None:
        """Take some posterior draws of the true values, as draws × estimates."""
        used = self.variance > 0
        if used.sum() < 2:
            self._exceeded.append(np.full((len(_STATISTICS), 1), np.nan))
            return
        values, variance = values[:, used], self.variance[used]
        replicate = values + np.sqrt(variance) * rng.standard_normal(values.shape)
        observed = np.broadcast_to(self.observed[used], values.shape)
        simulated, own = (_statistics(each, values, variance) for each in (replicate, observed))
        self._exceeded.append((simulated >= own).astype(float))

    def p_values(self) -> dict[str, float]:
        shares = np.hstack(self._exceeded).mean(axis=1)
        names = (f"p_{self.name}_{statistic}" for statistic in _STATISTICS)
        return dict(zip(names, map(float, shares), strict=True))


def _statistics(direct: Floats, values: Floats, variance: Floats) -> Floats:
    highest, lowest, centre = direct.max(axis=1), direct.min(axis=1), values.mean(axis=1)
    return np.array(
        [
            np.sum((direct - values) ** 2 / variance, axis=1),
            highest,
            lowest,
            direct.mean(axis=1),
            direct.var(axis=1, ddof=1),
            abs(highest - centre) - abs(lowest - centre),
        ]
    )
