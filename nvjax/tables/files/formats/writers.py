"""The content of a CSV, xlsx or Parquet file for a table. No text in it becomes a formula."""

import csv
import io
import math
import re
from datetime import datetime, time, timedelta
from decimal import Decimal as ExactNumber
from typing import Any

import pandas as pd

from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.numerals import MAX_DIGITS, split_number

# Excel opens no worksheet with more rows than this, the header included.
SHEET_ROWS = 1_048_576
# Its last column is XFD.
SHEET_COLUMNS = 16_384
# It cuts a cell's text off after this many characters.
CELL_CHARACTERS = 32_767
_CONTROL = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def _plain_values(column: pd.Series) -> list[Any]:
    """List a column's values as Python objects, with None for the empty ones."""
    values = []
    for value, is_missing in zip(column.tolist(), column.isna().tolist(), strict=True):
        is_empty = is_missing or (isinstance(value, str) and not value)
        values.append(None if is_empty else value)
    return values


def delimited_text(frame: pd.DataFrame, delimiter: str, decimal: str) -> str:
    """The text of a CSV or TSV file."""
    columns = []
    for name, column in frame.items():
        values = [str(name), *_without_midnights(_plain_values(column))]
        columns.append([_cell_text(value, decimal) for value in values])
    lines = []
    for row in zip(*columns, strict=True):
        line = io.StringIO()
        # The default line end makes the writer quote both kinds of line break inside a cell.
        csv.writer(line, delimiter=delimiter).writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def _without_midnights(values: list[Any]) -> list[Any]:
    """A column's time stamps as plain dates, if all are at midnight and have no time zone."""
    stamps = [value for value in values if isinstance(value, datetime)]
    if stamps and all(stamp.time() == time() and stamp.tzinfo is None for stamp in stamps):
        return [value.date() if isinstance(value, datetime) else value for value in values]
    return values


def _cell_text(value: object, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        number = float(value) + 0.0  # The sum turns -0.0 into 0.0.
        return repr(number).removesuffix(".0").replace(".", decimal)
    text = str(value)
    starts_like_formula = text.lstrip().startswith(("=", "+", "-", "@")) and text.strip() != "-"
    if starts_like_formula and split_number(text) is None:
        return "'" + text
    return text


def workbook_bytes(frame: pd.DataFrame) -> bytes:
    """The content of an xlsx file with one sheet."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(frame) >= SHEET_ROWS or len(frame.columns) > SHEET_COLUMNS:
        raise TableError("the table is too large for a worksheet; write CSV or Parquet")
    columns = []
    for name, column in frame.items():
        values = [str(name), *_plain_values(column)]
        columns.append([_sheet_value(value) for value in values])
    book = Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")
    for row in zip(*columns, strict=True):
        cells = [WriteOnlyCell(sheet, value) for value in row]
        for cell, value in zip(cells, row, strict=True):
            if isinstance(value, str):
                # openpyxl would store text that starts with "=" as a formula.
                cell.data_type = "s"
            elif isinstance(value, datetime) and value.time() == time():
                cell.number_format = "yyyy-mm-dd"
        sheet.append(cells)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _fits_a_sheet(value: Any) -> bool:
    """Whether a worksheet stores a value as a number, a date or a time, without loss."""
    if isinstance(value, int):
        return bool(abs(value) < 10**MAX_DIGITS)
    if isinstance(value, float | ExactNumber):
        return math.isfinite(value)
    if isinstance(value, timedelta):
        return True
    is_date_or_time = hasattr(value, "isoformat")
    return is_date_or_time and getattr(value, "tzinfo", None) is None


def _sheet_value(value: Any) -> object:
    """Keep what a worksheet stores without loss, and make text of the rest."""
    if value is None or _fits_a_sheet(value):
        return value
    # XML cannot hold control characters; this is how spreadsheets spell them.
    text = _CONTROL.sub(lambda match: f"_x{ord(match.group()):04X}_", str(value))
    if len(text) > CELL_CHARACTERS:
        raise TableError(f"{quote(text)} is too long for a worksheet's cell; write CSV or Parquet")
    return text


def parquet_bytes(frame: pd.DataFrame) -> bytes:
    """The content of a Parquet file."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    arrays = []
    for _, column in frame.items():
        values = _plain_values(column) if column.dtype == object else column
        try:
            arrays.append(pa.array(values))
        except (pa.ArrowException, OverflowError):
            # A sheet's column can mix numbers and text, which Parquet cannot.
            texts = [None if value is None else str(value) for value in values]
            arrays.append(pa.array(texts))
    names = [str(name) for name in frame.columns]
    buffer = io.BytesIO()
    pq.write_table(pa.table(arrays, names=names), buffer)
    return buffer.getvalue()
