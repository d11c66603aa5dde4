"""Reading Favorita's CSV files, the large one in chunks."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# Rows of a file that are in memory at once: a few tens of megabytes.
CHUNK_ROWS = 500_000
DAY = ["store_nbr", "date"]
# Repeated text is read as categories, so that each distinct date is parsed once.
_SALE = {"date": "category", "store_nbr": "int64"}
ITEM_LEVEL = _SALE | {"item_nbr": "int64", "unit_sales": "float64", "onpromotion": "boolean"}
FAMILY_LEVEL = _SALE | {"family": "category", "sales": "float64", "onpromotion": "float64"}
MAY_BE_EMPTY = ("onpromotion", "dcoilwtico")
# Row 0 is on this line of a file, below the header.
FIRST_LINE = 2


class Sales(NamedTuple):
    """What is kept of `train.csv`.

    Attributes:
        days: The family's `demand` and `promotion`, for each store and date with any sale at all.
        items: Each `store_nbr`, `date` and `item_nbr` of the family with a sale; `None` if the
            file has no items.
        first_date: The earliest date in the file.
        last_date: The latest date in the file.
    """

    days: pd.DataFrame
    items: pd.DataFrame | None
    first_date: pd.Timestamp
    last_date: pd.Timestamp


def header(path: Path) -> list[str]:
    """The names of a file's columns."""
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is missing. Download Favorita's files from Kaggle, and unpack them all into "
            f"{path.parent}."
        )
    try:
        return list(pd.read_csv(path, nrows=0).columns)
    except ValueError as error:
        raise ValueError(f"{path} is not a CSV file with a header: {error}") from error


def _checked(chunk: pd.DataFrame) -> pd.DataFrame:
    for name, values in chunk.items():
        is_bad = np.zeros(len(values), bool)
        if name not in MAY_BE_EMPTY:
            is_bad |= values.isna().to_numpy()
        if values.dtype == np.float64:
            is_bad |= np.isinf(values.to_numpy())
        if is_bad.any():
            line = chunk.index[is_bad][0] + FIRST_LINE
            raise ValueError(f"{name} is empty or infinite on line {line:,}.")
    if "date" in chunk:
        text = chunk["date"].cat
        dates = pd.to_datetime(text.categories, format="%Y-%m-%d", errors="coerce")
        if dates.hasnans:
            unreadable = text.categories[dates.isna()]
            raise ValueError(f"the date {unreadable[0]!r} is not YYYY-MM-DD.")
        chunk["date"] = dates.as_unit("s")[text.codes.to_numpy()]
    return chunk


def _chunks(path: Path, types: dict[str, Any]) -> Iterator[pd.DataFrame]:
    names = header(path)
    absent = [name for name in types if name not in names]
    if absent:
        raise ValueError(f"{path} lacks the column {absent[0]!r}; it has {', '.join(names)}.")
    try:
        with pd.read_csv(path, usecols=list(types), dtype=types, chunksize=CHUNK_ROWS) as reader:
            for chunk in reader:
                if chunk.empty:
                    raise ValueError("it has no rows.")
                yield _checked(chunk)
    except ValueError as error:
        raise ValueError(f"{path} does not have Favorita's layout: {error}") from error


def read(path: Path, **types: str) -> pd.DataFrame:
    """The columns of a small file that are named, with these types. `date` becomes dates."""
    return pd.concat(_chunks(path, types))


def _require_family(family: str, known: set[str], path: Path) -> None:
    if family not in known:
        raise ValueError(f"{path} has no family {family!r}. It has: {'; '.join(sorted(known))}.")


def _items_of(folder: Path, family: str) -> pd.Series:
    """The numbers of the items in `family`."""
    path = folder / "items.csv"
    items = read(path, item_nbr="int64", family="str")
    _require_family(family, set(items["family"]), path)
    return items.loc[items["family"] == family, "item_nbr"]


def _daily_sums(chunk: pd.DataFrame, sales: pd.Series, in_family: pd.Series) -> pd.DataFrame:
    """By store and day: the family's demand and promotions, and the rows with any sale at all."""
    promotion = chunk["onpromotion"].astype("float64").fillna(0.0)
    rows = chunk[DAY].assign(
        demand=sales * in_family, promotion=promotion * in_family, open=sales != 0
    )
    return rows.groupby(DAY).sum()


def read_sales(folder: Path, family: str, first: pd.Timestamp, last: pd.Timestamp) -> Sales:
    """Stream `train.csv`, in either layout and any order, keeping the dates `first` to `last`."""
    path = folder / "train.csv"
    by_item = "item_nbr" in header(path)
    if by_item:
        members = _items_of(folder, family)

    days = None
    items_sold = []
    first_dates = []
    last_dates = []
    families: set[str] = set()
    for chunk in _chunks(path, ITEM_LEVEL if by_item else FAMILY_LEVEL):
        first_dates.append(chunk["date"].min())
        last_dates.append(chunk["date"].max())
        chunk = chunk[chunk["date"].between(first, last)]
        if by_item:
            in_family = chunk["item_nbr"].isin(members)
            sales = chunk["unit_sales"]
            items_sold.append(chunk.loc[in_family & (sales > 0), [*DAY, "item_nbr"]])
        else:
            in_family = chunk["family"] == family
            sales = chunk["sales"]
            families |= set(chunk["family"].cat.categories)
        sums = _daily_sums(chunk, sales, in_family)
        # Adding up as we go keeps one row for each store and day, whatever the file's order.
        days = sums if days is None else pd.concat([days, sums]).groupby(DAY).sum()
    if not by_item:
        _require_family(family, families, path)
    assert days is not None  # `_chunks` refuses a file without rows.
    return Sales(
        days=days.query("open > 0").drop(columns="open").reset_index(),
        items=pd.concat(items_sold) if by_item else None,
        first_date=min(first_dates),
        last_date=max(last_dates),
    )
