"""Writing tables so that no file is left half written and no text becomes a formula."""

import os
import re
import secrets
import shutil
import sys
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nvjax.tables.columns import matching_columns
from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.formats.writers import delimited_text, parquet_bytes, workbook_bytes
from nvjax.tables.files.read import Table
from nvjax.tables.files.read_options import Conventions

Destination = str | os.PathLike[str] | TextIO

FORMATS = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
# Text that loses nothing when it is stored as a number or a date.
_PLAIN_NUMBER = r"(?:-?\d[\d., ]*)?"
_PLAIN_DATE = r"(?:[\d/.-]+(?:[ T][\d:]+)?)?"


def _is_pipe_or_device(path: Path) -> bool:
    return path.exists() and not path.is_file()


def _replace_file(target: Path, data: bytes) -> None:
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


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace a file's content all at once, or leave it as it was. Its permissions are kept."""
    target = Path(path)
    try:
        if _is_pipe_or_device(target):
            # It must be written to, not replaced.
            target.write_bytes(data)
        else:
            _replace_file(target.resolve(), data)
    except OSError as error:
        raise TableError(
            f"{os.fspath(path)}: cannot be written ({error.strerror}); "
            "check the folder, and close the file if it is open"
        ) from error


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that plainly cannot be written. Call it before any long work."""
    name = os.fspath(path)
    target = Path(path)
    folder = target.resolve().parent
    if target.is_dir():
        raise TableError(f"{name}: is a folder; give the name of a file")
    if _is_pipe_or_device(target):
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


def stores_types(destination: Destination) -> bool:
    """Whether the destination's format tells numbers and dates from text."""
    return output_format(destination) in (".xlsx", ".parquet")


def write_table(
    frame: pd.DataFrame, destination: Destination, *, like: Conventions | None = None
) -> None:
    """Write a DataFrame, without its index, in the format that the extension names.

    In text files, text that a spreadsheet would run as a formula gets a leading apostrophe, which
    `read_table` takes off again. In xlsx it is stored as text. Streams and "-", which is standard
    output, get CSV. Text output follows the delimiter and the decimal mark of `like`.
    """
    suffix = output_format(destination)
    like = like or Conventions()
    if not isinstance(destination, str | os.PathLike):
        _write_to_stream(_as_text(frame, suffix, like), destination)
    elif destination == "-":
        _write_to_stream(_as_text(frame, suffix, like), sys.stdout)
    elif suffix == ".xlsx":
        write_atomically(destination, workbook_bytes(frame))
    elif suffix == ".parquet":
        write_atomically(destination, parquet_bytes(frame))
    else:
        # Excel reads UTF-8 only after a byte-order mark; other programs do better without one.
        encoding = "utf-8" if like.encoding in (None, "utf-8") else "utf-8-sig"
        write_atomically(destination, _as_text(frame, suffix, like).encode(encoding))


def _as_text(frame: pd.DataFrame, suffix: str, like: Conventions) -> str:
    if suffix == ".tsv":
        delimiter = "\t"
    elif suffix == ".csv" and like.delimiter == "\t":
        delimiter = ";" if like.decimal == "," else ","
    else:
        delimiter = like.delimiter or ","
    return delimited_text(frame, delimiter, decimal=like.decimal or ".")


def _write_to_stream(text: str, stream: TextIO) -> None:
    try:
        stream.write(text)
    except UnicodeEncodeError as error:
        raise TableError(
            f"the output's encoding ({error.encoding}) lacks some of the table's characters; "
            "write to a file with --out"
        ) from error


def write_back(table: Table, added: dict[str, ArrayLike], destination: Destination) -> None:
    """Write a table's rows as they were read, in their order, with `added` at the right."""
    cells = table.cells.copy()
    was_text_file = bool(table.conventions.delimiter)
    if stores_types(destination) and was_text_file:
        for name, typed in table.frame.items():
            if _loses_nothing(typed, written=cells[name]):
                cells[name] = typed
    for name, values in added.items():
        if matching_columns(table.cells, name):
            raise TableError(f"the input already has a column {quote(name)}; rename or remove it")
        cells[name] = np.asarray(values)
    write_table(cells, destination, like=table.conventions)


def _loses_nothing(typed: pd.Series, written: pd.Series) -> bool:
    """Whether a column's numbers or dates say all that its text does, which has no unit or zone."""
    if typed.dtype.kind not in "ifM":
        return False
    pattern = _PLAIN_DATE if typed.dtype.kind == "M" else _PLAIN_NUMBER
    return all(re.fullmatch(pattern, str(cell)) for cell in written.unique())
