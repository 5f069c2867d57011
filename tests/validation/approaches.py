"""Which approach to a discontinuity has the lowest error, and do its intervals cover?

Run as `python -m tests.validation.approaches`. All three see the same simulated surveys of 25
domains. Errors and spreads are in standard errors of the regular arm's direct estimates.
"""

import functools
import itertools

import numpy as np
import pandas as pd

from tests.validation.bivariate import fit, parallel_run
from tests.validation.calibration import Case, calibration

APPROACHES = ("hb", "bivariate", "difference")
DOMAINS = 25
CORRELATIONS = (0.3, 0.9, 1.0)
SPREADS = (0.5, 2.0)
SIZES = (1 / 10, 1 / 3, 1)


def deviations(correlation, spread):
    """Of both arms' effects, such that the discontinuities have the standard deviation `spread`.

    They are equal, except that at a correlation of 1 the regular arm's are a quarter larger: the
    discontinuity then grows with the level.
    """
    if correlation == 1:
        return 4 * spread, 5 * spread
    return (spread / np.sqrt(2 * (1 - correlation)),) * 2


def run(approach, correlation, spread, size, rng):
    direct, truth = parallel_run(rng, DOMAINS, deviations(correlation, spread), correlation, size)
    fitted = direct.fit("hb", "regular_y + x") if approach == "hb" else fit(approach, direct, rng)
    return fitted.discontinuity().to_frame(), truth[1] - truth[0]


def study(runs=100, n_jobs=-1):
    """A row for each setting and approach."""
    rows = []
    for *setting, approach in itertools.product(CORRELATIONS, SPREADS, SIZES, APPROACHES):
        case = Case(approach, DOMAINS, str(setting), functools.partial(run, approach, *setting))
        keys = dict(zip(("correlation", "spread", "size"), setting, strict=True))
        rows.append(keys | calibration(case, runs=runs, n_jobs=n_jobs))
    return pd.DataFrame(rows)


def main(runs=100, n_jobs=-1):
    found = study(runs, n_jobs).round({"size": 2})
    table = found.pivot(
        index=["correlation", "spread", "size"],
        columns="method",
        values=["rmse", "coverage", "mse_ratio"],
    )
    print(table.reindex(columns=APPROACHES, level="method").round(3).to_string())
    print(f"The Monte Carlo error of a coverage is at most {found['coverage_error'].max():.3f}.")


if __name__ == "__main__":
    main()
