"""Writing tables so that no file is left half written and no text becomes a formula."""

import csv
import io
import math
import os
import re
import secrets
import shutil
import sys
from datetime import datetime, time, timedelta
from decimal import Decimal as ExactNumber
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nvjax.tables.columns import matching_columns
from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.numerals import MAX_DIGITS, split_number
from nvjax.tables.files.read import Table
from nvjax.tables.files.read_options import Conventions

Destination = str | os.PathLike[str] | TextIO

FORMATS = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
# What a worksheet can hold.
SHEET_ROWS, SHEET_COLUMNS, CELL_CHARACTERS = 1_048_576, 16_384, 32_767
_CONTROL = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
# Text that loses nothing when it is stored as a number or a date.
_PLAIN_NUMBER = r"(?:-?\d[\d., ]*)?"
_PLAIN_DATE = r"(?:[\d/.-]+(?:[ T][\d:]+)?)?"


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace a file's content all at once, or leave it as it was. Its permissions are kept."""
    try:
        if Path(path).exists() and not Path(path).is_file():
            # A pipe or a device must be written to, not replaced.
            Path(path).write_bytes(data)
            return
        target = Path(path).resolve()
        draft = target.with_name(f".nvjax-{secrets.token_hex(8)}.tmp")
        try:
            with draft.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise TableError(
            f"{os.fspath(path)}: cannot be written ({error.strerror}); "
            "check the folder, and close the file if it is open"
        ) from error


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that plainly cannot be written. Call it before any long work."""
    name, folder = os.fspath(path), Path(path).resolve().parent
    if Path(path).is_dir():
        raise TableError(f"{name}: is a folder; give the name of a file")
    if Path(path).exists() and not Path(path).is_file():
        return
    if not folder.is_dir():
        raise TableError(f"{name}: cannot be written, because its folder does not exist")
    if not os.access(folder, os.W_OK):
        raise TableError(f"{name}: cannot be written, because its folder is read-only")


def output_format(destination: Destination) -> str:
    """Return the destination's extension, or "" for a stream. It must be one of `FORMATS`."""
    if not isinstance(destination, str | os.PathLike):
        return ""
    suffix = Path(destination).suffix.lower()
    if suffix and suffix not in FORMATS:
        raise TableError(f"cannot write {quote(suffix)} files; use one of {', '.join(FORMATS)}")
    return suffix


def write_table(
    frame: pd.DataFrame, destination: Destination, *, like: Conventions | None = None
) -> None:
    """Write a DataFrame, without its index, in the format that the extension names.

    In text files, text that a spreadsheet would run as a formula gets a leading apostrophe, which
    `read_table` takes off again. In xlsx it is stored as text. Streams and "-", which is standard
    output, get CSV. Text output follows the delimiter and the decimal mark of `like`.
    """
    suffix, like = output_format(destination), like or Conventions()
    if not isinstance(destination, str | os.PathLike) or destination == "-":
        stream = sys.stdout if isinstance(destination, str | os.PathLike) else destination
        text = _delimited(frame, suffix, like)
        try:
            stream.write(text)
        except UnicodeEncodeError as error:
            raise TableError(
                f"the output's encoding ({error.encoding}) lacks some of the table's characters; "
                "write to a file with --out"
            ) from error
    elif suffix == ".xlsx":
        write_atomically(destination, _workbook(frame))
    elif suffix == ".parquet":
        write_atomically(destination, _parquet(frame))
    else:
        # Excel reads UTF-8 only after a byte-order mark; other programs do better without one.
        encoding = "utf-8" if like.encoding in (None, "utf-8") else "utf-8-sig"
        write_atomically(destination, _delimited(frame, suffix, like).encode(encoding))


def write_back(table: Table, added: dict[str, ArrayLike], destination: Destination) -> None:
    """Write a table's rows as they were read, in their order, with `added` at the right."""
    cells = table.cells.copy()
    if output_format(destination) in (".xlsx", ".parquet") and table.conventions.delimiter:
        for name, typed in table.frame.items():
            pattern = _PLAIN_DATE if typed.dtype.kind == "M" else _PLAIN_NUMBER
            plain = all(re.fullmatch(pattern, str(cell)) for cell in cells[name].unique())
            if plain and typed.dtype.kind in "ifM":
                cells[name] = typed
    for name, values in added.items():
        if matching_columns(table.cells, name):
            raise TableError(f"the input already has a column {quote(name)}; rename or remove it")
        cells[name] = np.asarray(values)
    write_table(cells, destination, like=table.conventions)


def _plain_values(column: pd.Series) -> list[Any]:
    """List a column's values as Python objects, with None for the empty ones."""
    pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
    return [None if gone or (isinstance(v, str) and not v) else v for v, gone in pairs]


def _delimited(frame: pd.DataFrame, suffix: str, like: Conventions) -> str:
    delimiter = "\t" if suffix == ".tsv" else like.delimiter or ","
    if (suffix, delimiter) == (".csv", "\t"):
        delimiter = ";" if like.decimal == "," else ","

    def texts(values: list[Any]) -> list[str]:
        moments = [value for value in values if isinstance(value, datetime)]
        if moments and all(m.time() == time() and m.tzinfo is None for m in moments):
            values = [value.date() if isinstance(value, datetime) else value for value in values]
        return [_cell_text(value, like.decimal or ".") for value in values]

    columns = [texts([str(name), *_plain_values(column)]) for name, column in frame.items()]
    lines = []
    for row in zip(*columns, strict=True):
        # The default line end makes the writer quote both kinds of line break inside a cell.
        csv.writer(line := io.StringIO(), delimiter=delimiter).writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def _cell_text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(float(value) + 0.0).removesuffix(".0").replace(".", decimal)
    text = "" if value is None else str(value)
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and text.strip() != "-"
    return "'" + text if risky and split_number(text) is None else text


def _workbook(frame: pd.DataFrame) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(frame) >= SHEET_ROWS or frame.shape[1] > SHEET_COLUMNS:
        raise TableError("the table is too large for a worksheet; write CSV or Parquet")
    columns = [
        [_sheet_value(value) for value in (str(name), *_plain_values(column))]
        for name, column in frame.items()
    ]
    book = Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")
    for row in zip(*columns, strict=True):
        cells = [WriteOnlyCell(sheet, value) for value in row]
        for cell, value in zip(cells, row, strict=True):
            if isinstance(value, str):
                cell.data_type = "s"
            elif isinstance(value, datetime) and value.time() == time():
                cell.number_format = "yyyy-mm-dd"
        sheet.append(cells)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _sheet_value(value: Any) -> object:
    """Keep what a worksheet stores without loss, and make text of the rest."""
    if (
        value is None
        or (isinstance(value, int) and abs(value) < 10**MAX_DIGITS)
        or (isinstance(value, float | ExactNumber) and math.isfinite(value))
        or isinstance(value, timedelta)
        or (hasattr(value, "isoformat") and getattr(value, "tzinfo", None) is None)
    ):
        return value
    # XML cannot hold control characters; this is how spreadsheets spell them.
    text = _CONTROL.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
    if len(text) > CELL_CHARACTERS:
        raise TableError(f"{quote(text)} is too long for a worksheet's cell; write CSV or Parquet")
    return text


def _parquet(frame: pd.DataFrame) -> bytes:
    import pyarrow as pa
    import pyarrow.parquet as pq

    arrays = []
    for _, column in frame.items():
        values = _plain_values(column) if column.dtype == object else column
        try:
            arrays.append(pa.array(values))
        except (pa.ArrowException, OverflowError):
            # A sheet's column can mix numbers and text, which Parquet cannot.
            arrays.append(pa.array([None if v is None else str(v) for v in values]))
    pq.write_table(pa.table(arrays, names=list(map(str, frame.columns))), buffer := io.BytesIO())
    return buffer.getvalue()
