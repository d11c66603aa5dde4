"""Columns that are offered as features, but look like records of stock or of other sales."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.tables.columns import matching_columns, name_key
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.errors import listing, quote
from nvjax.tables.files.calendar_words import time_unit

_STOCK_NAME = re.compile(
    r"stock|soldout|sellout|^oos$|availab|lager|vorr[aä]t|ausverkauft|agotado|rupture|voorraad"
)
# These are known in advance, or can be forecast, however closely demand follows them.
_KNOWN_NAME = re.compile(r"temp|heat|degree|price|forecast|plan|book|reserv")
# Sales that never exceed a column, and equal it in this share of the rows, were limited by it.
AT_THE_LIMIT = 0.05
# Whole numbers with fewer different values than this are more likely codes than a count.
FEWEST_VALUES = 10
# A column is judged on at least this many rows, or changes between rows.
FEWEST_COMPARISONS = 30
# Another count of sales changes with demand from period to period, with at least this correlation.
LEAST_CORRELATION = 0.6
# It also changes by a like share: neither's changes are this many times as large as the other's.
MOST_SPREAD_RATIO = 2.0
# So many rows are enough to judge.
MOST_ROWS = 200_000


def _limits_sales(values: Floats, demand: Floats) -> bool:
    """Whether demand never exceeds the values, and reaches them sometimes but not always."""
    known = ~np.isnan(values + demand)
    values = values[known]
    demand = demand[known]
    if len(values) < FEWEST_COMPARISONS or (demand > values).any():
        return False
    reached = (demand == values) & (demand > 0)
    return bool(AT_THE_LIMIT <= reached.mean() < 1 - AT_THE_LIMIT)


def _is_count(values: Floats) -> bool:
    known = values[~np.isnan(values)]
    if (known % 1).any() or (known < 0).any():
        return False
    return len(np.unique(known)) >= FEWEST_VALUES


def _log_changes(values: Floats, table: DemandTable) -> Floats:
    """The change in the logarithm from one like period to the next; NaN unless both are above 0."""
    lag = 1 if table.clock is None else table.clock.per_week
    logs = np.log(np.where(values > 0, values, np.nan))
    changes: Floats = logs[lag:] - logs[:-lag]
    same_series = table.series[lag:] == table.series[:-lag]
    return np.asarray(changes[same_series])


def _moves_with_demand(values: Floats, table: DemandTable) -> bool:
    """Whether whole numbers rise and fall with demand, from one like period to the next."""
    if not _is_count(values):
        return False
    changes = _log_changes(values, table)
    demand_changes = _log_changes(table.demand, table)
    known = ~np.isnan(changes + demand_changes)
    if known.sum() < FEWEST_COMPARISONS:
        return False
    changes = changes[known]
    demand_changes = demand_changes[known]
    spread = changes.std()
    demand_spread = demand_changes.std()
    if not spread / MOST_SPREAD_RATIO < demand_spread < spread * MOST_SPREAD_RATIO:
        return False
    correlation = np.corrcoef(changes, demand_changes)[0, 1]
    return bool(correlation > LEAST_CORRELATION)


def _looks_like_other_sales(name: str, table: DemandTable) -> bool:
    is_known_in_advance = _KNOWN_NAME.search(name_key(name)) or time_unit(name) == "hour"
    return not is_known_in_advance and _moves_with_demand(table.rows.numbers(name), table)


def lookalike_warnings(table: DemandTable, vouched: Sequence[str]) -> Iterator[str]:
    """Warnings about all columns but those that the user has `vouched` for, by `--keep`."""
    if len(table.series) > MOST_ROWS:
        table = table.where(np.arange(MOST_ROWS))
    frame = table.rows.table
    kept = {column for name in vouched for column in matching_columns(frame, name)}
    afterwards = []
    for name in table.sources:
        if name in kept:
            continue
        is_number = frame[name].dtype.kind in "iuf"
        if _STOCK_NAME.search(name_key(name)) and frame[name].nunique() == 2:
            yield (
                f"{quote(name)} looks like a record of stock-outs, which is not known in advance "
                "and hides demand; name it in --in-stock if it is false when nothing could be "
                "sold, or in --sold-out if it is true when stock ran out"
            )
        elif is_number and _limits_sales(table.rows.numbers(name), table.demand):
            yield (
                f"{quote(name)} looks like the stock: {quote(table.target)} often reaches it and "
                "is never above it; --drop it, and mark those periods in a column for --sold-out"
            )
        elif is_number and _looks_like_other_sales(name, table):
            afterwards.append(name)
    if afterwards:
        yield (
            f"{quote(table.target)} moves with {listing(afterwards)} of the same period, as it "
            "would with other sales; name in --past-only whatever is known only afterwards"
        )
