"""Whether the intervals of direct quantiles hold, with and without ties.

usage: python -m tests.validation.quantiles
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import saeframe

DOMAINS, CORRELATION = 1500, 0.1
LAWS = {
    "log-normal": stats.lognorm(0.7),
    "counts near 3": stats.poisson(3),
    "five values": stats.binom(4, 0.6),
    "three values": stats.binom(2, 0.72),
}
SAMPLES = {"16 units": (16, 1), "200 units": (200, 1), "4 clusters of 8": (4, 8)}


def coverage(law, probability, clusters, units):
    """Of our intervals, and of the estimate ± 1.96 standard errors."""
    rng = np.random.default_rng(0)
    psu = np.repeat(np.arange(DOMAINS * clusters), units)
    scores = np.sqrt(CORRELATION) * rng.normal(size=DOMAINS * clusters)[psu]
    scores += np.sqrt(1 - CORRELATION) * rng.normal(size=len(psu))
    sample = pd.DataFrame({"d": psu // clusters, "psu": psu, "y": law.ppf(stats.norm.cdf(scores))})
    with warnings.catch_warnings(action="ignore", category=saeframe.SaeWarning):
        table = sample.sae.direct("y", "d", strata="d", cluster="psu", statistic=probability)
        table = table.to_frame()
    truth = law.ppf(probability)
    ours = (table["lower"] <= truth) & (truth <= table["upper"])
    return ours.mean(), (abs(table["estimate"] - truth) <= 1.96 * table["se"]).mean()


def main():
    print(f"| outcome | quantile | {' | '.join(SAMPLES)} |\n|---|---|{'--:|' * len(SAMPLES)}")
    for name, law in LAWS.items():
        for probability in (0.5, 0.9):
            found = (coverage(law, probability, *sample) for sample in SAMPLES.values())
            cells = " | ".join(f"{100 * ours:.0f} ({100 * plain:.0f})" for ours, plain in found)
            print(f"| {name} | {probability} | {cells} |")


if __name__ == "__main__":
    main()
