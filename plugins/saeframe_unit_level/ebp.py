"""The empirical best predictor of Molina and Rao (2010), in its census form."""

import functools
from typing import Any, ClassVar

import attrs
import numpy as np

from saeframe.interfaces import SaeError, UnitData, positive, whole_number
from saeframe.numerics import Floats
from saeframe_unit_level import indicators, transforms
from saeframe_unit_level.census import Census
from saeframe_unit_level.fitted import UnitFit, bootstrap_notes, described
from saeframe_unit_level.indicators import Mean, Whole, indicator_of
from saeframe_unit_level.regression import Regression, UnitModel
from saeframe_unit_level.rows import Rows
from saeframe_unit_level.weighted import WeightedSample


@attrs.frozen(eq=False, kw_only=True)
class EbpFit(UnitFit):
    indicator: Mean | Whole

    def simulate(self, rng: np.random.Generator) -> tuple[UnitData, Floats]:
        census, indicator, regression = self._census, self.indicator, self.regression
        data, outcomes = census.simulate(rng, rng.standard_normal)
        if isinstance(indicator, Whole):
            return data, census.apply(indicator, outcomes)
        totals = census.units.sums(indicator.values(outcomes))
        return data, regression.statistic(totals, indicator.values(data.outcome))

    @functools.cached_property
    def _census(self) -> Census:
        return Census.of(self.regression)


@attrs.frozen(kw_only=True)
class Ebp(UnitModel):
    """The expectation of a domain's `indicator` over its census, given the sample.

    The model is that of `nested-error`, by default for log y. "mean", "poverty_rate" and
    "poverty_gap" (below `threshold`) are computed without Monte Carlo. "gini", "median", a quantile
    such as 0.1, or a function of a domain's outcomes is averaged over `draws` drawn censuses. The
    MSE needs a bootstrap.
    """

    name: ClassVar[str] = "ebp"

    transform: Any = attrs.field(default="log", converter=transforms.as_option)
    indicator: Any = attrs.field(default="mean", converter=indicators.as_option)
    threshold: float | None = positive(None)
    draws: int = whole_number(200, at_least=2)
    seed: int | None = whole_number(None, at_least=0)

    def fit(self, data: UnitData) -> EbpFit:
        indicator = indicator_of(self.indicator, self.threshold)
        if isinstance(indicator, Whole) and data.statistic == "total":
            raise SaeError("This indicator has no total. Leave statistic= out of direct().")
        regression = self.regression(data)
        if self.transform is not None or self.indicator != "mean":
            data.require_unit_values("The model 'ebp'")
        direct: tuple[Floats, Floats] | None
        if isinstance(indicator, Whole):
            census = Census.of(regression)
            estimate = self._monte_carlo(census, indicator)
            direct = indicator.direct(WeightedSample.of(data), census)
        else:
            estimate = self.predict(regression)
            direct = (
                None if self.indicator == "mean" else data.direct(indicator.values(data.outcome))
            )
        low, high = indicator.bounds(negative=regression.transform.lowest < 0)
        return EbpFit(
            **described(
                regression, estimate, self._note(data, indicator), *bootstrap_notes(regression)
            ),
            direct=direct,
            additive=isinstance(indicator, Mean),
            bounds=(low, high if data.statistic == "mean" else np.inf),
            indicator=indicator,
        )

    def predict(self, regression: Regression) -> Floats:
        indicator, mixed = indicator_of(self.indicator, self.threshold), regression.mixed
        if isinstance(indicator, Whole):
            return self._monte_carlo(Census.of(regression), indicator)

        def expected(rows: Rows) -> Floats:
            part = mixed.uncertain_part(rows)
            spread = np.sqrt(np.einsum("iq,iq->i", part, part) + (mixed.sigma * rows.scale) ** 2)
            return indicator.expectation(regression.transform, mixed.mean(rows), spread)

        totals = regression.population.sums(regression.population.evaluate(expected))
        return regression.statistic(totals, indicator.values(regression.data.outcome))

    def _monte_carlo(self, census: Census, indicator: Whole) -> Floats:
        regression = census.regression
        estimate = census.expectation(indicator, self.draws, np.random.default_rng(self.seed))
        if (enumerated := regression.unsampled == 0).any():
            outcomes = np.ones(len(census.units))
            known = census.sampled[enumerated[regression.data.domain[census.sampled]]]
            outcomes[enumerated[census.units.domain]] = regression.data.outcome[known]
            estimate[enumerated] = census.apply(indicator, outcomes, enumerated)[enumerated]
        if isinstance(indicator, indicators.Function) and not np.isfinite(estimate).all():
            raise SaeError(
                "The function in indicator= gave a missing or infinite value for "
                f"{regression.data.named(~np.isfinite(estimate))}. Make it handle every domain."
            )
        return estimate

    def _note(self, data: UnitData, indicator: Mean | Whole) -> str:
        if isinstance(indicator, Whole):
            name = getattr(self.indicator, "__name__", self.indicator)
            what = f"quantile {name}" if isinstance(name, float) else str(name)
            return f"The indicator is {what}, averaged over {self.draws} drawn censuses."
        line = "" if self.indicator == "mean" else f" below {self.threshold:g}"
        summed = ", summed over the units" * (data.statistic == "total")
        return f"The indicator is {self.indicator}{line}{summed}."
