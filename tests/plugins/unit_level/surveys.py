"""A small simulated survey, and the mixed model with dense matrices to check against."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import optimize


def survey(seed=0, domains=12, size=40, effect=0.5, slope=0.3):
    """The sample and its population. Domain 0 is unsampled, and domain 1 fully enumerated."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(domains), size)
    x, noise, error = rng.standard_normal((3, len(area)))
    k = rng.uniform(0.5, 1.5, len(area))
    intercepts, slopes = rng.standard_normal((2, domains))[:, area]
    y = 5 + x + effect * intercepts + slope * slopes * x + 0.7 * k * error
    population = pd.DataFrame({"area": area, "x": x, "noise": noise, "k": k, "y": y})
    population["income"] = np.exp(y.clip(None, 100) / 2)
    n = np.r_[0, size, rng.integers(2, 12, domains - 2)]
    return population[np.tile(np.arange(size), domains) < n[area]], population


def fit(sample, population, model="nested-error", formula="x", y="y", **options):
    design = {name: options.pop(name) for name in ("statistic", "count") if name in options}
    direct = sample.sae.direct(y, "area", population=population, **design)
    return direct.fit(model, formula, **options)


def columns(frame, count=2):
    return np.column_stack([np.ones(len(frame)), frame["x"]])[:, :count]


def dense(sample, theta, sigma2, y):
    """With the formula "x", the first len(theta) of its columns random, and the scale k."""
    x, z = columns(sample), columns(sample, len(theta))
    same = sample["area"].to_numpy()[:, None] == sample["area"].to_numpy()
    noise = np.diag(sample["k"] ** 2)
    v = same * (z @ theta @ z.T) + sigma2 * noise
    inverse = np.linalg.inv(v)
    covariance = np.linalg.inv(x.T @ inverse @ x)
    beta = covariance @ x.T @ inverse @ y
    p = inverse - inverse @ x @ covariance @ x.T @ inverse
    ml = -(len(y) * np.log(2 * np.pi) + np.linalg.slogdet(v)[1] + y @ p @ y) / 2
    reml = ml + np.log(2 * np.pi) + np.linalg.slogdet(covariance)[1] / 2
    return SimpleNamespace(**locals())


def best_likelihood(sample, terms, method):
    def loss(values):
        factor = np.zeros((terms, terms))
        factor[np.tril_indices(terms)] = values[1:]
        found = dense(sample, factor @ factor.T, np.exp(values[0]), sample["y"].to_numpy())
        return -getattr(found, method)

    return -optimize.minimize(loss, np.full(1 + terms * (terms + 1) // 2, 0.3)).fun


def variances(result):
    """Θ and σ²ₑ."""
    found = result.parameters
    if "sigma2_v[x]" not in found:
        return np.array([[found["sigma2_v"]]]), found["sigma2_e"]
    across = found["cov_v[Intercept, x]"]
    theta = np.array([[found["sigma2_v"], across], [across, found["sigma2_v[x]"]]])
    return theta, found["sigma2_e"]


def conditional(result, sample, units, y):
    """For each of `units`, the mean and variance of x′β + z′v given the sample."""
    theta, sigma2 = variances(result)
    model, z = dense(sample, theta, sigma2, y), columns(units, len(theta))
    same = units["area"].to_numpy()[:, None] == sample["area"].to_numpy()
    link = same * (z @ theta @ model.z.T)
    variance = (z @ theta * z).sum(axis=1) - (link @ model.inverse * link).sum(axis=1)
    return columns(units) @ model.beta + link @ model.p @ y, variance
