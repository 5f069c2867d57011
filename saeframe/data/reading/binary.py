"""Workbooks, Parquet, and the files of SPSS, Stata and SAS."""

import functools
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saeframe.data.reading.grid import Row, column_names, note_totals, table_in
from saeframe.data.reading.options import Options
from saeframe.data.reading.values import Column, tidy, typed
from saeframe.errors import SaeError, listing, unknown
from saeframe.extras import optional

STATISTICAL = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read_excel(path: Path, options: Options) -> pd.DataFrame:
    sheets = _old_workbook(path) if path.suffix.lower() == ".xls" else _workbook(path)
    cells = table_in(_chosen_sheet(sheets, options.sheet), options)
    columns = {name: Column.of(name, cells[name], options) for name in cells}
    frame = pd.DataFrame(typed(columns, options))
    note_totals(frame, options)
    return frame


def read_parquet(path: Path, options: Options) -> pd.DataFrame:
    optional("pyarrow", "io", "Reading Parquet")
    with path.open("rb") as file:
        frame = pd.read_parquet(file)
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return _retyped((frame.reset_index(named) if named else frame).reset_index(drop=True), options)


def read_statistical(path: Path, options: Options) -> pd.DataFrame:
    """Value labels replace the codes of a column if every value has one."""
    pyreadstat = optional("pyreadstat", "io", "Reading SPSS, Stata and SAS files")
    encoding = {"encoding": options.encoding} if options.encoding else {}
    frame, about = getattr(pyreadstat, STATISTICAL[path.suffix.lower()])(str(path), **encoding)
    for name in frame:
        column, labels = frame[name], about.variable_value_labels.get(name, {})
        present = column.dropna().unique()
        distinct = len({labels.get(value) for value in present} - {None}) == len(present) > 0
        if distinct and name not in options.numeric:
            frame[name] = column.map(labels)
        elif pd.api.types.infer_dtype(column) == "integer":
            frame[name] = pd.to_numeric(column)
        elif column.dtype.kind == "f" and np.all(
            (column == column.round()) & (column.abs() < 2**53)
        ):
            frame[name] = column.astype(np.int64)  # these formats store codes as floats
    return _retyped(frame, options)


def _retyped(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """A typed file's text stays text, without stray spaces, unless the options say otherwise."""
    frame.columns = column_names(list(frame.columns))
    asked = options.text | options.numeric
    columns = {
        name: Column.of(name, frame[name], options) for name in frame if name in options.text
    }
    for name in frame:
        is_text = pd.api.types.infer_dtype(frame[name]) == "string"
        if is_text and name in options.numeric:
            columns[name] = Column.of(name, frame[name], options)
        elif is_text and name not in asked:
            frame[name] = frame[name].map(lambda text: tidy(text) or np.nan, na_action="ignore")
        elif options.missing and pd.api.types.is_numeric_dtype(frame[name].dtype):
            codes = pd.to_numeric(pd.Series(list(options.missing)), errors="coerce")
            frame[name] = frame[name].mask(frame[name].isin(codes))
    for name, values in typed(columns, options).items():
        frame[name] = values
    return frame


def _chosen_sheet(
    sheets: Mapping[str, Callable[[], list[Row]]], sheet: str | int | None
) -> list[Row]:
    if sheet is not None:
        by_position = dict(enumerate(sheets)) | {str(k): name for k, name in enumerate(sheets)}
        name = str(sheet) if sheet in sheets else by_position.get(sheet)
        if name is None:
            raise unknown("sheet", sheet, sheets)
        return sheets[name]()
    found = {name: read() for name, read in sheets.items()}
    # A sheet with a single column is a cover or notes, unless there is nothing else.
    tables = [n for n, rows in found.items() if any(sum(c != "" for c in row) > 1 for row in rows)]
    if len(tables) > 1:
        raise SaeError(f"the sheets {listing(tables)} all hold tables. Choose one with sheet=.")
    return found[tables[0] if tables else next(iter(found))]


def _workbook(path: Path) -> dict[str, Callable[[], list[Row]]]:
    openpyxl = optional("openpyxl", "io", "Reading Excel")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        values, formulas = (openpyxl.load_workbook(path, data_only=only) for only in (True, False))

    def rows(title: str) -> list[Row]:
        pairs = zip(values[title].iter_rows(), formulas[title].iter_rows(), strict=True)
        return [[_cell(*cells) for cells in zip(*pair, strict=True)] for pair in pairs]

    return {sheet.title: functools.partial(rows, sheet.title) for sheet in values.worksheets}


def _cell(cell: Any, source: Any) -> Any:
    if cell.value is None:
        if source.data_type == "f" and cell.data_type == "n":
            raise SaeError(
                f"the formula in {cell.coordinate} has no stored value. Open the workbook in a "
                "spreadsheet and save it, or store the cell as text."
            )
        return ""
    # A code typed as a number shows its leading zeros through the format 000.
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _old_workbook(path: Path) -> dict[str, Callable[[], list[Row]]]:
    optional("xlrd", "io", "Reading .xls")
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
    return {name: frame.to_numpy().tolist for name, frame in sheets.items()}
