"""Orders with a lead time: the target, less the stock that is expected when the order arrives."""

from collections.abc import Sequence
from typing import NamedTuple, cast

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
    fold,
    get_column,
    line_of,
    matching_columns,
    place,
)
from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.periods import Clock
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.errors import TableError, listing
from nvjax.tables.messages import Message, Tell
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.lead_time import LeadTime
from nvjax.tables.policy.orders.inputs import Inputs
from nvjax.tables.policy.orders.next_periods import next_rows
from nvjax.tables.policy.orders.pack_sizes import Packs
from nvjax.tables.policy.orders.placing import PlacedOrders

COLUMNS = ("expected stock", "target", "order")


class StockColumns(NamedTuple):
    """The column of the stock on hand, and those of the deliveries of each period from now on."""

    on_hand: str | None
    arriving: Sequence[str]

    @property
    def names(self) -> list[str]:
        """All the columns that were named."""
        return [*([] if self.on_hand is None else [self.on_hand]), *self.arriving]

    def check(self, policy: PolicyContents) -> None:
        """Refuse stock for a policy without a lead time, and none for one with it."""
        if policy.lead_time is None and self.names:
            raise TableError(
                "the policy was fitted without --lead-time, so it has no use for --on-hand or "
                "--arriving; for stock that keeps and arrives at once, fit with --lead-time 0"
            )
        if policy.lead_time is not None and self.on_hand is None:
            raise TableError(
                "the policy has a lead time, so it needs a table with the stock; name its columns "
                "in --on-hand" + " and --arriving" * bool(policy.lead_time.periods)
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
        if (bad := ~(amounts >= 0)).any():
            row, which = np.argwhere(bad.T)[0]
            what, value = "delivery" if which else "stock", amounts[which, row]
            fault = "missing" if np.isnan(value) else f"negative, {value:g}"
            raise TableError(
                f"{place(columns[which], row)}: the {what} is {fault}; write 0 for none"
            )
        return amounts


class StockOrders(NamedTuple):
    """The `COLUMNS` for each row, with the arrival's date before them if the table had none."""

    columns: dict[str, ArrayLike]
    messages: list[Message]
    failures: dict[Key, str]


def _timing(policy: PolicyContents) -> tuple[LeadTime, str, Clock]:
    """The lead time, the date column and the periods, all of which such a policy has."""
    timing = policy.lead_time, policy.date, policy.rules[0].recipe.clock
    return cast(tuple[LeadTime, str, Clock], timing)


def _cells(policy: PolicyContents, clock: Clock, table: pd.DataFrame) -> pd.MultiIndex:
    """The period and the folded key of each row."""
    rows = TypedColumns(table, policy.date)
    keys = (
        np.array(list(map(fold, labels)))[codes] for codes, labels in map(rows.labels, policy.by)
    )
    return pd.MultiIndex.from_arrays([clock.periods(rows.dates), *keys])


def _rows_before(
    policy: PolicyContents, rows: pd.DataFrame, inputs: Inputs, tell: Tell
) -> list[pd.DataFrame]:
    """The rows of each period before the arrival. Their columns come from the history or a join."""
    lead_time, date, clock = _timing(policy)
    same = {
        name: get_column(rows, name).array for name in (*policy.by, *lead_time.constant_columns)
    }
    periods = clock.periods(as_dates(rows[date]))
    # The arrival's own rows come last. With them, a side table always has some row that matches.
    steps = range(-lead_time.periods, 1)
    earlier = pd.concat(
        [pd.DataFrame(same | {date: clock.starts(periods + k)}, rows.index) for k in steps]
    )
    read = dict.fromkeys(name for rule in lead_time.earlier for name in rule.recipe.source_columns)
    read = {name: None for name in read if name not in earlier.columns}
    if read and (history := inputs.history) is not None and len(history):
        history = history[~_cells(policy, clock, history).duplicated(keep="last")]
        found = _cells(policy, clock, history).get_indexer(_cells(policy, clock, earlier))
        for name in (name for name in read if matching_columns(history, name)):
            earlier[name] = get_column(history, name).reset_index(drop=True).reindex(found).array
    earlier = inputs.joined(earlier, list(read)) if read else earlier
    earlier = earlier.assign(
        **{name: np.nan for name in read if not matching_columns(earlier, name)}
    )
    earlier = earlier[: -len(rows)]
    if lacking := [name for name in read if get_column(earlier, name).isna().any()]:
        text = (
            f"some periods before the arrival have no {listing(lacking)}, and count as ordinary "
            "ones; give those periods in --history with an empty demand, or in a side table"
        )
        tell(Message("warning", text))
    return [earlier[k * len(rows) : (k + 1) * len(rows)] for k in range(lead_time.periods)]


def _first_arrival(policy: PolicyContents, inputs: Inputs) -> pd.Series:
    """The date on which an order arrives if it is placed now, as a column of one row."""
    return next_rows(policy, 1, inputs)[str(policy.date)][:1]


def _check_dates(policy: PolicyContents, rows: pd.DataFrame, inputs: Inputs, tell: Tell) -> None:
    """A row that has today's date in place of the arrival's would take the past for the wait."""
    _, date, clock = _timing(policy)
    first = as_dates(_first_arrival(policy, inputs))
    if (early := clock.periods(as_dates(rows[date])) < clock.periods(first)).any():
        text = (
            f"{line_of(rows, int(early.argmax()))}: a row's date is that on which its order "
            f"arrives, and one that is placed now arrives on {period_text(first[0], policy.shape)}"
        )
        tell(Message("warning", text))


def stock_orders(
    policy: PolicyContents, table: pd.DataFrame, stock: StockColumns, inputs: Inputs, packs: Packs
) -> StockOrders:
    """Order for each row of a table of stock. Without dates, the order is one placed now."""
    (lead_time, date, _), said = _timing(policy), list[Message]()
    if not len(table):
        raise TableError("the table has no rows")
    # Otherwise tidying would give every product the same stock.
    for name in policy.by if inputs.shape.product_columns else ():
        find_column(table, name)
    on_hand, *arriving = stock.amounts(table, lead_time.periods)
    # The rows are about periods to come, so a column named like the demand is something else.
    unused = (*stock.names, policy.target, *inputs.shape.product_columns)
    table = table.drop(columns=[c for name in unused for c in matching_columns(table, name)])
    added: dict[str, ArrayLike] = {}
    if not any(matching_columns(table, name) for name in inputs.shape.date_columns):
        arrival = inputs.as_written(pd.DataFrame({date: _first_arrival(policy, inputs)}))
        table = table.assign(**{date: arrival[date].iloc[0]})
        added[date] = table[date].to_numpy()
    if (draft := inputs.table(table, is_past=False)).reshaped:
        raise TableError("the table of stock must have one row for each series and date")
    _check_dates(policy, draft.frame, inputs, said.append)

    placed = PlacedOrders(policy, draft.frame, inputs.history)
    failures, expected = dict(placed.failures), []
    said += placed.messages
    waiting = _rows_before(policy, draft.frame, inputs, said.append)
    for rule, rows in zip(lead_time.earlier, waiting, strict=True):
        medians = PlacedOrders(policy.with_rule(rule), rows, inputs.history)
        expected.append(medians.orders * lead_time.demand_factor)
        failures |= medians.failures
        said += (message for message in medians.messages if message.severity == "warning")
    left = stock_at_arrival(on_hand, arriving, expected)
    target = placed.orders * lead_time.target_factor
    added |= dict(zip(COLUMNS, (left, target, packs.round(order_up_to(target, left))), strict=True))
    return StockOrders(added, list(dict.fromkeys(said)), failures)
