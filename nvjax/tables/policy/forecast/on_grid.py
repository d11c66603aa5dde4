"""The values of a dated rule, for a batch of series at once."""

import numpy as np
import pandas as pd

from nvjax.core.arrays import Floats
from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.past import unpacked
from nvjax.tables.features.smoothing import ratio
from nvjax.tables.features.terms.recent_demand import RecentQuantile
from nvjax.tables.messages import Message
from nvjax.tables.policy.forecast.grid_messages import newly_capped, row_messages
from nvjax.tables.policy.forecast.grid_rows import Batch, GridRows, Spread
from nvjax.tables.policy.forecast.plausibility import FEWEST_PERIODS
from nvjax.tables.policy.forecast.routing import Routing
from nvjax.tables.policy.forecast.row_values import BatchValues, RowValues, Wanted
from nvjax.tables.policy.rules import OrderRule

# Recent sales are the mean of this many same weekdays, or periods if those are longer than a day.
RECENT_PERIODS = 4


def _add_past_range(values: RowValues, grid: GridRows) -> None:
    lowest = np.fmin.reduce(grid.levels.grid.demand, axis=0)
    highest = np.fmax.reduce(grid.cleaned.levels.grid.demand, axis=0)
    track = grid.cells.track
    has_enough_past = grid.levels.known.sum(axis=0) >= FEWEST_PERIODS
    is_judged = has_enough_past[track] & grid.to_come
    values.lowest_demand = np.where(is_judged, lowest[track], np.nan)
    values.highest_demand = np.where(is_judged, highest[track], np.nan)


def _recent_sales(grid: GridRows) -> Floats:
    """The sales as they were given, with any one-off among them."""
    sales = grid.past.last_demands(RECENT_PERIODS, every=grid.levels.clock.per_week)
    return ratio(np.nansum(sales, axis=1), np.sum(~np.isnan(sales), axis=1), otherwise=np.nan)


def _add_comparisons(
    values: RowValues, grid: GridRows, routing: Routing, batch: Batch, shares: Floats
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
    overall = grid.spread(len(grid.levels.sold), otherwise=Spread(zeros, zeros))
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
    grid = GridRows(routing, wanted.recipe_of(rule), batch)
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
    for message, rows in row_messages(grid, is_new):
        for number in pd.unique(grid.series[rows]):
            said.setdefault(served[number].key, []).append(message)
    return BatchValues(batch.served_rows, values, last_features, said, newly_capped(grid, batch))
