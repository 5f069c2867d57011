"""The study of Krieg, Blaess and Smeets (2012), on the simulated retail population.

Run it with `python -m tests.validation.retail_study`.
"""

import saeframe
from saeframe.datasets.retail import retail_population

LINEAR, ROOTED = "C(size_class) + wp", "C(size_class) + I(wp ** 0.125)"


def study(replicates=750, n_jobs=-1, benchmarked=True):
    population = retail_population()
    register = population.drop(columns="turnover")

    def direct(sample, **options):
        return sample.sae.direct(
            "turnover", "industry", strata="stratum", fpc="fpc", statistic="total",
            population=register, **options,
        )  # fmt: skip

    def greg(sample):
        return direct(sample, calibrate=LINEAR)

    def chain(start, formula, **options):
        options |= {"random": f"1 + {formula}", "scale_by": "stratum"}
        return lambda sample: start(sample).fit("nested-error", formula, **options)

    # Only a benchmark needs the GREG estimates; the models do not use them.
    chains = {
        "GREG": greg,
        "EBLUP": chain(direct, LINEAR),
        "transformed": chain(direct, ROOTED, transform="cbrt"),
    }
    if benchmarked:
        eblup, transformed = chain(greg, LINEAR), chain(greg, ROOTED, transform="cbrt")
        chains["EBLUP, benchmarked"] = lambda sample: eblup(sample).benchmark("ratio")
        chains["transformed, benchmarked"] = lambda sample: transformed(sample).benchmark("ratio")
    return saeframe.simulate(
        population, chains, y="turnover", domain="industry", strata="stratum", n="stratum_n",
        statistic="total", replicates=replicates, seed=1, n_jobs=n_jobs,
    )  # fmt: skip


def main():
    found = study()
    print(found.overall().round(2).T.to_string(), end="\n\n")
    rmse = found.to_frame().pivot(index="industry", columns="chain", values="relative_rmse")
    print(rmse.round(2).to_string())


if __name__ == "__main__":
    main()
