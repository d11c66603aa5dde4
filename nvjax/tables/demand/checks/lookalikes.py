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
# A count has at least this many different values, and is judged on at least this many changes.
FEWEST_VALUES, FEWEST_CHANGES = 10, 30
# Another count of sales changes with demand from period to period, and by a like share.
LEAST_CORRELATION, ELASTICITIES = 0.6, (0.5, 2.0)
# So many rows are enough to judge.
MOST_ROWS = 200_000


def _limits_sales(values: Floats, demand: Floats) -> bool:
    known = ~np.isnan(values + demand)
    values, demand = values[known], demand[known]
    reached = (demand == values) & (demand > 0)
    enough = len(values) >= FEWEST_CHANGES and AT_THE_LIMIT <= reached.mean() < 1 - AT_THE_LIMIT
    return bool(enough and (demand <= values).all())


def _moves_with_demand(values: Floats, table: DemandTable) -> bool:
    """Whether whole numbers rise and fall with demand, from one like period to the next."""
    known = values[~np.isnan(values)]
    if (known % 1).any() or (known < 0).any() or len(np.unique(known)) < FEWEST_VALUES:
        return False
    lag = 1 if table.clock is None else table.clock.per_week
    logs = np.log(np.where((both := np.array([values, table.demand])) > 0, both, np.nan))
    changes = (logs[:, lag:] - logs[:, :-lag])[:, table.series[lag:] == table.series[:-lag]]
    changes = changes[:, ~np.isnan(changes).any(axis=0)]
    if changes.shape[1] < FEWEST_CHANGES or not (spreads := changes.std(axis=1)).all():
        return False
    alike = ELASTICITIES[0] < spreads[1] / spreads[0] < ELASTICITIES[1]
    return bool(alike and np.corrcoef(changes)[0, 1] > LEAST_CORRELATION)


def lookalike_warnings(table: DemandTable, vouched: Sequence[str]) -> Iterator[str]:
    """Warnings about all columns but those that the user has `vouched` for, by `--keep`."""
    table = table.where(np.arange(MOST_ROWS)) if len(table.series) > MOST_ROWS else table
    frame, afterwards = table.rows.table, []
    kept = {column for name in vouched for column in matching_columns(frame, name)}
    for name in (name for name in table.sources if name not in kept):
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
        elif is_number and not (_KNOWN_NAME.search(name_key(name)) or time_unit(name) == "hour"):
            afterwards += [name] * _moves_with_demand(table.rows.numbers(name), table)
    if afterwards:
        yield (
            f"{quote(table.target)} moves with {listing(afterwards)} of the same period, as it "
            "would with other sales; name in --past-only whatever is known only afterwards"
        )
