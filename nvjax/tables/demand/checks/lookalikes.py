"""Columns that are offered as features, but look like records of stock or of other sales."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.tables.columns import matching_columns, name_key
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.tidying.fixed_columns import given_by_date
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.errors import listing, quote
from nvjax.tables.files.calendar_words import time_unit

_STOCK_NAME = re.compile(
    r"stock|soldout|sellout|^oos$|availab|lager|vorr[aä]t|ausverkauft|agotado|rupture|voorraad"
)
# A number with such a name is an amount in stock, or left over. "StockCode" and Stockholm are not.
_AMOUNT_NAME = re.compile(
    r"stock(?!code|id|no|nr|num|holm)|inventor|onhand|bestand|voorraad|existencia|leftover|waste"
)
_WEATHER_NAME = re.compile(r"rain|precip|snow|wind|humid|^hum$|sun|cloud|pressure|weather")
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
# A stock falls by just the sales in at least this share of the periods. The others had deliveries.
FALLS_BY_SALES = 0.4
# Another product's sales differ from one period to the next in at least this share of the periods.
CHANGING = 0.3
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


def _changes(values: Floats, table: DemandTable) -> Floats:
    """The change from each row to the next; NaN where that is another series'."""
    return np.where(np.diff(table.series) == 0, np.diff(values), np.nan)


def _falls_by_sales(values: Floats, table: DemandTable) -> bool:
    """Whether the values fall by the sales, as the stock at a period's start or at its end does."""
    falls = -_changes(values, table)
    for sales in (table.demand[:-1], table.demand[1:]):
        # Sales of one unit would match any number that counts down.
        compared = ~np.isnan(falls) & (sales > 1)
        if compared.sum() < FEWEST_COMPARISONS:
            continue
        if np.isclose(falls[compared], sales[compared]).mean() >= FALLS_BY_SALES:
            return True
    return False


def _looks_like_stock(name: str, table: DemandTable) -> bool:
    values = table.rows.numbers(name)
    if _AMOUNT_NAME.search(name_key(name)):
        return bool((np.abs(_changes(values, table)) > 0).any())
    return _falls_by_sales(values, table)


def _looks_like_another_product(name: str, table: DemandTable) -> bool:
    """Whether a column stood beside those of the products, and holds amounts as they do."""
    shape = table.roles
    if not isinstance(shape, TableShape) or not shape.product_columns:
        return False
    is_described = _KNOWN_NAME.search(name_key(name)) or _WEATHER_NAME.search(name_key(name))
    if is_described or time_unit(name) or shape.joined_clocks([name]):
        return False
    values = table.rows.numbers(name)
    if (values < 0).any() or table.rows.table[name].nunique() <= 2:
        return False
    changes = _changes(values, table)
    # A row's number changes too, but it never falls.
    if min(np.mean(changes > 0), np.mean(changes < 0)) < CHANGING / 2:
        return False
    return table.rows.date is None or given_by_date(table.rows, name) is None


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
    other_products = []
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
        elif is_number and _looks_like_stock(name, table):
            yield (
                f"{quote(name)} looks like the stock of the same period, which depends on the "
                "order and on the sales; name it in --past-only or in --drop"
            )
        elif is_number and _looks_like_other_sales(name, table):
            afterwards.append(name)
        elif is_number and _looks_like_another_product(name, table):
            other_products.append(name)
    if other_products:
        yield (
            f"{listing(other_products)} may be other products' sales of the same period, which are "
            "not known in advance; name them in --target, --past-only or --drop, or else in --keep"
        )
    if afterwards:
        yield (
            f"{quote(table.target)} moves with {listing(afterwards)} of the same period, as it "
            "would with other sales; name in --past-only whatever is known only afterwards"
        )
