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
FLAGGED = re.compile(r"(?P<value>-?[\d.,]*\d|:) +(?P<flags>[bcdefimnprsuz]{1,4})|:")
"""Eurostat's way: a letter behind a value qualifies it, and a colon stands for none."""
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
    flags: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, cells: pd.Series, options: Options) -> "Column":
        codes, found = pd.factorize(cells, use_na_sentinel=False)
        return cls.of_distinct(name, codes, found.tolist(), options)

    @classmethod
    def of_distinct(cls, name: str, codes: Ints, found: list[Any], options: Options) -> "Column":
        absent = _MISSING_TEXT | options.missing_in(name)
        tidied = [tidy(cell) if isinstance(cell, str) else cell for cell in found]
        distinct = [None if pd.isna(cell) or as_text(cell) in absent else cell for cell in tidied]
        flags: Any = ()
        if name not in options.text:
            distinct, flags = _without_flags(distinct)
        column = cls(name, codes, distinct, frozenset(), flags)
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

    def has_numbers(self) -> bool:
        return any(_DECORATED.fullmatch(text) for text in self.spelt())

    def ambiguous(self) -> str | None:
        """A cell, such as 1,234, whose value depends on a decimal mark that nothing settles."""
        marked = (text for text in self.spelt() if "." in text or "," in text)
        return next(marked, None) if len(self.marks) == 2 else None

    def numbers(self, mark: str, options: Options) -> Any:
        if any(isinstance(cell, str) and cell.casefold() == "none" for cell in self.cells):
            options.warnings.append(
                f"'None' among the numbers of {self.name!r} is read as missing. If it means zero, "
                "replace it; missing='None' confirms it. [file-values]"
            )
        table = str.maketrans({"−": "-", **dict.fromkeys(",." + _GROUPING), mark: "."})
        plain = [
            cell.translate(table) if isinstance(cell, str) and cell.casefold() not in MISSING
            else np.nan if cell is None or isinstance(cell, str) else cell
            for cell in self.cells
        ]  # fmt: skip
        whole = all(
            as_text(cell).lstrip("+-").isdigit() and len(as_text(cell)) < 19 for cell in plain
        )
        values = np.array([int(c) if whole else float(c) for c in plain])
        if (
            options.missing
            and (gone := np.isin(values, [*options.missing_numbers(self.name)])).any()
        ):
            values = np.where(gone, np.nan, values)
        return values[self.codes]

    def other(self, options: Options) -> Any:
        """The column as truth values, dates or text."""
        words = [None if cell is None else as_text(cell) for cell in self.cells]
        if self.name not in options.text:
            self._check_stray_text(options)
            known = [word for word in words[:_GLIMPSE] if word and word.casefold() not in MISSING]
            if known and all(word.casefold() in _TRUTH for word in known) and len(words) < 20:
                truth = pd.array([_TRUTH.get((w or "").casefold()) for w in words], "boolean")
                return (truth if truth.isna().any() else truth.to_numpy(bool))[self.codes]
            if known and all(_DATE.fullmatch(word) for word in words if word):
                return self._dates(words, options)
        return pd.Series([np.nan if word is None else word for word in words]).array.take(
            self.codes
        )

    def _dates(self, words: list[str | None], options: Options) -> Any:
        days = pd.to_datetime(
            [word and word[:10] for word in words], format="%Y-%m-%d", errors="coerce"
        )
        if impossible := [w for w, gone in zip(words, days.isna(), strict=True) if w and gone]:
            options.warnings.append(
                f"the column {self.name!r} has {listing(impossible)}, which is no date and is read "
                "as missing. text= keeps the column as it is. [file-values]"
            )
        return days.array[self.codes]

    def _is_labels(self) -> bool:
        present = [cell for cell in self.cells if cell is not None]
        if present == ["NA"] or not all(isinstance(c, str | int | float) for c in present):
            return True
        if present and all(isinstance(cell, bool) for cell in present):
            return True
        return any(map(_CODE.fullmatch, self.spelt()))

    def _check_stray_text(self, options: Options) -> None:
        required = self.name in options.numeric
        known = {
            k: c
            for k, c in enumerate(self.cells[: None if required else _GLIMPSE])
            if c is not None
        }
        spelt = {
            k: c for k, c in known.items() if isinstance(c, str) and c.casefold() not in MISSING
        }
        marks = [options.decimal] if options.decimal else _NUMBER
        stray = min(
            ([k for k, t in spelt.items() if not _NUMBER[m].fullmatch(t)] for m in marks), key=len
        )
        if not stray or all(text.casefold() in _TRUTH for text in spelt.values()):
            return
        words, rows = [spelt[k] for k in stray], np.bincount(self.codes, minlength=len(self.cells))
        few = len(stray) <= (1 - _MOSTLY) * len(known) or all(map(_DECORATED.fullmatch, words))
        few |= rows[stray].sum() <= (1 - _MOSTLY) * rows[list(known)].sum()
        problem = (
            f"the column {self.name!r} has {listing(words)}, which cannot be read as numbers with "
            "the rest. Correct them, or use missing= or decimal="
        )
        categories = self.name in options.outcomes and not few and 2 * len(stray) > len(spelt)
        if required and not categories:
            raise SaeError(f"{problem}.")
        if few and not any(map(_CODE.fullmatch, spelt.values())):
            options.warnings.append(
                f"{problem}. It is read as text; text= confirms that. [file-values]"
            )


def typed(
    columns: Mapping[str, Column], options: Options, *, usual: str | None = None
) -> dict[str, Any]:
    """`usual` is the decimal mark that the file's separator implies, if it does."""
    evidence: dict[str, str] = {}
    for name, column in columns.items():
        if len(column.marks) == 1 and not options.decimal:
            evidence.setdefault(max(column.marks), name)
    if usual and (rival := evidence.get(",")):
        by_usual = evidence.get(usual) or next(
            (n for n, c in columns.items() if usual in (c.ambiguous() or "")), None
        )
        if by_usual:
            options.warnings.append(
                f"{rival!r} is read with decimal commas, and {by_usual!r} with decimal points. If "
                "the first lists several answers, name it in text=; decimal= settles the mark. "
                "[file-decimal-mark]"
            )
    if flagged := {name: column.flags for name, column in columns.items() if column.flags}:
        options.warnings.append(
            f"the flags {listing(sorted({f for each in flagged.values() for f in each}))} are "
            f"dropped from the numbers of {listing(flagged)}. text= keeps a column as it is. "
            "[file-values]"
        )
    return {
        name: column.numbers(_mark(column, evidence, usual, options), options)
        if column.marks
        else column.other(options)
        for name, column in columns.items()
    }


def _mark(column: Column, evidence: Mapping[str, str], usual: str | None, options: Options) -> str:
    """`evidence` has, for each decimal mark, a column that allows no other."""
    doubtful = column.ambiguous()
    if not doubtful:
        return max(column.marks)
    if usual and usual in doubtful:
        return usual
    if len(evidence) != 1:
        raise SaeError(
            f"{doubtful!r} in the column {column.name!r} is ambiguous: its mark could start the "
            "decimals or separate thousands. Settle it with decimal=',' or decimal='.' "
            "(--decimal on the command line)."
        )
    ((mark, witness),) = evidence.items()
    size = "with decimals" if mark in doubtful else "as thousands"
    options.warnings.append(
        f"{doubtful!r} in the column {column.name!r} is read {size}, going by the numbers in "
        f"{witness!r}. decimal= confirms or changes that. [file-decimal-mark]"
    )
    return mark


def _without_flags(cells: list[Any]) -> tuple[list[Any], tuple[str, ...]]:
    """The bare values and the flags, if the column is numbers but for those."""
    found = {}
    for text in (cell for cell in cells if isinstance(cell, str)):
        if parts := FLAGGED.fullmatch(text):
            found[text] = parts
        elif text.casefold() not in MISSING and not any(
            n.fullmatch(text) for n in _NUMBER.values()
        ):
            return cells, ()
    # Whole numbers that all have a letter, such as 12 b, are more likely addresses or sizes.
    known = sum(cell is not None for cell in cells)
    if len(found) == known and not any(re.search("[.,:]", text) for text in found):
        return cells, ()
    bare = {
        text: None if parts["value"] in (None, ":") else parts["value"]
        for text, parts in found.items()
    }
    flags = sorted({parts["flags"] for parts in found.values() if parts["flags"]})
    return [bare.get(cell, cell) if isinstance(cell, str) else cell for cell in cells], tuple(flags)


def as_text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
