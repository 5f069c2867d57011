"""Writes files whole or not at all, and tables that are safe to open in a spreadsheet."""

import contextlib
import numbers
import re
import secrets
import shutil
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from saeframe.errors import SaeError
from saeframe.extras import optional

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


@contextlib.contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """A scratch file that takes the place of `path` only if the block succeeds."""
    target = Path(path).expanduser().resolve()
    scratch = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise SaeError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink(missing_ok=True)


def csv_text(frame: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    safe = frame.copy()
    for name, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column.dtype):
            safe[name] = column.astype(object).map(_inert)
    return str(safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n"))


def write_csv(frame: pd.DataFrame, path: str | PathLike[str]) -> None:
    text = csv_text(frame)
    with replacing(path) as scratch:
        # Without a byte-order mark, Excel takes UTF-8 for the local code page.
        scratch.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")


def write_parquet(frame: pd.DataFrame, path: str | PathLike[str]) -> None:
    optional("pyarrow", "io", "Writing Parquet")
    with replacing(path) as scratch:
        frame.to_parquet(scratch, index=False)


def flagged_rows(frame: pd.DataFrame, threshold: float) -> pd.Series:
    """Where the CV is above the threshold."""
    if not isinstance(threshold, numbers.Real) or not threshold > 0:
        raise SaeError(f"cv_threshold must be above zero, such as 0.2, not {threshold!r}.")
    if "cv" not in frame:
        return pd.Series(False, frame.index)
    return (frame["cv"] > threshold) | ((frame["estimate"] == 0) & (frame["se"] > 0))


def with_flags(frame: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """The table with the flags in words, since colour alone does not reach every reader."""
    flagged = flagged_rows(frame, threshold)
    if "cv" not in frame:
        return frame
    frame = frame.copy()
    words = flagged.map({True: f"CV above {100 * threshold:g}%", False: ""})
    frame.insert(frame.columns.get_loc("cv") + 1, "flag_" if "flag" in frame else "flag", words)
    return frame


def _inert(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if risky else value
