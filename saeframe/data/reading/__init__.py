"""Reads files as people really save them, and refuses to guess where a guess could be wrong."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import pandas as pd

from saeframe.data.reading import binary, delimited
from saeframe.data.reading.options import Options
from saeframe.errors import SaeError, warn

_READERS = {
    ".xlsx": binary.read_excel,
    ".xlsm": binary.read_excel,
    ".xls": binary.read_excel,
    ".parquet": binary.read_parquet,
    ".pq": binary.read_parquet,
    **dict.fromkeys(binary.STATISTICAL, binary.read_statistical),
}


def read_table(
    path: str | PathLike[str],
    *,
    text: str | Sequence[str] = (),
    numeric: str | Sequence[str] = (),
    missing: str | Sequence[str] = (),
    decimal: str | None = None,
    thousands: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read CSV or other delimited text, Excel, Parquet, SPSS, Stata or SAS, by the file's ending.

    All options are detected if left out, and an error names the one that settles an ambiguity.
    Codes keep their leading zeros. "NA" is missing among numbers and a name among text.

    Args:
        path: A local file.
        text: Columns to keep as text, such as codes like 47.10.
        numeric: Columns that must be numbers, despite leading zeros or value labels.
        missing: More spellings of a missing value, such as "-" or "-99".
        decimal: The decimal mark, "." or ",".
        thousands: The thousands separator, which implies the decimal mark.
        separator: The character between fields.
        encoding: Such as "cp1250". Text that is not Unicode is read as cp1252, with a warning.
        header: The number of the row with the column names, from 1.
        sheet: A workbook's sheet, by name or by position from 0.
    """
    file = Path(path).expanduser()
    options = Options.of(
        text, numeric, missing, decimal, thousands, separator, encoding, header, sheet
    )
    reader = _READERS.get(file.suffix.lower(), delimited.read_delimited)
    try:
        file.open("rb").close()
        frame = reader(file, options)
    except OSError as error:
        raise SaeError(f"Cannot read {path}: {error.strerror or error}.") from error
    except ImportError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        kind = "" if isinstance(error, SaeError) else f"it is no sound {file.suffix} file: "
        raise SaeError(f"In {file.name}: {kind}{error}") from error
    for message in options.warnings:
        warn(f"In {file.name}: {message}")
    return frame
