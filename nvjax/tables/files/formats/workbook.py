"""Reading xlsx, xls and ods workbooks, through calamine."""

import io
import zipfile
from collections.abc import Iterable
from itertools import islice
from typing import Any

from python_calamine import (
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from nvjax.tables.columns import fold, whole_as_int
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.files.dates import SERIAL_ZERO
from nvjax.tables.files.formats.archives import ZIP
from nvjax.tables.files.formats.workbook_size import check_before_opening, check_xlsx_sheet
from nvjax.tables.files.formats.xlsx import BOOK_PART, PaddedCell, XlsxParts
from nvjax.tables.files.layout import SAMPLE_ROWS, CellGrid, filled, is_value
from nvjax.tables.files.read_options import BYTES_A_CELL, ReadOptions

# A sheet's rows that are not blank, by their position from 0.
SheetRows = dict[int, list[object]]


class _OpenWorkbook:
    """A workbook that loads a sheet only if that is within the size limit.

    Attributes:
        worksheets: The name and the visibility of each sheet that has cells.
        xlsx: Its XML files, if it is an xlsx workbook.
    """

    def __init__(self, data: bytes, options: ReadOptions) -> None:
        self._options = options
        self._checked: set[str] = set()
        self.xlsx: XlsxParts | None = None
        if data.startswith(ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            check_before_opening(archive, options)
            if BOOK_PART in archive.namelist():
                self.xlsx = XlsxParts(archive)
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = self._book.sheets_metadata
        self.worksheets = [sheet for sheet in sheets if sheet.typ == SheetTypeEnum.WorkSheet]

    def load(self, name: str) -> CalamineSheet:
        """The cells of a sheet."""
        if self.xlsx is not None and name not in self._checked:
            check_xlsx_sheet(self.xlsx.archive, self.xlsx.sheet_part(name), self._options)
            self._checked.add(name)
        return self._book.get_sheet_by_name(name)


def read_workbook(data: bytes, options: ReadOptions) -> CellGrid:
    """Read the values of the one sheet that holds a table, or of `options.sheet`."""
    try:
        book = _OpenWorkbook(data, options)
        sheet = book.load(_choose_sheet(book, options.sheet))
        return _read_sheet(sheet, book.xlsx, options)
    except (TableError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except PasswordError as error:
        raise TableError("the workbook has a password; save it without one") from error
    except BaseException as error:  # Damage raises all sorts, and a panic in Rust is no Exception.
        raise TableError(
            f"this is not a readable xlsx, xls or ods workbook ({quote(error)}); "
            "save it again, or as CSV"
        ) from error


def _choose_sheet(book: _OpenWorkbook, wanted: str | None) -> str:
    """The name of the sheet to read."""
    sheets = book.worksheets
    names = [sheet.name for sheet in sheets]
    if wanted is not None:
        return _sheet_called(wanted, names)
    visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if not visible:
        return names[0]
    if len(visible) == 1:
        return visible[0]
    samples = {name: _first_rows(book, name) for name in visible}
    with_tables = [name for name, rows in samples.items() if _look_like_a_table(rows)]
    with_anything = [name for name, rows in samples.items() if rows]
    candidates = with_tables or with_anything or visible[:1]
    if len(candidates) > 1:
        titles = listing(candidates)
        raise TableError(f"several sheets could be the table ({titles}); choose one with --sheet")
    return candidates[0]


def _sheet_called(wanted: str, names: list[str]) -> str:
    """The sheet with this name, or else with this number."""
    by_number = {str(number): name for number, name in enumerate(names, 1)}
    by_name = {fold(name): name for name in names}
    known = by_number | by_name
    if fold(wanted) not in known:
        raise TableError(f"there is no --sheet {quote(wanted)}; there are {listing(names)}")
    return known[fold(wanted)]


def _first_rows(book: _OpenWorkbook, name: str) -> list[list[Any]]:
    """The first rows of a sheet that are not blank."""
    try:
        sheet = book.load(name)
    except TableError as error:
        raise TableError(
            f"the sheet {quote(name)} is too large; if the table is on another, choose that with "
            f"--sheet. Otherwise: {error}"
        ) from error
    if not sheet.height:
        return []
    rows = (row for row in sheet.iter_rows() if filled(row))
    return list(islice(rows, SAMPLE_ROWS))


def _look_like_a_table(rows: list[list[Any]]) -> bool:
    """Whether a row below the first has several cells, and a number or a date among them."""
    return any(len(filled(row)) > 1 and any(map(is_value, row)) for row in rows[1:])


def _read_sheet(sheet: CalamineSheet, xlsx: XlsxParts | None, options: ReadOptions) -> CellGrid:
    last_row, last_column = sheet.end or (0, 0)
    size = (last_row + 1) * (last_column + 1) * BYTES_A_CELL
    options.check_size(size, "with its empty cells, the sheet is")
    rows: SheetRows = {}
    for position, row in enumerate(sheet.to_python(skip_empty_area=False)):
        if filled(row):
            rows[position] = [whole_as_int(cell) for cell in row]
    day_zero = SERIAL_ZERO
    if xlsx is not None:
        xlsx.check_calculated(sheet.name)
        _pad_with_zeros(rows, xlsx.padded_cells(sheet.name))
        day_zero = xlsx.day_zero()
    _fill_merged_cells(rows, sheet)
    return CellGrid(
        rows=[tuple(row) for row in rows.values()],
        lines=[position + 1 for position in rows],
        counted_in="row",
        notes=[],
        day_zero=day_zero,
    )


def _pad_with_zeros(rows: SheetRows, cells: Iterable[PaddedCell]) -> None:
    """The sheet shows 007, and that is the identifier its user knows.

    A number gets one spelling in its column, so that rows without the format stay in its series.
    """
    spellings: dict[int, dict[int, str]] = {}
    for cell in cells:
        row = rows.get(cell.row, [])
        # An empty cell can have a format too, and may lie outside the table.
        value = row[cell.column] if cell.column < len(row) else None
        if type(value) is int and value >= 0:
            spellings.setdefault(cell.column, {}).setdefault(value, str(value).zfill(cell.width))
    for column, spelling in spellings.items():
        for row in rows.values():
            value = row[column]
            if type(value) is int:
                row[column] = spelling.get(value, value)


def _fill_merged_cells(rows: SheetRows, sheet: CalamineSheet) -> None:
    """A date or a store merged down over several rows belongs to each of them."""
    last_row, last_column = sheet.end or (0, 0)
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        if top not in rows or column > last_column:
            continue
        for position in range(top + 1, min(bottom, last_row) + 1):
            if position in rows:
                rows[position][column] = rows[top][column]
