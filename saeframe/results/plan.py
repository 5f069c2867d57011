"""The table that says how large a parallel run must be."""

import itertools
import numbers
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saeframe.errors import SaeError, attempt, warn
from saeframe.numerics import Floats
from saeframe.results import tables
from saeframe.steps.discontinuity import Gap
from saeframe.steps.estimation import Estimation
from saeframe.steps.grouping import Grouping
from saeframe.steps.planning import Resizing, expected_se
from saeframe.survey import aggregates
from saeframe.survey.survey import Survey

_COLUMNS = ("n", "scope", "se", "detectable", "direct_se", "direct_detectable")
ASSUMPTION = (
    "plan() sizes another parallel run. It takes the fitted variances as true, and keeps the "
    "regular arm and the allocation over domains as they are."
)


def plan_table(
    survey: Survey, estimation: Estimation | None, gap: Gap, n: Any, level: float, power: float
) -> pd.DataFrame:
    sizes, reach, rows = _sizes(n), _detectable(level, power), gap.rows
    tables.refuse_clashes(survey.cells.roles.keys, _COLUMNS)
    keys, national = rows.keys().assign(scope="domain"), sparse.csr_array((0, len(rows)))
    nation = attempt(_nation, survey, gap)
    if isinstance(nation, SaeError):
        warn(f"The plan leaves out the nation. {nation} [left-missing]")
    else:
        national = nation.weights()
        domain = dict.fromkeys(survey.cells.roles.domain, object)  # labels stay whole beside a gap
        keys = pd.concat(
            [keys.astype(domain), nation.keys.assign(scope="nation")], ignore_index=True
        )
    added = aggregates.shares_over_rows(survey, rows, national, gap.estimate)
    pieces = []
    resizings = [Resizing.to(survey, size) for size in sizes]
    modelled = expected_se(estimation, gap, resizings, national, added) if estimation else []
    for size, resizing, own in itertools.zip_longest(sizes, resizings, modelled):
        whole = resizing.combination_variance(national) + added
        direct = np.sqrt(np.append(resizing.direct_variance, whole))
        se = direct if own is None else own
        columns = {"se": se, "detectable": reach * se}
        columns |= {"direct_se": direct, "direct_detectable": reach * direct}
        pieces.append(keys.assign(**columns).sort_values(list(keys), kind="stable"))
        pieces[-1].insert(0, "n", size)
    table = pd.concat(pieces, ignore_index=True)
    table.attrs["note"] = ASSUMPTION
    return table


def _nation(survey: Survey, gap: Gap) -> Grouping:
    if not all(measure.additive for measure in gap.rows.measures):
        raise SaeError("Quantiles and Ginis do not add up.")
    return Grouping.of(survey, gap.rows, None)


def _sizes(n: Any) -> Floats:
    given = list(n) if pd.api.types.is_list_like(n) else [n]
    sound = (isinstance(each, numbers.Real) and 1 <= float(each) < np.inf for each in given)
    if not given or not all(sound) or any(isinstance(each, bool) for each in given):
        raise SaeError(f"n must be a sample size, or a list of them, not {n!r}.")
    return np.unique(given)


def _detectable(level: float, power: float) -> float:
    """How many standard errors a two-sided test finds with that power."""
    for name, value in {"level": level, "power": power}.items():
        if not isinstance(value, numbers.Real) or not 0.5 <= value < 1:
            raise SaeError(f"{name} must lie from 0.5 to below 1, such as 0.9, not {value!r}.")
    return NormalDist().inv_cdf(0.5 + level / 2) + NormalDist().inv_cdf(power)
