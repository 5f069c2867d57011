"""Posteriors that are mixtures of normal distributions, over quadrature nodes or draws."""

import attrs
import numpy as np
from scipy import special

from saeframe.numerics.arrays import Floats

_BISECTIONS = 45


@attrs.frozen(eq=False)
class NormalMixture:
    """Quantity i is N(means[k, i], variances[k, i]) with probability weights[k]."""

    weights: Floats
    means: Floats
    variances: Floats

    @property
    def mean(self) -> Floats:
        return self.weights @ self.means

    @property
    def variance(self) -> Floats:
        variance: Floats = self.weights @ (self.variances + (self.means - self.mean) ** 2)
        return variance

    def quantile(self, probability: float) -> Floats:
        spread = np.sqrt(np.maximum(self.variances, np.finfo(float).tiny))
        # Chebyshev's inequality brackets the quantile.
        reach = np.sqrt(self.variance / min(probability, 1 - probability))
        low, high = self.mean - reach, self.mean + reach
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = self.weights @ special.ndtr((middle - self.means) / spread) < probability
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.asarray(low + high) / 2

    def information_criteria(self, observed: Floats, variance: Floats) -> dict[str, float]:
        """WAIC, its standard error and DIC, for observations N(quantity, variance).

        Missing and exact observations have no density, and are left out.
        """
        used = np.isfinite(observed) & (variance > 0)
        noise, spread = variance[used], self.variances[:, used]
        squared = (observed[used] - self.means[:, used]) ** 2
        log_density = -0.5 * (np.log(2 * np.pi * (noise + spread)) + squared / (noise + spread))
        predictive = special.logsumexp(log_density, axis=0, b=self.weights[:, None])
        # The mean and variance of (observed − quantity)².
        expected = self.weights @ (squared + spread)
        within = 2 * spread**2 + 4 * squared * spread
        dispersion = self.weights @ (within + (squared + spread - expected) ** 2)
        pointwise = -2 * (predictive - dispersion / (4 * noise**2))
        at_mean = (observed[used] - self.mean[used]) ** 2
        return {
            "WAIC": float(pointwise.sum()),
            "WAIC_se": float(np.sqrt(len(noise) * pointwise.var(ddof=len(noise) > 1))),
            "DIC": float(np.sum(np.log(2 * np.pi * noise) + (2 * expected - at_mean) / noise)),
        }
