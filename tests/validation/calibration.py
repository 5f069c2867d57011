"""The measures that every validation study reports, with their Monte Carlo errors."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeframe import SaeWarning
from saeframe.numerics import one_by_one, run_replicates


@dataclass(frozen=True)
class Case:
    """One method in one setting.

    `run(rng)` simulates a survey, and returns the method's table with the true value of each row.
    """

    method: str
    domains: int
    setting: str
    run: Callable[[np.random.Generator], tuple[pd.DataFrame, np.ndarray]]
    runs: int = 1000


def calibration(case, runs=None, seed=1, n_jobs=-1):
    """Bias (as a share of the RMSE), estimated over true MSE, and coverage of 95% intervals."""

    def replicate(_, rng):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SaeWarning)
            table, truth = case.run(rng)
        error = table["estimate"].to_numpy() - truth
        covered = (table["lower"].to_numpy() <= truth) & (truth <= table["upper"].to_numpy())
        return np.array([error, error**2, table["se"].to_numpy() ** 2, covered]).mean(axis=1)

    runs = runs or case.runs
    found = run_replicates(one_by_one(replicate), runs, seed=seed, n_jobs=n_jobs, block=10)
    error, squared, estimated, covered = found.values.T
    rmse, ratio = np.sqrt(squared.mean()), estimated.mean() / squared.mean()

    def monte_carlo(values):
        return values.std(ddof=1) / np.sqrt(len(values))

    return {
        "method": case.method,
        "domains": case.domains,
        "setting": case.setting,
        "runs": len(error),
        "rmse": rmse,
        "bias": error.mean() / rmse,
        "bias_error": monte_carlo(error) / rmse,
        "mse_ratio": ratio,
        "mse_ratio_error": monte_carlo(estimated - ratio * squared) / squared.mean(),
        "coverage": covered.mean(),
        "coverage_error": monte_carlo(covered),
    }
