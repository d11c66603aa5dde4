"""What calamine does not tell about a workbook, though it changes what the cells mean."""

import io
import re
import warnings
from datetime import datetime
from typing import NamedTuple
from zipfile import ZipFile

from nvjax.tables.errors import TableError
from nvjax.tables.files.dates import SERIAL_ZERO
from nvjax.tables.files.layout import SAMPLE_ROWS
from nvjax.tables.files.read_options import BYTES_A_CELL, ReadOptions

# The column and the row of an xlsx cell that has any content.
_XLSX_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="(?P<column>[A-Z]+)(?P<row>\d+)"[^>]*(?<!/)>')
# The start of an ods row or cell, how often it repeats, and whether it has a value.
_ODS_PART = re.compile(
    rb"<table:(?P<tag>table|table-row|(?:covered-)?table-cell)(?=[\s/>])"
    rb'(?=[^>]*-repeated="(?P<repeats>\d{1,12})")?(?=[^>]*(?P<value>value))?'
)
# A formula's cell, and its saved result. A formula that gives text may rightly give none.
_FORMULA = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v>([^<]*)</v>)?</c>'
)


def _column_number(letters: bytes) -> int:
    """1 for the column A, and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _xlsx_cells(xml: bytes) -> int:
    """The number of cells up to a sheet's last row and last column with any content."""
    last_row = 0
    columns = set()
    for cell in _XLSX_CELL.finditer(xml):
        columns.add(cell["column"])
        last_row = max(last_row, int(cell["row"]))
    last_column = max(map(_column_number, columns), default=0)
    return last_row * last_column


def _ods_cells(xml: bytes) -> int:
    """The same for an ods workbook, summed over its sheets."""
    in_earlier_sheets = 0
    row = column = 0
    last_row = last_column = 0
    for part in _ODS_PART.finditer(xml):
        repeats = int(part["repeats"] or 1)
        if part["tag"] == b"table":
            in_earlier_sheets += last_row * last_column
            row = last_row = last_column = 0
        elif part["tag"] == b"table-row":
            row += repeats
            column = 0
        else:
            column += repeats
            if part["value"]:
                last_row = row
                last_column = max(last_column, column)
    return in_earlier_sheets + last_row * last_column


def check_extent(archive: ZipFile, options: ReadOptions) -> None:
    """Refuse a workbook that is too large once unpacked, before calamine loads it.

    calamine reserves memory for every cell up to the farthest one, however few are filled.
    """
    members = archive.infolist()
    options.check_size(sum(each.file_size for each in members), "unpacked, the workbook is")
    for member in members:
        if member.filename == "content.xml":
            cells = _ods_cells(archive.read(member))
        elif member.filename.startswith("xl/worksheets/"):
            cells = _xlsx_cells(archive.read(member))
        else:
            continue
        options.check_size(cells * BYTES_A_CELL, "with its empty cells, the sheet is")


class SheetDetails(NamedTuple):
    """The day from which a sheet counts dates, and the columns that show 7 as 007, by width."""

    day_zero: datetime = SERIAL_ZERO
    padded: tuple[tuple[int, int], ...] = ()


def _check_calculated(sheet: bytes, book: bytes) -> None:
    results = dict(_FORMULA.findall(sheet)) if b"<f" in sheet else {}
    missing = [cell for cell, result in results.items() if not result]
    # Libraries that cannot calculate write 0 for each result, and ask for a calculation.
    asks_for_calculation = re.search(rb'fullCalcOnLoad="(1|true)"', book)
    if asks_for_calculation and set(results.values()) == {b"0"}:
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
        widths = {}
        for row in sheet.iter_rows(max_row=SAMPLE_ROWS):
            for column, cell in enumerate(row):
                if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
                    widths[column] = len(cell.number_format)
    return SheetDetails(day_zero=book.epoch, padded=tuple(widths.items()))
