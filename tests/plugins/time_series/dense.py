"""Simulated panels, and the paper's formulas with whole n × n matrices to check against."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

import saeframe  # noqa: F401  (registers the accessor)

MODELS = ["dynamic", "rao-yu", "superordinate"]
TRUTH = {"sigma2_v": 2.0, "sigma2_u": 1.0, "sigma2_lasting": 3.0, "rho": 0.6}


def effect_covariance(model, time, sigma2_v, sigma2_u, rho, sigma2_lasting=0):
    """From the models' definitions as sums of independent shocks."""
    steps = np.arange(max(time) + 1)
    lag = steps[:, None] - steps
    if model == "rao-yu":
        whole = sigma2_v + sigma2_u * rho ** abs(lag) / (1 - rho**2)
    else:
        response = np.tril(rho ** abs(lag))
        whole = response * np.where(steps == 0, sigma2_v, sigma2_u) @ response.T
        whole = whole + sigma2_lasting * (model == "superordinate")
    return whole[np.ix_(time, time)]


def by_lag(time, autocorrelation=()):
    lag = abs(np.subtract.outer(time, time))
    return np.array([1, *autocorrelation, 0]).take(lag, mode="clip")


def panel(model="dynamic", domains=15, time=range(5), seed=0, autocorrelation=(), **truth):
    """A row per area and year, with the true value in `theta`."""
    rng, time = np.random.default_rng(seed), np.array(time)
    shape, zero = (domains, len(time)), np.zeros(len(time))
    x = rng.normal(size=shape)
    v = rng.uniform(0.3, 2, (domains, 1)) * rng.uniform(0.8, 1.2, shape)
    covariance = effect_covariance(model, time, **(TRUTH | truth))
    theta = 10 + 2 * x + rng.multivariate_normal(zero, covariance, domains, method="eigh")
    errors = rng.multivariate_normal(
        zero, by_lag(time, autocorrelation), domains, method="cholesky"
    )
    columns = {"x": x, "v": v, "theta": theta, "y": theta + np.sqrt(v) * errors}
    keys = {
        "area": np.repeat([f"a{k:04}" for k in range(domains)], len(time)),
        "year": np.tile(2001 + time, domains),
    }
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})


def direct(frame, **options):
    return frame.sae.direct("y", "area", **{"variance": "v", "period": "year"} | options)


@dataclass
class Dense:
    """For a full, sorted grid in which `y` is missing where unsampled, and the formula "x"."""

    frame: pd.DataFrame
    model: str
    restricted: bool = True
    autocorrelation: tuple = ()

    def __post_init__(self):
        frame = self.frame
        self.time = np.unique(frame["year"] - frame["year"].min())
        self.eye, self.seen = np.eye(frame["area"].nunique()), frame["y"].notna().to_numpy()
        self.all_x = np.column_stack([np.ones(len(frame)), frame["x"]])
        self.x, self.y = self.all_x[self.seen], frame["y"].to_numpy()[self.seen]
        spread = np.sqrt(frame["v"].to_numpy())
        noise = np.kron(self.eye, by_lag(self.time, self.autocorrelation))
        self.noise = self.sampled(noise * np.outer(spread, spread))

    def sampled(self, matrix):
        return matrix[np.ix_(self.seen, self.seen)]

    def g(self, parameters):
        return np.kron(self.eye, effect_covariance(self.model, self.time, **parameters))

    def v(self, parameters):
        return self.sampled(self.g(parameters)) + self.noise

    def gls(self, parameters):
        """V⁻¹, Var(β), β and P."""
        w = linalg.inv(self.v(parameters))
        covariance = linalg.inv(self.x.T @ w @ self.x)
        to_beta = covariance @ self.x.T @ w
        return w, covariance, to_beta @ self.y, w - w @ self.x @ to_beta

    def loglik(self, parameters):
        w, covariance, _, p = self.gls(parameters)
        deviance = self.y @ p @ self.y - np.linalg.slogdet(w / (2 * np.pi))[1]
        return -(deviance - self.restricted * np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    def b(self, parameters):
        return self.g(parameters)[:, self.seen] @ linalg.inv(self.v(parameters))

    def g1(self, parameters):
        return self.g(parameters) - self.b(parameters) @ self.g(parameters)[self.seen]

    def predictor(self, parameters):
        """The matrix that turns y into the BLUP."""
        w, covariance, _, _ = self.gls(parameters)
        b = self.b(parameters)
        return b + (self.all_x - b @ self.x) @ covariance @ self.x.T @ w

    def mse(self, parameters, fixed=()):
        """Equations 5.4 and 5.6 as a matrix, with numerical derivatives."""

        def slopes(function, step=1e-5):
            return np.array(
                [
                    function(parameters | {name: value + step}) / (2 * step)
                    - function(parameters | {name: value - step}) / (2 * step)
                    for name, value in parameters.items()
                    if name not in fixed
                ]
            )

        w, covariance, _, p = self.gls(parameters)
        weighted = (p if self.restricted else w) @ slopes(self.v)
        spread = linalg.inv(np.einsum("jst,kts->jk", weighted, weighted) / 2)
        d, by_b = self.all_x - self.b(parameters) @ self.x, slopes(self.b)
        g3 = np.einsum("jk,jas,kbs->ab", spread, by_b @ self.v(parameters), by_b, optimize=True)
        within = np.kron(self.eye, np.ones((len(self.time),) * 2))
        mse = self.g1(parameters) + d @ covariance @ d.T + 2 * g3 * within
        if not self.restricted:
            lost = np.einsum("pq,kqp->k", covariance, self.x.T @ weighted @ w @ self.x)
            mse -= np.tensordot(-spread @ lost / 2, slopes(self.g1), 1)
        return mse
