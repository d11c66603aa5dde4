"""Reading a column's cells as numbers, all with the same decimal mark and unit."""

import math
from decimal import Decimal as ExactNumber
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.files.distinct_cells import TRIAL_CELLS, Choice, DistinctCells
from nvjax.tables.files.numerals import MAX_DIGITS, Numeral, split_number
from nvjax.tables.files.read_options import Decimal


class NumberCells:
    """The cells of a column that can be read as numbers."""

    def __init__(self, cells: DistinctCells) -> None:
        self._cells = cells

    def _numeral(self, index: int) -> Numeral | None:
        value = self._cells.values[index]
        if not isinstance(value, str) and isinstance(value, Real | ExactNumber):
            return Numeral(with_point=float(value), with_comma=float(value))
        return split_number(self._cells.texts[index])

    def any_near_start(self) -> bool:
        """Whether one of the first cells is a number. This spares parsing a column of text."""
        return any(map(self._numeral, self._cells.used[:TRIAL_CELLS]))

    @cached_property
    def numerals(self) -> dict[int, Numeral]:
        """Each cell that is a number, by its index."""
        numerals = {}
        for index in self._cells.used:
            numeral = self._numeral(index)
            if numeral is not None:
                numerals[index] = numeral
        return numerals

    @property
    def units(self) -> list[str]:
        """The different units and currencies that are written beside the numbers."""
        return sorted({numeral.unit for numeral in self.numerals.values() if numeral.unit})

    @property
    def proven_marks(self) -> set[Decimal]:
        """The decimal marks without which some cell would be no number."""
        marks: set[Decimal] = set()
        for numeral in self.numerals.values():
            if numeral.with_point is None:
                marks.add(",")
            elif numeral.with_comma is None:
                marks.add(".")
        return marks

    def converted(self, choice: Choice[Decimal]) -> pd.Series:
        """The number in each different cell: as integers if all are whole, and else as floats."""
        mark = choice.given or self._choose_mark(choice)
        values = np.full(len(self._cells.texts), np.nan)
        for index in self._cells.used:
            values[index] = self._value(index, mark)
        self._check_unit()
        are_whole = (values == np.round(values)).all()
        if are_whole and np.abs(values).max() < 10**MAX_DIGITS:
            return pd.Series(values.astype(np.int64))
        return pd.Series(values)

    def _choose_mark(self, choice: Choice[Decimal]) -> Decimal:
        """The decimal mark of a column for which the user gave none."""
        proven = self.proven_marks
        if proven:
            # The mark that fits the most cells, so that the message names one of the few.
            return min(sorted(proven), key=self._count_misfits)
        unclear = [index for index, numeral in self.numerals.items() if numeral.depends_on_mark]
        if not unclear:
            return "."
        if choice.likely is None:
            example = self.numerals[unclear[0]]
            raise TableError(
                f"{self._cells.show(unclear[0])} could be {example.with_point:g} or "
                f"{example.with_comma:g}; say which with --decimal . or --decimal ,"
            )
        if choice.reason:
            self._cells.note(
                f"is read with the decimal mark {quote(choice.likely)}, {choice.reason}"
            )
        return choice.likely

    def _count_misfits(self, mark: Decimal) -> int:
        return sum(numeral.value(mark) is None for numeral in self.numerals.values())

    def _value(self, index: int, mark: Decimal) -> float:
        if index not in self.numerals:
            raise self._cells.refusal(index, "is not a number")
        value = self.numerals[index].value(mark)
        if value is None:
            cause = f"is not a number with the --decimal mark {quote(mark)}"
            raise self._cells.refusal(index, cause)
        if not math.isfinite(value):
            raise self._cells.refusal(index, "is not a finite number")
        return value

    def _check_unit(self) -> None:
        """Refuse several units, and say what becomes of a single one."""
        units = self.units
        if len(units) > 1:
            name = quote(self._cells.column.name)
            raise TableError(f"{name} mixes the units {listing(units)}; use one")
        if units == ["%"]:
            self._cells.note("is read as a fraction: 5% is 0.05")
        elif units:
            self._cells.note(f"is read without {quote(units[0])}")
