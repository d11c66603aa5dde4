"""The rows of a batch of series, placed in the grid of their past."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.columns import TypedColumns, find_column
from nvjax.tables.demand.closures import closed_rows
from nvjax.tables.demand.grid import SeriesRows, lay_out
from nvjax.tables.features.cleaning.cleaned_past import CleanedPast
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.features.row_levels import RowLevels
from nvjax.tables.features.smoothing import ratio, window_sums
from nvjax.tables.features.terms.base import TermInputs
from nvjax.tables.policy.forecast.routing import RoutedSeries, Routing
from nvjax.tables.policy.schema import TableSchema

# Zeros at the end of a table are suspect if the series' own past gives them less often than this.
SUSPECT_ZEROS = 1e-4


class Batch(NamedTuple):
    """The series of one grid.

    Attributes:
        compared: How many of the first members stand for "all series".
        only_read: How many of the first members get no values from this batch.
    """

    members: list[RoutedSeries]
    compared: int
    only_read: int = 0

    @property
    def served(self) -> list[RoutedSeries]:
        """The members that get values."""
        return self.members[self.only_read :]

    @property
    def served_rows(self) -> Integers:
        """The positions of their rows in the table, one series after another."""
        return np.concatenate([series.rows for series in self.served])


class RuleInputs(NamedTuple):
    """The features of some rows, and the rows that order nothing since nothing is on sale."""

    features: Floats
    off_sale: Flags


class Spread(NamedTuple):
    mean: Floats
    variance: Floats


def _with_holidays(schema: TableSchema, recipe: Recipe, table: SeriesRows) -> SeriesRows:
    if recipe.holidays is None:
        return table
    assert schema.holidays is not None
    assert recipe.date is not None
    assert recipe.clock is not None
    frame = schema.holidays.with_columns(table.rows.table, recipe.date, recipe.clock)
    return table._replace(rows=TypedColumns(frame, recipe.date))


class GridRows:
    """The rows of a batch's served series, placed in the grid of the batch's past.

    Attributes:
        cleaned: The past as the rule reads it.
        levels: Those of the past as it was given, for the comparisons and the checks.
        series: The position of each row's series among the served ones.
        demand: Each row's own; NaN if it is still to come.
        marked_closed: The rows that a column marks as closed.
        closed: The rows that order nothing, by a column or by their time of week.
        unseen: The other rows that have no known demand a horizon or more before them.
    """

    def __init__(self, routing: Routing, recipe: Recipe, batch: Batch) -> None:
        schema = routing.policy.table_schema
        table = routing.table_of(batch.members)
        for column in recipe.source_columns:
            find_column(table.rows.table, column)
        history = routing.history_of(batch.members)
        if history is not None:
            history = _with_holidays(schema, recipe, history)
        table = _with_holidays(schema, recipe, table)
        saved = routing.policy.history.block(series.key for series in batch.members)
        tables = [table] if history is None else [history, table]
        holidays = None if recipe.holidays is None else schema.holidays
        grid, cells = lay_out(recipe.layout, saved, tables, batch.compared, holidays)

        served = slice(int(np.searchsorted(table.series, batch.only_read)), None)
        self.recipe = recipe
        self.shape = schema.shape
        later = routing.policy.later
        self._updated_until = None if later is None else later.last_date
        self.cleaned = CleanedPast(grid, recipe)
        self.levels = self.cleaned.given_levels
        self.cells = cells.where(served)
        self.past = RowLevels(self.levels, self.cells)
        self.rows = TypedColumns(table.rows.table.iloc[served], recipe.date)
        self.series = table.series[served] - batch.only_read
        self.history = None if history is None else history.rows
        self.demand = np.full(len(self.series), np.nan)
        if self.rows.has(recipe.target):
            self.demand = self.rows.numbers(recipe.target)
        self.marked_closed = closed_rows(self.rows, recipe.closures)
        self.closed: Flags = self.marked_closed | self.levels.usually_closed[self.cells]

        recorded = self.levels.recorded
        first_known = np.where(recorded.any(axis=0), recorded.argmax(axis=0), np.inf)
        is_too_early = self.cells.period - recipe.horizon < first_known[self.cells.track]
        self.unseen: Flags = is_too_early & ~self.closed

    @property
    def to_come(self) -> Flags:
        """The open rows that have no demand yet, and some before them."""
        return np.asarray(np.isnan(self.demand) & ~self.closed & ~self.unseen)

    @cached_property
    def first_new_period(self) -> float:
        """The first period whose demand is not from the saved history; infinite if none is."""
        levels = self.levels
        new_periods = self.cells.period[~np.isnan(self.demand)]
        if self.history is not None:
            history_periods = levels.clock.periods(self.history.dates) - levels.grid.start
            new_periods = np.append(new_periods, history_periods)
        return float(new_periods.min()) if len(new_periods) else np.inf

    @property
    def first_untold_period(self) -> float:
        """The first new period, but none before the last one that an update has told of."""
        if self._updated_until is None:
            return self.first_new_period
        last = self.levels.clock.periods(np.array(self._updated_until, "datetime64[s]"))
        return max(self.first_new_period, float(last - self.levels.grid.start))

    def _features_from(self, cleaned: CleanedPast) -> RuleInputs:
        past = RowLevels(cleaned.levels, self.cells)
        off_sale = cleaned.life.off_sale[self.cells]
        features = self.recipe.matrix(TermInputs(self.rows, past))
        features[off_sale] = 0.0
        return RuleInputs(features, off_sale)

    def rule_inputs(self) -> RuleInputs:
        """What the rule reads. A closure counts only for the rows that could have known of it."""
        inputs = self._features_from(self.cleaned)
        for closure in self.cleaned.closures:
            early = self.cleaned.too_early_for(closure, self.cells)
            if early.any():
                unaware = CleanedPast(self.cleaned.given, self.recipe, before=closure.first)
                earlier_inputs = self._features_from(unaware)
                inputs.features[early] = earlier_inputs.features[early]
                inputs.off_sale[early] = earlier_inputs.off_sale[early]
        return inputs

    def spread(self, periods: int, otherwise: Spread) -> Spread:
        """The mean and the variance of the open periods' demand, among the last so many."""
        levels = self.levels
        counted = levels.known * ~levels.usually_closed

        def summed(values: Floats) -> Floats:
            first = 1 - levels.horizon - periods
            return self.past.at(window_sums(values, first, -levels.horizon))

        count = summed(counted)
        total = summed(counted * levels.sold)
        squares = summed(counted * levels.sold**2)
        mean = ratio(total, count)
        variance = np.maximum(ratio(squares - total * mean, count - 1), 0)
        return Spread(
            mean=np.where(count > 0, mean, otherwise.mean),
            variance=np.where(count > 0, variance, otherwise.variance),
        )

    def ends_in_suspect_zeros(self) -> Flags:
        """The rows of a series whose new demand ends in zeros, if it seldom sells nothing."""
        levels = self.levels
        if np.isinf(self.first_new_period):
            return np.zeros(len(self.series), bool)
        selling = levels.sold > 0
        counted = levels.recorded * ~levels.usually_closed
        after_last_sale = len(selling) - selling[::-1].argmax(axis=0)
        zeros_start = np.maximum(after_last_sale, self.first_new_period)
        zeros = np.sum(counted * (np.arange(len(selling))[:, None] >= zeros_start), axis=0)
        before = counted.sum(axis=0) - zeros
        usual_zero_share = 1 - np.minimum(selling.sum(axis=0) + 1, before + 1) / (before + 2)
        is_suspect = (zeros > 1) & (usual_zero_share**zeros < SUSPECT_ZEROS)
        # Zeros that the rule has left out have a message of their own.
        is_left_out = np.isnan(self.cleaned.grid.demand) & (counted > 0)
        last_left_out = np.max(is_left_out * np.arange(len(selling))[:, None], axis=0)
        return np.asarray((is_suspect & (last_left_out < zeros_start))[self.cells.track])
