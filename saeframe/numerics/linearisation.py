"""Design variances of a predictor from its first derivatives."""

import attrs
import numpy as np

from saeframe.numerics.arrays import Floats, Weights


@attrs.frozen(eq=False)
class Linearisation:
    """The error of estimate i is `own[i] @ u[i] + loading[i] @ Σⱼ influence[j] @ u[j]`.

    u[j] holds the sampling errors of domain j's inputs and is independent between domains. This
    is equation 20 of van den Brakel, Buelens and Boonstra (2016), with the coefficients' part
    kept in factors so that no array is domains × domains.
    """

    own: Floats
    """Domains × inputs."""
    loading: Floats
    """Domains × coefficients."""
    influence: Floats
    """Domains × coefficients × inputs."""
    covariance: Floats
    """Domains × inputs × inputs: the covariance of u, zero for an input that does not exist."""

    def combination_mse(self, weights: Weights) -> Floats:
        """The design variance of `weights @ estimate` (equation 22)."""
        spread = self.influence @ self.covariance
        pooled = np.einsum("jpk,jqk->pq", spread, self.influence, optimize=True)
        loading = weights @ self.loading
        alone = np.einsum("ik,ikl,il->i", self.own, self.covariance, self.own)
        between = weights @ np.einsum("ipk,ik->ip", spread, self.own)
        shared = np.einsum("gp,gp->g", loading, 2 * between + loading @ pooled)
        variance: Floats = np.maximum(weights.power(2) @ alone + shared, 0)
        return variance

    def covariance_with(self, position: int, left: Weights, right: Weights) -> Floats:
        """Of `left @ input[position]` with `right @ estimate`, row by row (equation 19)."""
        column = self.covariance[:, :, position]
        alone = left.multiply(right) @ np.einsum("ik,ik->i", self.own, column)
        pull = left @ np.einsum("ipk,ik->ip", self.influence, column)
        covariance: Floats = alone + np.einsum("gp,gp->g", right @ self.loading, pull)
        return covariance
