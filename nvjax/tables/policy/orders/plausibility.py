"""Warnings of inputs and orders that lie far from anything in training, as a typo's would."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from nvjax.core.arrays import Floats, Integers
from nvjax.tables.columns import as_numbers, get_column, line_of, matching_columns, place
from nvjax.tables.demand.keys import series_name, split_series
from nvjax.tables.errors import counted, quote
from nvjax.tables.messages import Message
from nvjax.tables.policy.rule import LinearRule

# An order is suspect above this many times the highest demand, or below the lowest over this.
FAR_ORDER = 2.0
# Fewer periods say too little about the range of demand.
FEWEST_PERIODS = 14


def _more(count: int) -> str:
    return f", and {counted(count - 1, 'more row')} likewise" * (count > 1)


def input_warnings(
    table: pd.DataFrame, uses: Iterable[tuple[LinearRule, Integers]]
) -> Iterator[Message]:
    """One for each column with a value beyond its training range by more than that range's width.

    `uses` gives each rule, with the rows that it has ordered for.
    """
    found = defaultdict[str, list[tuple[int, float, float, float]]](list)
    for rule, rows in uses:
        for name in set(rule.ranges) - {rule.recipe.target}:
            if matching_columns(table, name):
                (low, high), values = (
                    rule.ranges[name],
                    as_numbers(get_column(table, name).iloc[rows]),
                )
                far = np.flatnonzero((values < 2 * low - high) | (values > 2 * high - low))
                found[name] += ((rows[each], values[each], low, high) for each in far)
    for name, cells in sorted(found.items()):
        if cells:
            row, value, low, high = min(cells)
            text = (
                f"{place(get_column(table, name), row)}: {value:g} is far outside the training "
                f"range, {low:g} to {high:g}{_more(len(cells))}; check it and its order"
            )
            yield Message("warning", text)


def order_warnings(
    table: pd.DataFrame, by: tuple[str, ...], orders: Floats, ranges: Floats
) -> Iterator[Message]:
    """One for all the orders that are far outside their `ranges` of past demand, `(2, rows)`."""
    low, high = ranges
    far = ((orders > FAR_ORDER * high) & (high > 0)) | (orders < low / FAR_ORDER)
    if far.any():
        row = int(far.argmax())
        (key,) = split_series(table.iloc[[row]], by)
        text = (
            f"{line_of(table, row)}{f' ({quote(series_name(by, key))})' * bool(by)}: the order of "
            f"{orders[row]:.4g} is far outside the past demand, {low[row]:.6g} to {high[row]:.6g}"
            f"{_more(int(far.sum()))}; check the inputs"
        )
        yield Message("warning", text)
