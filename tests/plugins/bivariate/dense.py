"""Posteriors by brute force: draws from the priors as the paper states them, weighted by a dense
likelihood. There is no Markov chain, and nothing is shared with the plugin.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

COUNT = 8000


def prior_draws(covariance, scale, rng):
    if covariance == "full":
        xi = scale * rng.standard_normal((COUNT, 2))
        return xi[:, :, None] * stats.invwishart.rvs(3, np.eye(2), COUNT, rng) * xi[:, None, :]
    columns = 2 if covariance == "diagonal" else 1
    quantiles = stats.qmc.Halton(columns, seed=1).random(COUNT)
    return np.eye(2) * stats.halfcauchy.ppf(quantiles, scale=scale)[:, :, None] ** 2


@dataclass
class Dense:
    """A mixture of normal distributions of the true values followed by the coefficients."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of(cls, y, noise, design, effects):
        seen = ~np.isnan(y)
        y, rows = y[seen], design[seen]
        inverse = np.linalg.inv(effects[:, seen][:, :, seen] + noise[seen][:, seen])
        spread = np.linalg.inv(rows.T @ inverse @ rows)
        beta = spread @ rows.T @ inverse @ y
        residual = (y - beta @ rows.T)[..., None]
        squares = (residual.swapaxes(1, 2) @ inverse @ residual).ravel()
        likelihood = np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(spread)[1] - squares
        gain = effects[:, :, seen] @ inverse
        width = design.shape[1]
        pull = np.hstack([design - gain @ rows, np.broadcast_to(np.eye(width), spread.shape)])
        covariances = pull @ spread @ pull.swapaxes(1, 2)
        covariances[:, :-width, :-width] += effects - gain @ effects[:, seen]
        means = np.hstack([beta @ design.T + (gain @ residual)[..., 0], beta])
        return cls(special.softmax(likelihood / 2), means, covariances)

    def moments(self, combinations):
        """The mean and standard deviation of each row's combination of the leading entries."""
        count = combinations.shape[1]
        mean = self.weights @ self.means
        centred = self.means - mean
        total = np.tensordot(self.weights, self.covariances, 1) + self.weights * centred.T @ centred
        variance = np.diag(combinations @ total[:count, :count] @ combinations.T)
        return combinations @ mean[:count], np.sqrt(variance)

    def below(self, combinations, limits):
        """The probability that each combination is under its limit."""
        count = combinations.shape[1]
        variances = (combinations @ self.covariances[:, :count, :count] * combinations).sum(-1)
        z = (np.asarray(limits) - self.means[:, :count] @ combinations.T) / np.sqrt(variances)
        return self.weights @ special.ndtr(z)


def bivariate(table, coefficients, covariance, scale, correlation=0):
    """The posterior, and the prior draws of Σ that its weights belong to."""
    domains, old = len(table) // 2, (table["arm"] == "old").to_numpy(float)
    x = np.column_stack([np.ones(len(table)), table["x"]])
    separate = [x * old[:, None], x * (1 - old[:, None])]
    design = np.column_stack([x, old] if coefficients == "equal" else separate)
    sigma = prior_draws(covariance, scale, np.random.default_rng(1))
    effects = np.kron(sigma, np.eye(domains))
    spread, between = np.sqrt(table["variance"].to_numpy()), correlation * np.eye(domains)
    noise = np.outer(spread, spread) * (np.eye(2 * domains) + np.kron(1 - np.eye(2), between))
    return Dense.of(table["y"].to_numpy(), noise, design, effects), sigma


def difference(table, scale):
    y, variance, x = (table[name].to_numpy().reshape(2, -1) for name in ("y", "variance", "x"))
    sigma2 = stats.halfcauchy.ppf((np.arange(COUNT) + 0.5) / COUNT, scale=scale) ** 2
    design = np.column_stack([np.ones(len(x[0])), x[0]])
    effects = sigma2[:, None, None] * np.eye(len(design))
    return Dense.of(y[1] - y[0], np.diag(variance.sum(axis=0)), design, effects), sigma2


def information_criteria(values, observed, variance):
    """From posterior draws of the true values, by the definitions."""
    seen = ~np.isnan(observed)
    values, normal = values[:, seen], stats.norm(observed[seen], np.sqrt(variance[seen]))
    density = normal.logpdf(values)
    pointwise = -2 * (np.log(np.exp(density).mean(axis=0)) - density.var(axis=0))
    return {
        "WAIC": pointwise.sum(),
        "WAIC_se": np.sqrt(seen.sum() * pointwise.var(ddof=1)),
        "DIC": -4 * density.mean(axis=0).sum() + 2 * normal.logpdf(values.mean(axis=0)).sum(),
    }
