"""Demand and columns as matrices with a row for each period and a column for each track.

A track is a series. Where a period has several rows that a column tells apart, such as one for each
hour, each value of that column (a slot) has a track of its own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Dates, Flags, Floats, Integers
from nvjax.tables.columns import TypedColumns, fold
from nvjax.tables.demand.closures import Closure, closed_rows, closures_in
from nvjax.tables.demand.past import Past, packed, unpacked
from nvjax.tables.demand.periods import Clock
from nvjax.tables.demand.public_holidays import HolidayCalendar
from nvjax.tables.errors import TableError

# Features take some dozens of matrices, so many series are worked through in grids of this size.
BATCH_CELLS = 700_000
# One grid may be this large, which 30 years of minutes are. More comes from a mistyped year.
MOST_CELLS = 16_000_000


class Cells(NamedTuple):
    """The positions of some rows in a grid. They can index its matrices."""

    period: Integers
    track: Integers

    def where(self, rows: Flags | Integers | slice) -> "Cells":
        """Those of some of the rows."""
        return Cells(self.period[rows], self.track[rows])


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
        holidays: The calendar, if the rule has one.
        first_peaks: What was capped off the demand in each track's first year, when no earlier
            year could show whether a peak is a yearly one.
    """

    clock: Clock
    start: int
    slots: list[str]
    demand: Floats
    closed: Flags
    signals: dict[Signal, Floats]
    compared: int
    holidays: HolidayCalendar | None = None
    first_peaks: Floats | float = 0.0

    @property
    def compares_series(self) -> bool:
        """Whether more than one series stands for "all series"."""
        return self.compared > len(self.slots)

    @property
    def dates(self) -> Dates:
        """The start of each period."""
        return self.clock.starts(self.start + np.arange(len(self.demand)))

    def pasts(self) -> Iterator[tuple[Past, ...]]:
        """The past of each series, from its first row to its last."""
        has_row = (~np.isnan(self.demand) | self.closed).T
        tracks_by_series = np.arange(len(has_row)).reshape(-1, len(self.slots))
        for tracks in tracks_by_series:
            used = [track for track in tracks if has_row[track].any()]
            yield tuple(self._past(track, np.flatnonzero(has_row[track])) for track in used)

    def _past(self, track: int, periods_with_row: Integers) -> Past:
        first = periods_with_row[0]
        span = slice(first, periods_with_row[-1] + 1)
        closed = self.closed[span, track]
        (first_date,) = self.clock.starts(np.array([self.start + first])).tolist()
        return Past(
            slot=self.slots[track % len(self.slots)],
            first=first_date,
            demand=packed(self.demand[span, track]),
            closed=packed(closed.astype(float)) if closed.any() else b"",
            columns={
                signal.key: packed(matrix[span, track]) for signal, matrix in self.signals.items()
            },
        )


def batches(series: int, cells_each: int) -> list[range]:
    """The numbers of that many series, in parts of about `BATCH_CELLS`."""
    size = max(BATCH_CELLS // max(cells_each, 1), 1)
    return [range(start, min(start + size, series)) for start in range(0, series, size)]


class _Slots:
    """The slots of some saved pasts and tables, numbered as they first appear."""

    def __init__(
        self, column: str | None, pasts: Sequence[Past], tables: Sequence[SeriesRows]
    ) -> None:
        self._column = column
        labels = [""]
        if column is not None:
            labels = [past.slot for past in pasts]
            for table in tables:
                _, own_labels = table.rows.labels(column)
                labels += own_labels
        spelling = {fold(label): label for label in labels}
        self.labels = list(spelling.values())
        self._numbers = {key: number for number, key in enumerate(spelling)}

    def track(self, series: int, past: Past) -> int:
        """The track of one of a series' saved pasts."""
        slot = 0 if self._column is None else self._numbers[fold(past.slot)]
        return series * len(self.labels) + slot

    def tracks(self, table: SeriesRows) -> Integers:
        """The track of each row."""
        if self._column is None:
            return table.series
        codes, labels = table.rows.labels(self._column)
        slots = np.array([self._numbers[fold(label)] for label in labels])[codes]
        return np.asarray(table.series * len(self.labels) + slots)


def _write_means(matrix: Floats, cells: Cells, values: Floats) -> None:
    """Put into each cell the mean of its rows' known values, if it has any."""
    known = ~np.isnan(values)
    places = np.ravel_multi_index(cells, matrix.shape)[known]
    counts = np.bincount(places, minlength=matrix.size)
    sums = np.bincount(places, values[known], minlength=matrix.size)
    np.divide(sums, counts, out=matrix.reshape(-1), where=counts > 0)


class _Matrices:
    """The matrices of a grid while they are filled. What is written later overrides."""

    def __init__(self, layout: GridLayout, periods: int, tracks: int) -> None:
        self._layout = layout
        self.demand = np.full((periods, tracks), np.nan)
        self.closed_share = np.zeros((periods, tracks))
        self.signals = {signal: np.full((periods, tracks), np.nan) for signal in layout.signals}

    def write_past(self, past: Past, first: int, track: int) -> None:
        span = slice(first, first + past.length)
        self.demand[span, track] = unpacked(past.demand)
        if past.closed:
            self.closed_share[span, track] = unpacked(past.closed)
        for signal, matrix in self.signals.items():
            if signal.key in past.columns:
                matrix[span, track] = unpacked(past.columns[signal.key])

    def write_rows(self, rows: TypedColumns, cells: Cells) -> None:
        target = self._layout.target
        closures = closures_in(rows, self._layout.closures)
        is_closed = closed_rows(rows, closures)
        if closures:
            _write_means(self.closed_share, cells, is_closed.astype(float))
        if rows.has(target):
            _write_means(self.demand, cells, np.where(is_closed, np.nan, rows.numbers(target)))
        for signal, matrix in self.signals.items():
            if rows.has(signal.column):
                _write_means(matrix, cells, signal.values(rows))


def lay_out(
    layout: GridLayout,
    saved: Sequence[tuple[Past, ...]],
    tables: Sequence[SeriesRows],
    compared: int,
    holidays: HolidayCalendar | None = None,
) -> tuple[DemandGrid, Cells]:
    """The grid of some series, and the cells of the last table's rows.

    Args:
        layout: What to lay out.
        saved: The saved past of each series, which may be empty.
        tables: Their known values override the saved ones, and those of earlier tables. A table
            may lack any column but the date and the slot.
        compared: How many of the first series stand for "all series".
        holidays: The calendar, if features are to be computed with one.
    """
    clock = layout.clock
    pasts = [past for of_series in saved for past in of_series]
    owners = [series for series, of_series in enumerate(saved) for _ in of_series]
    slots = _Slots(layout.slot, pasts, tables)
    firsts = clock.periods(np.array([past.first for past in pasts], "datetime64[s]"))
    lasts = firsts + np.array([past.length - 1 for past in pasts], np.int64)
    row_periods = [clock.periods(table.rows.dates) for table in tables]

    all_periods = np.concatenate([firsts, lasts, *row_periods])
    start = int(all_periods.min())
    end = int(all_periods.max())
    period_count = end - start + 1
    track_count = len(saved) * len(slots.labels)
    if period_count * track_count > MOST_CELLS:
        first_date, last_date = clock.dates(np.array([start, end]))
        raise TableError(
            f"the dates run from {first_date} to {last_date}, which is too long; check them"
        )

    matrices = _Matrices(layout, period_count, track_count)
    for past, owner, first in zip(pasts, owners, firsts, strict=True):
        matrices.write_past(past, first - start, slots.track(owner, past))
    for table, periods in zip(tables, row_periods, strict=True):
        cells = Cells(periods - start, slots.tracks(table))
        matrices.write_rows(table.rows, cells)
    closed = matrices.closed_share == 1
    matrices.demand[closed] = np.nan
    grid = DemandGrid(
        clock=clock,
        start=start,
        slots=slots.labels,
        demand=matrices.demand,
        closed=closed,
        signals=matrices.signals,
        compared=compared * len(slots.labels),
        holidays=holidays,
    )
    return grid, cells
