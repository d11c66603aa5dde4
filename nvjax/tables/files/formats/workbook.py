"""Reading xlsx, xls and ods workbooks, through calamine."""

import io
import zipfile
from datetime import date, datetime, time, timedelta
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
from nvjax.tables.files.formats.ods import CONTENT_PART, merged_down
from nvjax.tables.files.formats.workbook_size import check_before_opening, check_xlsx_sheet
from nvjax.tables.files.formats.xlsx import BOOK_PART, CellPlace, XlsxParts, error_cells
from nvjax.tables.files.layout import SAMPLE_ROWS, CellGrid, MergedNumber, filled, is_value
from nvjax.tables.files.read_options import BYTES_A_CELL, ReadOptions

# A sheet's rows that are not blank, by their position from 0.
SheetRows = dict[int, list[object]]
_TIME_TYPES = {datetime, time, timedelta}
_HALF_A_SECOND = timedelta(milliseconds=500)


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
        self._ods: zipfile.ZipFile | None = None
        if data.startswith(ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            check_before_opening(archive, options)
            if BOOK_PART in archive.namelist():
                self.xlsx = XlsxParts(archive)
            elif CONTENT_PART in archive.namelist():
                self._ods = archive
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = self._book.sheets_metadata
        self.worksheets = [sheet for sheet in sheets if sheet.typ == SheetTypeEnum.WorkSheet]

    def load(self, name: str) -> CalamineSheet:
        """The cells of a sheet."""
        if self.xlsx is not None and name not in self._checked:
            check_xlsx_sheet(self.xlsx.archive, self.xlsx.sheet_part(name), self._options)
            self._checked.add(name)
        return self._book.get_sheet_by_name(name)

    def merged_down(self, sheet: CalamineSheet) -> dict[CellPlace, int]:
        """The first cell of each merged range of a sheet, and the range's last row."""
        if self._ods is not None:
            return merged_down(self._ods.read(CONTENT_PART), sheet.name)
        ranges = sheet.merged_cell_ranges or ()
        return {CellPlace(*first): CellPlace(*last).row for first, last in ranges}


def read_workbook(data: bytes, options: ReadOptions) -> CellGrid:
    """Read the values of the one sheet that holds a table, or of `options.sheet`."""
    try:
        book = _OpenWorkbook(data, options)
        sheet = book.load(_choose_sheet(book, options.sheet))
        return _read_sheet(sheet, book, options)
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


def _as_shown(cell: object) -> object:
    """A cell as its sheet shows it: 7.0 as 7, and a time to the nearest second.

    Times are stored as fractions of a day, so a column of =A2+1/24 drifts to just before the hour.
    """
    if type(cell) not in _TIME_TYPES:
        return whole_as_int(cell)
    if isinstance(cell, datetime) and cell.microsecond and cell.date() < date.max:
        return (cell + _HALF_A_SECOND).replace(microsecond=0)
    if isinstance(cell, time) and cell.microsecond:
        return (datetime.combine(date.min, cell) + _HALF_A_SECOND).time().replace(microsecond=0)
    if isinstance(cell, timedelta):
        return timedelta(seconds=round(cell.total_seconds()))
    return cell


def _read_sheet(sheet: CalamineSheet, book: _OpenWorkbook, options: ReadOptions) -> CellGrid:
    last_row, last_column = sheet.end or (0, 0)
    size = (last_row + 1) * (last_column + 1) * BYTES_A_CELL
    options.check_size(size, "with its empty cells, the sheet is")
    rows: SheetRows = {}
    for position, row in enumerate(sheet.to_python(skip_empty_area=False)):
        if filled(row):
            rows[position] = [_as_shown(cell) for cell in row]
    day_zero = SERIAL_ZERO
    notes = []
    uncalculated: dict[int, str] = {}
    if book.xlsx is not None:
        xml = book.xlsx.sheet_xml(sheet.name)
        for place, error in error_cells(xml).items():
            rows.setdefault(place.row, [""] * (last_column + 1))[place.column] = error
        for place in book.xlsx.uncalculated_cells(xml):
            uncalculated.setdefault(place.row + 1, place.name)
        notes = _pad_with_zeros(rows, book.xlsx.padded_cells(xml))
        day_zero = book.xlsx.day_zero()
    merged_numbers = _fill_merged_cells(rows, book.merged_down(sheet), last_row)
    positions = sorted(rows)
    return CellGrid(
        rows=[tuple(rows[position]) for position in positions],
        lines=[position + 1 for position in positions],
        counted_in="row",
        notes=notes,
        day_zero=day_zero,
        uncalculated=uncalculated,
        merged_numbers=merged_numbers,
    )


def _cell_at(rows: SheetRows, place: CellPlace) -> object:
    """An empty cell can have a format or be merged too, and may lie outside the table."""
    row = rows.get(place.row, [])
    return row[place.column] if place.column < len(row) else ""


def _pad_with_zeros(rows: SheetRows, widths: dict[CellPlace, int]) -> list[str]:
    """The sheet shows 007, and that is the identifier its user knows.

    Returns:
        A note for each column that then shows one number in two ways.
    """
    padded_columns = set()
    for place, width in widths.items():
        value = _cell_at(rows, place)
        if type(value) is int and 0 <= value < 10 ** (width - 1):
            rows[place.row][place.column] = str(value).zfill(width)
            padded_columns.add(place.column)
    notes = (_two_spellings(rows, column) for column in sorted(padded_columns))
    return [note for note in notes if note is not None]


def _two_spellings(rows: SheetRows, column: int) -> str | None:
    spellings: dict[str, str] = {}
    for position, row in rows.items():
        text = str(row[column])
        first = spellings.setdefault(text.lstrip("0"), text) if text.isdigit() else text
        if first != text:
            return (
                f"cell {CellPlace(position, column).name} shows {quote(text)} and an earlier one "
                f"{quote(first)}, which are read as two codes; if they are one, format them alike"
            )
    return None


def _fill_merged_cells(
    rows: SheetRows, ranges: dict[CellPlace, int], last_row: int
) -> list[MergedNumber]:
    """A date or a store merged down over several rows belongs to each of them.

    Returns:
        The numbers among them, which may be quantities that must count only once.
    """
    numbers = []
    # From the left, so that the cells before a merged one are filled by its turn.
    for first in sorted(ranges, key=lambda place: place.column):
        value = _cell_at(rows, first)
        if value == "":
            continue
        span = range(first.row + 1, min(ranges[first], last_row) + 1)
        below = [position for position in span if position in rows]
        for position in below:
            rows[position][first.column] = value
        if below and type(value) in (int, float):
            starts = {tuple(rows[position][: first.column]) for position in (first.row, *below)}
            lines = [position + 1 for position in below]
            numbers.append(MergedNumber(first.column, lines, follows_details=len(starts) > 1))
    return numbers
