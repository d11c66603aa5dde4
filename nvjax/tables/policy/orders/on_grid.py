"""Orders from a dated rule, for a batch of series at once."""

from collections.abc import Iterator, Sequence

import numpy as np

from nvjax.core.arrays import Flags, Floats
from nvjax.tables.columns import TypedColumns, find_column
from nvjax.tables.demand.closures import NO_ROW, closed_rows
from nvjax.tables.demand.grid import SeriesRows, lay_out
from nvjax.tables.demand.past import Past
from nvjax.tables.demand.public_holidays import with_holidays
from nvjax.tables.errors import listing, quote
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.features.row_levels import RowLevels
from nvjax.tables.features.smoothing import ratio, window_sums
from nvjax.tables.features.terms.base import TermInputs
from nvjax.tables.features.terms.recent_demand import RecentQuantile
from nvjax.tables.features.uncensored import levels_of
from nvjax.tables.files.calendar_words import WEEKDAYS
from nvjax.tables.messages import Message
from nvjax.tables.policy.orders.plausibility import FEWEST_PERIODS

# Zeros at the end of a table are suspect if the series' own past gives them less often than this.
SUSPECT_ZEROS = 1e-4


def with_made_columns(recipe: Recipe, rows: SeriesRows) -> SeriesRows:
    """The rows with the columns that the recipe computes from their dates."""
    if recipe.holidays is None or recipe.date is None or recipe.clock is None:
        return rows
    table = with_holidays(rows.rows.table, recipe.date, recipe.holidays, recipe.clock)
    return rows._replace(rows=TypedColumns(table, recipe.date))


class GridRows:
    """A table's rows from `start` on, placed in the grid of their series' past.

    Attributes:
        closed: The rows that order nothing, by a column or by their time of week.
        unseen: The other rows that have no known demand a horizon or more before them.
    """

    def __init__(
        self,
        recipe: Recipe,
        saved: Sequence[tuple[Past, ...]],
        history: SeriesRows | None,
        table: SeriesRows,
        compared: int,
        start: int,
    ) -> None:
        for column in recipe.source_columns:
            find_column(table.rows.table, column)
        tables = [with_made_columns(recipe, each) for each in (history, table) if each is not None]
        grid, cells = lay_out(recipe.layout, saved, tables, compared)
        levels = levels_of(grid, recipe.horizon, recipe.sold_out)
        self.recipe, self.past = recipe, RowLevels(levels, cells).where(slice(start, None))
        cells = self.past.cells
        self.rows = TypedColumns(tables[-1].rows.table.iloc[start:], recipe.date)
        self.history = None if history is None else tables[0].rows
        self.demand = np.full(len(cells[0]), np.nan)
        if self.rows.has(recipe.target):
            self.demand = self.rows.numbers(recipe.target)
        self.marked_closed = closed_rows(self.rows, recipe.closures)
        self.closed: Flags = self.marked_closed | levels.usually_closed[cells]
        first = np.where(levels.recorded.any(axis=0), levels.recorded.argmax(axis=0), np.inf)
        self.unseen: Flags = (cells[0] - recipe.horizon < first[cells[1]]) & ~self.closed

    def features(self) -> Floats:
        """The recipe's matrix."""
        return self.recipe.matrix(TermInputs(self.rows, self.past))

    def formula(self, share: float) -> Floats:
        """The orders of the planner's formula for the quantile `share`."""
        return RecentQuantile.formula(self.past.levels.clock, share).on_grid(self.rows, self.past)

    def moments(self) -> Floats:
        """The mean and the variance of demand in the last 13 periods or 8 weeks, and in all."""
        levels = self.past.levels
        counted = levels.known * ~levels.usually_closed

        def over(length: int, otherwise: Floats | float) -> Floats:
            window = 1 - levels.horizon - length, -levels.horizon
            sums = (window_sums(counted * levels.sold**power, *window) for power in range(3))
            count, total, squares = map(self.past.at, sums)
            mean = ratio(total, count)
            variance = np.maximum(ratio(squares - total * mean, count - 1), 0)
            return np.where(count > 0, [mean, variance], otherwise)

        whole, weeks = over(len(counted), 0.0), RecentQuantile.formula(levels.clock, 0.5).count
        return np.concatenate([over(weeks * levels.clock.per_week, whole), whole]) * ~self.closed

    def past_range(self) -> Floats:
        """The lowest and the highest known demand of each open row to come; NaN for other rows."""
        levels, tracks = self.past.levels, self.past.cells[1]
        ends = np.array([each.reduce(levels.grid.demand, axis=0) for each in (np.fmin, np.fmax)])
        judged = (levels.known.sum(axis=0) >= FEWEST_PERIODS)[tracks] & np.isnan(self.demand)
        return np.where(judged & ~self.closed & ~self.unseen, ends[:, tracks], np.nan)

    def _suspect_zeros(self) -> Flags:
        """The rows of a series whose new demand ends in zeros, if it seldom sells nothing."""
        levels, (periods, tracks) = self.past.levels, self.past.cells
        given = periods[~np.isnan(self.demand)]
        if self.history is not None:
            given = np.append(given, levels.clock.periods(self.history.dates) - levels.grid.start)
        if not len(given):
            return np.zeros(len(periods), bool)
        selling, counted = levels.sold > 0, levels.recorded * ~levels.usually_closed
        start = np.maximum(len(selling) - selling[::-1].argmax(axis=0), given.min())
        run = np.sum(counted * (np.arange(len(selling))[:, None] >= start), axis=0)
        before = counted.sum(axis=0) - run
        usual = 1 - np.minimum(selling.sum(axis=0) + 1, before + 1) / (before + 2)
        return np.asarray(((run > 1) & (usual**run < SUSPECT_ZEROS))[tracks])

    def _off_their_day(self) -> Iterator[tuple[Message, Flags]]:
        """A weekly row on another weekday than in training could mean either of two weeks."""
        clock, dates = self.past.levels.clock, self.rows.dates.astype("datetime64[D]")
        if clock.unit == "day" and (off := dates != clock.dates(clock.periods(dates))).any():
            text = (
                f"the {clock.noun}s were trained on {WEEKDAYS[clock.origin.weekday()]}s, so a date "
                "on another day counts for the nearest of those"
            )
            yield Message("note", text), off

    def messages(self) -> Iterator[tuple[Message, Flags]]:
        """What the user should know, each with the rows that it is about."""
        recipe, levels, every = self.recipe, self.past.levels, np.ones(len(self.demand), bool)
        yield from ((Message("note", text), every) for text in recipe.notes(self.rows))
        text = "some rows order 0, because there has never been demand at that time of the week"
        yield Message("note", text), self.closed & ~self.marked_closed
        yield from self._off_their_day()
        if not recipe.reads_demand:
            return
        read = [s.column for s in recipe.layout.signals] + [each.column for each in recipe.closures]
        read = [name for name in dict.fromkeys(read) if name not in (recipe.sold_out, NO_ROW)]
        if self.history and (lacking := [name for name in read if not self.history.has(name)]):
            text = f"the history has no {listing(lacking)}, so its periods count as ordinary ones"
            yield Message("note", text), every
        text = (
            f"{quote(recipe.target)} ends in an unusual run of zeros, which lowers "
            "the later orders; if they stand for stock-outs or periods to come, empty those cells"
        )
        yield Message("warning", text), self._suspect_zeros()
        if not (to_come := np.isnan(self.demand) & ~self.closed & ~self.unseen).any():
            return
        missed, reach = self.past.at(levels.missed) * to_come, levels.spans.medium
        text = (
            f"some rows lie more than {levels.clock.words(recipe.horizon, recipe.horizon)} after "
            "the latest known demand, and are ordered for from that history"
        )
        yield Message("note", text), (missed > 0) & (missed <= max(reach, levels.clock.per_week))
        text = (
            "some rows lie long after the latest known demand, so their orders may be out of date; "
            "give the demand since then with --history"
        )
        yield Message("warning", text), missed > max(reach, levels.clock.per_week)
