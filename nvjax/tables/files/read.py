"""Reading a CSV, TSV, xlsx or Parquet file as people really save them."""

import os
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import pandas as pd

from nvjax.tables.columns import find_column, matching_columns
from nvjax.tables.errors import TableError, listing
from nvjax.tables.files.cells import Choice, Column, Kind, T
from nvjax.tables.files.delimited import read_delimited
from nvjax.tables.files.layout import CellGrid, find_table
from nvjax.tables.files.parquet import read_parquet
from nvjax.tables.files.read_options import BYTES_A_MB, Conventions, Decimal, ReadOptions
from nvjax.tables.files.workbook import read_workbook

Source = str | os.PathLike[str] | BinaryIO

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook or one with a password; save it as plain xlsx",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF": "a PDF; export the table as CSV or xlsx",
}


class Table(NamedTuple):
    """A file's table, both typed and as it was written.

    Attributes:
        frame: Clean columns of int64, float64, bool, datetime64 or text. The index is each row's
            line in the file (a sheet's or a Parquet file's row), which messages quote.
        cells: The same rows and columns with their cells untouched, for `write_back`.
        conventions: How the file was written; pass it as `hints` when reading later files.
        notes: Lines for the user about what was skipped or assumed. Show them.
    """

    frame: pd.DataFrame
    cells: pd.DataFrame
    conventions: Conventions
    notes: tuple[str, ...]


def read_table(
    source: Source, options: ReadOptions | None = None, *, dates: Sequence[str] = ()
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file into a typed DataFrame, as the commands do.

    `source` is a path or a binary stream, and `dates` names the columns that must hold dates.
    """
    return load_table(source, options, dates=dates).frame


def load_table(
    source: Source,
    options: ReadOptions | None = None,
    *,
    dates: Sequence[str] = (),
    hints: Conventions | None = None,
    needed: Sequence[str] | None = None,
    drop: Sequence[str] = (),
) -> Table:
    """Read a CSV, TSV, xlsx or Parquet file. Its content decides which, not its name.


    Args:
        source: A path, "-" for standard input, or a binary stream.
        options: Settings for a file that is ambiguous or large.
        dates: Columns that must hold dates, even if written as 20240131 or as day numbers.
            Other columns become dates if they look like dates.
        hints: The conventions of an earlier file.
        needed: The columns that will be used, if the file has them; by default, all. A column
            that is not used gives no note and no error: it stays text if it cannot be typed.
        drop: Columns that will not be used.
    """
    options, hints = options or ReadOptions(), hints or Conventions()
    try:
        cells, grid = _read_cells(_read_bytes(source, options), options, hints)
        if repeated := [str(name) for name, n in Counter(cells.columns).items() if n > 1]:
            raise TableError(f"several columns are called {listing(repeated)}; rename them")
        used = set(cells.columns) if needed is None else _present(cells, needed)
        used -= {str(find_column(cells, name)) for name in drop}
        wanted: dict[str, Kind] = {}
        wanted |= dict.fromkeys(_present(cells, hints.text_columns), "text")
        wanted |= dict.fromkeys(_present(cells, hints.number_columns) & used, "number")
        wanted |= dict.fromkeys(_present(cells, hints.date_columns), "date")
        wanted |= {str(find_column(cells, name)): "text" for name in options.text}
        wanted |= {str(find_column(cells, name)): "date" for name in dates}
        return _typed_table(cells, grid, wanted, used, options, hints)
    except TableError as error:
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else "input"
        raise TableError(f"{'standard input' if name == '-' else name}: {error}") from error


def _present(cells: pd.DataFrame, names: Iterable[str]) -> set[str]:
    return {str(label) for name in names for label in matching_columns(cells, name)}


def _read_bytes(source: Source, options: ReadOptions) -> bytes:
    if isinstance(source, str | os.PathLike) and source != "-":
        try:
            options.check_size(Path(source).stat().st_size)
            with Path(source).open("rb") as file:
                return _read_bytes(file, options)
        except OSError as error:
            raise TableError(f"cannot be read ({error.strerror}); check the path") from error
    stream = sys.stdin.buffer if isinstance(source, str | os.PathLike) else source
    chunks, size = [], 0
    while chunk := stream.read(BYTES_A_MB):
        options.check_size(size := size + len(chunk), "the input is at least")
        chunks.append(chunk)
    return b"".join(chunks)


def _read_cells(
    data: bytes, options: ReadOptions, hints: Conventions
) -> tuple[pd.DataFrame, CellGrid]:
    def refuse(kind: str, *settings: str) -> None:
        for name in settings:
            if getattr(options, name) is not None:
                raise TableError(f"--{name.replace('_', '-')} does not apply to {kind}; omit it")

    for start, problem in _UNREADABLE.items():
        if data.startswith(start):
            raise TableError(f"the file is {problem}")
    if data.startswith(b"PAR1"):
        refuse("a Parquet file", "encoding", "delimiter", "sheet", "header_row")
        cells = read_parquet(data, options)
        if cells.empty:
            raise TableError("there are no rows of data in the file")
        return cells, CellGrid([], [], "row", [])
    if data.startswith(b"PK\x03\x04"):
        refuse("a workbook", "encoding", "delimiter")
        grid = read_workbook(data, options)
    else:
        refuse("a text file", "sheet")
        grid = read_delimited(data, options, hints)
    cells = find_table(grid, options.header_row)
    grid.rows.clear()
    return cells, grid


def _choose(given: T | None, proven: set[T], hint: T | None) -> Choice[T]:
    if proven:
        return Choice(given, next(iter(proven)) if len(proven) == 1 else None)
    return Choice(given, hint, "like the training file")


def _typed_table(
    cells: pd.DataFrame,
    grid: CellGrid,
    wanted: dict[str, Kind],
    used: set[str],
    options: ReadOptions,
    hints: Conventions,
) -> Table:
    columns = {name: Column(cells[name], wanted.get(name)) for name in cells.columns}
    marks = set[Decimal]().union(*(column.decimal_marks for column in columns.values()))
    orders = {column.date_order for column in columns.values() if column.date_order}
    hint = hints.decimal if hints.delimiter == grid.delimiter else None
    decimal = _choose(options.decimal, marks, hint)
    order = _choose(options.date_order, orders, hints.date_order)
    typed = {}
    for name, column in columns.items():
        try:
            choice = decimal
            if grid.delimiter == "," and not (marks or hint) and column.has_commas:
                choice = Choice(options.decimal, ".", "as is usual between commas")
            typed[name] = column.typed(choice, order)
        except TableError:
            if name in used:
                raise
            columns[name] = Column(cells[name], "text")
            typed[name] = columns[name].typed(decimal, order)

    def of_kind(kind: Kind) -> tuple[str, ...]:
        return tuple(name for name in columns if name in used and columns[name].kind == kind)

    conventions = Conventions(
        encoding=grid.encoding,
        delimiter=grid.delimiter,
        decimal=decimal.given or decimal.likely,
        date_order=order.given or order.likely,
        text_columns=of_kind("text"),
        number_columns=of_kind("number"),
        date_columns=of_kind("date"),
    )
    notes = [note for name in columns if name in used for note in columns[name].notes]
    return Table(pd.DataFrame(typed), cells, conventions, (*grid.notes, *notes))
