"""Groups of rows for aggregates and benchmarks: regions or the nation, by period and measure."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from saeframe.data.cells import Cells
from saeframe.data.labels import joint_codes, labels_of, require_matches
from saeframe.data.roles import as_names
from saeframe.data.table import Table, unusable
from saeframe.errors import SaeError, listing
from saeframe.numerics import Floats, Ints, Mask, Weights, group_sums
from saeframe.numerics.arrays import cross, first_rows, membership, ratio
from saeframe.survey.aggregates import has_estimated_shares
from saeframe.survey.measures import Measure, Rows
from saeframe.survey.survey import Survey


@attrs.frozen(eq=False)
class Grouping:
    keys: pd.DataFrame
    """A row per group."""
    group: Ints
    size: Floats
    """What each row is weighted by: its population, a ratio's denominator, or 1 for a total."""
    averaged: Mask
    """For each group, whether it is a weighted mean of its rows and not their sum."""
    estimated: Mask
    """The rows whose `size` is a sum of survey weights."""

    @classmethod
    def of(cls, survey: Survey, rows: Rows, by: Any, *, unweighted: bool = False) -> "Grouping":
        """With `unweighted`, sample sizes may stand in for unknown population sizes."""
        cells, roles = survey.cells, survey.cells.roles
        names = [n for n in as_names(by) if n not in (roles.period, roles.arm, *rows.key_names)]
        columns = {name: _by_column(cells, name) for name in names}
        codes = [pd.factorize(column, sort=True)[0] for column in columns.values()]
        group = cross(cross(*codes, cells.period)[rows.cell], rows.measure)
        first = first_rows(group)
        keys = rows.keys(first).drop(columns=list(roles.domain))
        for name, column in reversed(columns.items()):
            keys.insert(0, name, column.take(rows.cell[first]).reset_index(drop=True))
        size = rows.stack(lambda measure: _sizes(survey, measure, unweighted))
        averaged = np.array([measure.statistic != "total" for measure in rows.measures])
        estimated = np.array([has_estimated_shares(survey, each) for each in rows.measures])
        return cls(keys, group, size, averaged[rows.measure[first]], estimated[rows.measure])

    def __len__(self) -> int:
        return len(self.keys)

    def grown(self, growth: Floats | float) -> "Grouping":
        """In a resample, whose sums of weights are `growth` times the survey's."""
        return attrs.evolve(self, size=np.where(self.estimated, self.size * growth, self.size))

    def shares(self, included: Mask | None = None) -> Floats:
        """Each row's weight in its group, which covers only the included rows."""
        weight = self.size if included is None else self.size * included
        return ratio(weight, np.where(self.averaged, self.sums(weight), 1)[self.group], 0)

    def weights(self, included: Mask | None = None) -> Weights:
        weights = membership(self.group, len(self), self.shares(included))
        weights.eliminate_zeros()
        return weights

    def sums(self, values: Floats | Mask) -> Floats:
        return group_sums(values, self.group, len(self))

    def named(self, groups: Mask) -> str:
        return (
            listing(labels_of(self.keys[groups])) if self.keys.shape[1] else "the whole population"
        )

    def caveats(self, survey: Survey, rows: Rows, represented: Mask) -> Iterator[str]:
        """Where sums of weights are poor stand-ins for sizes."""
        if (empty := (self.size == 0) & ~represented).any():
            sized = "Give direct() size= to count them in a mean. " * (survey.size is None)
            yield (
                f"The unsampled {rows.named(empty)} have no weights, and so no part in the "
                f"aggregates. {sized}[domains-left-out]"
            )
        first = survey[rows.measures[0]]
        unsized = survey.size is None and len(survey.cells.domains) > 1 and self.averaged.all()
        if (
            unsized
            and first.estimator
            and np.allclose(first.estimator.weighted.size, first.estimator.weighted.n, rtol=0.01)
        ):
            yield (
                "The weights average 1 in every domain, so the aggregates weigh the domains by "
                "their sample sizes. Give direct() size= to weigh them by their populations. "
                "[weighted-by-sample]"
            )

    def targets(self, given: Any) -> Floats:
        """A number, or a mapping, Series or frame by the groups' keys, as a value per group."""
        names = list(self.keys.columns)
        if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
            if len(self) > 1 or not pd.api.types.is_number(given) or not np.isfinite(given):
                each = f"a mapping or Series by {listing(names)}" if names else "a finite number"
                raise SaeError(f"target must be {each}, not {given!r}.")
            return np.array([given], float)
        table, value = _target_table(given, names)
        values = table.numbers(value)
        own = Table(blanks_filled(self.keys), "the estimates")
        table = attrs.evolve(table, frame=blanks_filled(table.frame))
        codes = (
            joint_codes([own, table], names)
            if names
            else [np.zeros(len(t), int) for t in (own, table)]
        )
        if np.bincount(codes[1]).max() > 1:
            raise SaeError(f"target must have one value for each {listing(names) or 'fit'}.")
        require_matches(own, codes[0], table, codes[1], names)
        require_matches(table, codes[1], own, codes[0], names)
        return values[first_rows(codes[1])[codes[0]]]


def _sizes(survey: Survey, measure: Measure, unweighted: bool) -> Floats:
    if measure.statistic == "total":
        return np.ones(len(survey.cells))
    declared = (
        unweighted or measure.statistic == "ratio" or survey.cells.roles.columns("weight", "fpc")
    )
    denominator = survey[measure].denominator
    if has_estimated_shares(survey, measure) and declared and denominator is not None:
        return denominator
    if survey.size is None:
        raise SaeError(
            "Means of domains are weighted by their population sizes, which are unknown. "
            "Give direct() size= or population=, or start from microdata with weight=."
        )
    return survey.size


def _by_column(cells: Cells, name: Hashable) -> pd.Series:
    if name in cells.roles.keys:
        return cells.keys[name]
    values = cells.column(name)
    if (lacking := unusable(values)).any():
        raise SaeError(f"The column {name!r} is missing for {cells.named(lacking)}. Fill it in.")
    dtype = next(placed.table.frame[name].dtype for placed in cells.tables if name in placed.table)
    return pd.Series(np.asarray(values), name=name).astype(dtype)


def blanks_filled(frame: pd.DataFrame) -> pd.DataFrame:
    """An outcome without categories has none in its key."""
    if "category" not in frame or frame["category"].notna().all():
        return frame
    return frame.assign(category=frame["category"].astype(object).fillna("(none)"))


def _target_table(given: Any, names: list[Hashable]) -> tuple[Table, Hashable]:
    if isinstance(given, pd.DataFrame):
        others = [name for name in given if name not in names]
        found = [name for name in ("target", "estimate") if name in others] or others
        if len(found) != 1 and "target" not in found:
            raise SaeError(f"A target frame needs {listing(names)} and a column 'target'.")
        return Table.of(given, "target"), found[0]
    series = pd.Series(given)
    if series.index.nlevels != len(names):
        each = f"be indexed by {listing(names)}" if names else "be one number, unless by= is given"
        raise SaeError(f"target must {each}.")
    if set(series.index.names) != set(names):
        series = series.rename_axis(names)
    return Table.of(series.rename("target").reset_index(), "target"), "target"
