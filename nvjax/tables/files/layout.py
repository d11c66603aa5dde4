"""Finding the table among a file's rows: its header, and the titles, units and totals around it."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.tables.columns import clean_text, fold, is_answer
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.files.dates import SERIAL_ZERO, are_periods, split_date
from nvjax.tables.files.numerals import is_blank, split_number

Row = tuple[object, ...]

# The header and the delimiter are looked for in this many rows.
SAMPLE_ROWS = 100
# Totals, sources and remarks below a table take at most this many rows.
FOOTER_ROWS = 5
# A row with this many periods side by side is the header of a wide table.
WIDE_PERIODS = 4
TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|gesamtergebnis"
    r"|suma|somme|итого|合计|合計):?"
)


class CellGrid(NamedTuple):
    """A file's rows that are not blank, with "" for an empty cell.

    Attributes:
        rows: The cells.
        lines: Each row's number in the file.
        counted_in: What such a number is called: "line" or "row".
        notes: Lines for the user, to which later steps add.
        encoding: A text file's encoding.
        delimiter: A text file's separator.
        day_zero: The day from which a workbook counts its dates.
    """

    rows: list[Row]
    lines: list[int]
    counted_in: str
    notes: list[str]
    encoding: str | None = None
    delimiter: str | None = None
    day_zero: datetime = SERIAL_ZERO

    def where(self, index: int) -> str:
        """Name a row as the user would count it."""
        return f"{self.counted_in} {self.lines[index]}"


def filled(row: Sequence[object]) -> list[str]:
    """List the text of a row's cells that are not empty."""
    return [text for cell in row if (text := str(cell).strip())]


def is_value(cell: object) -> bool:
    """Tell whether a cell is a number or a date, which a column's name rarely is."""
    return not isinstance(cell, str) or _is_date(cell) or split_number(cell) is not None


def _is_date(cell: object) -> bool:
    return isinstance(cell, date) or split_date(clean_text(cell)) is not None


def locate_table(
    grid: CellGrid, header_row: int | None, *, has_start: bool = True, has_end: bool = True
) -> tuple[int, list[int]]:
    """The positions of the header and of the data rows.

    A piece of a long file may lack the table's start, with its units, or its end, with its totals.
    """
    if not grid.rows:
        raise TableError("the file is empty; it needs a row of column names and rows of data")
    if header_row is not None and header_row not in grid.lines:
        raise TableError(f"--header-row {header_row} is blank or past the end of the file")
    top = _find_header(grid) if header_row is None else grid.lines.index(header_row)
    header = grid.rows[top]
    if top and header_row is None:
        grid.notes.append(
            f"took {grid.where(top)} for the column names and skipped what is above it; "
            "--header-row overrides that"
        )
    body = [index for index in range(top + 1, len(grid.rows)) if grid.rows[index] != header]
    if repeats := len(grid.rows) - top - 1 - len(body):
        grid.notes.append(f"skipped repeats of the column names ({repeats})")
    if has_start and len(body) > 1 and _is_units(grid.rows[body[0]], grid.rows[body[1]]):
        grid.notes.append(f"skipped {grid.where(body.pop(0))}, which holds units")
    for _ in range(FOOTER_ROWS * has_end):
        if len(body) > 1 and _is_footer(grid, body, len(header)):
            start = quote(filled(grid.rows[body[-1]])[0])
            grid.notes.append(f"skipped {grid.where(body.pop())}, a total or remark ({start})")
    if has_start and not body:
        raise TableError(f"there are no rows of data below the column names on {grid.where(top)}")
    return top, body


def column_names(header: Row) -> list[str]:
    """A name for each of the header's cells, even an empty one."""
    names = (" ".join(clean_text(cell).split()) for cell in header)
    return [name or f"column {place}" for place, name in enumerate(names, 1)]


def find_table(grid: CellGrid, header_row: int | None) -> pd.DataFrame:
    """Return the data cells as they are, under the header's names and indexed by line."""
    top, body = locate_table(grid, header_row)
    header = grid.rows[top]
    cells, names = rectangle(grid, body, len(header)), column_names(header)
    kept = [i for i, cell in enumerate(header) if clean_text(cell) or filled(cells[:, i].tolist())]
    return pd.DataFrame(
        cells[:, kept],
        columns=[names[i] for i in kept],
        index=pd.Index([grid.lines[index] for index in body], name=grid.counted_in),
        dtype=object,
    )


def _find_header(grid: CellGrid) -> int:
    """Find the row of text with the most different names above the first row of data."""
    sample = grid.rows[:SAMPLE_ROWS]
    width = max(len(filled(row)) for row in sample)
    best, most = None, 0.0
    for index, row in enumerate(sample):
        texts = filled(row)
        if texts[0].endswith(":") and len(texts) <= 2:
            continue
        if not any(map(is_value, row)):
            # An unnamed first column is a saved index, as pandas and R write it.
            unnamed = 0.5 * (row[0] == "" and len(texts) == width - 1)
            if len(set(texts)) + unnamed > most and len(texts) + unnamed > width / 2:
                best, most = index, len(set(texts)) + unnamed
        elif best is not None:
            return best
        elif len(texts) >= width - 1 and _heads_periods(row, sample[index + 1 : index + 2]):
            return index
        elif len(texts) == width > 2 and not any(map(_is_date, row)) and not is_value(row[0]):
            # Some names can be numbers, such as years, if more of the cells below them are.
            below = sample[index + 1 : index + 2]
            if below and sum(map(is_value, below[0])) > sum(map(is_value, row)):
                return index
    if best is None:
        raise TableError(
            f"found no row of column names ({grid.where(0)} holds {listing(filled(sample[0]))}); "
            "add one, or give --header-row or --delimiter"
        )
    return best


def _heads_periods(row: Row, below: list[Row]) -> bool:
    """Tell whether a row names some keys and then periods, above a row that holds no periods."""
    texts = [text for text in map(clean_text, row) if text and not TOTAL.fullmatch(fold(text))]
    if not below or any(map(_is_date, below[0][-WIDE_PERIODS:])):
        return False
    if len(texts) >= WIDE_PERIODS and are_periods(texts[-WIDE_PERIODS:]):
        return not is_value(row[0]) or are_periods(texts)
    # The file of the last few weeks has fewer periods, which only dates above values can show.
    under = below[0][-1]
    return (
        len(row) == len(below[0])
        and _is_date(row[-1])
        and (is_value(under) or is_answer(str(under)))
    )


def _is_units(row: Row, below: Row) -> bool:
    """Tell whether a row has only words, and only in brackets or above numbers and dates."""
    if any(map(is_value, row)) or all(is_blank(text) and text != "-" for text in filled(row)):
        return False
    return all(
        not text or text[0] in "([" or is_value(under) or is_blank(text)
        for text, under in zip(map(clean_text, row), below, strict=False)
    )


def _is_footer(grid: CellGrid, body: list[int], width: int) -> bool:
    row, first_row = grid.rows[body[-1]], grid.rows[body[0]]
    texts = filled(row)
    column = next(i for i, cell in enumerate(row) if str(cell).strip())
    if TOTAL.fullmatch(fold(texts[0])):
        # A customer can be called Total, but then has a date or other rows.
        same = (grid.rows[i][column : column + 1] == (row[column],) for i in body[:-1])
        return not any(map(_is_date, row)) and not any(same)
    if len(texts) > 1 or column or is_value(row[0]) or width == 1:
        return False
    remark = texts[0].startswith(("```", "#", "*")) or ": " in texts[0]
    return remark or (is_value(first_row[0]) and " " in texts[0] and texts[0][0].isalpha())


def rectangle(grid: CellGrid, body: list[int], width: int) -> np.ndarray:
    """The cells of some rows, with empty ones added to the rows that end early."""
    rows = [grid.rows[index] for index in body]
    short = []
    for position, row in enumerate(rows):
        if len(row) == width:
            continue
        if filled(row[width:]):
            raise TableError(
                f"{grid.where(body[position])} has {len(row)} cells under {width} column names; "
                f"put cells that hold {quote(grid.delimiter)} in quotation marks, "
                "or give --delimiter or --header-row"
            )
        if len(row) < width:
            short.append(body[position])
        rows[position] = (row + ("",) * width)[:width]
    if short:
        grid.notes.append(
            f"{len(short)} of {len(rows)} rows end early, first {grid.where(short[0])}; "
            "their last cells count as empty"
        )
    return np.array(rows, dtype=object)
