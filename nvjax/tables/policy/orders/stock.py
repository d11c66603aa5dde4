"""Orders with a lead time: the target, less the stock that is expected when the order arrives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nvjax.core.arrays import Floats
from nvjax.learning.stock.ordering import order_up_to, stock_at_arrival
from nvjax.tables.columns import (
    TypedColumns,
    as_dates,
    as_numbers,
    find_column,
    get_column,
    line_of,
    matching_columns,
    place,
)
from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.periods import Clock
from nvjax.tables.demand.roles import names_in
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.errors import TableError, listing
from nvjax.tables.messages import Message, Tell, only_warnings
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.forecast.forecasting import TableForecast, forecast
from nvjax.tables.policy.later.inputs import Inputs
from nvjax.tables.policy.later.rows import row_index
from nvjax.tables.policy.orders.next_periods import next_rows
from nvjax.tables.policy.rules import LeadTimeRules


class StockColumns(NamedTuple):
    """The column of the stock on hand, and those of the deliveries of each period from now on."""

    on_hand: str | None
    arriving: Sequence[str]

    @property
    def names(self) -> list[str]:
        """All the columns that were named."""
        return [*names_in(self.on_hand), *self.arriving]

    def check(self, policy: PolicyContents) -> None:
        """Refuse stock for a policy without a lead time, and none for one with it."""
        if policy.lead_time is None and self.names:
            raise TableError(
                "the policy was fitted without --lead-time, so it has no use for --on-hand or "
                "--arriving; for stock that keeps and arrives at once, fit with --lead-time 0"
            )
        if policy.lead_time is not None and self.on_hand is None:
            options = "--on-hand and --arriving" if policy.lead_time.periods else "--on-hand"
            raise TableError(
                "the policy has a lead time, so it needs a table with the stock; name its columns "
                f"in {options}"
            )

    def amounts(self, table: pd.DataFrame, lead_time: int) -> Floats:
        """The stock on hand and then the deliveries, with a column for each row of the table."""
        columns = [get_column(table, name) for name in self.names]
        if len({column.name for column in columns}) < len(columns):
            raise TableError("--on-hand and --arriving name one column twice")
        if len(self.arriving) != lead_time:
            raise TableError(
                f"{line_of(table, 0)}: a lead time of {lead_time} needs as many deliveries, one "
                f"for each period before the order's own, but --arriving gives {len(self.arriving)}"
            )
        amounts = np.array(list(map(as_numbers, columns)))
        is_bad = ~(amounts >= 0)
        if is_bad.any():
            row, which = np.argwhere(is_bad.T)[0]
            what = "delivery" if which else "stock"
            value = amounts[which, row]
            fault = "missing" if np.isnan(value) else f"negative, {value:g}"
            raise TableError(
                f"{place(columns[which], row)}: the {what} is {fault}; write 0 for none"
            )
        return amounts


class StockRows(NamedTuple):
    """A tidy table of stock, in which a row's date is that of its order's arrival.

    Attributes:
        arriving: The deliveries, with a row for each period before the arrival.
        added: The column of that date, if the user's table had none.
        messages: Warnings about the dates.
    """

    frame: pd.DataFrame
    on_hand: Floats
    arriving: Floats
    added: dict[str, ArrayLike]
    messages: list[Message]


class StockDecision(NamedTuple):
    """The unrounded orders, and what they come from."""

    orders: Floats
    expected_stock: Floats
    target: Floats
    messages: list[Message]
    failures: dict[Key, str]


class _Timing(NamedTuple):
    """What every policy with a lead time has."""

    lead_time: LeadTimeRules
    date: str
    clock: Clock

    @classmethod
    def of(cls, policy: PolicyContents) -> "_Timing":
        assert policy.lead_time is not None
        assert policy.date is not None
        assert policy.table_schema.clock is not None
        return cls(policy.lead_time, policy.date, policy.table_schema.clock)


def _first_arrival(inputs: Inputs) -> pd.Series:
    """The date on which an order arrives if it is placed now, as a column of one row."""
    return next_rows(inputs, 1)[_Timing.of(inputs.policy).date][:1]


def _date_warnings(inputs: Inputs, rows: pd.DataFrame) -> list[Message]:
    """A row that has today's date in place of the arrival's would take the past for the wait."""
    timing = _Timing.of(inputs.policy)
    first = as_dates(_first_arrival(inputs))
    is_early = timing.clock.periods(as_dates(rows[timing.date])) < timing.clock.periods(first)
    if not is_early.any():
        return []
    text = (
        f"{line_of(rows, int(is_early.argmax()))}: a row's date is that on which its order "
        f"arrives, and one that is placed now arrives on {period_text(first[0], inputs.shape)}"
    )
    return [Message("warning", text)]


def stock_rows(inputs: Inputs, table: pd.DataFrame, stock: StockColumns) -> StockRows:
    """Tidy a table of stock. Without dates, its orders are those that are placed now."""
    policy = inputs.policy
    timing = _Timing.of(policy)
    if not len(table):
        raise TableError("the table has no rows")
    if inputs.shape.product_columns:
        # Without its keys, tidying would give every product the same stock.
        for name in policy.by:
            find_column(table, name)
    amounts = stock.amounts(table, timing.lead_time.periods)
    # The rows are about periods to come, so a column named like the demand is something else.
    unused = (*stock.names, policy.target, *inputs.shape.product_columns)
    table = table.drop(columns=[each for name in unused for each in matching_columns(table, name)])

    added: dict[str, ArrayLike] = {}
    if not any(matching_columns(table, name) for name in inputs.shape.date_columns):
        arrival = inputs.as_written(pd.DataFrame({timing.date: _first_arrival(inputs)}))
        table = table.assign(**{timing.date: arrival[timing.date].iloc[0]})
        added[timing.date] = table[timing.date].to_numpy()
    draft = inputs.tidy(table, is_past=False)
    if draft.reshaped:
        raise TableError("the table of stock must have one row for each series and date")
    return StockRows(
        frame=draft.frame,
        on_hand=amounts[0],
        arriving=amounts[1:],
        added=added,
        messages=_date_warnings(inputs, draft.frame),
    )


def _with_columns_of_history(inputs: Inputs, rows: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """`rows`, with those of the columns `names` that the later history has for their periods."""
    history = inputs.history
    if history is None or not len(history):
        return rows
    timing = _Timing.of(inputs.policy)

    def index_of(table: pd.DataFrame) -> pd.MultiIndex:
        columns = TypedColumns(table, timing.date)
        return row_index(timing.clock.periods(columns.dates), columns, inputs.policy.by)

    history = history[~index_of(history).duplicated(keep="last")]
    found = index_of(history).get_indexer(index_of(rows))
    added = {
        name: get_column(history, name).reset_index(drop=True).reindex(found).array
        for name in names
        if matching_columns(history, name)
    }
    return rows.assign(**added)


def _waiting_rows(inputs: Inputs, arrivals: pd.DataFrame, tell: Tell) -> list[pd.DataFrame]:
    """The rows of each period before the arrival. Their columns come from the history or a join."""
    lead_time, date, clock = _Timing.of(inputs.policy)
    unchanging = (*inputs.policy.by, *lead_time.constant_columns)
    constants = {name: get_column(arrivals, name).array for name in unchanging}
    periods = clock.periods(as_dates(arrivals[date]))
    # The arrival's own rows come last. With them, a side table always has some row that matches.
    parts = [
        pd.DataFrame(constants | {date: clock.starts(periods + step)}, arrivals.index)
        for step in range(-lead_time.periods, 1)
    ]
    rows = pd.concat(parts)

    read = dict.fromkeys(name for rule in lead_time.earlier for name in rule.recipe.source_columns)
    wanted = [name for name in read if name not in rows.columns]
    if wanted:
        rows = inputs.joined(_with_columns_of_history(inputs, rows, wanted), wanted)
    rows = rows.assign(**{name: np.nan for name in wanted if not matching_columns(rows, name)})
    count = len(arrivals)
    rows = rows[:-count]

    lacking = [name for name in wanted if get_column(rows, name).isna().any()]
    if lacking:
        text = (
            f"some periods before the arrival have no {listing(lacking)}, and count as ordinary "
            "ones; give those periods in --history with an empty demand, or in a side table"
        )
        tell(Message("warning", text))
    return [rows[step * count : (step + 1) * count] for step in range(lead_time.periods)]


def decide_with_stock(inputs: Inputs, rows: StockRows, at_arrival: TableForecast) -> StockDecision:
    """Run the stock forward to the arrival, and order up to the target."""
    lead_time = _Timing.of(inputs.policy).lead_time
    said = [*rows.messages, *at_arrival.messages()]
    failures = dict(at_arrival.failures)
    warn = only_warnings(said.append)

    expected_demand = []
    waiting = _waiting_rows(inputs, rows.frame, warn)
    for rule, period_rows in zip(lead_time.earlier, waiting, strict=True):
        medians = forecast(inputs.policy, period_rows, inputs.history, rule_for_all=rule)
        expected_demand.append(medians.values.quantile * lead_time.demand_factor)
        failures |= medians.failures
        for message in medians.messages():
            warn(message)

    expected_stock = stock_at_arrival(rows.on_hand, rows.arriving, expected_demand)
    target = at_arrival.values.quantile * lead_time.target_factor
    return StockDecision(
        orders=order_up_to(target, expected_stock),
        expected_stock=expected_stock,
        target=target,
        messages=list(dict.fromkeys(said)),
        failures=failures,
    )
