"""From one row for each store and week to the columns of the paper's retail study."""

from collections.abc import Sequence

import pandas as pd


def lag(weekly: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Replace columns by the store's values a week earlier, and drop the rows that have none.

    `weekly` is indexed by `store` and `monday`. The new columns end in `_last_week`.
    """
    earlier = weekly[list(names)].add_suffix("_last_week").reset_index()
    earlier["monday"] += pd.Timedelta(weeks=1)
    return weekly.drop(columns=list(names)).join(earlier.set_index(weekly.index.names), how="inner")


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
    blocks = {
        name.removesuffix("_last_week"): (
            pd.get_dummies(table[name], prefix=name, dtype=float)
            if name in ("store", "week", "month", *categories)
            else table[[name]].astype(float)
        )
        for name in table.columns
    }
    columns = {name: block[name].to_numpy() for block in blocks.values() for name in block.columns}
    for left, right in interactions:
        columns |= {
            f"{one}_x_{other}": columns[one] * columns[other]
            for one in blocks[left].columns
            for other in blocks[right].columns
        }
    varying = {name: values for name, values in columns.items() if values.min() < values.max()}
    return pd.DataFrame(varying, index=weekly.index)
