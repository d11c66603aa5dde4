"""Demand and columns as matrices with a row for each period and a column for each track.

A track is a series. Where a period has several rows that a column tells apart, such as one for each
hour, each value of that column (a slot) has a track of its own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.columns import TypedColumns, fold
from nvjax.tables.demand.closures import Closure, closed_rows, closures_in
from nvjax.tables.demand.past import Past, packed, unpacked
from nvjax.tables.demand.periods import Clock
from nvjax.tables.errors import TableError

# Features take some dozens of matrices, so many series are worked through in grids of this size.
BATCH_CELLS = 700_000
# One grid may be this large, which 30 years of minutes are. More comes from a mistyped year.
MOST_CELLS = 16_000_000

# The period and the track of each of some rows, as positions in a grid.
Cells = tuple[Integers, Integers]


class Signal(NamedTuple):
    """A column as numbers: its own, or 1 where it holds the `category` and otherwise 0."""

    column: str
    category: str | None = None

    @property
    def key(self) -> str:
        """Its name in a policy file."""
        return self.column if self.category is None else f"{self.column} = {self.category}"

    def values(self, rows: TypedColumns) -> Floats:
        """Its value in each row."""
        if self.category is None:
            return rows.numbers(self.column)
        return rows.holds(self.column, self.category).astype(np.float64)


class GridLayout(NamedTuple):
    """What a grid holds, and how a table's rows find their place in it."""

    clock: Clock
    target: str
    slot: str | None
    signals: tuple[Signal, ...]
    closures: tuple[Closure, ...]


class SeriesRows(NamedTuple):
    """Rows of a table, and the number of the series that each belongs to."""

    rows: TypedColumns
    series: Integers


@dataclass(frozen=True)
class DemandGrid:
    """The matrices, with NaN where a value is unknown.

    Attributes:
        start: The period of the first row.
        slots: The slots' labels. Each series has a track for each, side by side.
        demand: It is unknown in a closed period.
        compared: How many of the first tracks stand for "all series".
    """

    clock: Clock
    start: int
    slots: list[str]
    demand: Floats
    closed: Flags
    signals: dict[Signal, Floats]
    compared: int

    def pasts(self) -> Iterator[tuple[Past, ...]]:
        """The past of each series, from its first row to its last."""
        runs = {signal.key: values.T for signal, values in self.signals.items()}
        present = (~np.isnan(self.demand) | self.closed).T

        def past(track: int) -> Past:
            first, last = np.flatnonzero(present[track])[[0, -1]]
            span = slice(first, last + 1)
            closed = self.closed[span, track]
            return Past(
                slot=self.slots[track % len(self.slots)],
                first=self.clock.dates(self.start + first).astype("datetime64[s]").item(),
                demand=packed(self.demand[span, track]),
                closed=packed(closed.astype(float)) if closed.any() else b"",
                columns={key: packed(values[track, span]) for key, values in runs.items()},
            )

        for tracks in np.arange(len(present)).reshape(-1, len(self.slots)):
            yield tuple(past(track) for track in tracks if present[track].any())


def batches(series: int, cells_each: int) -> list[range]:
    """The numbers of that many series, in parts of about `BATCH_CELLS`."""
    size = max(BATCH_CELLS // max(cells_each, 1), 1)
    return [range(start, min(start + size, series)) for start in range(0, series, size)]


def _write(matrix: Floats, cells: Cells, values: Floats) -> None:
    """Put into each cell the mean of its rows' known values, if it has any."""
    known = ~np.isnan(values)
    places = np.ravel_multi_index(cells, matrix.shape)[known]
    counts = np.bincount(places, minlength=matrix.size)
    sums = np.bincount(places, values[known], minlength=matrix.size)
    np.divide(sums, counts, out=matrix.reshape(-1), where=counts > 0)


def _slot_numbers(
    layout: GridLayout, saved: Sequence[Past], tables: Sequence[SeriesRows]
) -> tuple[list[str], list[int], list[Integers | int]]:
    """The labels of all slots, and the position among them of each saved past and of each row."""
    if layout.slot is None:
        return [""], [0] * len(saved), [0] * len(tables)
    coded = [table.rows.labels(layout.slot) for table in tables]
    labels = [past.slot for past in saved] + [label for _, some in coded for label in some]
    spelling = {fold(label): label for label in labels}
    number = {key: position for position, key in enumerate(spelling)}
    in_rows = [np.array([number[fold(label)] for label in some])[codes] for codes, some in coded]
    return list(spelling.values()), [number[fold(past.slot)] for past in saved], list(in_rows)


def lay_out(
    layout: GridLayout,
    saved: Sequence[tuple[Past, ...]],
    tables: Sequence[SeriesRows],
    compared: int,
) -> tuple[DemandGrid, Cells]:
    """The grid of some series, and the cells of the last table's rows.

    Args:
        layout: What to lay out.
        saved: The saved past of each series, which may be empty.
        tables: Their known values override the saved ones, and those of earlier tables. A table
            may lack any column but the date and the slot.
        compared: How many of the first series stand for "all series".
    """
    clock, pasts = layout.clock, [past for each in saved for past in each]
    owners = np.repeat(np.arange(len(saved)), [len(each) for each in saved])
    slots, saved_slots, row_slots = _slot_numbers(layout, pasts, tables)
    firsts = clock.periods(np.array([past.first for past in pasts], "datetime64[s]"))
    lasts = firsts + np.array([len(unpacked(past.demand)) - 1 for past in pasts], np.int64)
    periods = [clock.periods(table.rows.dates) for table in tables]
    every = np.concatenate([firsts, lasts, *periods])
    start, end = int(every.min()), int(every.max())
    shape = end - start + 1, len(saved) * len(slots)
    if shape[0] * shape[1] > MOST_CELLS:
        ends = clock.dates(np.array([start, end]))
        raise TableError(
            f"the dates run from {ends[0]} to {ends[1]}, which is too long; check them"
        )

    demand, closed = np.full(shape, np.nan), np.zeros(shape)
    signals = {signal: np.full(shape, np.nan) for signal in layout.signals}
    for past, owner, slot, first in zip(pasts, owners, saved_slots, firsts - start, strict=True):
        runs = [(signals[signal], past.columns.get(signal.key, b"")) for signal in signals]
        for matrix, data in [(demand, past.demand), (closed, past.closed), *runs]:
            values = unpacked(data)
            matrix[first : first + len(values), owner * len(slots) + slot] = values
    for (rows, series), period, slots_of_rows in zip(tables, periods, row_slots, strict=True):
        cells = period - start, series * len(slots) + slots_of_rows
        marking = closures_in(rows, layout.closures)
        is_closed = closed_rows(rows, marking)
        if marking:
            _write(closed, cells, is_closed.astype(float))
        if rows.has(layout.target):
            _write(demand, cells, np.where(is_closed, np.nan, rows.numbers(layout.target)))
        for signal in signals:
            if rows.has(signal.column):
                _write(signals[signal], cells, signal.values(rows))
    demand[closed == 1] = np.nan
    grid = DemandGrid(clock, start, slots, demand, closed == 1, signals, compared * len(slots))
    return grid, cells
