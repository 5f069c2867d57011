"""Reproduces table 3 of Fay and Diallo (2012): python -m tests.validation.efficiency

Efficiency is a state's sampling variance over the mean estimated MSE in the last year, under the
dynamic model with REML. The paper's covariates are the states' robbery and rape rates. Here the
robbery rates are of earlier years, and the second rate is simulated to be as stable over time.
"""

import warnings

import numpy as np
import pandas as pd

from saeframe import SaeWarning
from saeframe.datasets import robbery_rates
from saeframe.numerics import one_by_one, run_replicates
from tests.plugins.time_series.dense import direct, effect_covariance

TRUTH = {"sigma2_v": 0.003**2, "sigma2_u": 0.001**2, "rho": 0.9}
SAMPLING_VARIANCE = TRUTH["sigma2_v"] * np.linspace(10, 0.1, 51)  # from the smallest state
RANKS = {"smallest": 0, "middle": 25, "largest": 50}
PUBLISHED = {7: [17.08, 10.46, 1.17], 14: [19.95, 11.88, 1.55]}  # Wyoming, Kentucky, California
TOLERANCE = 0.1


def covariates(years, rng):
    """The last years of the robbery data, with the states numbered from the smallest."""
    frame = robbery_rates().query("year > 1999 - @years")
    rank = frame.groupby("state")["population"].last().rank().astype(int) - 1
    frame = frame.assign(area=frame["state"].map(rank))
    frame = frame.sort_values(["area", "year"], ignore_index=True)
    level = rng.normal(35, 10, len(rank))[frame["area"]]
    return frame.assign(x=frame["rate"], z=rng.normal(level, 2), v=SAMPLING_VARIANCE[frame["area"]])


def efficiency(years, runs, seed):
    states, ranks = len(SAMPLING_VARIANCE), list(RANKS.values())
    frame = covariates(years, np.random.default_rng(seed))
    root = np.linalg.cholesky(effect_covariance("dynamic", range(years), **TRUTH))

    def replicate(_, rng):
        effects = rng.standard_normal((states, years)) @ root.T
        truth = 0.02 + 2e-5 * frame["x"] + 1e-4 * frame["z"] + effects.ravel()
        survey = frame.assign(y=rng.normal(truth, np.sqrt(frame["v"])))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SaeWarning)
            table = direct(survey).fit("dynamic", "x + z").to_frame()
        squared = (table["estimate"] - truth) ** 2
        return np.array([table["mse"], squared])[:, years - 1 :: years]

    estimated, true = run_replicates(one_by_one(replicate), runs, seed=seed).values.mean(axis=0)
    found = {
        "years": years,
        "state": list(RANKS),
        "published": PUBLISHED[years],
        "efficiency": (SAMPLING_VARIANCE / estimated)[ranks],
        "mse_ratio_all_states": estimated.sum() / true.sum(),
    }
    return pd.DataFrame(found).assign(off=lambda f: f["efficiency"] / f["published"] - 1)


def main(runs=400, seed=1):
    table = pd.concat([efficiency(years, runs, seed) for years in PUBLISHED])
    print(table.round(3).to_string(index=False))
    if not table["off"].abs().le(TOLERANCE).all():
        raise SystemExit(f"An efficiency is more than {TOLERANCE:.0%} off the published one.")


if __name__ == "__main__":
    main()
