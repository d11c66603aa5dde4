"""The values of a dated rule, for a batch of series at once."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.columns import TypedColumns, find_column
from nvjax.tables.demand.closures import NO_ROW, closed_rows
from nvjax.tables.demand.grid import SeriesRows, lay_out
from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.past import unpacked
from nvjax.tables.errors import listing, quote
from nvjax.tables.features.cleaning.cleaned_past import CleanedPast
from nvjax.tables.features.cleaning.findings import CappedSale, capped_sales, closure_texts
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.features.row_levels import RowLevels
from nvjax.tables.features.smoothing import ratio, window_sums
from nvjax.tables.features.terms.base import TermInputs
from nvjax.tables.features.terms.recent_demand import RecentQuantile
from nvjax.tables.files.calendar_words import WEEKDAYS
from nvjax.tables.messages import Message
from nvjax.tables.policy.forecast.plausibility import FEWEST_PERIODS
from nvjax.tables.policy.forecast.routing import RoutedSeries, Routing
from nvjax.tables.policy.forecast.row_values import BatchValues, RowValues, Wanted
from nvjax.tables.policy.rules import OrderRule
from nvjax.tables.policy.schema import TableSchema

# Zeros at the end of a table are suspect if the series' own past gives them less often than this.
SUSPECT_ZEROS = 1e-4
# Recent sales are the mean of this many same weekdays, or periods if those are longer than a day.
RECENT_PERIODS = 4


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


class _RowMessage(NamedTuple):
    """A message for each series that has any of the `rows`."""

    message: Message
    rows: Flags


class _RuleInputs(NamedTuple):
    """The features of some rows, and the rows that order nothing since nothing is on sale."""

    features: Floats
    off_sale: Flags


class _Spread(NamedTuple):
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


class _GridRows:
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

    def _features_from(self, cleaned: CleanedPast) -> _RuleInputs:
        past = RowLevels(cleaned.levels, self.cells)
        off_sale = cleaned.life.off_sale[self.cells]
        features = self.recipe.matrix(TermInputs(self.rows, past))
        features[off_sale] = 0.0
        return _RuleInputs(features, off_sale)

    def rule_inputs(self) -> _RuleInputs:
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

    def spread(self, periods: int, otherwise: _Spread) -> _Spread:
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
        return _Spread(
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


def _calendar_messages(grid: _GridRows) -> Iterator[_RowMessage]:
    text = "some rows order 0, because there has never been demand at that time of the week"
    yield _RowMessage(Message("note", text), grid.closed & ~grid.marked_closed)
    clock = grid.levels.clock
    if clock.unit != "day":
        return
    # A weekly row on another weekday than in training could mean either of two weeks.
    days = grid.rows.dates.astype("datetime64[D]")
    text = (
        f"the {clock.noun}s were trained on {WEEKDAYS[clock.origin.weekday()]}s, so a date "
        "on another day counts for the nearest of those"
    )
    yield _RowMessage(Message("note", text), days != clock.dates(clock.periods(days)))


def _lacking_in_history(grid: _GridRows) -> list[str]:
    """The columns whose past the rule reads, and that the table of later demand lacks."""
    if grid.history is None:
        return []
    recipe = grid.recipe
    read = [signal.column for signal in recipe.layout.signals]
    read += [closure.column for closure in recipe.closures]
    read = [name for name in dict.fromkeys(read) if name not in (recipe.sold_out, NO_ROW)]
    return [name for name in read if not grid.history.has(name)]


def _pause_messages(grid: _GridRows) -> Iterator[_RowMessage]:
    """Of closures since the saved history or at its end, and of products that are not on sale."""
    cleaned = grid.cleaned
    periods = len(cleaned.given.demand)
    recent = [
        run
        for run in cleaned.closures
        if run.last >= grid.first_untold_period or run.end == periods
    ]
    for text in closure_texts(recent, cleaned.given, grid.shape):
        yield _RowMessage(Message("warning", text), np.ones(len(grid.series), bool))
    stopped = cleaned.life.stopped[grid.cells]
    text = (
        f"{quote(grid.recipe.target)} ends in a long run of zeros, so the product counts as "
        "discontinued and orders 0 until it sells again; if they stand for stock-outs or a "
        "closure, empty those cells"
    )
    yield _RowMessage(Message("warning", text), stopped & grid.to_come)
    text = "some rows order 0, because a long run of zeros came before them"
    yield _RowMessage(Message("note", text), stopped & ~grid.to_come)

    off_season = cleaned.life.off_season[grid.cells]
    sold_lately = grid.past.earlier(grid.levels.sold, grid.recipe.horizon) > 0
    just_ended = off_season & sold_lately & grid.to_come
    text = "its season ended at this time last year, so it orders 0; check that it has again"
    yield _RowMessage(Message("warning", text), just_ended)
    text = "some rows order 0, because they are out of season"
    yield _RowMessage(Message("note", text), off_season & ~just_ended)


def _newly_capped(grid: _GridRows, batch: Batch) -> tuple[CappedSale, ...]:
    """The one-off sales of the served series since the saved history."""
    given = grid.cleaned.given
    one_offs = grid.cleaned.one_offs
    is_served = one_offs.cells.track >= batch.only_read * len(given.slots)
    is_new = one_offs.cells.period >= grid.first_untold_period
    keys = [series.key for series in batch.members]
    return tuple(capped_sales(one_offs.where(is_served & is_new), given, keys))


def _history_messages(grid: _GridRows) -> Iterator[_RowMessage]:
    lacking = _lacking_in_history(grid)
    if lacking:
        text = f"the history has no {listing(lacking)}, so its periods count as ordinary ones"
        yield _RowMessage(Message("note", text), np.ones(len(grid.series), bool))
    text = (
        f"{quote(grid.recipe.target)} ends in an unusual run of zeros, which lowers "
        "the later orders; if they stand for stock-outs or periods to come, empty those cells"
    )
    yield _RowMessage(Message("warning", text), grid.ends_in_suspect_zeros())
    if not grid.to_come.any():
        return

    levels = grid.levels
    missed = grid.past.at(levels.missed) * grid.to_come
    is_stale = missed > max(levels.spans.medium, levels.clock.per_week)
    text = (
        f"some rows lie more than {levels.clock.words(levels.horizon, levels.horizon)} after "
        "the latest known demand, and are ordered for from that history"
    )
    yield _RowMessage(Message("note", text), (missed > 0) & ~is_stale)
    text = (
        "some rows lie long after the latest known demand, so their orders may be out of date; "
        "give the demand since then with --history, or add it with nvjax update"
    )
    yield _RowMessage(Message("warning", text), is_stale)


def _messages(grid: _GridRows, is_new: Flags) -> Iterator[_RowMessage]:
    """What the user should know. `is_new` marks the rows of series that were not in training."""
    text = "it has no rule of its own from training, so it gets the general one"
    yield _RowMessage(Message("note", text), is_new)
    if grid.recipe.reads_demand:
        text = (
            "no earlier demand is known, so the order is that of a typical series; "
            "check the key, or give some demand with --history"
        )
        yield _RowMessage(Message("warning", text), grid.unseen & (np.isnan(grid.demand) | is_new))
    for text in grid.recipe.notes(grid.rows):
        yield _RowMessage(Message("note", text), np.ones(len(is_new), bool))
    yield from _calendar_messages(grid)
    if grid.recipe.reads_demand:
        yield from _history_messages(grid)
    yield from _pause_messages(grid)


def _add_past_range(values: RowValues, grid: _GridRows) -> None:
    lowest = np.fmin.reduce(grid.levels.grid.demand, axis=0)
    highest = np.fmax.reduce(grid.cleaned.levels.grid.demand, axis=0)
    track = grid.cells.track
    has_enough_past = grid.levels.known.sum(axis=0) >= FEWEST_PERIODS
    is_judged = has_enough_past[track] & grid.to_come
    values.lowest_demand = np.where(is_judged, lowest[track], np.nan)
    values.highest_demand = np.where(is_judged, highest[track], np.nan)


def _recent_sales(grid: _GridRows) -> Floats:
    """The sales as they were given, with any one-off among them."""
    sales = grid.past.last_demands(RECENT_PERIODS, every=grid.levels.clock.per_week)
    return ratio(np.nansum(sales, axis=1), np.sum(~np.isnan(sales), axis=1), otherwise=np.nan)


def _add_comparisons(
    values: RowValues, grid: _GridRows, routing: Routing, batch: Batch, shares: Floats
) -> None:
    """Add the formula's orders and, with a lead time, what the order-up-to rules start from."""
    clock = grid.levels.clock
    is_open = ~grid.closed
    formula = RecentQuantile.formula(clock, routing.policy.costs.share)
    orders = formula.at_shares(grid.past, shares[batch.served_rows])
    featureless = routing.featureless_orders(batch.served, shares)
    values.formula = np.where(grid.unseen, featureless, orders) * is_open
    if routing.policy.lead_time is None:
        return
    zeros = np.zeros(len(is_open))
    overall = grid.spread(len(grid.levels.sold), otherwise=_Spread(zeros, zeros))
    recent = grid.spread(formula.count * clock.per_week, otherwise=overall)
    values.recent_mean = recent.mean * is_open
    values.recent_variance = recent.variance * is_open
    values.overall_mean = overall.mean * is_open
    values.overall_variance = overall.variance * is_open


def values_on_grid(
    routing: Routing, rule: OrderRule, batch: Batch, *, wanted: Wanted
) -> BatchValues:
    """The rule's values for the batch's served series."""
    served = batch.served
    grid = _GridRows(routing, wanted.recipe_of(rule), batch)
    inputs = grid.rule_inputs()
    features = inputs.features

    policy = routing.policy
    values = RowValues.of_rule(rule, features, wanted)
    if rule.recipe.reads_demand:
        values.override(grid.unseen, policy.first_order or 0.0, unpacked(policy.first_ladder))
    values.override(grid.closed | inputs.off_sale, quantile=0.0, ladder=0.0)
    values.closed = grid.marked_closed
    if grid.cleaned.given.compares_series:
        values.closed = values.closed | grid.cleaned.in_closure[grid.cells]
    _add_past_range(values, grid)
    if wanted.ladder:
        values.recent_sales = _recent_sales(grid)
    if wanted.scored_at is not None:
        _add_comparisons(values, grid, routing, batch, wanted.scored_at)

    last_features = {}
    ends = np.cumsum([len(series.rows) for series in served])
    for series, end in zip(served, ends, strict=True):
        if len(series.rows):
            last_features[series.key] = features[end - 1].copy()

    said: dict[Key, list[Message]] = {}
    is_new = np.array([series.trained is None for series in served])[grid.series]
    for message, rows in _messages(grid, is_new):
        for number in pd.unique(grid.series[rows]):
            said.setdefault(served[number].key, []).append(message)
    return BatchValues(batch.served_rows, values, last_features, said, _newly_capped(grid, batch))
