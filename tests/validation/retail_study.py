"""The study of Krieg, Blaess and Smeets (2012), on the simulated retail population.

Run it with `python -m tests.validation.retail_study`.
"""

import functools

import saeframe

LINEAR, ROOTED = "C(size_class) + wp", "C(size_class) + I(wp ** 0.125)"
NAMES = ("GREG", "EBLUP", "transformed", "EBLUP, benchmarked", "transformed, benchmarked")


class Estimators:
    """All five at once for each new sample, so that a benchmark does not repeat its fit."""

    def __init__(self, population):
        self.register = population.drop(columns="turnover")
        self.index, self.results = None, {}

    def __call__(self, name, sample):
        if not sample.index.equals(self.index):
            self.index, self.results = sample.index, dict(zip(NAMES, self.fit(sample), strict=True))
        return self.results[name]

    def fit(self, sample):
        greg = sample.sae.direct(
            "turnover", "industry", strata="stratum", fpc="fpc", statistic="total",
            population=self.register, calibrate=LINEAR,
        )  # fmt: skip
        fits = [
            greg.fit("nested-error", terms, random=f"1 + {terms}", scale_by="stratum", transform=f)
            for terms, f in ((LINEAR, None), (ROOTED, "cbrt"))
        ]
        return greg, *fits, *(fit.benchmark("ratio") for fit in fits)


def study(replicates=750, n_jobs=-1):
    population = saeframe.datasets.retail_population()
    estimators = Estimators(population)
    return saeframe.simulate(
        population, {name: functools.partial(estimators, name) for name in NAMES},
        y="turnover", domain="industry", strata="stratum", n="stratum_n", statistic="total",
        replicates=replicates, seed=1, n_jobs=n_jobs,
    )  # fmt: skip


def main():
    found = study()
    print(found.overall().round(2).T.to_string(), end="\n\n")
    rmse = found.to_frame().pivot(index="industry", columns="chain", values="relative_rmse")
    print(rmse.round(2).to_string())


if __name__ == "__main__":
    main()
