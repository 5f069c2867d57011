"""Reads a design from the user's columns, and checks it."""

import numpy as np

from saeframe.data.cells import Cells
from saeframe.data.labels import labels_of
from saeframe.errors import SaeError, listing
from saeframe.numerics import Floats, Ints, Mask
from saeframe.numerics.arrays import cross, first_rows
from saeframe.survey.design import Design


def declared_design(cells: Cells, arm: Ints, size: Floats | None) -> tuple[Design, list[str]]:
    """The design, and any warnings. `arm` has each row's arm, `size` each cell's population."""
    roles, table, cell = cells.roles, cells.frame.table, cells.frame.place
    strata = [table.codes(name)[0] for name in roles.strata]
    stratum = cross(arm, cells.period[cell], *strata)
    clusters = [table.codes(name)[0] for name in roles.cluster]
    psu = cross(stratum, *clusters) if clusters else np.arange(len(table))
    psu_stratum = stratum[first_rows(psu)]
    sampled = np.bincount(psu_stratum)

    population = _stratum_sizes(cells, stratum, sampled)
    if roles.weight is not None:
        weight = table.numbers(roles.weight, negative=False)
    elif population is not None:
        weight = (population / sampled)[stratum]
    elif size is not None:
        group = arm * len(cells) + cell
        weight = size[cell] / np.bincount(group)[group]
    elif roles.statistic == "mean":
        weight = np.ones(len(table))
    else:
        raise SaeError("A total needs weights. Give weight=, fpc=, size= or population=.")

    if population is not None:
        fraction = sampled / population
    else:
        # Without fpc=, a lone unit that stands for itself alone was taken with certainty.
        fraction = 1.0 * ((sampled == 1) & unit_weights(cells, weight, stratum, len(sampled)))
    design = Design(weight, psu, psu_stratum, fraction, roles.lonely)
    if roles.lonely == "raise" and design.alone.any():
        raise SaeError(
            f"A variance needs two first-stage units in each stratum, but there is only one in "
            f"{_strata(cells, design.alone[stratum])}. Merge strata, or choose lonely='certainty', "
            "'adjust' or 'average'."
        )
    shared = _spanning(arm, cross(cells.period[cell], *strata, *clusters)) if clusters else 0
    message = (
        f"{shared} clusters of {listing(roles.cluster)} occur in both arms. The arms are taken as "
        "independent, which is likely to overstate the variance of a discontinuity."
    )
    return design, [message] if shared else []


def unit_weights(cells: Cells, weight: Floats, group: Ints, count: int) -> Mask:
    """The groups whose weights are all 1, unless that only says that the sample is unweighted."""
    roles = cells.roles
    meaningful = roles.fpc is not None or not np.all(weight == 1)
    ones: Mask = (np.bincount(group, weight != 1, count) == 0) & meaningful
    return ones


def _stratum_sizes(cells: Cells, stratum: Ints, sampled: Ints) -> Floats | None:
    name = cells.roles.fpc
    if name is None:
        return None
    values = cells.frame.table.numbers(name, negative=False)
    population = values[first_rows(stratum)]
    if (varies := values != population[stratum]).any():
        raise SaeError(
            f"The fpc column {name!r} varies within {_strata(cells, varies)}. It must hold the "
            "stratum's population count; check strata= too."
        )
    if (small := population < sampled).any():
        raise SaeError(
            f"The fpc column {name!r} is below the number of sampled first-stage units in "
            f"{_strata(cells, small[stratum])}. It must hold a count, not a fraction."
        )
    return population


def _strata(cells: Cells, rows: Mask) -> str:
    names = list(dict.fromkeys(cells.roles.columns("strata", "arm", "period")))
    if not names:
        return "the sample, which is a single stratum"
    found = cells.frame.table.frame.loc[rows, names].drop_duplicates()
    return f"the stratum {listing(labels_of(found))} of {listing(names)}"


def _spanning(arm: Ints, cluster: Ints) -> int:
    in_regular = np.bincount(cluster, arm)
    return int(np.sum((in_regular > 0) & (in_regular < np.bincount(cluster))))
