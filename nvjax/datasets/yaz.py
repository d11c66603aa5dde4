"""Daily demand at Yaz, a restaurant in Stuttgart, as published by the ddop developers."""

from importlib.resources import files

import pandas as pd

YAZ_ITEMS = ("calamari", "fish", "shrimp", "chicken", "koefte", "lamb", "steak")


def _read(name: str) -> pd.DataFrame:
    with (files("nvjax.datasets") / "data" / name).open("rb") as stream:
        return pd.read_csv(stream)


def load_yaz(item: str | None = None) -> pd.DataFrame:
    """765 days of demand for seven ingredients, with the date, holidays and the weather.

    The data come from version 0.7.6 of the `ddop` package, under the BSD 3-Clause licence in
    `nvjax/datasets/data/LICENSE-ddop`. Its weekday, month and year columns are left out: they
    follow from `date`, and the weekday is wrong on one day.

    Args:
        item: One of `YAZ_ITEMS`, to get its demand alone, in the column `demand`. By default each
            item has a column. The other items of a day are not known when its order is placed, so
            they must not be used as features.
    """
    if item is not None and item not in YAZ_ITEMS:
        raise ValueError(f"item must be one of {', '.join(YAZ_ITEMS)}; but it is {item!r}.")
    days = _read("yaz_data.csv").drop(columns=["weekday", "month", "year"])
    days["date"] = pd.to_datetime(days["date"])
    demand = _read("yaz_target.csv")
    return days.join(demand) if item is None else days.assign(demand=demand[item])
