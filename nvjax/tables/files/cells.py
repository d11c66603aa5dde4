"""Giving a column of cells its type: numbers, dates, true and false, or text."""

import re
from datetime import datetime
from typing import Literal

import pandas as pd

from nvjax.tables.errors import listing
from nvjax.tables.files.date_cells import DateCells
from nvjax.tables.files.dates import SERIAL_ZERO, split_period_number
from nvjax.tables.files.distinct_cells import Choice, DistinctCells
from nvjax.tables.files.number_cells import NumberCells
from nvjax.tables.files.numerals import is_blank, is_identifier
from nvjax.tables.files.period_styles import PeriodStyle
from nvjax.tables.files.read_options import DateOrder, Decimal

# A column that is wanted as "period" holds dates, or stays text if its periods are only numbered.
Kind = Literal["number", "date", "flag", "text", "period"]

# If this share of a column's cells are numbers, or dates, the others are typos and not categories.
TYPED_SHARE = 0.75
# A column with at most this many different numbers holds codes, if its words recur as well.
MOST_NUMBERED_CODES = 10
_FLAGS = {"true": True, "false": False}
_DATE_NAME = re.compile(r"(?i)(^|[\s_-])(date|datum|fecha)($|[\s_-])")


class Column:
    """A file's column, and the `kind` of values that it holds.

    Args:
        column: The column as it is in the file.
        wanted: The type that it must have, if that is known.
        day_zero: The day from which dates are counted if they are stored as numbers.
    """

    def __init__(
        self, column: pd.Series, wanted: Kind | None, day_zero: datetime = SERIAL_ZERO
    ) -> None:
        self._cells = DistinctCells(column, may_be_text=wanted is None)
        if wanted == "period":
            wanted = "text" if self._holds_period_numbers() else "date"
        expects_dates = wanted == "date" or bool(_DATE_NAME.search(str(column.name)))
        self._dates = DateCells(self._cells, expected=expects_dates, day_zero=day_zero)
        self._numbers = NumberCells(self._cells)
        self.kind = self._find_kind(wanted)

    def _find_kind(self, wanted: Kind | None) -> Kind:
        if wanted == "text" or wanted == "date":
            return wanted
        if self._holds_flags():
            return "flag"
        if wanted == "number" or not self._cells.used:
            return "number"
        if self._holds_dates():
            return "date"
        if self._holds_identifiers() or not self._numbers.any_near_start():
            return "text"
        return self._number_or_text()

    def _holds_period_numbers(self) -> bool:
        cells = self._cells
        return all(split_period_number(cells.texts[index]) for index in cells.used)

    def _holds_flags(self) -> bool:
        cells = self._cells
        if not cells.used:
            return False
        return all(cells.texts[index].lower() in _FLAGS for index in cells.used)

    def _holds_dates(self) -> bool:
        if not self._dates.any_near_start():
            return False
        return self._cells.share(self._dates.readings) >= TYPED_SHARE

    def _holds_identifiers(self) -> bool:
        """Whether a cell is like 007. Beside numbers with a decimal mark, that is only padding."""
        texts = self._cells.texts
        if not any(map(is_identifier, texts)):
            return False
        return not any("." in text or "," in text for text in texts)

    def _number_or_text(self) -> Kind:
        """The kind of a column that has some numbers. If it is text, a note says why."""
        cells = self._cells
        units = self._numbers.units
        if len(units) > 1:
            cells.note(f"has several units ({listing(units)}), so it is read as text")
            return "text"
        numerals = self._numbers.numerals
        words = [index for index in cells.used if index not in numerals]
        if not words:
            return "number"
        if cells.share(numerals) >= TYPED_SHARE and not self._are_codes(words):
            return "number"
        cells.notes.append(f"{cells.show(words[0])} is no number, so the column is read as text")
        return "text"

    def _are_codes(self, words: list[int]) -> bool:
        """Whether the words among the numbers are codes, as in 0, a and b, and not typos."""
        different_numbers = len(self._numbers.numerals)
        if different_numbers == 1:
            return True
        word_rows = self._cells.rows_with(words)
        words_recur = word_rows > 2 and word_rows >= 2 * len(words)
        return words_recur and different_numbers <= MOST_NUMBERED_CODES

    @property
    def notes(self) -> list[str]:
        """Lines for the user about how the column was read."""
        return self._cells.notes

    @property
    def decimal_marks(self) -> set[Decimal]:
        """The decimal marks that some cell of a column of numbers proves."""
        return self._numbers.proven_marks if self.kind == "number" else set()

    @property
    def has_commas(self) -> bool:
        """Whether any cell holds a comma."""
        return any("," in text for text in self._cells.texts)

    @property
    def date_order(self) -> DateOrder | None:
        """The order that a column of dates proves, if it does."""
        if self.kind != "date":
            return None
        orders = self._dates.valid_orders()
        return orders[0] if len(orders) == 1 else None

    @property
    def period_style(self) -> PeriodStyle | None:
        """Once a column of dates is `typed`, how they were spelt, unless like 2024-01-31."""
        return self._dates.style

    def typed(
        self, decimal: Choice[Decimal], order: Choice[DateOrder], *, compact: bool = False
    ) -> pd.Series:
        """Convert the column. A cell that is ambiguous, or of another type, is an error.

        `compact` text is categorical, which takes a tenth of the memory.
        """
        if self.kind == "text":
            distinct = self._texts(compact)
        elif self.kind == "flag":
            distinct = self._flags()
        elif self.kind == "date":
            distinct = self._dates.converted(order)
            self._note_blanks()
        else:
            distinct = self._numbers.converted(decimal)
            self._note_blanks()
        values = distinct.array.take(self._cells.codes)
        return pd.Series(values, index=self._cells.column.index, copy=False)

    def _texts(self, compact: bool) -> pd.Series:
        texts = [text or None for text in self._cells.texts]
        values: pd.Series = pd.Series(texts, dtype=object).infer_objects()
        return values.astype("category") if compact else values

    def _flags(self) -> pd.Series:
        flags = [_FLAGS.get(text.lower()) for text in self._cells.texts]
        return pd.Series(flags, dtype="boolean" if None in flags else bool)

    def _note_blanks(self) -> None:
        blanks = [text for text in self._cells.texts if text and is_blank(text)]
        if blanks:
            self._cells.note(f"holds {listing(blanks)}, read as empty")
