"""The MSEs of `nested-error` and `ebp`, on populations drawn from each one's own model.

Fits without an MSE of their own get a parametric bootstrap. Its few replicates keep the study
affordable, and cost about half a point of coverage that a user's 500 would not.
"""

import functools

import numpy as np
import pandas as pd

from tests.validation.calibration import Case

SIZE, REPLICATES, POVERTY_LINE = 50, 50, 2.0
SETTINGS = {"small": 0.05, "large": 1.0}  # σ²ᵥ/σ²ₑ
SIGMA = 0.5


def survey(domains, ratio, rng, slopes=False):
    """Domains of 50 units, from which 0, 3, 5, 10 or 20 are sampled. `y` is log `income`."""
    area = np.repeat(np.arange(domains), SIZE)
    x, error = rng.standard_normal((2, len(area)))
    level, slope = np.sqrt(ratio) * rng.standard_normal((2, domains))[:, area]
    y = 1 + 0.3 * x + SIGMA * (level + slopes * 0.5 * slope * x + error)
    population = pd.DataFrame({"area": area, "x": x, "y": y, "income": np.exp(y)})
    n = np.resize([0, 3, 5, 10, 20], domains)
    return population[np.arange(len(area)) % SIZE < n[area]], population


def linear(domains, ratio, rng, random="1"):
    sample, population = survey(domains, ratio, rng, slopes=random != "1")
    direct = sample.sae.direct("y", "area", population=population)
    fit = direct.fit("nested-error", "x", random=random)
    return fit.to_frame(), population.groupby("area")["y"].mean().to_numpy()


def bootstrapped(domains, ratio, rng, model, **options):
    sample, population = survey(domains, ratio, rng)
    direct = sample.sae.direct("income", "area", population=population)
    fit = direct.fit(model, "x", transform="log", **options).mse(
        "parametric-bootstrap", replicates=REPLICATES, seed=int(rng.integers(2**32))
    )
    income = population["income"].to_numpy().reshape(domains, SIZE)
    return fit.to_frame(), (income < POVERTY_LINE if options else income).mean(axis=1)


METHODS = {
    "nested-error": linear,
    "nested-error, random slope": functools.partial(linear, random="1 + x"),
    "nested-error, log, bootstrap": functools.partial(bootstrapped, model="nested-error"),
    "ebp, poverty rate, bootstrap": functools.partial(
        bootstrapped, model="ebp", indicator="poverty_rate", threshold=POVERTY_LINE
    ),
}
CASES = [
    Case(method, domains, setting, functools.partial(run, domains, ratio))
    for method, run in METHODS.items()
    for domains in (25, 400)
    for setting, ratio in SETTINGS.items()
]
