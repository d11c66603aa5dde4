"""Splitting a table into its series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nvjax.tables.columns import Integers, TableError, as_labels, fold, get_column

# A series' value in each of the `by` columns; empty when the table is one series.
Key = tuple[str, ...]


def as_frame(table: Any, argument: str) -> pd.DataFrame:
    """A pandas DataFrame from one, or from a table that can make one, such as polars'."""
    frame = table.to_pandas() if hasattr(table, "to_pandas") else table
    if not isinstance(frame, pd.DataFrame):
        raise TableError(
            f"{argument} must be a DataFrame, not {type(table).__name__}; "
            "nvjax.tables.read_table reads one from a file"
        )
    return frame


def split_series(table: pd.DataFrame, by: Sequence[str]) -> dict[Key, Integers]:
    """The row positions of each series. The keys' order does not depend on that of the rows."""
    if not by or not len(table):
        return {(): np.arange(len(table))} if len(table) else {}
    codes, labels = zip(*(as_labels(get_column(table, name)) for name in by), strict=True)
    order = np.lexsort(codes[::-1])
    starts = np.flatnonzero(np.diff(np.stack(codes)[:, order]).any(axis=0)) + 1
    return {
        tuple(known[code[rows[0]]] for code, known in zip(codes, labels, strict=True)): rows
        for rows in np.split(order, starts)
    }


def folded(key: Key) -> Key:
    """What is left of a key when letter case and extra spaces do not count."""
    return tuple(map(fold, key))


def series_name(by: Sequence[str], key: Key) -> str:
    """A series in words, such as "store 2, product 101"."""
    return ", ".join(f"{name} {value or '(empty)'}" for name, value in zip(by, key, strict=True))
