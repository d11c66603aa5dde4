"""Reading xlsx, xls and ods workbooks, through calamine."""

import io
import zipfile
from itertools import islice

from python_calamine import (
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from nvjax.tables.columns import fold, whole_as_int
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.files.formats.archives import ZIP
from nvjax.tables.files.formats.workbook_details import SheetDetails, check_extent, xlsx_details
from nvjax.tables.files.layout import SAMPLE_ROWS, CellGrid, filled, is_value
from nvjax.tables.files.read_options import BYTES_A_CELL, ReadOptions


def read_workbook(data: bytes, options: ReadOptions) -> CellGrid:
    """Read the values of the one sheet that holds a table, or of `options.sheet`."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(ZIP) else None
        if archive is not None:
            check_extent(archive, options)
        sheet = _choose_sheet(CalamineWorkbook.from_filelike(io.BytesIO(data)), options.sheet)
        details = SheetDetails()
        if archive is not None and "xl/workbook.xml" in archive.namelist():
            details = xlsx_details(data, archive, sheet.name)
        return _read_sheet(sheet, details, options)
    except (TableError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except PasswordError as error:
        raise TableError("the workbook has a password; save it without one") from error
    except BaseException as error:  # Damage raises all sorts, and a panic in Rust is no Exception.
        raise TableError(
            f"this is not a readable xlsx, xls or ods workbook ({quote(error)}); "
            "save it again, or as CSV"
        ) from error


def _choose_sheet(book: CalamineWorkbook, wanted: str | None) -> CalamineSheet:
    sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if wanted is not None:
        by_number = {str(number): name for number, name in enumerate(names, 1)}
        known = by_number | {fold(name): name for name in names}
        if fold(wanted) not in known:
            raise TableError(f"there is no --sheet {quote(wanted)}; there are {listing(names)}")
        return book.get_sheet_by_name(known[fold(wanted)])
    visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    used, tables = [], []
    for name in visible if len(visible) > 1 else []:
        sheet = book.get_sheet_by_name(name)
        rows = list(islice(filter(filled, sheet.iter_rows()), SAMPLE_ROWS)) if sheet.height else []
        used += [name] * bool(rows)
        if any(len(filled(row)) > 1 and any(map(is_value, row)) for row in rows[1:]):
            tables.append(name)
    if len(candidates := tables or used or (visible or names)[:1]) > 1:
        titles = listing(candidates)
        raise TableError(f"several sheets could be the table ({titles}); choose one with --sheet")
    return book.get_sheet_by_name(candidates[0])


def _read_sheet(sheet: CalamineSheet, details: SheetDetails, options: ReadOptions) -> CellGrid:
    last_row, last_column = sheet.end or (0, 0)
    size = (last_row + 1) * (last_column + 1) * BYTES_A_CELL
    options.check_size(size, "with its empty cells, the sheet is")
    numbered = enumerate(sheet.to_python(skip_empty_area=False))
    rows = {number: list(map(whole_as_int, row)) for number, row in numbered if filled(row)}
    # The sheet shows 007, and that is the identifier its user knows.
    for column, width in details.padded:
        for row in rows.values():
            if type(value := row[column]) is int and value >= 0:
                row[column] = str(value).zfill(width)
    # A date or a store merged down over several rows belongs to each of them.
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        if top in rows and column <= last_column:
            for number in filter(rows.__contains__, range(top + 1, min(bottom, last_row) + 1)):
                rows[number][column] = rows[top][column]
    lines = [number + 1 for number in rows]
    return CellGrid(list(map(tuple, rows.values())), lines, "row", [], day_zero=details.day_zero)
