"""Reading a text file, a workbook or a Parquet file as people really save them."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from nvjax.tables.columns import find_column, matching_columns
from nvjax.tables.errors import TableError, listing
from nvjax.tables.files.cells import Choice, Column, Kind, T
from nvjax.tables.files.formats.archives import ZIP, OpenFile, Source, opened
from nvjax.tables.files.formats.delimited import read_delimited
from nvjax.tables.files.layout import CellGrid, find_table
from nvjax.tables.files.read_options import (
    BYTES_A_MB,
    Conventions,
    Decimal,
    LogColumns,
    ReadOptions,
)

# A log above this size is read in pieces.
LONG_LOG_BYTES = 10 * BYTES_A_MB
_XLS = b"\xd0\xcf\x11\xe0"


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
    """Read a file into a typed DataFrame, as the commands do.

    It may be CSV, TSV, xlsx, xls, ods or Parquet, and inside a zip or gzip archive.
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
    kinds: Mapping[str, Kind] | None = None,
    log: LogColumns | None = None,
) -> Table:
    """Read a file. Its content decides the format, not its name.

    Args:
        source: A path, "-" for standard input, or a binary stream.
        options: Settings for a file that is ambiguous or large.
        dates: Columns that must hold dates, even if written as 20240131 or as day numbers.
            Other columns become dates if they look like dates.
        hints: The conventions of an earlier file.
        needed: The columns that will be used, if the file has them; by default, all. A column
            that is not used gives no note and no error: it stays text if it cannot be typed.
        drop: Columns that will not be used.
        kinds: The types of some columns, if the file has them.
        log: If the file is a log that will be summed, the columns that this needs. It may then be
            larger. A long one loses its times' last digits and its columns of serial numbers.
    """
    options, hints = options or ReadOptions(), hints or Conventions()
    try:
        with opened(source, options, log is not None) as file:
            named = log and log._replace(others=(*log.others, *drop, *options.text))
            cells, grid = _read_cells(file, hints, named)
        if repeated := [str(name) for name, n in Counter(cells.columns).items() if n > 1]:
            raise TableError(f"several columns are called {listing(repeated)}; rename them")
        used = set(cells.columns) if needed is None else _present(cells, needed)
        used -= _present(cells, drop)
        wanted: dict[str, Kind] = {}
        wanted |= dict.fromkeys(_present(cells, hints.text_columns), "text")
        wanted |= dict.fromkeys(_present(cells, hints.number_columns) & used, "number")
        wanted |= dict.fromkeys(_present(cells, hints.date_columns), "date")
        for name, kind in (kinds or {}).items():
            wanted |= dict.fromkeys(_present(cells, [name]), kind)
        wanted |= {str(find_column(cells, name)): "text" for name in options.text}
        wanted |= {str(find_column(cells, name)): "date" for name in dates}
        return _typed_table(cells, grid, wanted, used, options, hints, compact=log is not None)
    except TableError as error:
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else "input"
        raise TableError(f"{'standard input' if name == '-' else name}: {error}") from error


def load_beside(source: Source, options: ReadOptions, sheet: str | None, **more: Any) -> Table:
    """Read a second file, such as a history, with the `options` that were given for the first.

    The two need not be laid out alike, so the options about the layout count only if needed.
    """
    options = replace(options, sheet=sheet, text=())
    plain = replace(options, encoding=None, delimiter=None, header_row=None)
    try:
        return load_table(source, plain, **more)
    except TableError:
        if plain == options:
            raise
        return load_table(source, options, **more)


def _present(cells: pd.DataFrame, names: Iterable[str]) -> set[str]:
    return {str(label) for name in names for label in matching_columns(cells, name)}


def _read_cells(
    file: OpenFile, hints: Conventions, log: LogColumns | None
) -> tuple[pd.DataFrame, CellGrid]:
    """The readers of binary formats and of long logs are slow to import, so they wait for need."""
    options, start = file.options, file.read(len(_XLS))

    def refuse(kind: str, *settings: str) -> None:
        for name in settings:
            if getattr(options, name) is not None:
                raise TableError(f"--{name.replace('_', '-')} does not apply to {kind}; omit it")

    if start == b"%PDF":
        raise TableError("the file is a PDF; export the table as CSV or xlsx")
    if start == b"PAR1":
        from nvjax.tables.files.formats.parquet import read_parquet

        refuse("a Parquet file", "encoding", "delimiter", "sheet", "header_row")
        grid = CellGrid([], [], "row", [])
        if (cells := read_parquet(file, log, LONG_LOG_BYTES, grid.notes)).empty:
            raise TableError("there are no rows of data in the file")
        return cells, grid
    if start in (ZIP, _XLS):
        from nvjax.tables.files.formats.workbook import read_workbook

        refuse("a workbook", "encoding", "delimiter")
        options.check_size(file.size)
        grid = read_workbook(file.read(), options)
    else:
        refuse("a text file", "sheet")
        if log is not None and file.size > LONG_LOG_BYTES:
            from nvjax.tables.files.formats.long_log import read_long_log

            return read_long_log(file, hints, log)
        grid = read_delimited(file, hints)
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
    compact: bool,
) -> Table:
    columns = {name: Column(cells[name], wanted.get(name), grid.day_zero) for name in cells.columns}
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
            typed[name] = column.typed(choice, order, compact=compact)
        except TableError:
            if name in used:
                raise
            columns[name] = Column(cells[name], "text")
            typed[name] = columns[name].typed(decimal, order, compact=compact)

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
    return Table(pd.DataFrame(typed, copy=False), cells, conventions, (*grid.notes, *notes))
