"""Large clean files at the speed of pandas' own parser.

That parser drops leading zeros and pads short rows without a word. So the separators and leading
zeros in the bytes are counted, and unless the result accounts for all of them, the file is left
to the careful reader.
"""

import io
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from saeframe.data.reading.grid import Row, column_names, header_position
from saeframe.data.reading.options import Options
from saeframe.data.reading.values import Column, typed
from saeframe.numerics import Ints

_PLAIN = re.compile(r"(-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|NA|\.|)")
_BLOCK = 1 << 18
_LONG_CODE = 1e15


def read(
    content: bytes, head: Sequence[Row], separator: str, options: Options, usual: str | None
) -> pd.DataFrame | None:
    """`head` has the first rows, which suggest the columns that pandas may parse as numbers."""
    start = header_position(head, options.header)
    names = column_names(head[start])
    body = [row for row in head[start + 1 :] if row]
    if not body or any(len(row) != len(names) for row in body) or not all(head[start][1:]):
        return None
    glimpse = pd.DataFrame(body, columns=names, dtype=object)
    seen = {name: Column.of(name, glimpse[name], options) for name in names}
    native = [name for name in names if _is_plain(seen[name], glimpse[name], options)]
    frame = _parsed(content, start, names, native, separator)
    if frame is None or frame.iloc[-1].replace("", np.nan).count() < min(2, len(names)):
        return None
    for name in native:
        fractional = frame[name].dtype.kind == "f" and seen[name].marks != {"."}
        if frame[name].dtype.kind not in "if" or (fractional and usual is None):
            return None
        if frame[name].max() >= _LONG_CODE:
            return None

    texts = {name: pd.factorize(frame[name]) for name in names if name not in native}
    if any(cells.str.contains("[\r\n]").any() for _, cells in texts.values()):
        return None  # perhaps a quote left open
    accounted = _census(_joined([cell for row in head[: start + 1] for cell in row]), separator)
    accounted[0] += sum(max(len(row) - 1, 0) for row in head[: start + 1])
    accounted[0] += len(frame) * (len(names) - 1)
    for codes, cells in texts.values():
        accounted += _census_of_cells(cells.tolist(), np.bincount(codes), separator)
    if not np.array_equal(accounted, _census(content, separator)):
        return None
    columns = {name: Column.of(name, frame[name], options) for name in texts}
    if any(len(column.marks) and "." not in column.marks for column in columns.values()) and native:
        return None  # decimal commas, beside which 1.234 may be a thousand
    found = typed({**{name: seen[name] for name in native}, **columns}, options, usual=usual)
    frame = frame.assign(**{name: found[name] for name in texts})
    empty = np.logical_and.reduce([frame[name].isna().to_numpy() for name in names[:2]])
    return None if frame[empty].isna().all(axis=1).any() else frame


def _is_plain(column: Column, cells: pd.Series, options: Options) -> bool:
    unquestioned = "." in column.marks and not options.missing
    return unquestioned and all(map(_PLAIN.fullmatch, cells.unique()))


def _parsed(
    content: bytes, start: int, names: list[str], native: list[str], separator: str
) -> pd.DataFrame | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of mixed types and long rows, both caught later
            return pd.read_csv(
                io.BytesIO(content),
                sep=separator,
                skiprows=start + 1,
                names=names,
                index_col=False,
                skipinitialspace=True,
                dtype={name: str for name in names if name not in native},
                keep_default_na=False,
                na_values={name: ["", ".", "NA"] for name in native},
            )
    except ValueError:
        return None


def _joined(cells: list[str]) -> bytes:
    return "\n".join(["", *cells, ""]).encode()


def _census_of_cells(cells: list[str], counts: Ints, separator: str) -> Ints:
    """The census of each distinct cell, times the number of rows that hold it."""
    total = np.zeros(2, int)
    order = np.argsort(counts, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(counts[order])) + 1):
        total += counts[group[0]] * _census(_joined([cells[k] for k in group.tolist()]), separator)
    return total


def _census(content: bytes, separator: str) -> Ints:
    """The number of separators, and of zeros that start a field or word and precede a digit."""
    octets, mark = np.frombuffer(content, np.uint8), ord(separator)
    counts = np.zeros(2, int)
    for start in range(0, len(octets), _BLOCK):
        block = octets[start : start + _BLOCK + 2]
        marks = block == mark
        counts[0] += np.count_nonzero(marks[:_BLOCK])
        boundary = marks[:-2] | (block[:-2] <= ord('"'))
        counts[1] += np.count_nonzero(
            boundary & (block[1:-1] == ord("0")) & (block[2:] - ord("0") < 10)
        )
    counts[1] += bool(re.match(rb"0\d", content))
    return counts
