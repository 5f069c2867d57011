"""Which column plays which part."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import attrs
import pandas as pd

from saeframe.errors import SaeError, chosen, listing, unknown

RESULT_COLUMNS = frozenset(
    {"estimate", "variance", "mse", "se", "cv", "lower", "upper", "n", "direct", "direct_se"}
    | {"gamma", "in_sample", "bias", "p_value", "truncated"}
)
_DESIGN = ("weight", "strata", "cluster", "fpc")
_BY_NAME = ("y", "domain", *_DESIGN, "arm", "period", "variance", "se", "n", "size")
_SINGLE = ("y", "variance", "se", "n", "weight", "fpc", "arm", "period", "size", "count")


def as_names(names: Any) -> tuple[Hashable, ...]:
    """One name, several or none, as a tuple."""
    if names is None:
        return ()
    return tuple(names) if pd.api.types.is_list_like(names) else (names,)


@attrs.frozen(kw_only=True)
class Roles:
    """The arguments of `direct()` that name columns or choose between words."""

    y: Hashable
    domain: tuple[Hashable, ...] = attrs.field(converter=as_names)
    variance: Hashable
    se: Hashable
    n: Hashable
    weight: Hashable
    strata: tuple[Hashable, ...] = attrs.field(converter=as_names)
    cluster: tuple[Hashable, ...] = attrs.field(converter=as_names)
    fpc: Hashable
    lonely: str
    statistic: str
    calibrate: str | None
    arm: Hashable
    regular: Hashable
    also: tuple[Hashable, ...] = attrs.field(converter=as_names)
    period: Hashable
    covariate_variance: Mapping[Hashable, Hashable]
    count: Hashable
    size: Hashable

    @property
    def keys(self) -> tuple[Hashable, ...]:
        """The columns that identify a cell: a domain in a period."""
        return (*self.domain, *as_names(self.period))

    @property
    def outcomes(self) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys((self.y, *self.also)))

    def columns(self, *roles: str) -> list[Hashable]:
        return [name for role in roles for name in as_names(getattr(self, role))]

    @property
    def taken(self) -> set[Hashable]:
        """Every column that has a role, and so is no default candidate."""
        return {*self.columns(*_BY_NAME, "also", "count"), *self.covariate_variance.values()}


def assign_roles(
    frame: pd.DataFrame, areas: pd.DataFrame | None, given: Roles, *, ready_made: bool
) -> Roles:
    """Fill in and check the roles. `ready_made` says that `covariance` gave the variances."""
    for role in _SINGLE:
        require_name(getattr(given, role), f"{role}=")
    roles = _by_name(frame, areas, given) if given.y is None else given
    roles = attrs.evolve(
        roles,
        lonely=chosen("lonely", roles.lonely, ("raise", "certainty", "adjust", "average")),
        statistic=chosen("statistic", roles.statistic, ("mean", "total")),
    )
    for role in ("y", "domain"):
        if not roles.columns(role):
            raise SaeError(
                f"Name the {role} column, as in direct('income', 'district'), or call it "
                f"{role!r} and use direct() without y. The columns are {listing(frame, 20)}."
            )
    for role in (*_BY_NAME, "also"):
        extra = () if areas is None or role != "size" else areas.columns
        require_columns(roles.columns(role), [*frame.columns, *extra], f"{role} column")
    keys = [*roles.keys, *roles.columns("arm")]
    if len({*keys, roles.y}) <= len(keys):
        raise SaeError("The outcome, domain, period and arm must be different columns.")
    if clash := [key for key in keys if key in RESULT_COLUMNS or (key == "z" and roles.arm)]:
        raise SaeError(f"Results have their own column {listing(clash)}. Rename the key column.")
    _check_combination(roles, ready_made or bool(roles.columns("variance", "se")))
    return roles


def require_name(name: object, what: str) -> None:
    if not isinstance(name, Hashable):
        raise SaeError(f"Give one column's name for {what}, not a {type(name).__name__}.")


def require_columns(names: Iterable[Hashable], available: Iterable[Hashable], what: str) -> None:
    known = list(available)
    for name in names:
        require_name(name, what)
        if name not in known:
            raise unknown(what, name, known)


def _by_name(frame: pd.DataFrame, areas: pd.DataFrame | None, given: Roles) -> Roles:
    named = set(given.columns(*_BY_NAME))
    present = {*frame.columns, *(["size"] if areas is not None and "size" in areas else [])}
    if given.columns("variance", "se"):
        present -= {"variance", "se"}
    found: dict[str, Any] = {
        role: role for role in _BY_NAME if role in present - named and not given.columns(role)
    }
    if {"variance", "se"} <= found.keys():  # as in an exported result, where they agree
        del found["se"]
    return attrs.evolve(given, **found)


def _check_combination(roles: Roles, ready_made: bool) -> None:
    if roles.variance is not None and roles.se is not None:
        raise SaeError("Give variance= or se=, not both.")
    if roles.n is not None and not ready_made:
        raise SaeError(
            f"The sample sizes {roles.n!r} belong to ready-made estimates, so give variance= or "
            "se= as well. For microdata, name y and leave n out."
        )
    used = [role for role in (*_DESIGN, "also", "calibrate") if roles.columns(role)]
    if ready_made and used:
        raise SaeError(
            f"{listing(used)} apply to microdata, but the variances say that the frame holds "
            "direct estimates. Leave out one or the other."
        )
    if roles.arm is None and (roles.also or roles.regular is not None):
        raise SaeError("also= and regular= describe a parallel run. Name its column with arm=.")
