"""The EBLUP of an untransformed outcome, and its second-order MSE."""

import functools

import attrs
import numpy as np

from saeframe.interfaces import UnitData
from saeframe.numerics import FactorErrors, Floats, Ints, Weights
from saeframe_unit_level.census import content_order
from saeframe_unit_level.fitted import UnitFit
from saeframe_unit_level.likelihood import Profile, by_domain
from saeframe_unit_level.regression import Regression, as_names
from saeframe_unit_level.rows import rows_of


@attrs.frozen(eq=False)
class Remainder:
    """Sums over each domain's unsampled units, which are all that a linear predictor needs."""

    covariates: Floats
    loadings: Floats
    variance: Floats
    """g4 = σ²ₑΣk²."""

    @classmethod
    def of(cls, regression: Regression) -> "Remainder":
        whole, own, mixed = regression.population, regression.sample, regression.mixed
        squares = regression.unsampled_sums(whole.scale**2, own.scale**2)
        return cls(
            regression.unsampled_sums(whole.covariates, own.covariates),
            regression.unsampled_sums(whole.random, own.random) @ mixed.random_basis,
            mixed.sigma**2 * squares.clip(0),
        )

    def totals(self, coefficients: Floats, effects: Floats) -> Floats:
        totals: Floats = self.covariates @ coefficients + (self.loadings * effects).sum(axis=1)
        return totals


def eblup(regression: Regression, remainder: Remainder) -> Floats:
    """Equation 3 of Krieg, Blaess and Smeets (2012)."""
    predicted = remainder.totals(regression.mixed.coefficients, regression.mixed.effects)
    return (regression.sample.sums(regression.outcome) + predicted) / regression.divisor


def analytic_errors(regression: Regression, remainder: Remainder) -> FactorErrors:
    """g1 + g2 + 2g3 + g4. Only g2, the error of β, is shared between domains.

    The predicted effect is b′(y − Xβ), with b′ = z′ΨZ′V⁻¹ and z the unsampled units' sum. In the
    direction D its derivative is w′DZ′V⁻¹, with w = (I − Z′V⁻¹ZΨ)z. So for the covariance B of the
    estimated Ψ, g3 = σ² Σ Bₖₗ w′DₖZ′V⁻¹ZDₗw.
    """
    mixed, z = regression.mixed, remainder.loadings
    profile, (count, q) = mixed.profile, z.shape
    pulled = z @ profile.psi
    w = z - np.einsum("jqr,jr->jq", profile.precision, pulled)
    squares = (w[:, :, None] * w[:, None, :]).reshape(count, -1)
    g1 = np.square(np.einsum("jq,jqr->jr", z, mixed.effect_roots)).sum(axis=1)
    known = g1 + remainder.variance
    covariance = _parameter_covariance(profile)
    turned = covariance[:-1, :-1].reshape(q, q, q, q).transpose(0, 3, 1, 2).reshape(q * q, -1)
    g3 = mixed.sigma**2 * np.sum(squares @ turned * profile.precision.reshape(count, -1), axis=1)
    if not profile.products.restricted:  # ML underestimates variances (Datta and Lahiri 2000)
        missed = covariance @ np.append(profile.absorbed.sum(axis=0), len(mixed.coefficients)) / 2
        known = (known * (1 + missed[-1]) + mixed.sigma**2 * squares @ missed[:-1]).clip(known)
    shared = remainder.covariates @ mixed.coefficient_root
    shared -= mixed.sigma * np.einsum("jq,jqp->jp", pulled, profile.leverage)
    divisor = regression.divisor
    return FactorErrors((known + 2 * g3.clip(0)) / divisor**2, shared / divisor[:, None])


def _parameter_covariance(profile: Profile) -> Floats:
    """The inverse of the information ½tr(P ∂V P ∂V), over the entries of Ψ and then log σ²."""
    first, second = profile.traces(restricted=True)
    products = profile.products
    freedom = np.array([[products.n - len(profile.coefficients)]])
    information = np.block([[second, first[:, None]], [first[None], freedom]]) / 2
    # Along the axes of Ψ, parameters of very different sizes can be scaled apart.
    axes, spread, _ = np.linalg.svd(profile.factor)
    axes = axes * np.hypot(1, spread)
    row, column = np.triu_indices(len(axes))
    halves = axes.T[row, :, None] * axes.T[column, None, :]
    directions = np.zeros((len(row) + 1, len(information)))
    directions[:-1, :-1] = (halves + halves.swapaxes(1, 2)).reshape(len(row), -1)
    directions[-1, -1] = 1 / np.sqrt(freedom[0, 0])
    inverse = np.linalg.pinv(directions @ information @ directions.T, 1e-11, hermitian=True)
    covariance: Floats = directions.T @ inverse @ directions
    return covariance


@attrs.frozen(eq=False, kw_only=True)
class LinearFit(UnitFit):
    remainder: Remainder
    errors: FactorErrors

    def combination_mse(self, weights: Weights) -> Floats:
        return self.errors.combination_mse(weights)

    def simulate(self, rng: np.random.Generator) -> tuple[UnitData, Floats]:
        regression, remainder = self.regression, self.remainder
        mixed, sample = regression.mixed, regression.sample
        effects, errors = mixed.draw_effects(rng), np.empty(len(sample))
        errors[self._order] = rng.standard_normal(len(sample))
        outcome = mixed.mean(sample, effects) + mixed.sigma * sample.scale * errors
        rest = rng.normal(
            remainder.totals(mixed.coefficients, effects), np.sqrt(remainder.variance)
        )
        truth = (sample.sums(outcome) + rest) / regression.divisor
        return attrs.evolve(regression.data, outcome=outcome), truth

    def predict(self, data: UnitData) -> tuple[Floats, Floats]:
        fit, mixed, model = self.regression, self.regression.mixed, self.regression.model
        sample, _ = rows_of(data, model.random)
        if model.scale is not None:
            sample = attrs.evolve(sample, scale=data.column(model.scale).sample)
        elif fit.group_scales is not None:
            groups = data.groups(as_names(model.scale_by))
            sample = attrs.evolve(sample, scale=fit.group_scales[groups.sample])
        other = attrs.evolve(fit, data=data, sample=sample, outcome=data.outcome)
        remainder, root = Remainder.of(other), mixed.profile.factor
        loadings = mixed.loadings(sample) @ root / sample.scale[:, None]
        residual = (data.outcome - data.covariates @ mixed.coefficients) / sample.scale
        blocks, q = by_domain(loadings, sample.domain, sample.domains), len(root)
        products = (blocks.T @ np.column_stack([loadings, residual])).reshape(-1, q, q + 1)
        gain = root @ np.linalg.inv(np.eye(q) + products[:, :, :q])
        predicted = remainder.totals(mixed.coefficients, (gain @ products[:, :, q:])[:, :, 0])
        z = remainder.loadings
        g1 = mixed.sigma**2 * np.einsum("jq,jqr,jr->j", z, gain, z @ root)
        total = sample.sums(data.outcome) + predicted
        return total / fit.divisor, (g1 + remainder.variance) / fit.divisor**2

    @functools.cached_property
    def _order(self) -> Ints:
        return content_order(self.regression, self.regression.sample)
