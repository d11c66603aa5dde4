"""Columns that mark the periods in which a business is closed."""

from collections.abc import Iterable

import numpy as np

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
        if closure.column == NO_ROW and not rows.has(NO_ROW):
            continue
        closed |= closure.marks(rows)
    return closed


def recognised_closure(rows: TypedColumns, column: str, demand: Floats) -> Closure | None:
    """A closure, if the column has two values and demand was always zero under one of them.

    `demand` is NaN in the rows that are no evidence.
    """
    cells, known, zero = get_column(rows.table, column), ~np.isnan(demand), demand == 0
    if zero.sum() < FEWEST_CLOSED or cells.nunique() != 2:
        return None
    codes, labels = rows.labels(column)
    for code, label in enumerate(labels):
        inside, others = known & (codes == code), known & (codes != code)
        if not (label and inside.any() and zero[inside].all()):
            continue
        # The series of a table often close together, so a date counts once.
        count = inside.sum() if rows.date is None else len(np.unique(rows.dates[inside]))
        usual = (zero[others].sum() + 1) / (others.sum() + 2)
        if count >= FEWEST_CLOSED and usual < 0.5 and usual**count < COLUMN_BY_CHANCE:
            try:
                return Closure(column=column, when=bool(as_flags(cells, False)[inside.argmax()]))
            except TableError:
                return Closure(column=column, when=label)
    return None
