"""What the user said about a file, and what reading it has to say back."""

from typing import Any

import attrs

from saeframe.data.roles import as_names
from saeframe.errors import SaeError

_DECIMAL_WITH = {",": ".", ".": ","}


@attrs.frozen
class Options:
    text: frozenset[Any]
    numeric: frozenset[Any]
    missing: frozenset[str]
    decimal: str | None
    separator: str | None
    encoding: str | None
    header: int | None
    sheet: str | int | None
    warnings: list[str] = attrs.field(factory=list)

    @classmethod
    def of(
        cls,
        text: Any,
        numeric: Any,
        missing: Any,
        decimal: str | None,
        thousands: str | None,
        separator: str | None,
        encoding: str | None,
        header: int | None,
        sheet: str | int | None,
    ) -> "Options":
        if decimal not in (None, ".", ",") or (decimal is not None and decimal == thousands):
            raise SaeError(
                f"decimal must be '.' or ',', and differ from thousands, not {decimal!r}."
            )
        if thousands not in (None, ".", ",", " ", "'"):
            raise SaeError(f"thousands must be a point, comma, space or apostrophe: {thousands!r}.")
        separator = "\t" if separator in (r"\t", "tab") else separator
        if separator is not None and len(separator) != 1:
            raise SaeError(f"separator must be one character, not {separator!r}.")
        if header is not None and (not isinstance(header, int) or header < 1):
            raise SaeError(f"header must be a row number from 1, not {header!r}.")
        return cls(
            frozenset(as_names(text)),
            frozenset(as_names(numeric)),
            frozenset(map(str, as_names(missing))),
            decimal or _DECIMAL_WITH.get(thousands or ""),
            separator,
            encoding,
            header,
            sheet,
        )
