"""The nested-error regression of Krieg, Blaess and Smeets (2012)."""

import functools
from typing import ClassVar

import attrs
import numpy as np

from saeframe.interfaces import SaeError, UnitData, choice
from saeframe.numerics import Floats
from saeframe_unit_level.census import Census
from saeframe_unit_level.fitted import UnitFit, bootstrap_notes, described
from saeframe_unit_level.linear import LinearFit, Remainder, analytic_errors, eblup
from saeframe_unit_level.quadrature import empirical_rule, normal_rule
from saeframe_unit_level.regression import Regression, UnitModel
from saeframe_unit_level.rows import Rows

_PLUG_IN = (
    "The back-transformation takes the domain effects as known, which biases domains with little "
    "or no sample. The model 'ebp' averages over them."
)
_KNOWN_SCALES = (
    "The MSE takes the scales from scale_by as known. 'parametric-bootstrap' counts their error."
)


@attrs.frozen(eq=False, kw_only=True)
class TransformedFit(UnitFit):
    empirical: bool

    def simulate(self, rng: np.random.Generator) -> tuple[UnitData, Floats]:
        def draw(count: int) -> Floats:
            return rng.choice(self._errors, count) if self.empirical else rng.standard_normal(count)

        data, outcomes = self._census.simulate(rng, draw)
        return data, self.regression.statistic(self._census.units.sums(outcomes), data.outcome)

    @functools.cached_property
    def _census(self) -> Census:
        return Census.of(self.regression)

    @functools.cached_property
    def _errors(self) -> Floats:
        residuals = np.sort(self.regression.residuals)
        errors: Floats = (residuals - residuals.mean()) / residuals.std()
        return errors


@attrs.frozen(kw_only=True)
class NestedError(UnitModel):
    """The sampled outcomes, plus a prediction for each other unit from f(y) = x′β + z′v + e.

    `random` is the formula for z, whose effects v have a full covariance. The error e has the
    standard deviation kσₑ, with k from the column `scale` or estimated for the groups of
    `scale_by`. Without `transform` this is the EBLUP, with a second-order MSE. With it a unit's
    prediction is the mean of f⁻¹(x′β + z′v + e) over "normal" or "empirical" `residuals`, and the
    MSE needs a bootstrap.
    """

    name: ClassVar[str] = "nested-error"

    residuals: str = choice("normal", "empirical", default="normal")

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.residuals == "empirical" and self.transform is None:
            raise SaeError("residuals='empirical' serves a back-transformation: give transform=.")

    def fit(self, data: UnitData) -> LinearFit | TransformedFit:
        regression = self.regression(data)
        if self.transform is not None:
            data.require_unit_values("A transformed outcome")
            return TransformedFit(
                **described(
                    regression, self.predict(regression), _PLUG_IN, *bootstrap_notes(regression)
                ),
                bounds=(0 if regression.transform.lowest >= 0 else -np.inf, np.inf),
                empirical=self.residuals == "empirical",
            )
        remainder = Remainder.of(regression)
        errors = analytic_errors(regression, remainder)
        notes = () if self.scale_by is None else (_KNOWN_SCALES,)
        return LinearFit(
            **described(regression, eblup(regression, remainder), *notes),
            mse=errors.mse,
            remainder=remainder,
            errors=errors,
        )

    def predict(self, regression: Regression) -> Floats:
        """Equation 3, or 5 and 6."""
        if self.transform is None:
            return eblup(regression, Remainder.of(regression))
        mixed, sample = regression.mixed, regression.sample
        rule = normal_rule() if self.residuals == "normal" else empirical_rule(regression.residuals)

        def expected(rows: Rows) -> Floats:
            return regression.transform.expectation(
                mixed.mean(rows), mixed.sigma * rows.scale, rule
            )

        rest = regression.unsampled_sums(
            regression.population.evaluate(expected), sample.evaluate(expected)
        )
        return (sample.sums(regression.data.outcome) + rest) / regression.divisor
