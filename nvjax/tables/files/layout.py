"""Finding the table among a file's rows: its header, and the titles, units and totals around it."""

import re
from collections.abc import Collection, Mapping, Sequence
from datetime import date, datetime
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.tables.columns import clean_text, fold, is_answer, name_key
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.files.dates import SERIAL_ZERO, are_periods, is_period, split_date
from nvjax.tables.files.numerals import is_blank, split_number

Row = tuple[object, ...]

# The header and the delimiter are looked for in this many rows.
SAMPLE_ROWS = 100
# Totals, sources and remarks below a table take at most this many rows.
FOOTER_ROWS = 5
# A row with this many periods side by side is the header of a wide table.
WIDE_PERIODS = 4
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|gesamtergebnis"
    r"|suma|somme|итого|合计|合計):?"
)


class MergedNumber(NamedTuple):
    """A number in a cell that is merged down over several rows.

    Attributes:
        column: Its position in a row.
        lines: The rows after its first, to which it has been copied.
        follows_details: Whether its rows differ to its left. A heading such as a store's number
            comes before such details, and a quantity after them.
    """

    column: int
    lines: list[int]
    follows_details: bool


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
        uncalculated: By line, the name of a workbook's first cell whose formula has no result.
        merged_numbers: A workbook's numbers that are merged over several rows.
    """

    rows: list[Row]
    lines: list[int]
    counted_in: str
    notes: list[str]
    encoding: str | None = None
    delimiter: str | None = None
    day_zero: datetime = SERIAL_ZERO
    uncalculated: Mapping[int, str] = MappingProxyType({})
    merged_numbers: Sequence[MergedNumber] = ()

    def where(self, index: int) -> str:
        """Name a row as the user would count it."""
        return f"{self.counted_in} {self.lines[index]}"


class TablePosition(NamedTuple):
    """Where a table is among the rows of a `CellGrid`: its header, and its rows of data."""

    header: int
    body: list[int]


def filled(row: Sequence[object]) -> list[str]:
    """List the text of a row's cells that are not empty."""
    texts = [str(cell).strip() for cell in row]
    return [text for text in texts if text]


def is_value(cell: object) -> bool:
    """Tell whether a cell is a number or a date, which a column's name rarely is."""
    return not isinstance(cell, str) or _is_date(cell) or split_number(cell) is not None


def is_total(text: str) -> bool:
    """Tell whether text is the title of a row or a column of totals."""
    return _TOTAL.fullmatch(fold(text)) is not None


def _is_date(cell: object) -> bool:
    return isinstance(cell, date) or split_date(clean_text(cell)) is not None


def locate_table(
    grid: CellGrid, header_row: int | None, *, has_start: bool = True, has_end: bool = True
) -> TablePosition:
    """Find the header and the data rows, and note what is skipped.

    A piece of a long file may lack the table's start, with its units, or its end, with its totals.
    """
    if not grid.rows:
        raise TableError("the file is empty; it needs a row of column names and rows of data")
    top = _header_position(grid, header_row)
    header = grid.rows[top]
    below = range(top + 1, len(grid.rows))
    body = [index for index in below if grid.rows[index] != header]
    repeats = len(below) - len(body)
    if repeats:
        grid.notes.append(f"skipped repeats of the column names ({repeats})")
    if has_start:
        _remove_units(grid, body)
    if has_end:
        _remove_footer(grid, body, len(header))
    if has_start and not body:
        raise TableError(f"there are no rows of data below the column names on {grid.where(top)}")
    return TablePosition(header=top, body=body)


def column_names(header: Row) -> list[str]:
    """A name for each of the header's cells, even an empty one."""
    names = (" ".join(clean_text(cell).split()) for cell in header)
    return [name or f"column {place}" for place, name in enumerate(names, 1)]


def _check_calculated(grid: CellGrid, skipped_lines: Collection[int]) -> None:
    """Refuse a formula without a result, unless it is in a title or a total that is skipped."""
    for line, cell in grid.uncalculated.items():
        if line not in skipped_lines:
            raise TableError(
                f"cell {cell} holds a formula with no saved result, so the formulas were never "
                "calculated; open the workbook in a spreadsheet program and save it again"
            )


def _locate_calculated_table(grid: CellGrid, header_row: int | None) -> TablePosition:
    try:
        position = locate_table(grid, header_row)
    except TableError:
        # Formulas without results are then the likely cause.
        _check_calculated(grid, skipped_lines=())
        raise
    if grid.uncalculated:
        used_lines = {grid.lines[index] for index in (position.header, *position.body)}
        _check_calculated(grid, skipped_lines=set(grid.lines) - used_lines)
    return position


def _is_amount(name: str, amounts: Sequence[str]) -> bool:
    """Whether a column is one of the `amounts`, or a period of a wide table of them."""
    return bool(amounts) and (name_key(name) in map(name_key, amounts) or is_period(name))


def _count_merged_amounts_once(
    cells: np.ndarray,
    names: list[str],
    lines: list[int],
    grid: CellGrid,
    amounts: Sequence[str] | None,
) -> None:
    """Take the copies of a merged quantity out of the `cells`, which are on these `lines`."""
    row_of_line = {line: row for row, line in enumerate(lines)}
    changed = []
    for merged in grid.merged_numbers:
        name = names[merged.column]
        is_amount = merged.follows_details if amounts is None else _is_amount(name, amounts)
        rows = [row_of_line[line] for line in merged.lines if line in row_of_line]
        if is_amount and rows:
            # What only looks like a quantity may be a temperature, for which 0 would be wrong.
            cells[rows, merged.column] = "" if amounts is None else 0
            changed.append(name)
    if changed:
        columns = listing(list(dict.fromkeys(changed)))
        grid.notes.append(f"a number in merged cells of {columns} counts once, in its first row")


def find_table(
    grid: CellGrid, header_row: int | None, amounts: Sequence[str] | None = None
) -> pd.DataFrame:
    """Return the data cells as they are, under the header's names and indexed by line.

    A column that has neither a name nor any content is left out. `amounts` names the columns of
    quantities, if those are known.
    """
    position = _locate_calculated_table(grid, header_row)
    header = grid.rows[position.header]
    cells = rectangle(grid, position.body, len(header))
    names = column_names(header)
    kept = []
    for place, name in enumerate(header):
        if clean_text(name) or filled(cells[:, place].tolist()):
            kept.append(place)
    lines = [grid.lines[index] for index in position.body]
    if grid.merged_numbers:
        _count_merged_amounts_once(cells, names, lines, grid, amounts)
    return pd.DataFrame(
        cells[:, kept],
        columns=[names[place] for place in kept],
        index=pd.Index(lines, name=grid.counted_in),
        dtype=object,
    )


def _header_position(grid: CellGrid, header_row: int | None) -> int:
    if header_row is not None:
        if header_row not in grid.lines:
            raise TableError(f"--header-row {header_row} is blank or past the end of the file")
        return grid.lines.index(header_row)
    top = _find_header(grid)
    if top > 0:
        grid.notes.append(
            f"took {grid.where(top)} for the column names and skipped what is above it; "
            "--header-row overrides that"
        )
    return top


def _find_header(grid: CellGrid) -> int:
    """Find the row of text with the most different names above the first row of data."""
    sample = grid.rows[:SAMPLE_ROWS]
    width = max(len(filled(row)) for row in sample)
    best = None
    best_score = 0.0
    for index, row in enumerate(sample):
        if _is_caption(row):
            continue
        if not any(map(is_value, row)):
            score = _header_score(row, width)
            if score > best_score:
                best = index
                best_score = score
        elif best is not None:
            return best
        elif index + 1 < len(sample) and _is_header_with_values(row, sample[index + 1], width):
            return index
    if best is None:
        raise TableError(
            f"found no row of column names ({grid.where(0)} holds {listing(filled(sample[0]))}); "
            "add one, or give --header-row or --delimiter"
        )
    return best


def _is_caption(row: Row) -> bool:
    """Tell whether a row is like "Exported:", with at most one more cell."""
    texts = filled(row)
    return texts[0].endswith(":") and len(texts) <= 2


def _starts_with_index(row: Row, width: int) -> bool:
    """Whether just the first column is unnamed, as that of an index which pandas or R saved."""
    return row[0] == "" and len(filled(row)) == width - 1


def _header_score(row: Row, width: int) -> float:
    """The number of different names in a row of text; 0 unless they fill over half the `width`."""
    texts = filled(row)
    # A saved index counts as half a name.
    bonus = 0.5 if _starts_with_index(row, width) else 0.0
    if len(texts) + bonus <= width / 2:
        return 0.0
    return len(set(texts)) + bonus


def _is_header_with_values(row: Row, below: Row, width: int) -> bool:
    """Tell whether a row holds column names, although some of them are numbers or dates."""
    names = len(filled(row))
    if names >= width - 1 and _heads_periods(row, below):
        return True
    if _starts_with_index(row, width):
        return _is_header_with_values(row[1:], below[1:], width - 1)
    if names < width or width <= 2:
        return False
    if is_value(row[0]) or any(map(_is_date, row)):
        return False
    # Some names can be numbers, such as years, if more of the cells below them are.
    return sum(map(is_value, below)) > sum(map(is_value, row))


def _heads_periods(row: Row, below: Row) -> bool:
    """Tell whether a row names some keys and then periods, above a row that holds no periods."""
    if any(map(_is_date, below[-WIDE_PERIODS:])):
        return False
    texts = [text for text in map(clean_text, row) if text and not is_total(text)]
    if len(texts) >= WIDE_PERIODS and are_periods(texts[-WIDE_PERIODS:]):
        return not is_value(row[0]) or are_periods(texts)
    # The file of the last few weeks has fewer periods, which only dates above values can show.
    if len(row) != len(below) or not _is_date(row[-1]):
        return False
    return is_value(below[-1]) or is_answer(str(below[-1]))


def _remove_units(grid: CellGrid, body: list[int]) -> None:
    """Take the first row out of `body` if it holds the columns' units."""
    if len(body) > 1 and _is_units(grid.rows[body[0]], below=grid.rows[body[1]]):
        skipped = body.pop(0)
        grid.notes.append(f"skipped {grid.where(skipped)}, which holds units")


def _is_units(row: Row, below: Row) -> bool:
    """Tell whether a row has only words, and only in brackets or above numbers and dates."""
    if any(map(is_value, row)):
        return False
    # A row of "n/a" is data that is missing, but a dash may stand for "no unit".
    if all(is_blank(text) and text != "-" for text in filled(row)):
        return False
    for cell, under in zip(row, below, strict=False):
        text = clean_text(cell)
        could_be_unit = is_blank(text) or text.startswith(("(", "[")) or is_value(under)
        if not could_be_unit:
            return False
    return True


def _remove_footer(grid: CellGrid, body: list[int], width: int) -> None:
    """Take the totals and remarks at the end out of `body`."""
    for _ in range(FOOTER_ROWS):
        if len(body) <= 1 or not _ends_with_footer(grid, body, width):
            return
        skipped = body.pop()
        start = filled(grid.rows[skipped])[0]
        grid.notes.append(f"skipped {grid.where(skipped)}, a total or remark ({quote(start)})")


def _ends_with_footer(grid: CellGrid, body: list[int], width: int) -> bool:
    row = grid.rows[body[-1]]
    texts = filled(row)
    start = texts[0]
    column = next(place for place, cell in enumerate(row) if str(cell).strip())
    if is_total(start):
        # A customer can be called Total, but then has a date or other rows.
        if any(map(_is_date, row)):
            return False
        earlier_rows = (grid.rows[index] for index in body[:-1])
        return not any(
            len(other) > column and other[column] == row[column] for other in earlier_rows
        )
    is_lone_text = len(texts) == 1 and column == 0 and not is_value(row[0])
    if not is_lone_text or width == 1:
        return False
    if start.startswith(("```", "#", "*")) or ": " in start:
        return True
    # A sentence is out of place in a column of numbers or dates.
    first_row = grid.rows[body[0]]
    is_sentence = " " in start and start[0].isalpha()
    return is_sentence and is_value(first_row[0])


def rectangle(grid: CellGrid, body: list[int], width: int) -> np.ndarray:
    """The cells of some rows, with empty ones added to the rows that end early."""
    rows = [grid.rows[index] for index in body]
    short = []
    for position, row in enumerate(rows):
        if len(row) < width:
            short.append(body[position])
            rows[position] = row + ("",) * (width - len(row))
        elif len(row) > width:
            if filled(row[width:]):
                raise TableError(
                    f"{grid.where(body[position])} has {len(row)} cells under {width} column "
                    f"names; put cells that hold {quote(grid.delimiter)} in quotation marks, "
                    "or give --delimiter or --header-row"
                )
            rows[position] = row[:width]
    if short:
        grid.notes.append(
            f"{len(short)} of {len(rows)} rows end early, first {grid.where(short[0])}; "
            "their last cells count as empty"
        )
    return np.array(rows, dtype=object)
