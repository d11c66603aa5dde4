"""Columns that mark the periods in which a business is closed."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats
from nvjax.tables.columns import TypedColumns, as_flags, get_column
from nvjax.tables.errors import TableError, quote
from nvjax.tables.saved import Saved

# Periods without demand count as closed if chance would give so many less often than this.
BY_CHANCE = 1e-3
# They must also have been seen this often.
FEWEST_CLOSED = 3
# Of many columns one could pass by chance, and a false closure orders nothing. So ask more of one.
COLUMN_BY_CHANCE = 1e-6
# Where this share of the other rows is zero too, zeros are ordinary and show no closure.
MOST_ZEROS_WHEN_OPEN = 0.5
# The column that marks the periods which had no row, if those are closed. No user's file has it.
NO_ROW = "period without a row"


class Closure(Saved):
    """A row is closed where `column` is `when`: true, false, or a category."""

    column: str
    when: bool | str

    def marks(self, rows: TypedColumns) -> Flags:
        """The closed rows. An empty cell means open."""
        if isinstance(self.when, str):
            return rows.holds(self.column, self.when)
        flags = as_flags(get_column(rows.table, self.column), empty=not self.when)
        return flags if self.when else ~flags

    def __str__(self) -> str:
        value = quote(self.when) if isinstance(self.when, str) else str(self.when).lower()
        return f"{quote(self.column)} is {value}"


def closures_in(rows: TypedColumns, closures: Iterable[Closure]) -> list[Closure]:
    """Those of the closures whose column the table has."""
    return [closure for closure in closures if rows.has(closure.column)]


def closed_rows(rows: TypedColumns, closures: Iterable[Closure]) -> Flags:
    """The rows that any of the closures marks."""
    closed = np.zeros(len(rows.table), dtype=bool)
    for closure in closures:
        # Any other column that the table lacks is an error.
        if closure.column == NO_ROW and not rows.has(NO_ROW):
            continue
        closed |= closure.marks(rows)
    return closed


def recognised_closure(rows: TypedColumns, column: str, demand: Floats) -> Closure | None:
    """A closure, if the column has two values and demand was always zero under one of them.

    `demand` is NaN in the rows that are no evidence.
    """
    cells = get_column(rows.table, column)
    is_known = ~np.isnan(demand)
    is_zero = demand == 0
    if is_zero.sum() < FEWEST_CLOSED or cells.nunique() != 2:
        return None
    codes, labels = rows.labels(column)
    for code, label in enumerate(labels):
        marked = is_known & (codes == code)
        others = is_known & (codes != code)
        always_zero = marked.any() and is_zero[marked].all()
        # An empty cell, whose label is "", means open.
        if not label or not always_zero:
            continue
        if _is_beyond_chance(_occasions(rows, marked), is_zero[others]):
            return Closure(column=column, when=_flag_or_label(cells, marked, label))
    return None


def _occasions(rows: TypedColumns, marked: Flags) -> int:
    """Count the marked rows. The series of a table often close together, so a date counts once."""
    if rows.date is None:
        return int(marked.sum())
    return len(np.unique(rows.dates[marked]))


def _is_beyond_chance(zeros: int, others_are_zero: Flags) -> bool:
    """Whether so many zeros are too many for chance, given how often the other rows are zero."""
    # Counting one more zero and one more sale keeps the share away from 0 and 1.
    usual_share = (others_are_zero.sum() + 1) / (len(others_are_zero) + 2)
    if zeros < FEWEST_CLOSED or usual_share >= MOST_ZEROS_WHEN_OPEN:
        return False
    return bool(usual_share**zeros < COLUMN_BY_CHANCE)


def _flag_or_label(cells: pd.Series, marked: Flags, label: str) -> bool | str:
    """What the marked cells hold: true or false in a column of yes and no, or else the `label`."""
    try:
        flags = as_flags(cells, empty=False)
    except TableError:
        return label
    first_marked = marked.argmax()
    return bool(flags[first_marked])
