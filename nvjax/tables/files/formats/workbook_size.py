"""Refusing a workbook that is too large once unpacked, before calamine loads it.

calamine reserves memory for every cell up to the farthest one, however few are filled. It loads the
sheets of an ods workbook all at once, and those of an xlsx workbook one by one.
"""

import re
from zipfile import ZipFile

from nvjax.tables.files.formats.xlsx import BOOK_PART, column_number
from nvjax.tables.files.read_options import BYTES_A_CELL, ReadOptions

_XLSX_SHEETS_FOLDER = "xl/worksheets/"
# The column and the row of an xlsx cell that has any content.
_XLSX_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="(?P<column>[A-Z]+)(?P<row>\d+)"[^>]*(?<!/)>')
# The start of an ods row or cell, how often it repeats, and whether it has a value.
_ODS_PART = re.compile(
    rb"<table:(?P<tag>table|table-row|(?:covered-)?table-cell)(?=[\s/>])"
    rb'(?=[^>]*-repeated="(?P<repeats>\d{1,12})")?(?=[^>]*(?P<value>value))?'
)


def _xlsx_cells(xml: bytes) -> int:
    """The number of cells up to a sheet's last row and last column with any content."""
    last_row = 0
    columns = set()
    for cell in _XLSX_CELL.finditer(xml):
        columns.add(cell["column"])
        last_row = max(last_row, int(cell["row"]))
    last_column = max(map(column_number, columns), default=0)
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


def _check_cells(cells: int, options: ReadOptions) -> None:
    options.check_size(cells * BYTES_A_CELL, "with its empty cells, the sheet is")


def _size_without_xlsx_sheets(archive: ZipFile) -> int:
    members = archive.infolist()
    return sum(
        each.file_size for each in members if not each.filename.startswith(_XLSX_SHEETS_FOLDER)
    )


def check_before_opening(archive: ZipFile, options: ReadOptions) -> None:
    """Check all but the sheets of an xlsx workbook, which are left to `check_xlsx_sheet`."""
    names = archive.namelist()
    if BOOK_PART in names:
        size = _size_without_xlsx_sheets(archive)
    else:
        size = sum(member.file_size for member in archive.infolist())
    options.check_size(size, "unpacked, the workbook is")
    for name in names:
        if name == "content.xml":
            _check_cells(_ods_cells(archive.read(name)), options)
        elif name.startswith(_XLSX_SHEETS_FOLDER) and BOOK_PART not in names:
            # calamine opens some workbooks whose sheets `XlsxParts` cannot find by name.
            _check_cells(_xlsx_cells(archive.read(name)), options)


def check_xlsx_sheet(archive: ZipFile, part: str, options: ReadOptions) -> None:
    """Check one sheet's file, together with what all sheets share, such as their texts."""
    size = _size_without_xlsx_sheets(archive) + archive.getinfo(part).file_size
    options.check_size(size, "unpacked, the workbook is")
    _check_cells(_xlsx_cells(archive.read(part)), options)
