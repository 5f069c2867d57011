"""How far a redesign moved each domain's figure."""

import functools
import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np
import pandas as pd
from scipy import sparse, special

from saeframe.checks import discontinuity as checks
from saeframe.checks.aggregates import correlated_domains
from saeframe.data.labels import joint_codes, require_matches
from saeframe.data.table import Table
from saeframe.errors import SaeError, SaeWarning, attempt, chosen, listing, warn
from saeframe.interfaces import Fitted, GivesIntervals
from saeframe.numerics import Floats, Ints
from saeframe.numerics.arrays import first_rows, ratio
from saeframe.output.overview import number
from saeframe.results import findings, replicates, tables
from saeframe.results.base import Result
from saeframe.results.history import Step, options_of, record
from saeframe.results.plan import ASSUMPTION, plan_table
from saeframe.steps import aggregation
from saeframe.steps.direct_replay import DirectReplay, resamplers
from saeframe.steps.discontinuity import Gap, both_arms, direct_gap, gap_of
from saeframe.steps.estimation import Estimation
from saeframe.steps.grouping import blanks_filled
from saeframe.steps.recording import recorded
from saeframe.survey.intervals import Intervals, p_values
from saeframe.survey.measures import Arm
from saeframe.survey.survey import Survey

if TYPE_CHECKING:
    from saeframe.output.plots import DiscontinuityPlots


@attrs.frozen(eq=False, repr=False)
class Discontinuity(Result):
    """The arm `ref` minus the other, for each domain.

    `discontinuity()` makes one, from a fit or from direct estimates.

    Examples
    --------
    >>> import saeframe
    >>> direct = saeframe.datasets.parallel_run().data.sae.direct()
    >>> gap = direct.fit("hb", "regular_y").discontinuity()
    >>> gap.to_frame()[["domain", "estimate", "se"]].head(2).round(1)
      domain  estimate   se
    0    D01       2.7  1.3
    1    D02       3.2  1.3
    """

    fit: Any
    """The `Fit` that it came from or, without a model, the `Direct`."""
    _survey: Survey
    _estimation: Estimation | None
    _gap: Gap
    _sign: int

    def aggregate(self, by: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The discontinuity of regions, or of the nation.

        Parameters
        ----------
        by : label or list of labels, optional
            Columns that group the domains into regions. Without them there is one group, the
            nation.
        level : float
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each region, period and measure, with the columns of `to_frame()`.

        Examples
        --------
        >>> import saeframe
        >>> direct = saeframe.datasets.parallel_run().data.sae.direct()
        >>> gap = direct.fit("hb", "regular_y").discontinuity()
        >>> gap.aggregate()[["estimate", "se"]].round(1)
           estimate   se
        0       3.2  0.6
        """
        found = aggregation.of_gap(self._survey, self._estimation, self._gap, by)
        messages, weights = list(found.warnings), found.grouping.weights()
        if self._estimation and self._gap.estimator is None:
            way_out = "discontinuity(variance='bootstrap')"
            messages += correlated_domains(self._estimation, self._gap.rows, weights, way_out)
        for message in messages:
            warn(message)
        columns = self._columns(
            found.estimate, found.variance, found.intervals, found.bounds, level
        )
        return tables.table(found.grouping.keys, self._with_direct(columns, *found.direct))

    def adjust(
        self,
        series: pd.DataFrame,
        value: Hashable,
        method: Literal["additive", "ratio"] = "additive",
        *,
        variance: Hashable = None,
        period: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Put figures measured under the other arm on the level of `ref`.

        Parameters
        ----------
        series : pandas.DataFrame
            The domain and measure columns, and the figures.
        value : label
            The column of the figures.
        method : {'additive', 'ratio'}
            Add each domain's discontinuity, or multiply by the ratio of its two levels.
        variance : label, optional
            The column of the figures' own variances, which are taken as independent.
        period : label, optional
            Whose discontinuities to use, if the parallel run has several periods.
        level : float
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            `series` with the adjusted `estimate` and its precision. `added_variance` is the
            adjustment's own uncertainty, shared by all of a domain's rows. Columns of `series` that
            the result also has get the prefix "original_".

        Examples
        --------
        >>> import pandas
        >>> import saeframe
        >>> direct = saeframe.datasets.parallel_run().data.sae.direct()
        >>> gap = direct.fit("hb", "regular_y").discontinuity()
        >>> old = pandas.DataFrame({"domain": "D01", "year": [2018, 2019], "unsafe": [20, 22]})
        >>> gap.adjust(old, "unsafe")[["year", "unsafe", "estimate"]].round(1)
           year  unsafe  estimate
        0  2018      20      22.7
        1  2019      22      24.7
        """
        method = chosen("method", method, ("additive", "ratio"))
        table = attrs.evolve(Table.of(series, "series"), keys=self._survey.cells.roles.domain)
        figures, cell = table.numbers(value, missing=True), self._cells_of(table, period)
        factor: Floats = np.ones(len(cell))
        if method == "additive":
            added = self._gap.variance.clip(0)[cell]
            estimate = figures + self._sign * self._gap.estimate[cell]
        else:
            factor, spread = (values[cell] for values in self._ratio(cell))
            estimate, added = figures * factor, figures**2 * spread
        own = 0 if variance is None else table.numbers(variance, missing=True, negative=False)
        total = np.where(np.isnan(estimate), np.nan, added + factor**2 * own)
        if (lost := np.isnan(estimate) & ~np.isnan(figures)).any():
            warn(
                f"There is no discontinuity for {table.where(lost)}, so they are left missing. "
                "[left-missing]"
            )
        columns = {**tables.precision(estimate, "variance", total, level), "added_variance": added}
        earlier = tuple(f"original_{name}" for name in columns)
        clashes = (name for name in table.frame if name in columns or str(name).endswith(earlier))
        renamed = {name: f"original_{name}" for name in clashes}
        return table.frame.rename(columns=renamed).assign(**columns)

    def plan(self, n: Any, *, level: float = 0.95, power: float = 0.8) -> pd.DataFrame:
        """How precise a parallel run of another size would be.

        Every domain's sample in the small arm grows in proportion, and the regular arm stays as it
        is. The model's errors are means over runs simulated from this fit, so the plan takes the
        fitted variances as true.

        Parameters
        ----------
        n : number or list of numbers
            Sizes of the small arm, over all domains in a period.
        level : float
            One minus the size of the two-sided test.
        power : float
            The chance with which that test is to find the discontinuity.

        Returns
        -------
        pandas.DataFrame
            For each `n`, a row per domain and one for the nation, which `scope` tells apart. `se`
            is the expected standard error and `detectable` the smallest discontinuity found with
            that power; `direct_se` and `direct_detectable` are without the model.

        Examples
        --------
        >>> import saeframe
        >>> direct = saeframe.datasets.parallel_run().data.sae.direct()
        >>> gap = direct.fit("hb", "regular_y").discontinuity()
        >>> plan = gap.plan([3000, 12000]).query("scope == 'nation'")
        >>> plan[["n", "detectable", "direct_detectable"]].round(1)
                n  detectable  direct_detectable
        25   3000         2.3                2.3
        51  12000         1.4                1.4
        """
        return plan_table(self._survey, self._estimation, self._gap, n, level, power)

    def replicates(self) -> pd.DataFrame:
        """The resampled discontinuities behind a bootstrap's variance.

        They are made again from the recorded seed, so they take no memory until asked for.

        Returns
        -------
        pandas.DataFrame
            A row for each `replicate` and domain, with `estimate` and a column for each parameter
            of that refit.

        Examples
        --------
        >>> import saeframe
        >>> direct = saeframe.datasets.parallel_run().data.sae.direct()
        >>> direct.discontinuity(variance="bootstrap", replicates=4, seed=1).replicates().shape
        (100, 3)
        """
        return self._replicates.copy()

    @functools.cached_property
    def _replicates(self) -> pd.DataFrame:
        estimation, gap, count = self._estimation, self._gap, len(self._gap.rows)
        if gap.estimator is None:
            raise SaeError(
                f"The {gap.method} variance has no replicates. Use discontinuity(variance="
                f"{listing(resamplers())})."
            )
        if estimation is None:
            found, parameters = recorded(gap.estimator, DirectReplay(self._survey), []), {}
        else:
            found = both_arms(estimation).recorded(gap.estimator)
            parameters = replicates.parameter_columns(estimation, found, count)
        values = np.array([each.estimate for each in found])
        if gap.levels is not None:
            values = values[:, count:] - values[:, :count]
        return replicates.long_table(
            gap.rows, found, {"estimate": self._sign * values} | parameters
        )

    def _national(self) -> pd.DataFrame | None:
        """For a plot, which does without it rather than warn or fail."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SaeWarning)
            found = attempt(self.aggregate)
        return None if isinstance(found, SaeError) else found

    @property
    def plot(self) -> "DiscontinuityPlots":
        """The plots. Called itself, it draws the discontinuities with their intervals."""
        from saeframe.output.plots import DiscontinuityPlots

        return DiscontinuityPlots(
            self.to_frame(),
            self._gap.rows,
            replicates=self.replicates,
            heading=self._heading,
            national=self._national,
            plan=self.plan,
        )

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The discontinuities as a new plain table, sorted by its keys.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            The keys, then `estimate`, `variance`, `se`, `lower`, `upper`, `z`, `p_value`, `direct`,
            `direct_se`, and whether a negative variance was `truncated`.

        Examples
        --------
        >>> import saeframe
        >>> direct = saeframe.datasets.parallel_run().data.sae.direct()
        >>> gap = direct.fit("hb", "regular_y").discontinuity()
        >>> gap.to_frame()[["domain", "estimate", "p_value"]].head(2).round(1)
          domain  estimate  p_value
        0    D01       2.7      0.0
        1    D02       3.2      0.0
        """
        survey, gap = self._survey, self._gap
        columns = self._columns(
            gap.estimate, gap.variance, gap.intervals, gap.rows.stack(survey.bounds), level
        )
        known = survey.for_differences()
        direct = (known.column(gap.rows, each) for each in ("estimate", "variance"))
        columns = self._with_direct(columns, *direct)
        for rows, fitted in self._posteriors():
            if isinstance(fitted, GivesIntervals):
                limits = np.sort(self._sign * np.array(fitted.interval(level)), axis=0)
                columns["lower"][rows], columns["upper"][rows] = limits
        return tables.table(gap.rows.keys(), columns)

    def _posteriors(self) -> Iterator[tuple[Ints, Fitted]]:
        """The rows of each discontinuity that a model of both arms has given itself."""
        parts = self._estimation.parts if self._estimation else ()
        for part, fitted in zip(parts, self._gap.posterior, strict=False):
            yield part.rows[: len(fitted.estimate)], fitted

    def _columns(
        self,
        estimate: Floats,
        variance: Floats,
        intervals: Intervals | None,
        bounds: Floats | None,
        level: float,
    ) -> dict[str, Any]:
        """From regular minus alternative."""
        columns = tables.precision(
            estimate, "variance", variance.clip(0), level, intervals, bounds, cv=False
        )
        z = ratio(estimate, columns["se"])
        p_value = (
            special.erfc(abs(z) / math.sqrt(2))
            if intervals is None
            else p_values(estimate, intervals)
        )
        lower, upper = self._sign * np.array([columns["lower"], columns["upper"]])[:: self._sign]
        columns |= {"estimate": self._sign * estimate, "lower": lower, "upper": upper}
        return {**columns, "z": self._sign * z, "p_value": p_value, "truncated": variance < 0}

    def _with_direct(
        self, columns: dict[str, Any], direct: Floats, variance: Floats
    ) -> dict[str, Any]:
        truncated = columns.pop("truncated")
        return {**columns, **tables.beside(self._sign * direct, variance), "truncated": truncated}

    def _ratio(self, used: Ints) -> tuple[Floats, Floats]:
        """For each cell, the level of `ref` over the other's, and its delta-method variance."""
        if self._gap.levels is None:
            assert self._estimation is not None
            raise SaeError(
                f"The model {self._estimation.model.name!r} estimates no levels, so it has no "
                "ratio. Use method='additive'."
            )
        top, bottom = self._gap.levels[:: self._sign]
        if (unsigned := ((top <= 0) | (bottom <= 0))[used]).any():
            raise SaeError(
                "A ratio needs positive levels, which "
                f"{self._gap.rows.named(np.unique(used[unsigned]))} lack. "
                "Use method='additive'."
            )
        factor = ratio(top, bottom)
        slopes = (ratio(np.ones(len(top)), bottom), ratio(factor, bottom))[:: self._sign]
        regular, other = (sparse.diags_array(np.nan_to_num(s), format="csr") for s in slopes)
        variance = self._gap.errors.variance(regular, other, per_cell=True).clip(0)
        return factor, np.where(np.isnan(self._gap.variance), np.nan, variance)

    def _cells_of(self, table: Table, period: Any) -> Ints:
        cells = self._survey.cells
        labels = [cells.period_label(position) for position in range(len(cells.time))]
        if (len(labels) > 1 or period is not None) and period not in labels:
            raise SaeError(f"Say whose discontinuities to use: give period= as one of {labels}.")
        position, rows = labels.index(period) if len(labels) > 1 else 0, self._gap.rows
        chosen = np.flatnonzero(cells.period[rows.cell] == position)
        own = Table(blanks_filled(rows.keys(chosen)), "the discontinuities")
        table = attrs.evolve(table, frame=blanks_filled(table.frame))
        theirs, ours = joint_codes([table, own], names := (*cells.roles.domain, *rows.key_names))
        require_matches(table, theirs, own, ours, names)
        return chosen[first_rows(ours)[theirs]]

    def _shrinkage(self) -> Floats:
        """Each domain's weight on its direct difference, in a model of both arms."""
        gamma = np.full(len(self._gap.rows), np.nan)
        for rows, fitted in self._posteriors():
            gamma[rows] = fitted.gamma
        return gamma

    @property
    def _heading(self) -> str:
        assert self._gap.rows.arm_labels is not None
        other, ref = self._gap.rows.arm_labels.tolist()[:: self._sign]
        return f"{ref} minus {other}"

    def _by_measure(self) -> pd.DataFrame | None:
        if self._estimation is None:
            return tables.by_measure(self._gap.rows, self.to_frame())
        return findings.by_measure(self._estimation, self._gap.rows, self.to_frame())

    def _validation(self) -> tuple[list[str], list[str]]:
        sentences, warnings = self.fit._validation()
        return [f"Of the fit behind the discontinuities. {each}" for each in sentences], warnings

    def _details(self) -> dict[str, pd.DataFrame]:
        title = "Estimates of the fit" if self._estimation else "Estimates of both arms"
        return {title: self.fit._table(), **self.fit._details()}

    def _figures(self) -> dict[str, Callable[..., Any]]:
        own = {"Discontinuities": "intervals", "Their standard errors": "standard_errors"}
        if self._estimation is None:
            own.pop("Their standard errors")
        return {**self.plot._figures(own), **self.fit._figures()}

    def _describe(self) -> tuple[str, list[tuple[str, str]]]:
        estimation, frame, rows = self._estimation, self.to_frame(), self._gap.rows
        clear = int(((frame["lower"] > 0) | (frame["upper"] < 0))[frame["se"] > 0].sum())
        size = f"the 95% interval excludes zero in {clear:,} of {len(frame):,}"
        gain = []
        if not rows.key_names:  # the measures have units of their own
            mean, low, high = map(number, frame["estimate"].agg(["mean", "min", "max"]))
            size = f"{mean} on average, from {low} to {high}; {size}"
            direct = [self._survey.column(rows, each) for each in ("variance", "raw_variance")]
            gain = findings.gain(*np.sqrt([self._gap.variance.clip(0), *direct]))
        model = estimation.model.name if estimation else "none"
        found = [
            ("Discontinuity", size),
            *(gain if estimation else ()),
            ("Model", f"{model}, with the {self._gap.method} variance"),
            *(findings.covariates(estimation) if estimation else ()),
            tables.coverage(rows.cells, frame["direct"].notna().to_numpy()),
            *(findings.benchmarks(estimation) if estimation else ()),
        ]
        return f"Discontinuities in {tables.subject(rows)}: {self._heading}", found


def run_discontinuity(
    source: Result,
    history: tuple[Step, ...],
    survey: Survey,
    estimation: Estimation | None,
    ref: Any,
    variance: Any,
    options: Mapping[str, Any],
) -> Discontinuity:
    sign = 1 if survey.arm(ref, "discontinuity(ref=...)") is Arm.REGULAR else -1
    if estimation and estimation.model.estimates == "outcome" and estimation.derives_its_own:
        raise SaeError(
            "This fit estimates something other than the outcome itself, which the regular arm's "
            "direct estimates do not. Make that quantity the outcome."
        )
    gap = (
        gap_of(estimation, variance, options)
        if estimation
        else direct_gap(survey, variance, options)
    )
    notes, messages = checks.of_gap(survey, gap, modelled=estimation is not None)
    arguments = {"ref": ref, "variance": gap.method}
    arguments |= options_of(gap.estimator) if gap.estimator else {}
    step = record("discontinuity", None, arguments, (*notes, ASSUMPTION), messages)
    return Discontinuity((*history, step), source, survey, estimation, gap, sign)
