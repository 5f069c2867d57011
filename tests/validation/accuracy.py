"""How well `validate()` tells a fit's true error, and the better of two models.

usage: python -m tests.validation.accuracy [--runs N] [WORD of a study's name ...]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import saeframe
from tests.validation import crossing, surveys

HEADER = """\
| design and model | estimated / true MSE | its standard error | within two, % | right choice, % |
|---|--:|--:|--:|--:|"""
STUDIES = {
    "few_villages: hb": ("mark", ".fit('hb', {})"),
    "regional_villages: hb": ("mark", ".fit('hb', {})"),
    "jackknife: hb": ("mark", ".fit('hb', {})"),
    "poststratified: hb, selected": ("mark", ".select('cAIC', [{}]).fit()"),
    "poststratified: hb, log": ("spending", ".fit('hb', {}, transform='log')"),
    "few_villages: hb, benchmarked": ("mark", ".fit('hb', {}).benchmark('ratio', by='region')"),
    "poststratified: binomial": ("votes", ".fit('binomial', {})"),
    "few_villages: dynamic": ("panel", ".fit('dynamic', {} + ' + C(t)')"),
    "stratified: nested-error": ("unit marks", ".fit('nested-error', {} + ' + age + rents')"),
    "few_villages: nested-error": ("unit marks", ".fit('nested-error', {} + ' + age + rents')"),
    "poststratified: logistic": ("unit votes", ".fit('logistic', {} + ' + age + rents')"),
    "published: hb": ("mark", ".fit('hb', {})"),
    "published: binomial": ("votes", ".fit('binomial', {})"),
}


def one_run(name, seed):
    """The model with the covariate x that matters, against one with a useless covariate."""
    design, (kind, chain) = name.partition(":")[0], STUDIES[name]
    rng, measure = np.random.default_rng(seed), crossing.MEASURES[kind]
    units = surveys.population(rng)
    drawn = surveys.DESIGNS.get(design, surveys.poststratified)(rng, units)
    if measure.world:
        units, drawn = measure.world(rng, units, drawn)
    with warnings.catch_warnings(action="ignore", category=saeframe.SaeWarning):
        start = crossing.direct(measure, units, drawn)
        if design == "published":
            table = start.to_frame().merge(
                units.groupby("d", as_index=False)[["x", "region"]].first()
            )
            start = table.sae.direct("estimate", "d", se="se", n="n")
        fits = {x: eval("start" + chain.format(repr(x)), {"start": start}) for x in ("x", "region")}
        found = saeframe.compare(fits, validate=True)
    keys = [key for key in ("d", "t") if key in fits["x"].to_frame()]
    truth = measure.truth(units.groupby(keys)).rename("truth")
    tables = (fit.to_frame().query("in_sample").join(truth, on=keys) for fit in fits.values())
    true = [((table["estimate"] - table["truth"]) ** 2).mean() for table in tables]
    chosen = found["behind"].argmin() == np.argmin(true)
    return {**found.iloc[0][["survey_mse", "survey_mse_se"]], "true": true[0], "chosen": chosen}


def study(name, runs, n_jobs=-1):
    return pd.DataFrame(Parallel(n_jobs)(delayed(one_run)(name, seed) for seed in range(runs)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--runs", type=int, default=60)
    args = parser.parse_args()
    print(HEADER)
    for name in (name for name in STUDIES if any(word in name for word in args.words)):
        found = study(name, args.runs)
        mse, se = found[["survey_mse", "survey_mse_se"]].mean() / found["true"].mean()
        within = (abs(found["survey_mse"] - found["true"]) < 2 * found["survey_mse_se"]).mean()
        figures = f"{mse:.2f} | {se:.2f} | {100 * within:.0f} | {100 * found['chosen'].mean():.0f}"
        print(f"| {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
