"""Reads a design from the user's columns, and checks it."""

import attrs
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
    by_fpc = None if population is None else (population / sampled)[stratum]
    fraction = np.zeros(len(sampled)) if population is None else sampled / population
    design = Design(_weights(cells, arm, by_fpc, size), psu, psu_stratum, fraction, roles.lonely)
    if population is None and design.alone.any():
        doubtful = np.bincount(stratum, ~certain_units(cells, design, arm))
        design = attrs.evolve(design, fraction=1.0 * (design.alone & (doubtful == 0)))
    if roles.lonely == "raise" and design.alone.any():
        raise SaeError(
            f"A variance needs two first-stage units in each stratum, but there is only one in "
            f"{_strata(cells, design.alone[stratum])}. Merge strata, or choose lonely='certainty', "
            "'adjust' or 'average'."
        )
    shared = (
        _spanning(arm, cross(cells.period[cell], *strata, *clusters))
        if clusters and arm.any()
        else 0
    )
    message = (
        f"{shared} clusters of {listing(roles.cluster)} occur in both arms. The arms are taken as "
        "independent, which is likely to overstate the variance of a discontinuity."
    )
    return design, [message] if shared else []


def certain_units(cells: Cells, design: Design, arm: Ints) -> Mask:
    """The units that stand for themselves alone, as far as weights and fpc agree on that."""
    ones: Mask = design.weight == 1
    if cells.roles.fpc is not None:
        ones &= (design.fraction == 1)[design.stratum[design.psu]]
        return ones
    # Where every weight of an arm and period is 1, that only says that it is unweighted.
    survey = arm * len(cells.time) + cells.period[cells.frame.place]
    return ones & (np.bincount(survey, ~ones) > 0)[survey] if ones.any() else ones


def _weights(cells: Cells, arm: Ints, by_fpc: Floats | None, size: Floats | None) -> Floats:
    roles, table, cell = cells.roles, cells.frame.table, cells.frame.place
    by_size = None
    if size is not None:
        group = arm * len(cells) + cell
        by_size = size[cell] / np.bincount(group)[group]
    if roles.weight is not None:
        weight = table.numbers(roles.weight, negative=False)
        if not weight.any():
            raise SaeError(f"The weights in {roles.weight!r} are all zero.")
    elif by_fpc is not None:
        weight = by_fpc
    elif by_size is not None:
        weight = by_size
    elif roles.statistic == "mean":
        weight = np.ones(len(table))
    else:
        raise SaeError("A total needs weights. Give weight=, fpc=, size= or population=.")
    # A domain that the sample happens to hold whole is known exactly, whatever the chances were.
    return weight if by_size is None else np.where((by_size == 1) & (weight > 0), 1, weight)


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
