"""What calamine does not tell about an xlsx workbook, though it changes what the cells mean."""

import posixpath
import re
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple
from xml.etree import ElementTree
from zipfile import ZipFile

from nvjax.tables.files.dates import SERIAL_ZERO

BOOK_PART = "xl/workbook.xml"
_LINKS_PART = "xl/_rels/workbook.xml.rels"
_STYLES_PART = "xl/styles.xml"
# Old versions of Excel for the Mac count their dates from this day.
_MAC_DAY_ZERO = datetime(1904, 1, 1)
# A formula's cell, and its saved result. A formula that gives text may rightly give none.
_FORMULA = re.compile(
    rb'<(?:\w+:)?c(?=[\s>])(?![^>]*t="str")[^>]*(?<!/)>\s*<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[^>]*>)'
    rb"(?:\s*<(?:\w+:)?v\b[^>/]*>(?P<result>[^<]*))?"
)
# A quick test for such a cell without a result: a formula's tag that no filled value follows.
_EMPTY_RESULT = re.compile(
    rb"f(?:(?<=</f)>|(?<=:f)>|(?<=[<:]f)(?:\s[^>]*)?/>)(?!\s*<(?:\w+:)?v>[^<])"
)
# A cell that shows an error, such as #REF!.
_ERROR = re.compile(
    rb'<(?:\w+:)?c\s[^>]*\bt="e"[^>]*(?<!/)>\s*(?:<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[^>]*>)\s*)?'
    rb"<(?:\w+:)?v>(?P<result>[^<]+)"
)
# The start of a row or a cell, with its position and its style if it states them.
_ROW_OR_CELL = re.compile(
    rb"<(?:\w+:)?(?P<tag>row|c)(?=[\s/>])"
    rb'(?=[^>]*?\sr="(?P<column>[A-Z]*)(?P<row>\d+)")?(?=[^>]*?\ss="(?P<style>\d+)")?'
)


class CellPlace(NamedTuple):
    """Where a cell is in its sheet. Rows and columns count from 0."""

    row: int
    column: int

    @property
    def name(self) -> str:
        """What a spreadsheet calls the cell, such as B2."""
        from openpyxl.utils import get_column_letter

        return f"{get_column_letter(self.column + 1)}{self.row + 1}"


class _CellTag(NamedTuple):
    """A cell's place and style, and the `offset` at which it starts in the sheet's XML."""

    place: CellPlace
    style: int
    offset: int


def column_number(letters: bytes) -> int:
    """1 for the column A, and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _cell_tags(sheet: bytes) -> Iterator[_CellTag]:
    row = 0
    column = 0
    for start in _ROW_OR_CELL.finditer(sheet):
        # A row or a cell that does not state its position is the next one.
        if start["tag"] == b"row":
            row = int(start["row"]) if start["row"] else row + 1
            column = 0
            continue
        column = column_number(start["column"]) if start["column"] else column + 1
        place = CellPlace(row=row - 1, column=column - 1)
        yield _CellTag(place, style=int(start["style"] or 0), offset=start.start())


def _by_place(results: dict[int, bytes], sheet: bytes) -> dict[CellPlace, str]:
    """Some cells' results by their places, and no longer by their offsets in the XML."""
    if not results:
        return {}
    tags = (tag for tag in _cell_tags(sheet) if tag.offset in results)
    return {tag.place: results[tag.offset].decode(errors="replace") for tag in tags}


def error_cells(sheet: bytes) -> dict[CellPlace, str]:
    """The errors that a sheet shows, which calamine reads as empty cells."""
    if b't="e"' not in sheet:
        return {}
    return _by_place({cell.start(): cell["result"] for cell in _ERROR.finditer(sheet)}, sheet)


class XlsxParts:
    """The XML files inside an xlsx workbook. A sheet's file is read only when it is asked about."""

    def __init__(self, archive: ZipFile) -> None:
        self.archive = archive

    def _parse(self, part: str) -> ElementTree.Element:
        return ElementTree.fromstring(self.archive.read(part))

    def day_zero(self) -> datetime:
        """The day from which the workbook counts its dates."""
        properties = self._parse(BOOK_PART).find("{*}workbookPr")
        if properties is not None and properties.get("date1904") in ("1", "true"):
            return _MAC_DAY_ZERO
        return SERIAL_ZERO

    def sheet_part(self, name: str) -> str:
        """The path of a sheet's file in the archive."""
        targets = {link.get("Id"): link.attrib["Target"] for link in self._parse(_LINKS_PART)}
        for sheet in self._parse(BOOK_PART).iterfind("{*}sheets/{*}sheet"):
            if sheet.get("name") == name:
                # The attribute's namespace differs between versions of the format.
                (link_id,) = (value for key, value in sheet.items() if key.endswith("}id"))
                # A target starts from the workbook's folder, unless it starts with a slash.
                path = posixpath.join("/xl", targets[link_id])
                return posixpath.normpath(path).lstrip("/")
        raise KeyError(name)

    def sheet_xml(self, name: str) -> bytes:
        """A sheet's file."""
        return self.archive.read(self.sheet_part(name))

    def uncalculated_cells(self, sheet: bytes) -> list[CellPlace]:
        """The cells of a sheet's file whose formulas have no results."""
        if _EMPTY_RESULT.search(sheet):
            formulas = _FORMULA.finditer(sheet)
            missing = {cell.start(): b"" for cell in formulas if not cell["result"]}
            if missing:
                return list(_by_place(missing, sheet))
        # Libraries that cannot calculate write 0 for each result, and ask for a calculation.
        if not re.search(rb'fullCalcOnLoad="(1|true)"', self.archive.read(BOOK_PART)):
            return []
        if b"f>" not in sheet:
            return []
        zeros = {}
        for cell in _FORMULA.finditer(sheet):
            if cell["result"] != b"0":
                return []
            zeros[cell.start()] = cell["result"]
        return list(_by_place(zeros, sheet))

    def _padding_styles(self) -> dict[int, int]:
        """The width of each style whose number format is all zeros, such as 000."""
        if _STYLES_PART not in self.archive.namelist():
            return {}
        styles = self._parse(_STYLES_PART)
        format_widths = {}
        for number_format in styles.iterfind("{*}numFmts/{*}numFmt"):
            code = number_format.get("formatCode", "")
            if re.fullmatch("00+", code):
                format_widths[number_format.get("numFmtId")] = len(code)
        style_widths = {}
        for number, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
            if style.get("numFmtId") in format_widths:
                style_widths[number] = format_widths[style.get("numFmtId")]
        return style_widths

    def padded_cells(self, sheet: bytes) -> dict[CellPlace, int]:
        """The width of each cell of a sheet's file whose format pads a number with zeros."""
        widths = self._padding_styles()
        if not widths:
            return {}
        return {tag.place: widths[tag.style] for tag in _cell_tags(sheet) if tag.style in widths}
