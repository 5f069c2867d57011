"""Adjusting estimates to targets, and what that does to their errors."""

import functools
from collections.abc import Mapping

import attrs
import numpy as np
from scipy import sparse

from saeframe.errors import SaeError
from saeframe.interfaces import Benchmarker, CombinesErrors, Constraints
from saeframe.numerics import Floats, Ints, Mask, Weights, ratio
from saeframe.numerics.arrays import compact, membership
from saeframe.steps.adjusted_errors import Projected, Scaled, Shifted
from saeframe.steps.categories import Categories
from saeframe.steps.direct_figures import DirectAggregates, growth
from saeframe.steps.grouping import Grouping
from saeframe.survey.aggregates import shares_over_rows
from saeframe.survey.survey import Survey

TREATMENTS = ("bias", "keep", "exact")
_MOST_ROUNDS = 200


@attrs.frozen(eq=False)
class Uncertainty:
    mse: Floats
    errors: CombinesErrors | None
    source: str | None = None
    """The MSE estimator, if it is not the model's own."""
    variance_only: bool = False
    columns: Mapping[str, Floats] = attrs.field(factory=dict)
    resampled: bool = False
    """Whether it follows the design, with any correlations between domains."""

    def scaled(self, factors: Floats) -> "Uncertainty":
        """That of the estimates times some fixed factors."""
        if np.all(factors == 1):
            return self
        errors = self.errors and Scaled(self.errors, factors)
        return attrs.evolve(self, mse=self.mse * factors**2, errors=errors)


@attrs.frozen(eq=False)
class Benchmark:
    """One benchmarking step, with what it started from."""

    method: Benchmarker
    grouping: Grouping
    given: Floats | None
    """The targets; None for the aggregates of the direct estimates."""
    treatment: str
    before: Floats
    mse: Floats
    direct: Floats
    follows_model: bool
    """Whether `mse` is the model's own, so that a replicate has its own too."""
    bounds: tuple[Floats, Floats]
    categories: Categories
    aggregates: DirectAggregates | None
    """The survey's own figures, if they are the targets."""
    growth: Floats | float = 1.0
    """In a resample, each row's sum of weights over the survey's."""

    def under(self, resampled: Survey) -> "Benchmark":
        """With the shares that a resample estimates."""
        direct = self.aggregates
        if direct is None or not direct.by_units.any():
            return self
        grown = growth(direct.survey, resampled, direct.rows)
        return attrs.evolve(self, grouping=self.grouping.grown(grown), growth=grown)

    def adjust(self, estimate: Floats, mse: Floats, direct: Floats, given: Floats | None) -> Floats:
        """Meet the targets, and by turns make any categories add up, until both hold."""
        adjusted = self._meet(estimate, mse, direct, given)
        for _ in range(_MOST_ROUNDS):
            if self.categories.add_up(adjusted):
                break
            adjusted = self._meet(adjusted * self.categories.factors(adjusted), mse, direct, given)
        return adjusted

    def _meet(self, estimate: Floats, mse: Floats, direct: Floats, given: Floats | None) -> Floats:
        bound = self.bound(direct)
        shares = self.grouping.shares(bound)
        target = self._direct_target(direct) if given is None else given
        free = bound & (self.mse != 0)  # a fully enumerated domain keeps its value
        estimate, held = estimate.copy(), np.zeros(len(free), bool)
        while True:
            adjusted = self._shared_out(estimate, mse, free & ~held, shares, target)
            inside = adjusted.clip(*self.bounds)
            outside = (adjusted < inside) | (adjusted > inside)
            if not (outside & free & ~held).any():
                break
            # These stop at the end of their range, and the others make up for it.
            estimate[outside], held = inside[outside], held | outside
        missed = self._missed(shares, adjusted, target)
        if missed.any() and held.any():
            raise SaeError(
                f"The target for {self.grouping.named(missed)} is out of the range that the "
                "estimates can take. Check the target and its units."
            )
        if missed.any():
            raise SaeError(
                f"The benchmarker {self.method.name!r} did not meet the target for "
                f"{self.grouping.named(missed)}. Its estimates may all be exact, or add up to zero."
            )
        return adjusted

    def _direct_target(self, direct: Floats) -> Floats:
        """The survey's own figures, moved as far as `direct` moves them."""
        assert self.aggregates is not None
        weighting, figure = self.aggregates.weighting, self.aggregates.figures.estimate
        moved, own = (
            each.sums(each.shares(self.bound(values) & ~np.isnan(values)) * np.nan_to_num(values))
            for each, values in ((weighting.grown(self.growth), direct), (weighting, self.direct))
        )
        return np.where(
            self.grouping.sums(self.bound(direct)) > 0, moved + np.nan_to_num(figure - own), 0
        )

    def _shared_out(
        self, estimate: Floats, mse: Floats, free: Mask, shares: Floats, target: Floats
    ) -> Floats:
        group, used = compact(self.grouping.group[free])
        left: Floats = target - self.grouping.sums(shares * estimate * ~free)
        # A mean's target is now that of the free domains.
        left = ratio(left, np.where(self.grouping.averaged, self.grouping.sums(shares * free), 1))
        adjusted = estimate.copy()
        if free.any():
            adjusted[free] = self.method.adjust(
                Constraints(
                    estimate=estimate[free],
                    mse=mse[free],
                    weight=self.grouping.shares(free)[free],
                    group=group,
                    target=left[used],
                )
            )
        return adjusted

    def holds_for(self, estimate: Floats) -> bool:
        shares = self.grouping.shares(self.bound(self.direct))
        return not self._missed(shares, estimate, self.grouping.sums(shares * self.after)).any()

    def _missed(self, shares: Floats, estimate: Floats, target: Floats) -> Mask:
        scale = self.grouping.sums(shares * (abs(estimate) + abs(self.before))) + abs(target)
        return ~(abs(self.grouping.sums(shares * estimate) - target) <= 1e-9 * scale)

    def bound(self, direct: Floats) -> Mask:
        """The rows that the targets apply to."""
        rows = np.ones(len(direct), bool)
        if self.aggregates is not None:
            sampled, own = ~np.isnan(direct), self.aggregates
            missed = own.represented & (np.isnan(self.direct) | own.by_units)
            rows = sampled | (missed & (self.grouping.sums(sampled) > 0)[self.grouping.group])
        rows &= self.grouping.size != 0
        return rows

    @functools.cached_property
    def after(self) -> Floats:
        return self.adjust(self.before, self.mse, self.direct, self.given)

    def simulated_target(self, estimate: Floats, truth: Floats) -> Floats | None:
        """A given target's counterpart in a simulated world, true to the treatment of its error."""
        if self.given is None:
            return None
        weights = self.grouping.weights()
        gap = (self.given - weights @ self.before) * (self.treatment == "bias")
        target: Floats = weights @ truth if self.treatment == "exact" else weights @ estimate + gap
        return target

    def treat(self, uncertainty: Uncertainty) -> Uncertainty:
        """The uncertainty after this step, from that before it."""
        mse, errors, after = uncertainty.mse, uncertainty.errors, self.after
        if self.treatment == "bias":
            shift = after - self.before
            mse, errors = mse + shift**2, errors and Shifted(errors, shift)
        elif self.treatment == "exact" and self.given is not None:
            # With a true target, each error loses its share of the group's error. Like the
            # adjustment itself, this takes the domains' errors as independent.
            weight, group = self.grouping.shares(), self.grouping.group
            nudge = 1e-4 * (self.grouping.sums(weight * abs(self.before)) + abs(self.given))
            movable = self.grouping.sums(self.mse != 0) > 0
            nudged = self.adjust(self.before, self.mse, self.direct, self.given + nudge * movable)
            share = (nudged - after) / nudge[group]
            others = self.grouping.sums(weight**2 * mse)[group] - weight**2 * mse
            mse = (1 - share * weight) ** 2 * mse + share**2 * others.clip(0)
            if errors:
                repeated = isinstance(errors, Projected)
                errors = Projected(errors, group, share, self.grouping.weights())
                # After an earlier exact target, the errors are far from independent.
                mse = errors.mse if repeated else mse
        if self.given is None and errors:
            errors = _Anchored(errors, self)
        return attrs.evolve(uncertainty, mse=mse, errors=errors, columns={})


@attrs.frozen(eq=False)
class _Anchored:
    """Any part of a combination that covers whole groups is a direct estimate, with its error."""

    errors: CombinesErrors
    step: Benchmark

    def combination_mse(self, weights: Weights) -> Floats:
        step, mse = self.step, self.errors.combination_mse(weights)
        bound = step.bound(step.direct)
        aggregates = step.grouping.weights(bound)
        squares = aggregates.power(2).sum(axis=1)
        # A row is a multiple of a group's aggregate where the two meet at no angle.
        along = (weights @ aggregates.T).tocoo()
        own = weights.power(2) @ membership(step.grouping.group, len(squares), 1.0 * bound).T
        whole = along.data**2 >= (1 - 1e-10) * squares[along.col] * _at(own, along.row, along.col)
        if not whole.any():
            return mse
        multiples = (along.data / squares[along.col])[whole]
        at = along.row[whole], along.col[whole]
        of_groups = sparse.csr_array((multiples, at), along.shape)
        anchored, direct = of_groups @ aggregates, step.aggregates
        assert direct is not None
        change = direct.combination_variance(of_groups) - self.errors.combination_mse(anchored)
        # An aggregate adds the error of any estimated shares, which the direct one has already.
        change -= shares_over_rows(direct.survey, direct.rows, anchored, step.after)
        return (mse + np.nan_to_num(change)).clip(0)


def _at(matrix: Weights, rows: Ints, columns: Ints) -> Floats:
    return np.ravel(matrix.tocsr()[rows, columns]) if len(rows) else np.empty(0)
