"""Reading xlsx workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from nvjax.tables.columns import fold
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.files.layout import SAMPLE_ROWS, CellGrid, Row, filled, is_value
from nvjax.tables.files.read_options import BYTES_A_CELL, ReadOptions

# A formula that no spreadsheet has calculated yet. openpyxl would return it as an empty cell.
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_MERGED = re.compile(rb'<mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')


def read_workbook(data: bytes, options: ReadOptions) -> CellGrid:
    """Read the values of the one sheet that holds a table, or of `options.sheet`."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            size = sum(member.file_size for member in archive.infolist())
            options.check_size(size, "unpacked, the workbook is")
            # openpyxl warns of styles and extensions that it skips; none of them changes a value.
            warnings.simplefilter("ignore", UserWarning)
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _choose_sheet(book.worksheets, options.sheet)
            return _read_sheet(sheet, archive.read(sheet._worksheet_path), options)
    except TableError:
        raise
    except Exception as error:  # A damaged workbook raises all sorts from zipfile and the parsers.
        raise TableError(
            f"this is not a readable xlsx workbook ({quote(error)}); save it again as xlsx or CSV"
        ) from error


def _sheet_rows(sheet: Any) -> Iterator[tuple[int, Row]]:
    # Some programs write a wrong size into the sheet, and openpyxl would trust it.
    sheet.reset_dimensions()
    for number, cells in enumerate(sheet.iter_rows(), 1):
        row = [_cell_value(cell) for cell in cells]
        while row and row[-1] == "":
            row.pop()
        if filled(row):
            yield number, tuple(row)


def _cell_value(cell: Any) -> object:
    value = cell.value
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format):
        # The sheet shows 007, and that is the identifier its user knows.
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else value


def _choose_sheet(sheets: list[Any], wanted: str | None) -> Any:
    names = [sheet.title for sheet in sheets]
    if wanted is not None:
        by_number = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
        known = by_number | {fold(sheet.title): sheet for sheet in sheets}
        if fold(wanted) not in known:
            raise TableError(f"there is no --sheet {quote(wanted)}; there are {listing(names)}")
        return known[fold(wanted)]
    samples = {
        sheet: [row for _, row in islice(_sheet_rows(sheet), SAMPLE_ROWS)]
        for sheet in sheets
        if sheet.sheet_state == "visible"
    }
    used = [sheet for sheet, rows in samples.items() if rows]
    tables = [
        sheet
        for sheet in used
        if any(len(filled(row)) > 1 and any(map(is_value, row)) for row in samples[sheet][1:])
    ]
    candidates = tables or used or sheets[:1]
    if len(candidates) > 1:
        titles = listing([sheet.title for sheet in candidates])
        raise TableError(f"several sheets could be the table ({titles}); choose one with --sheet")
    return candidates[0]


def _read_sheet(sheet: Any, xml: bytes, options: ReadOptions) -> CellGrid:
    from openpyxl.utils import column_index_from_string

    if formula := _UNCALCULATED.search(xml):
        raise TableError(
            f"cell {formula[1].decode()} holds a formula with no saved result; "
            "open the workbook in a spreadsheet program and save it again"
        )
    rows: dict[int, Row] = {}
    width = 0
    for number, row in _sheet_rows(sheet):
        rows[number], width = row, max(width, len(row))
        options.check_size(len(rows) * width * BYTES_A_CELL, "unpacked, the sheet is over")
    rows = {number: row + ("",) * (width - len(row)) for number, row in rows.items()}
    # A date or a store merged down over several rows belongs to each of them.
    for letters, first, last in _MERGED.findall(xml):
        column, top = column_index_from_string(letters.decode()) - 1, int(first)
        if top in rows and column < width:
            for number in filter(rows.__contains__, range(top + 1, min(int(last), max(rows)) + 1)):
                row = rows[number]
                rows[number] = (*row[:column], rows[top][column], *row[column + 1 :])
    return CellGrid(list(rows.values()), list(rows), "row", [])
