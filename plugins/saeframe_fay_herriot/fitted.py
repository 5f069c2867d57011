"""What `eblup` and `hb` share: the BLUP at one value of σ², and all that follows from it."""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from saeframe.interfaces import AreaData, Fitted
from saeframe.numerics import AreaRegression, Conditional, Floats, Linearisation
from saeframe_fay_herriot.variance import estimate_sigma2


def regression_of(data: AreaData) -> AreaRegression:
    return AreaRegression.of(data.estimate, data.sampling_variance, data.covariates)


def conditional_criteria(
    variance: Floats, weight: Floats, residual: Floats, leverage: Floats
) -> dict[str, Floats]:
    """cAIC and CV over the last axis, given ψ, w = 1/(σ² + ψ), r = y − Xβ and w x′Var(β)x.

    The hat matrix has the diagonal 1 − ψw(1 − leverage), and y − BLUP is ψwr. A fully enumerated
    domain has no conditional density, and adds the same to every model's cAIC: nothing.
    """
    noisy = variance > 0
    noise = np.where(noisy, variance, 1)
    deviance = np.log(2 * np.pi * noise) + noise * (weight * residual) ** 2
    hat = 1 - noise * weight * (1 - leverage)
    # A domain that alone determines a coefficient cannot be predicted without itself.
    alone = leverage > 1 - 1e-9
    left_out = np.where(alone, np.inf, (residual / np.where(alone, 1, 1 - leverage)) ** 2)
    return {
        "cAIC": np.sum(noisy * (deviance + 2 * hat), axis=-1),
        "CV": np.sum(weight * left_out, axis=-1) / weight.sum(axis=-1),
    }


def likelihood_criteria(regression: AreaRegression) -> dict[str, float]:
    sigma2 = np.array([estimate_sigma2(regression, "ml")])
    loglik = float(regression.log_likelihood(sigma2, restricted=False)[0])
    count = regression.basis.shape[1] + 1
    bic = -2 * loglik + count * float(np.log(regression.sampled.sum()))
    return {"AIC": -2 * loglik + 2 * count, "BIC": bic, "loglik": loglik}


@attrs.frozen(eq=False, kw_only=True)
class FayHerriotFit(Fitted):
    data: AreaData
    regression: AreaRegression
    sigma2: float
    given: Conditional
    """The BLUP at `sigma2`."""

    def criteria(self) -> Mapping[str, float]:
        return {**self.conditional_criteria(), **self._likelihood_criteria}

    def conditional_criteria(self) -> dict[str, float]:
        given = self.given
        leverage = given.weight * given.synthetic_variance
        found = conditional_criteria(
            self.data.sampling_variance, given.weight, given.residual, leverage
        )
        return {name: float(values[0]) for name, values in found.items()}

    def residuals(self) -> Floats:
        weight = self.given.weight[0]
        spread = 1 - weight * self.given.synthetic_variance[0]
        usable = self.data.sampled & (spread > 1e-9)
        scaled = self.given.residual[0] * np.sqrt(weight / np.where(usable, spread, 1))
        return np.where(usable, scaled, np.nan)

    def simulate(self, rng: np.random.Generator) -> tuple[AreaData, Floats]:
        effects, errors = rng.standard_normal((2, len(self.estimate)))
        truth = self.regression.basis @ self.given.coefficients[0] + np.sqrt(self.sigma2) * effects
        direct = truth + np.sqrt(self.data.sampling_variance) * errors
        return attrs.evolve(self.data, estimate=direct), truth

    def predict(self, data: AreaData) -> tuple[Floats, Floats]:
        synthetic = data.covariates @ (self.regression.transform @ self.given.coefficients[0])
        total = np.where(data.sampling_variance > 0, self.sigma2 + data.sampling_variance, 1)
        left = np.where(data.sampled, data.sampling_variance / total, 1)
        own = np.where(data.sampled, data.estimate, 0)
        return (1 - left) * own + left * synthetic, left * self.sigma2

    def linearisation(self) -> Linearisation:
        """Equations 16, 17 and 20, weighted by 1/(σ² + ψ) in place of γ."""
        given, basis, errors = self.given, self.regression.basis, self.data.covariate_errors
        gamma, weight, count = given.gamma[0, :, None], given.weight[0], len(basis)
        slope = np.empty((*basis.shape, 0))
        if errors:
            slope = self.regression.transform.T @ errors.slope
        effect = given.coefficients[0] @ slope
        by_covariates = (
            given.residual[0, :, None, None] * slope - basis[:, :, None] * effect[:, None]
        )
        covariance = np.zeros((count, 1 + effect.shape[1], 1 + effect.shape[1]))
        covariance[:, 0, 0] = np.nan_to_num(self.data.sampling_variance)
        if errors:
            covariance[:, 1:, 1:] = errors.covariance
        return Linearisation(
            own=np.hstack([gamma, (1 - gamma) * effect]),
            loading=(1 - gamma) * basis @ given.covariance[0],
            influence=weight[:, None, None] * np.concatenate([basis[..., None], by_covariates], -1),
            covariance=covariance,
        )

    @functools.cached_property
    def _likelihood_criteria(self) -> dict[str, float]:
        return likelihood_criteria(self.regression)
