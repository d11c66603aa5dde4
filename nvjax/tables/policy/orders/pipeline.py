"""The one way from a table to its orders: tidy, forecast, decide, round, limit.

`Policy.order`, `Policy.plan` and `nvjax order` all take it. Scores and trials start from the same
forecast, in `scoring`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nvjax.tables.demand.keys import Key
from nvjax.tables.errors import TableError
from nvjax.tables.messages import Message
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.forecast.aiming import AimedForecast, aimed_forecast, open_rows
from nvjax.tables.policy.later.inputs import Inputs, Period
from nvjax.tables.policy.orders.allocation import Claims
from nvjax.tables.policy.orders.capacity import within_capacity
from nvjax.tables.policy.orders.details import detail_columns
from nvjax.tables.policy.orders.next_periods import rows_to_come
from nvjax.tables.policy.orders.stock import (
    StockColumns,
    StockDecision,
    StockRows,
    decide_with_stock,
    stock_rows,
)
from nvjax.tables.policy.pack_sizes import rounded

# The columns of `Orders` that are amounts of the product.
AMOUNTS = ("expected demand", "recent sales", "expected stock", "target", "order")


class OrderOptions(NamedTuple):
    """How to order.

    Attributes:
        next_periods: The number of periods whose rows are to be made, and are not given.
        start: The first of them, if it is not the one after the latest demand.
        details: Whether to add the expected demand, the recent sales and the service level.
    """

    stock: StockColumns
    next_periods: int | None = None
    start: Period | None = None
    details: bool = False

    def check(self, policy: PolicyContents, *, has_table: bool) -> None:
        """Refuse options that do not go with the policy."""
        self.stock.check(policy)
        if self.details:
            policy.require_ladder("--details")
        if self.start is not None and self.next_periods is None:
            raise TableError("--from names the first period of --next, which is not given")
        if policy.lead_time is None:
            return
        if self.start is not None:
            raise TableError("with a lead time, give the date in the FILE of stock, not in --from")
        if self.next_periods not in (None, 1):
            raise TableError("the stock of later periods is not known, so --next can only be 1")
        if not has_table:
            raise TableError("the policy has a lead time, so it needs a FILE with the stock")


class Orders(NamedTuple):
    """The result of `place_orders`.

    Attributes:
        made_rows: The rows that were ordered for, unless they are those of the given table.
        columns: The columns to add to those rows. The last is `order`, NaN in a series that failed.
        failures: Why each series that failed did so.
    """

    made_rows: pd.DataFrame | None
    columns: dict[str, ArrayLike]
    messages: list[Message]
    failures: dict[Key, str]


class _TidyRows(NamedTuple):
    """The rows to forecast, of which the first `wanted` are to be ordered for.

    Attributes:
        made: Those rows as the user should see them, if they are not the given ones.
        stock: With a lead time, their stock.
    """

    frame: pd.DataFrame
    wanted: int
    made: pd.DataFrame | None = None
    stock: StockRows | None = None


def _tidy_rows(inputs: Inputs, table: pd.DataFrame | None, options: OrderOptions) -> _TidyRows:
    if inputs.policy.lead_time is not None:
        assert table is not None
        stock = stock_rows(inputs, table, options.stock)
        return _TidyRows(stock.frame, len(table), stock=stock)
    if options.next_periods is not None:
        frame = rows_to_come(inputs, options.next_periods, options.start, table)
        return _TidyRows(frame, len(frame), made=inputs.as_written(frame))

    assert table is not None
    draft = inputs.tidy(table, is_past=False)
    if not draft.reshaped:
        # Tidying may have added rows for absent periods, after the given ones.
        return _TidyRows(draft.frame, len(table))
    if draft.is_all_past():
        inputs.tell(Message("note", "these periods are all past; --next 1 orders for the next"))
    made = inputs.as_written(draft.frame)
    if draft.last_date is None:
        made = made.drop(columns=inputs.policy.target, errors="ignore")
    return _TidyRows(draft.frame, len(made), made=made)


def _claims(aimed: AimedForecast, decided: StockDecision | None, rows: int) -> Claims:
    """With a lead time, an order is to cover the demand beyond the expected stock."""
    claims = Claims(aimed.placed.ladder, aimed.log_odds, aimed.costs.shortage).where(slice(rows))
    lead_time = aimed.placed.routing.policy.lead_time
    if decided is None or lead_time is None:
        return claims
    beyond_stock = claims.demand.values * lead_time.target_factor - decided.expected_stock[:, None]
    return claims._replace(demand=claims.demand._replace(values=beyond_stock))


def place_orders(inputs: Inputs, table: pd.DataFrame | None, options: OrderOptions) -> Orders:
    """Order for the rows of `table`, or for the next periods with any columns that it gives."""
    policy = inputs.policy
    aim = inputs.aim
    has_limit = aim.capacity.limit is not None
    options.check(policy, has_table=table is not None)
    if has_limit:
        policy.require_ladder("--capacity")
    rows = _tidy_rows(inputs, table, options)
    needed = open_rows(policy, rows.frame) & (np.arange(len(rows.frame)) < rows.wanted)
    with_ladder = has_limit or options.details
    aimed = aimed_forecast(
        policy, rows.frame, inputs.history, aim.costs, needed, with_ladder=with_ladder
    )
    placed = aimed.placed

    columns: dict[str, ArrayLike] = {}
    decided = None
    if rows.stock is None:
        orders = placed.values.quantile[: rows.wanted]
        messages = placed.messages()
        failures = placed.failures
    else:
        decided = decide_with_stock(inputs, rows.stock, placed)
        orders = decided.orders
        messages = decided.messages
        failures = decided.failures
        columns |= rows.stock.added
        columns["expected stock"] = decided.expected_stock
        columns["target"] = decided.target

    wanted_rows = rows.frame.iloc[: rows.wanted]
    needed = needed[: rows.wanted]
    steps = aim.packs.steps(wanted_rows, needed)
    orders = rounded(orders, steps)
    if has_limit:
        claims = _claims(aimed, decided, rows.wanted)
        limited = within_capacity(policy, wanted_rows, aim.capacity, claims, orders, steps, needed)
        orders = limited.orders
        inputs.tell(limited.note)
        columns["worth of capacity"] = limited.worth
    if options.details:
        stock = orders if decided is None else orders + decided.expected_stock
        columns = detail_columns(placed, stock) | columns
    columns["order"] = orders
    return Orders(rows.made, columns, messages, failures)
