"""Working out again what a policy has ordered since its fit, so that its misses can be tracked."""

from collections import defaultdict

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.columns import TypedColumns, get_column, matching_columns, wall_clock_times
from nvjax.tables.demand.keys import Key, folded
from nvjax.tables.demand.periods import Clock
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.costs import CostColumns, Costs
from nvjax.tables.policy.forecast.forecasting import TableForecast, forecast
from nvjax.tables.policy.forecast.row_values import Wanted
from nvjax.tables.policy.forecast.tracking import TrackedRows, track
from nvjax.tables.policy.ladder import Ladder, log_odds, share_of


def sold_out_rows(policy: PolicyContents, columns: TypedColumns) -> Flags:
    """The rows whose demand was at least their sales."""
    name = policy.table_schema.sold_out
    if name is None or not columns.has(name):
        return np.zeros(len(columns.table), bool)
    return columns.numbers(name) > 0


def rows_since_fit(policy: PolicyContents, history: pd.DataFrame) -> pd.DataFrame:
    """The rows of a tidy history after the training data, with empty cells for what they lack."""
    assert policy.date is not None
    dates = wall_clock_times(get_column(history, policy.date))
    rows = history[dates > np.datetime64(policy.trained_until)]
    lacking = [name for name in policy.columns if not matching_columns(rows, name)]
    return rows.assign(**dict.fromkeys(lacking, np.nan))


def _levels(policy: PolicyContents, costs: Costs, table: pd.DataFrame) -> Floats:
    """The shares of the quantiles that past rows are judged at.

    A column that is named only now says nothing of what was aimed at then.
    """
    column = costs.columns.service_level
    if column != policy.costs.columns.service_level or not matching_columns(table, str(column)):
        costs = costs.model_copy(update={"columns": CostColumns()})
    moves = policy.costs.odds_beyond(costs.of_rows(table, needed=False))
    return share_of(log_odds(policy.rules[0].share) + moves)


class _Collected:
    """The rows of some forecasts, by the periods that their series count in."""

    def __init__(self, policy: PolicyContents, costs: Costs) -> None:
        self.policy = policy
        self.costs = costs
        self.numbers: dict[Key, int] = {}
        self.parts: defaultdict[Clock, list[TrackedRows]] = defaultdict(list)

    def add(self, placed: TableForecast) -> dict[Clock, Integers]:
        """Add the rows that got an order, and return their positions."""
        policy = self.policy
        series = np.zeros(len(placed.routing.table), np.int64)
        rows_by_clock: defaultdict[Clock, list[Integers]] = defaultdict(list)
        for key, rows in placed.rows.items():
            series[rows] = self.numbers.setdefault(folded(key), len(self.numbers))
            if key not in placed.failures:
                rows_by_clock[policy.clock_of(key)].append(rows)
        positions = {clock: np.concatenate(parts) for clock, parts in rows_by_clock.items()}
        for clock, rows in positions.items():
            self.parts[clock].append(self._tracked(placed, rows, series[rows], clock))
        return positions

    def _tracked(
        self, placed: TableForecast, rows: Integers, series: Integers, clock: Clock
    ) -> TrackedRows:
        policy = self.policy
        columns = TypedColumns(placed.routing.table.iloc[rows], policy.date)
        demand = np.full(len(rows), np.nan)
        if columns.has(policy.target):
            demand = columns.numbers(policy.target)
        is_after_fit = columns.dates > np.datetime64(policy.trained_until)
        teaches = is_after_fit & ~placed.values.closed[rows]
        # Where even the highest quantile is zero, as on a day that is always closed, no offset
        # would have changed the order.
        teaches &= placed.values.ladder[rows, -1] > 0
        return TrackedRows(
            periods=clock.periods(columns.dates),
            series=series,
            ladder=placed.ladder.where(rows),
            levels=_levels(policy, self.costs, columns.table),
            demand=np.where(teaches, demand, np.nan),
            sold_out=sold_out_rows(policy, columns),
        )


def _joined(own: TrackedRows, earlier: TrackedRows) -> TrackedRows:
    """Both, with the `own` rows first. Where both have a demand, the own one counts."""
    known = ~np.isnan(own.demand)
    own_cells = pd.MultiIndex.from_arrays([own.series[known], own.periods[known]])
    is_repeated = pd.MultiIndex.from_arrays([earlier.series, earlier.periods]).isin(own_cells)
    return TrackedRows(
        periods=np.append(own.periods, earlier.periods),
        series=np.append(own.series, earlier.series),
        ladder=Ladder(own.ladder.shares, np.vstack([own.ladder.values, earlier.ladder.values])),
        levels=np.append(own.levels, earlier.levels),
        demand=np.append(own.demand, np.where(is_repeated, np.nan, earlier.demand)),
        sold_out=np.append(own.sold_out, earlier.sold_out),
    )


def tracked_offsets(placed: TableForecast, costs: Costs) -> Floats:
    """For each row of a forecast, what the misses since the fit add to its log-odds."""
    policy = placed.routing.policy
    history = placed.routing.history
    collected = _Collected(policy, costs)
    positions = collected.add(placed)
    earlier = None if history is None else rows_since_fit(policy, history)
    if earlier is not None and len(earlier):
        collected.add(forecast(policy, earlier, history, wanted=Wanted(ladder=True)))

    offsets = np.zeros(len(placed.routing.table))
    for clock, rows in positions.items():
        tracked, *others = collected.parts[clock]
        for other in others:
            tracked = _joined(tracked, other)
        offsets[rows] = track(tracked, policy.rules[0].recipe.horizon)[: len(rows)]
    return offsets
