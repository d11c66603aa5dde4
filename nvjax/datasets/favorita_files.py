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
        bad = values.isna() & (name not in MAY_BE_EMPTY)
        if values.dtype == np.float64:
            bad |= np.isinf(values)
        if bad.any():
            raise ValueError(f"{name} is empty or infinite on line {chunk.index[bad][0] + 2:,}.")
    if "date" in chunk:
        text = chunk["date"].cat
        dates = pd.to_datetime(text.categories, format="%Y-%m-%d", errors="coerce")
        if dates.hasnans:
            raise ValueError(f"the date {text.categories[dates.isna()][0]!r} is not YYYY-MM-DD.")
        chunk["date"] = dates.as_unit("s")[text.codes.to_numpy()]
    return chunk


def _chunks(path: Path, types: dict[str, Any]) -> Iterator[pd.DataFrame]:
    names = header(path)
    if absent := [name for name in types if name not in names]:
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


def read_sales(folder: Path, family: str, first: pd.Timestamp, last: pd.Timestamp) -> Sales:
    """Stream `train.csv`, in either layout and any order, keeping the dates `first` to `last`."""
    path = folder / "train.csv"
    by_item = "item_nbr" in header(path)
    if by_item:
        items = read(folder / "items.csv", item_nbr="int64", family="str")
        _require_family(family, set(items["family"]), folder / "items.csv")
        members = items.loc[items["family"] == family, "item_nbr"]

    days: list[pd.DataFrame] = []
    sold, ends, families = [], [], set()
    for chunk in _chunks(path, ITEM_LEVEL if by_item else FAMILY_LEVEL):
        ends += [chunk["date"].min(), chunk["date"].max()]
        chunk = chunk[chunk["date"].between(first, last)]
        if by_item:
            own, sales = chunk["item_nbr"].isin(members), chunk["unit_sales"]
            sold.append(chunk.loc[own & (sales > 0), [*DAY, "item_nbr"]])
        else:
            own, sales = chunk["family"] == family, chunk["sales"]
            families |= set(chunk["family"].cat.categories)
        promotion = chunk["onpromotion"].astype("float64").fillna(0.0)
        part = chunk[DAY].assign(demand=sales * own, promotion=promotion * own, open=sales != 0)
        # Adding up as we go keeps one row for each store and day, whatever the file's order.
        days = [pd.concat([*days, part.groupby(DAY).sum()]).groupby(DAY).sum()]
    if not by_item:
        _require_family(family, families, path)
    open_days = days[0].query("open > 0").drop(columns="open").reset_index()
    return Sales(open_days, pd.concat(sold) if by_item else None, min(ends), max(ends))
