"""What calamine does not tell about an ods workbook: its merged cells."""

from xml.etree import ElementTree

from nvjax.tables.files.formats.xlsx import CellPlace

CONTENT_PART = "content.xml"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def _count(element: ElementTree.Element, attribute: str) -> int:
    return int(element.get(_TABLE + attribute, 1))


def merged_down(content: bytes, sheet_name: str) -> dict[CellPlace, int]:
    """Each cell of a sheet that is merged with those below it, and the last row that it covers."""
    if b"number-rows-spanned" not in content:
        return {}
    sheets = ElementTree.fromstring(content).iter(_TABLE + "table")
    sheet = next(each for each in sheets if each.get(_TABLE + "name") == sheet_name)
    last_rows = {}
    row = 0
    for cells in sheet.iter(_TABLE + "table-row"):
        column = 0
        for cell in cells:
            height = _count(cell, "number-rows-spanned")
            if height > 1:
                last_rows[CellPlace(row, column)] = row + height - 1
            column += _count(cell, "number-columns-repeated")
        row += _count(cells, "number-rows-repeated")
    return last_rows
