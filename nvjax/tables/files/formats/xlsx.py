"""What calamine does not tell about an xlsx workbook, though it changes what the cells mean."""

import posixpath
import re
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple
from xml.etree import ElementTree
from zipfile import ZipFile

from nvjax.tables.errors import TableError
from nvjax.tables.files.dates import SERIAL_ZERO

BOOK_PART = "xl/workbook.xml"
_LINKS_PART = "xl/_rels/workbook.xml.rels"
_STYLES_PART = "xl/styles.xml"
# Old versions of Excel for the Mac count their dates from this day.
_MAC_DAY_ZERO = datetime(1904, 1, 1)
# A formula's cell, and its saved result. A formula that gives text may rightly give none.
_FORMULA = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v>([^<]*)</v>)?</c>'
)
# The start of a row or a cell, with its position and its style if it states them.
_ROW_OR_CELL = re.compile(
    rb"<(?:\w+:)?(?P<tag>row|c)(?=[\s/>])"
    rb'(?=[^>]*?\sr="(?P<column>[A-Z]*)(?P<row>\d+)")?(?=[^>]*?\ss="(?P<style>\d+)")?'
)


class PaddedCell(NamedTuple):
    """A cell that shows 7 as 007, if its `width` is 3. Rows and columns count from 0."""

    row: int
    column: int
    width: int


def column_number(letters: bytes) -> int:
    """1 for the column A, and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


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

    def check_calculated(self, name: str) -> None:
        """Refuse a sheet with formulas that have no results."""
        sheet = self.archive.read(self.sheet_part(name))
        results = dict(_FORMULA.findall(sheet)) if b"<f" in sheet else {}
        missing = [cell for cell, result in results.items() if not result]
        # Libraries that cannot calculate write 0 for each result, and ask for a calculation.
        book = self.archive.read(BOOK_PART)
        asks_for_calculation = re.search(rb'fullCalcOnLoad="(1|true)"', book)
        if asks_for_calculation and set(results.values()) == {b"0"}:
            missing = list(results)
        if missing:
            raise TableError(
                f"cell {missing[0].decode()} holds a formula with no saved result, so the formulas "
                "were never calculated; open the workbook in a spreadsheet program and save it "
                "again"
            )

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

    def padded_cells(self, name: str) -> Iterator[PaddedCell]:
        """The cells of a sheet whose format pads a number with zeros."""
        widths = self._padding_styles()
        if not widths:
            return
        row = column = 0
        for start in _ROW_OR_CELL.finditer(self.archive.read(self.sheet_part(name))):
            # A row or a cell that does not state its position is the next one.
            if start["tag"] == b"row":
                row = int(start["row"]) if start["row"] else row + 1
                column = 0
                continue
            column = column_number(start["column"]) if start["column"] else column + 1
            style = int(start["style"] or 0)
            if style in widths:
                yield PaddedCell(row=row - 1, column=column - 1, width=widths[style])
