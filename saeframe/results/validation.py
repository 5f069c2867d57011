"""A validation as a Series, as columns of a comparison, and as sentences."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pandas as pd

from saeframe.checks import notes_and_warnings
from saeframe.checks.validation import check, too_few
from saeframe.errors import SaeError, attempt, listing, warn
from saeframe.numerics import Floats
from saeframe.steps.estimation import Estimation
from saeframe.steps.validation import Validation, validated
from saeframe.survey.measures import Arm, Measure

_SECONDS = 5  # that a report may spend on it


def judged(estimation: Estimation, seed: int | None) -> tuple[Validation, list[str]]:
    """The validation, and its warnings."""
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise SaeError(f"seed must be a whole number from 0, not {seed!r}.")
    found = validated(estimation, seed)
    assert found is not None
    remarks = {each: [*check(found, each), *too_few(found, each)] for each in found.rows.measures}
    return found, notes_and_warnings(found.rows, remarks)[1]


def series(estimation: Estimation, seed: int | None) -> pd.Series:
    (found, warnings), keys = judged(estimation, seed), estimation.rows.measure_keys
    for message in warnings:
        warn(message)
    table = pd.DataFrame([found.figures(each) for each in found.rows.measures])
    table = table.rename_axis(columns="figure")
    if not len(keys.columns):
        return table.iloc[0].rename("value")
    index = pd.MultiIndex.from_frame(keys.merge(pd.DataFrame({"figure": table.columns}), "cross"))
    return pd.Series(table.to_numpy().ravel(), index, name="value")


def remarks(estimation: Estimation, seconds: float) -> tuple[list[str], list[str]]:
    """A report's sentences and warnings. The fit and its selection took so many `seconds`."""
    found = attempt(validated, estimation, None, _SECONDS) if seconds < _SECONDS else None
    if found is None:
        return ["It would take too long here: call validate() on the fit."], []
    if isinstance(found, SaeError):
        return [str(found)], []
    return notes_and_warnings(
        found.rows, {each: _in_arm(found, each) for each in found.rows.measures}
    )


def _in_arm(found: Validation, measure: Measure) -> Iterator[str]:
    start = {Arm.REGULAR: "The regular arm: ", Arm.DIFFERENCE: "The differences: "}.get(
        measure.arm, ""
    )
    return (type(each)(start + each) for each in check(found, measure))


def compared(rows: Mapping[Hashable, tuple[Validation, Measure]]) -> pd.DataFrame:
    """Each row's figures, and its paired distance from the best of those with its measure."""
    table = pd.DataFrame.from_dict({k: v.figures(m) for k, (v, m) in rows.items()}, orient="index")
    table[["behind", "behind_se"]] = np.nan
    for measure in dict.fromkeys(measure for _, measure in rows.values()):
        rivals = {name: own for name, (own, its) in rows.items() if its == measure}
        errors, direct = (
            {name: _by_cell(own, getattr(own, field), measure) for name, own in rivals.items()}
            for field in ("squared_error", "direct")
        )
        both = pd.concat(list(direct.values()), axis=1).to_numpy()
        if not np.allclose(both, both[:, :1], equal_nan=True):
            raise SaeError(
                f"{listing(rivals)} rest on different direct estimates, so one survey cannot judge "
                "between them. Start them from the same direct(), or validate() each on its own."
            )
        shared = pd.concat(list(errors.values()), axis=1, keys=range(len(rivals))).dropna()
        if shared.empty:
            continue
        best = shared[shared.mean().idxmin()]
        for position, (name, own) in enumerate(rivals.items()):
            gaps = (shared[position] - best).reindex(pd.MultiIndex.from_frame(own.rows.cells.keys))
            table.iloc[list(rows).index(name), -2:] = own.mean(gaps.to_numpy())
    return table


def _by_cell(found: Validation, values: Floats, measure: Measure) -> pd.Series:
    """Keyed, since a model of several periods may have more cells than another."""
    index = pd.MultiIndex.from_frame(found.rows.cells.keys)
    return pd.Series(values[found.rows.of(measure)], index).dropna()
