"""Fitting each date's orders into a capacity that they share."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.learning.stock.ordering import PackSteps
from nvjax.tables.amounts import CAPACITY, CAPACITY_USE
from nvjax.tables.columns import TypedColumns, get_column, line_of, place
from nvjax.tables.demand.tidying.merging import Groups
from nvjax.tables.errors import TableError, amount
from nvjax.tables.messages import Message
from nvjax.tables.policy.aim import Capacity
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.orders.allocation import Claims, allocate
from nvjax.tables.policy.pack_sizes import PACK_DECIMALS


class LimitedOrders(NamedTuple):
    """The orders that fit, and in each row what one more unit of its capacity would save."""

    orders: Floats
    worth: Floats
    note: Message


def _sharing(policy: PolicyContents, table: pd.DataFrame, within: tuple[str, ...]) -> Groups:
    """The rows that share a limit: those of one period that agree in the columns `within`."""
    rows = TypedColumns(table, policy.date)
    codes: list[Integers] = [rows.labels(name).codes for name in within]
    clock = policy.table_schema.clock
    if clock is not None and policy.date is not None and rows.has(policy.date):
        codes.append(clock.periods(rows.dates))
    return Groups.of_codes(codes, len(table))


def _limits(capacity: Capacity, table: pd.DataFrame, groups: Groups, needed: Flags) -> Floats:
    """The limit of each group, which its rows must agree on. It is NaN if none of them is open."""
    assert capacity.limit is not None
    of_rows = CAPACITY.in_rows(capacity.limit, table, needed)
    rows = np.flatnonzero(needed)
    first_rows = np.zeros(groups.n_groups, np.int64)
    first_rows[groups.numbers[rows[::-1]]] = rows[::-1]
    limits = of_rows[first_rows]
    differs = needed & (of_rows != limits[groups.numbers])
    if differs.any():
        row = int(differs.argmax())
        first_row = first_rows[groups.numbers[row]]
        raise TableError(
            f"{place(get_column(table, str(capacity.limit)), row)}: the capacity is "
            f"{of_rows[row]:g}, but {line_of(table, first_row)} shares it and has "
            f"{of_rows[first_row]:g}; if they have one each, name what tells them apart in --within"
        )
    return np.where(np.bincount(groups.numbers, needed) > 0, limits, np.nan)


def _worth_text(worth: Floats, groups: int) -> str:
    """`worth` is that of the groups whose orders were cut."""
    if not len(worth):
        return "the orders fit the capacity as they are, so more of it is worth nothing"
    if groups == 1:
        return (
            f"the orders were cut to the capacity; one more unit of it is worth {amount(worth[0])}"
        )
    span = " to ".join(dict.fromkeys([amount(worth.min()), amount(worth.max())]))
    return (
        f"the orders were cut to the capacity in {len(worth):,} of its {groups:,} cases; "
        f"one more unit of it is worth {span} there"
    )


def within_capacity(
    policy: PolicyContents,
    table: pd.DataFrame,
    capacity: Capacity,
    claims: Claims,
    free_orders: Floats,
    steps: PackSteps | None,
    needed: Flags,
) -> LimitedOrders:
    """Where the rounded `free_orders` of a group pass its limit, the cheapest ones that do not."""
    groups = _sharing(policy, table, capacity.within)
    limits = _limits(capacity, table, groups, needed)
    uses = CAPACITY_USE.in_rows(1.0 if capacity.uses is None else capacity.uses, table, needed)
    takes_part = needed & (uses > 0) & ~np.isnan(free_orders)
    taken = np.bincount(groups.numbers, np.where(takes_part, uses * free_orders, 0.0))
    is_cut = np.round(taken, PACK_DECIMALS) > limits

    orders = free_orders.copy()
    worth = np.zeros(groups.n_groups)
    rows = np.flatnonzero(takes_part & is_cut[groups.numbers])
    if len(rows):
        numbers = np.searchsorted(np.flatnonzero(is_cut), groups.numbers[rows])
        sizes = None if steps is None else steps.size[rows]
        allocated = allocate(claims.where(rows), uses[rows], sizes, numbers, limits[is_cut])
        orders[rows] = allocated.orders
        worth[is_cut] = allocated.prices
    note = Message("note", _worth_text(worth[is_cut], groups.n_groups))
    return LimitedOrders(orders, worth[groups.numbers], note)
