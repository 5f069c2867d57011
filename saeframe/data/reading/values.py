"""Turns columns of cells into numbers, truth values, dates or text."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from saeframe.data.reading.options import Options
from saeframe.errors import SaeError, listing
from saeframe.numerics import Ints

MISSING = frozenset({"", ".", "..", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none"})
_MISSING_TEXT = frozenset({"", "."})
_TRUTH = {"true": True, "false": False}
_INVISIBLE = "\ufeff\u200b\x1a"
_GROUPING = " '’\u00a0\u202f\u2009"
_CODE = re.compile(r"0\d[\d.]*|\d{16,}")
"""What a number would spoil: a leading zero, or more digits than a float holds."""
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]00:00(:00)?)?")
_DECORATED = re.compile(r"[-+(<>$€£ ]*[\d.,]+[-)%*€ ]*")
_MOSTLY = 0.8
_GLIMPSE = 2000


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}{_GROUPING}]\d{{3}})+)"
    return re.compile(rf"[-+−]?(({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?|[iI]nf)", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def tidy(text: str) -> str:
    text = text.strip().strip(_INVISIBLE).strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text)


@attrs.frozen(eq=False)
class Column:
    """A column by its distinct cells, so that the work does not grow with the rows."""

    name: str
    codes: Ints
    cells: list[Any]
    """Tidied; None where missing whatever the column's type."""
    marks: frozenset[str]
    """The decimal marks under which all of its text reads as numbers."""

    @classmethod
    def of(cls, name: str, cells: pd.Series, options: Options) -> "Column":
        codes, found = pd.factorize(cells, use_na_sentinel=False)
        return cls.of_distinct(name, codes, found.tolist(), options)

    @classmethod
    def of_distinct(cls, name: str, codes: Ints, found: list[Any], options: Options) -> "Column":
        absent = _MISSING_TEXT | options.missing
        tidied = (tidy(cell) if isinstance(cell, str) else cell for cell in found)
        distinct = [None if pd.isna(cell) or _as_text(cell) in absent else cell for cell in tidied]
        column = cls(name, codes, distinct, frozenset())
        if name in options.text or (name not in options.numeric and column._is_labels()):
            return column
        allowed = [options.decimal] if options.decimal else _NUMBER
        marks = [mark for mark in allowed if all(map(_NUMBER[mark].fullmatch, column.spelt()))]
        return attrs.evolve(column, marks=frozenset(marks))

    def spelt(self) -> Any:
        """The text that would have to be numbers."""
        return (c for c in self.cells if isinstance(c, str) and c.casefold() not in MISSING)

    def is_text(self, options: Options) -> bool:
        """Whether these cells make the column text, whatever else it holds."""
        words = (t for t in self.spelt() if t.casefold() not in _TRUTH and not _DATE.fullmatch(t))
        return self.name in options.text or (not self.marks and any(words))

    def ambiguous(self) -> str | None:
        """A cell, such as 1,234, whose value depends on a decimal mark that nothing settles."""
        marked = (text for text in self.spelt() if "." in text or "," in text)
        return next(marked, None) if len(self.marks) == 2 else None

    def numbers(self, mark: str) -> Any:
        table = str.maketrans({"−": "-", **dict.fromkeys(",." + _GROUPING), mark: "."})
        plain = [
            cell.translate(table) if isinstance(cell, str) and cell.casefold() not in MISSING
            else np.nan if cell is None or isinstance(cell, str) else cell
            for cell in self.cells
        ]  # fmt: skip
        whole = all(
            _as_text(cell).lstrip("+-").isdigit() and len(_as_text(cell)) < 19 for cell in plain
        )
        return np.array([int(c) if whole else float(c) for c in plain])[self.codes]

    def other(self, options: Options) -> Any:
        """The column as truth values, dates or text."""
        words = [None if cell is None else _as_text(cell) for cell in self.cells]
        if self.name not in options.text:
            self._check_stray_text(options)
            known = [word for word in words[:_GLIMPSE] if word and word.casefold() not in MISSING]
            if known and all(word.casefold() in _TRUTH for word in known) and len(words) < 20:
                truth = pd.array([_TRUTH.get((w or "").casefold()) for w in words], "boolean")
                return (truth if truth.isna().any() else truth.to_numpy(bool))[self.codes]
            if known and all(_DATE.fullmatch(word) for word in words if word):
                return pd.to_datetime([word and word[:10] for word in words]).array[self.codes]
        return pd.Series([np.nan if word is None else word for word in words]).array.take(
            self.codes
        )

    def _is_labels(self) -> bool:
        present = [cell for cell in self.cells if cell is not None]
        if present == ["NA"] or not all(isinstance(c, str | int | float) for c in present):
            return True
        if present and all(isinstance(cell, bool) for cell in present):
            return True
        return any(map(_CODE.fullmatch, self.spelt()))

    def _check_stray_text(self, options: Options) -> None:
        required = self.name in options.numeric
        cells = [c for c in self.cells[: None if required else _GLIMPSE] if c is not None]
        spelt = [c for c in cells if isinstance(c, str) and c.casefold() not in MISSING]
        marks = [options.decimal] if options.decimal else _NUMBER
        stray = min(([t for t in spelt if not _NUMBER[m].fullmatch(t)] for m in marks), key=len)
        if not stray or all(text.casefold() in _TRUTH for text in spelt):
            return
        problem = (
            f"the column {self.name!r} has {listing(stray)}, which cannot be read as numbers with "
            "the rest. Correct them, or use missing= or decimal="
        )
        if required:
            raise SaeError(f"{problem}.")
        few = len(stray) <= (1 - _MOSTLY) * len(cells) or all(map(_DECORATED.fullmatch, stray))
        if few and not any(map(_CODE.fullmatch, spelt)):
            options.warnings.append(f"{problem}. It is read as text; text= confirms that.")


def typed(
    columns: Mapping[str, Column], options: Options, *, usual: str | None = None
) -> dict[str, Any]:
    """The file's other columns settle an ambiguous one; `usual` reads 1.234 if they do not."""
    evidence = {mark for c in columns.values() if len(c.marks) == 1 for mark in c.marks}
    found = {}
    for name, column in columns.items():
        marks, doubtful = column.marks, column.ambiguous()
        if doubtful and len(evidence) == 1:
            marks = frozenset(evidence)
        elif doubtful and not evidence and usual and usual in doubtful:
            marks = frozenset(usual)
        elif doubtful:
            raise SaeError(
                f"{doubtful!r} in the column {name!r} is ambiguous: its mark could start the "
                "decimals or separate thousands. Settle it with decimal=',' or decimal='.' "
                "(--decimal on the command line)."
            )
        found[name] = column.numbers(max(marks)) if marks else column.other(options)
    return found


def _as_text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
