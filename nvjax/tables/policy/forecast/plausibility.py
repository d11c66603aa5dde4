"""Warnings of inputs and orders that lie far from anything in training, as a typo's would."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Integers
from nvjax.tables.columns import as_numbers, get_column, line_of, matching_columns, place
from nvjax.tables.demand.keys import series_name, split_series
from nvjax.tables.errors import counted, quote
from nvjax.tables.messages import Message
from nvjax.tables.policy.forecast.row_values import RowValues
from nvjax.tables.policy.rules import OrderRule

# An order is suspect above this many times the highest demand, or below the lowest over this.
FAR_ORDER = 2.0
# Fewer periods say too little about the range of demand.
FEWEST_PERIODS = 14


class RuleUse(NamedTuple):
    """A rule, and the open rows that it has placed orders for."""

    rule: OrderRule
    rows: Integers


class _FarCell(NamedTuple):
    """A row's value, and the training range that it lies far outside."""

    row: int
    value: float
    low: float
    high: float


def _and_more(count: int) -> str:
    return f", and {counted(count - 1, 'more row')} likewise" if count > 1 else ""


def input_warnings(table: pd.DataFrame, uses: Iterable[RuleUse]) -> Iterator[Message]:
    """One for each column with a value beyond its training range by more than the range's width."""
    far_cells: dict[str, list[_FarCell]] = defaultdict(list)
    for rule, rows in uses:
        for name, (low, high) in rule.ranges.items():
            if name == rule.recipe.target or not matching_columns(table, name):
                continue
            values = as_numbers(get_column(table, name).iloc[rows])
            is_far = (values < 2 * low - high) | (values > 2 * high - low)
            for position in np.flatnonzero(is_far):
                far_cells[name].append(_FarCell(rows[position], values[position], low, high))
    for name, cells in sorted(far_cells.items()):
        first = min(cells)
        text = (
            f"{place(get_column(table, name), first.row)}: {first.value:g} is far outside the "
            f"training range, {first.low:g} to {first.high:g}{_and_more(len(cells))}; "
            "check it and its order"
        )
        yield Message("warning", text)


def order_warnings(
    table: pd.DataFrame, by: tuple[str, ...], values: RowValues
) -> Iterator[Message]:
    """One for all the orders that are far outside their series' past demand."""
    orders = values.quantile
    low = values.lowest_demand
    high = values.highest_demand
    is_far = ((orders > FAR_ORDER * high) & (high > 0)) | (orders < low / FAR_ORDER)
    if not is_far.any():
        return
    row = int(is_far.argmax())
    where = line_of(table, row)
    if by:
        (key,) = split_series(table.iloc[[row]], by)
        where += f" ({quote(series_name(by, key))})"
    text = (
        f"{where}: the order of {orders[row]:.4g} is far outside the past demand, "
        f"{low[row]:.6g} to {high[row]:.6g}{_and_more(int(is_far.sum()))}; check the inputs"
    )
    yield Message("warning", text)
