"""The models of both arms, on parallel runs simulated under the bivariate model.

The differences of such a run follow the model `difference`, so it serves both.
"""

import functools

import numpy as np
import pandas as pd

import saeframe  # noqa: F401  (registers the accessor)
from tests.validation.calibration import Case

# The standard deviation of each arm's domain effects, in standard errors of the regular arm.
SPREADS = {"small": 0.7, "large": 2.5}
CORRELATION = 0.7


def parallel_run(rng, domains, deviations, correlation, size=1 / 3):
    """Direct estimates, and the true values as (alternative, regular) × domains.

    The regular arm's sampling variances are 1. The alternative arm has `size` times its sample,
    spread unevenly over the domains.
    """
    x, first, second = rng.standard_normal((3, domains))
    second = correlation * first + np.sqrt(1 - correlation**2) * second
    truth = np.array([20 + deviations[0] * first, 24 + deviations[1] * second]) + 2 * x
    share = np.geomspace(1, 4, domains)
    variance = np.array([share.mean() / share / size, np.ones(domains)])
    frame = pd.DataFrame(
        {
            "domain": np.tile(np.arange(domains), 2),
            "arm": np.repeat(["alternative", "regular"], domains),
            "y": rng.normal(truth, np.sqrt(variance)).ravel(),
            "variance": variance.ravel(),
            "x": np.tile(x, 2),
        }
    )
    return frame.sae.direct(), truth


def fit(model, direct, rng, domains=25):
    """With few draws, whose Monte Carlo error adds well under 1% to the squared error."""
    chains = 8 if domains <= 25 else 2
    return direct.fit(model, "x", chains=chains, draws=40, seed=int(rng.integers(2**32)))


def _discontinuities(model, domains, spread, rng):
    direct, truth = parallel_run(rng, domains, (spread, spread), CORRELATION)
    return fit(model, direct, rng, domains).discontinuity().to_frame(), truth[1] - truth[0]


def _arms(domains, spread, rng):
    direct, truth = parallel_run(rng, domains, (spread, spread), CORRELATION)
    return fit("bivariate", direct, rng, domains).to_frame(), truth.T.ravel()


_RUNS = {
    "bivariate": _arms,
    "bivariate, discontinuity": functools.partial(_discontinuities, "bivariate"),
    "difference, discontinuity": functools.partial(_discontinuities, "difference"),
}
CASES = [
    Case(method, domains, setting, functools.partial(run, domains, spread))
    for method, run in _RUNS.items()
    for domains in (25, 400)
    for setting, spread in SPREADS.items()
]
