"""What calamine does not tell about a workbook, though it changes what the cells mean."""

import io
import re
import warnings
from datetime import datetime
from functools import reduce
from typing import NamedTuple
from zipfile import ZipFile

from nvjax.tables.errors import TableError
from nvjax.tables.files.dates import SERIAL_ZERO
from nvjax.tables.files.layout import SAMPLE_ROWS
from nvjax.tables.files.read_options import BYTES_A_CELL, ReadOptions

# The column and the row of an xlsx cell that has any content.
_XLSX_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
# The start of an ods row or cell, how often it repeats, and whether it has a value.
_ODS_PART = re.compile(
    rb"<table:(table|table-row|(?:covered-)?table-cell)(?=[\s/>])"
    rb'(?=[^>]*-repeated="(\d{1,12})")?(?=[^>]*(value))?'
)
# A formula's cell, and its saved result. A formula that gives text may rightly give none.
_FORMULA = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v>([^<]*)</v>)?</c>'
)


def _xlsx_cells(xml: bytes) -> int:
    letters, rows = b"", 0
    for cell in _XLSX_CELL.finditer(xml):
        if len(cell[1]) > len(letters) or (len(cell[1]) == len(letters) and cell[1] > letters):
            letters = cell[1]
        rows = max(rows, int(cell[2]))
    return rows * reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)


def _ods_cells(xml: bytes) -> int:
    row = column = rows = columns = earlier = 0
    for part in _ODS_PART.finditer(xml):
        repeats = int(part[2] or 1)
        if part[1] == b"table":
            earlier, row, rows, columns = earlier + rows * columns, 0, 0, 0
        elif part[1] == b"table-row":
            row, column = row + repeats, 0
        else:
            column += repeats
            if part[3]:
                rows, columns = row, max(columns, column)
    return earlier + rows * columns


def check_extent(archive: ZipFile, options: ReadOptions) -> None:
    """Refuse a workbook that is too large once unpacked, before calamine loads it.

    calamine reserves memory for every cell up to the farthest one, however few are filled.
    """
    members = archive.infolist()
    options.check_size(sum(each.file_size for each in members), "unpacked, the workbook is")
    for member in members:
        if member.filename == "content.xml" or member.filename.startswith("xl/worksheets/"):
            count = _ods_cells if member.filename == "content.xml" else _xlsx_cells
            size = count(archive.read(member)) * BYTES_A_CELL
            options.check_size(size, "with its empty cells, the sheet is")


class SheetDetails(NamedTuple):
    """The day from which a sheet counts dates, and the columns that show 7 as 007, by width."""

    day_zero: datetime = SERIAL_ZERO
    padded: tuple[tuple[int, int], ...] = ()


def _check_calculated(sheet: bytes, book: bytes) -> None:
    results = dict(_FORMULA.findall(sheet)) if b"<f" in sheet else {}
    missing = [cell for cell, result in results.items() if not result]
    # Libraries that cannot calculate write 0 for each result, and ask for a calculation.
    if re.search(rb'fullCalcOnLoad="(1|true)"', book) and set(results.values()) == {b"0"}:
        missing = list(results)
    if missing:
        raise TableError(
            f"cell {missing[0].decode()} holds a formula with no saved result, so the formulas "
            "were never calculated; open the workbook in a spreadsheet program and save it again"
        )


def xlsx_details(data: bytes, archive: ZipFile, name: str) -> SheetDetails:
    """Check that the formulas of an xlsx sheet have results, and return its details."""
    import openpyxl

    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it skips; none of them changes a value.
        warnings.simplefilter("ignore", UserWarning)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheet = book[name]
        _check_calculated(archive.read(sheet._worksheet_path), archive.read("xl/workbook.xml"))
        # Some programs write a wrong size into the sheet, and openpyxl would trust it.
        sheet.reset_dimensions()
        padded = {
            place: len(cell.number_format)
            for row in sheet.iter_rows(max_row=SAMPLE_ROWS)
            for place, cell in enumerate(row)
            if type(cell.value) is int and re.fullmatch("00+", cell.number_format)
        }
    return SheetDetails(book.epoch, tuple(padded.items()))
