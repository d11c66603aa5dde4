"""Reading a text file, a workbook or a Parquet file as people really save them."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from nvjax.tables.columns import matching_columns, spelt
from nvjax.tables.errors import TableError, listing
from nvjax.tables.files.cells import Column, Kind
from nvjax.tables.files.distinct_cells import Choice, T
from nvjax.tables.files.formats.archives import ZIP, OpenFile, Source, opened
from nvjax.tables.files.formats.delimited import read_delimited
from nvjax.tables.files.layout import CellGrid, find_table
from nvjax.tables.files.read_options import (
    BYTES_A_MB,
    Conventions,
    DateOrder,
    Decimal,
    LogColumns,
    ReadOptions,
)

# A log above this size is read in pieces.
LONG_LOG_BYTES = 10 * BYTES_A_MB
# The first bytes of the binary formats. An xlsx or ods workbook starts as any zip archive does.
_XLS = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"
_PDF = b"%PDF"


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

    It may be CSV, TSV, xlsx, xls, ods or Parquet, and inside a zip, gzip or tar archive.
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
    amounts: Sequence[str] | None = None,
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
        amounts: The columns of quantities, in which a merged cell counts only once. By default
            they are told from where they stand.
    """
    options = options or ReadOptions()
    hints = hints or Conventions()
    if log is not None:
        # These names are looked up below, so their columns must not be left out.
        log = log._replace(kept=(*log.kept, *drop, *options.text))
    is_log = log is not None
    try:
        with opened(source, options, log=is_log) as file:
            cells, grid = _read_cells(file, hints, log, amounts)
            grid.notes[:0] = file.notes
        _check_names_differ(cells)
        used = set(cells.columns) if needed is None else _present(cells, needed)
        used -= _present(cells, drop)
        # Each of these overrides those before it.
        wanted = _hinted_kinds(cells, hints, used)
        for name, kind in (kinds or {}).items():
            wanted |= dict.fromkeys(_present(cells, [name]), kind)
        for name in options.text:
            wanted[spelt(cells, name)] = "text"
        for name in dates:
            wanted[spelt(cells, name)] = "date"
        return _typed_table(
            cells, grid, wanted=wanted, used=used, options=options, hints=hints, compact=is_log
        )
    except TableError as error:
        raise TableError(f"{_source_name(source)}: {error}") from error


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


def _source_name(source: Source) -> str:
    if not isinstance(source, str | os.PathLike):
        return "input"
    path = os.fspath(source)
    return "standard input" if path == "-" else path


def _check_names_differ(cells: pd.DataFrame) -> None:
    repeated = [str(name) for name, count in Counter(cells.columns).items() if count > 1]
    if repeated:
        raise TableError(f"several columns are called {listing(repeated)}; rename them")


def _present(cells: pd.DataFrame, names: Iterable[str]) -> set[str]:
    """Those of the names that the table has, as it spells them."""
    return {str(label) for name in names for label in matching_columns(cells, name)}


def _hinted_kinds(cells: pd.DataFrame, hints: Conventions, used: set[str]) -> dict[str, Kind]:
    """The types that the columns had in an earlier file."""
    kinds: dict[str, Kind] = {}
    kinds |= dict.fromkeys(_present(cells, hints.text_columns), "text")
    kinds |= dict.fromkeys(_present(cells, hints.number_columns) & used, "number")
    kinds |= dict.fromkeys(_present(cells, hints.date_columns), "date")
    return kinds


def _refuse_options(options: ReadOptions, names: list[str], kind_of_file: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            flag = "--" + name.replace("_", "-")
            raise TableError(f"{flag} does not apply to {kind_of_file}; omit it")


def _read_cells(
    file: OpenFile, hints: Conventions, log: LogColumns | None, amounts: Sequence[str] | None
) -> tuple[pd.DataFrame, CellGrid]:
    """A file's table without types, and a grid without rows that says how the file was written.

    The readers of binary formats and of long logs are slow to import, so they wait for need.
    """
    options = file.options
    start = file.read(len(_XLS))
    if start == _PDF:
        raise TableError("the file is a PDF; export the table as CSV or xlsx")
    if start == _PARQUET:
        from nvjax.tables.files.formats.parquet import read_parquet

        _refuse_options(options, ["encoding", "delimiter", "sheet", "header_row"], "a Parquet file")
        grid = CellGrid(rows=[], lines=[], counted_in="row", notes=[])
        cells = read_parquet(file, log, LONG_LOG_BYTES, grid.notes)
        if cells.empty:
            raise TableError("there are no rows of data in the file")
        return cells, grid
    if start in (ZIP, _XLS):
        from nvjax.tables.files.formats.workbook import read_workbook

        _refuse_options(options, ["encoding", "delimiter"], "a workbook")
        options.check_size(file.size)
        grid = read_workbook(file.read(), options)
    else:
        _refuse_options(options, ["sheet"], "a text file")
        if log is not None and file.size > LONG_LOG_BYTES:
            from nvjax.tables.files.formats.long_log import read_long_log

            return read_long_log(file, hints, log)
        grid = read_delimited(file, hints)
    cells = find_table(grid, options.header_row, amounts)
    grid.rows.clear()
    return cells, grid


def _choose(given: T | None, proven: set[T], hint: T | None) -> Choice[T]:
    """What the file's columns prove counts if they agree. The hint counts if they prove nothing."""
    if not proven:
        return Choice(given=given, likely=hint, reason="like the training file")
    if len(proven) > 1:
        return Choice(given=given)
    (agreed,) = proven
    return Choice(given=given, likely=agreed)


def _typed_table(
    cells: pd.DataFrame,
    grid: CellGrid,
    *,
    wanted: dict[str, Kind],
    used: set[str],
    options: ReadOptions,
    hints: Conventions,
    compact: bool,
) -> Table:
    """Convert all columns. One column's decimal mark or date order may settle another's."""
    columns = {name: Column(cells[name], wanted.get(name), grid.day_zero) for name in cells.columns}
    proven_marks: set[Decimal] = set()
    proven_orders: set[DateOrder] = set()
    for column in columns.values():
        proven_marks |= column.decimal_marks
        proven_order = column.date_order
        if proven_order is not None:
            proven_orders.add(proven_order)
    hinted_mark = hints.decimal if hints.delimiter == grid.delimiter else None
    decimal = _choose(options.decimal, proven_marks, hinted_mark)
    order = _choose(options.date_order, proven_orders, hints.date_order)
    commas_may_group = grid.delimiter == "," and not proven_marks and hinted_mark is None

    typed = {}
    for name, column in columns.items():
        own_decimal = decimal
        if commas_may_group and column.has_commas:
            own_decimal = replace(decimal, likely=".", reason="as is usual between commas")
        try:
            typed[name] = column.typed(own_decimal, order, compact=compact)
        except TableError:
            if name in used:
                raise
            typed[name] = Column(cells[name], "text").typed(decimal, order, compact=compact)

    used_columns = {name: column for name, column in columns.items() if name in used}

    def of_kind(kind: Kind) -> tuple[str, ...]:
        return tuple(name for name, column in used_columns.items() if column.kind == kind)

    styles = [column.period_style for column in used_columns.values()]
    conventions = Conventions(
        encoding=grid.encoding,
        delimiter=grid.delimiter,
        decimal=decimal.given or decimal.likely,
        date_order=order.given or order.likely,
        text_columns=of_kind("text"),
        number_columns=of_kind("number"),
        date_columns=of_kind("date"),
        period_styles=tuple(style for style in styles if style is not None),
    )
    notes = list(grid.notes)
    for column in used_columns.values():
        notes += column.notes
    frame = pd.DataFrame(typed, copy=False)
    return Table(frame=frame, cells=cells, conventions=conventions, notes=tuple(notes))
