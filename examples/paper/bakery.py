"""Weekly Bakery demand by store, laid out like the paper's table of Favorita's hardware."""

from pathlib import Path

import pandas as pd

from nvjax.datasets.favorita_terms import expand, lag

PATH = Path(__file__).parents[1] / "data" / "bakery.parquet"
FIRST_MONDAY = pd.Timestamp("2018-01-01")
# Gamma has the unit of demand, and the paper's grid is for a few units of hardware a week.
UNIT = 100
# Temperature stands in for oil, and stores that share their weather for a city.
INTERACTIONS = (
    ("holiday", "promotion"),
    ("store", "temperature"),
    ("region", "temperature"),
    ("month", "region"),
    ("month", "store"),
    ("holiday", "store"),
)
KNOWN_AFTERWARDS = ("n_days", "n_items", "temperature", "rain")


def load_bakery(weeks, stores, lagged=False):
    """Features, and demand for all three products in hundreds, for the first `stores` stores."""
    days = pd.read_parquet(PATH)
    days["date"] = pd.to_datetime(days["date"])
    days["monday"] = days["date"] - pd.to_timedelta(days["date"].dt.day_of_week, unit="D")
    week = (days["monday"] - FIRST_MONDAY).dt.days // 7
    kept = days["store"].isin(sorted(days["store"].unique())[:stores])
    days = days[kept & week.between(-1 if lagged else 0, weeks - 1)]
    sold = days["demand"] > 0
    days = days.assign(
        day_sold=days["date"].where(sold),
        item_sold=days["product"].where(sold),
        region=days.groupby("store")["temperature"].transform("sum").round(3).rank(method="dense"),
    )
    weekly = days.groupby(["store", "monday"]).agg(
        demand=("demand", "sum"),
        n_days=("day_sold", "nunique"),
        n_items=("item_sold", "nunique"),
        promotion=("promotion_currentweek", "mean"),
        holiday=("is_holiday", "max"),
        school_holiday=("is_schoolholiday", "mean"),
        temperature=("temperature", "mean"),
        rain=("rain", "mean"),
        region=("region", "first"),
    )
    # As in Favorita's table, a week in which a store sold nothing at all has no row.
    weekly = weekly[weekly["demand"] > 0].astype({"region": int})
    if lagged:
        weekly = lag(weekly, KNOWN_AFTERWARDS)
    return expand(weekly.drop(columns="demand"), ["region"], INTERACTIONS), weekly["demand"] / UNIT
