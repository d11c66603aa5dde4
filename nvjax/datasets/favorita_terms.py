"""From one row for each store and week to the columns of the paper's retail study."""

from collections.abc import Sequence
from itertools import product

import pandas as pd


def lag(weekly: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Replace columns by the store's values a week earlier, and drop the rows that have none.

    `weekly` is indexed by `store` and `monday`. The new columns end in `_last_week`.
    """
    earlier = weekly[list(names)].add_suffix("_last_week").reset_index()
    earlier["monday"] += pd.Timedelta(weeks=1)
    earlier = earlier.set_index(weekly.index.names)
    return weekly.drop(columns=list(names)).join(earlier, how="inner")


def expand(
    weekly: pd.DataFrame, categories: Sequence[str], interactions: Sequence[tuple[str, str]]
) -> pd.DataFrame:
    """The numbers of `weekly`, indicators of its categories, and products of pairs of either.

    `store`, `week` (of the year) and `month` come from the index and are always categories. In
    `interactions` a lagged column goes by its plain name. Constant columns are left out.
    """
    mondays = pd.DatetimeIndex(weekly.index.get_level_values("monday"))
    table = weekly.assign(
        store=weekly.index.get_level_values("store"),
        week=mondays.isocalendar()["week"].to_numpy(),
        month=mondays.month,
    )
    # Each column of `table` becomes a block: its indicators, or the column itself.
    blocks = {}
    for name in table.columns:
        if name in ("store", "week", "month", *categories):
            block = pd.get_dummies(table[name], prefix=name, dtype=float)
        else:
            block = table[[name]].astype(float)
        blocks[name.removesuffix("_last_week")] = block

    columns = {}
    for block in blocks.values():
        for name in block.columns:
            columns[name] = block[name].to_numpy()
    for left, right in interactions:
        for one, other in product(blocks[left].columns, blocks[right].columns):
            columns[f"{one}_x_{other}"] = columns[one] * columns[other]
    varying = {name: values for name, values in columns.items() if values.min() < values.max()}
    return pd.DataFrame(varying, index=weekly.index)
