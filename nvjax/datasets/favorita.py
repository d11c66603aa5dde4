"""The weekly table of the paper's retail study, from a user's own copy of Favorita's files."""

from datetime import date
from os import PathLike
from pathlib import Path

import pandas as pd

from nvjax.datasets.favorita_files import DAY, Sales, header, read, read_sales
from nvjax.datasets.favorita_terms import expand, lag

WEEK = pd.Timedelta(weeks=1)
MONDAY_TO_SUNDAY = pd.Timedelta(days=6)
KEY = ["store", "monday"]
PLACES = ("city", "type", "cluster")
# The paper's five kinds. Its text crosses oil with the store alone, but its tables of top features
# cross it with the store's city, type and cluster too.
INTERACTIONS = (
    ("holiday", "promotion"),
    ("store", "oil"),
    ("city", "oil"),
    ("type", "oil"),
    ("cluster", "oil"),
    ("month", "city"),
    ("month", "store"),
    ("holiday", "store"),
)
# Promotions are among these because the files record them only where something was sold.
KNOWN_AFTERWARDS = ("n_days", "n_items", "transactions", "promotion", "oil")
DAYS_OFF = ("Holiday", "Transfer", "Additional", "Bridge")


def _monday(name: str, day: str | date) -> pd.Timestamp:
    """The Monday of the week of `day`, which is the argument called `name`."""
    try:
        parsed = pd.Timestamp(date.fromisoformat(day) if isinstance(day, str) else day.isoformat())
    except (AttributeError, ValueError) as error:
        raise ValueError(f"{name} must be a date such as '2013-01-07', but is {day!r}.") from error
    return parsed.tz_localize(None).normalize() - pd.Timedelta(days=parsed.day_of_week)


def _keyed(days: pd.DataFrame) -> pd.DataFrame:
    """`days` with the columns of `KEY`."""
    monday = days["date"] - pd.to_timedelta(days["date"].dt.day_of_week, unit="D")
    return days.assign(store=days["store_nbr"], monday=monday)


def _selling(folder: Path, sales: Sales) -> pd.DataFrame:
    """Demand, and the columns that are sums over a week's days."""
    path = folder / "transactions.csv"
    counts = read(path, date="category", store_nbr="int64", transactions="float64")
    days = pd.merge_asof(
        sales.days.sort_values("date"), counts.sort_values("date"), on="date", by="store_nbr"
    )
    days["n_days"] = days["demand"] > 0
    weekly = _keyed(days).groupby(KEY)[["demand", "n_days", "transactions", "promotion"]].sum()
    weekly["demand"] = weekly["demand"].clip(lower=0)
    if sales.items is not None:
        distinct = _keyed(sales.items).groupby(KEY)["item_nbr"].nunique()
        weekly["n_items"] = distinct.reindex(weekly.index, fill_value=0)
    return weekly


def _oil(folder: Path, mondays: pd.Index) -> pd.Series:
    """The mean price of each week; the last one known in a week that has none."""
    path = folder / "oil.csv"
    prices = read(path, date="category", dcoilwtico="float64").dropna()
    if prices.empty:
        raise ValueError(f"{path} has no prices.")
    weekly = _keyed(prices.assign(store_nbr=0)).groupby("monday")["dcoilwtico"].mean()
    return weekly.reindex(mondays, method="ffill").fillna(weekly.iloc[0])


def _holiday_weeks(folder: Path, stores: pd.DataFrame) -> pd.MultiIndex:
    """Each store and week with a day off in the store's city, its state or the whole country."""
    events = read(
        folder / "holidays_events.csv",
        date="category",
        type="str",
        locale="str",
        locale_name="str",
        transferred="bool",
    )
    # A transferred holiday is a working day. Its day off has a row of the type Transfer.
    events = events[events["type"].isin(DAYS_OFF) & ~events["transferred"]]
    pairs = events.merge(stores[["store_nbr", "city", "state"]], how="cross")
    local = (pairs["locale"] == "Local") & (pairs["locale_name"] == pairs["city"])
    regional = (pairs["locale"] == "Regional") & (pairs["locale_name"] == pairs["state"])
    national = pairs["locale"] == "National"
    days_off = pairs.loc[local | regional | national, DAY]
    return pd.MultiIndex.from_frame(_keyed(days_off)[KEY])


def _stores(folder: Path, selling: pd.Index) -> pd.DataFrame:
    """The table of stores, which must list each of the `selling` ones once."""
    path = folder / "stores.csv"
    stores = read(path, store_nbr="int64", city="str", state="str", type="str", cluster="int64")
    listed = stores["store_nbr"].value_counts().reindex(selling.unique(), fill_value=0)
    wrong = listed[listed != 1]
    if len(wrong):
        raise ValueError(
            f"Store {wrong.index[0]} has sales, so {path} must list it once, not "
            f"{wrong.iloc[0]} times."
        )
    return stores


def _weekly(folder: Path, sales: Sales) -> pd.DataFrame:
    """A row for each store and week: what was sold, the oil price, holidays and the place."""
    weekly = _selling(folder, sales)
    stores = _stores(folder, weekly.index.get_level_values("store"))
    weekly["oil"] = _oil(folder, weekly.index.get_level_values("monday")).to_numpy()
    weekly["holiday"] = weekly.index.isin(_holiday_weeks(folder, stores))
    places = stores.set_index("store_nbr")[list(PLACES)]
    return weekly.join(places, on="store")


def _whole_weeks(weekly: pd.DataFrame, sales: Sales) -> pd.DataFrame:
    """Drop a week that the file starts or ends in, which would look like one of low demand."""
    monday = weekly.index.get_level_values("monday")
    last_whole_week = sales.last_date - MONDAY_TO_SUNDAY
    return weekly[(monday >= sales.first_date) & (monday <= last_whole_week)]


def load_favorita(
    folder: str | PathLike[str],
    *,
    lagged: bool = False,
    family: str = "HARDWARE",
    first_week: str | date = "2012-12-31",
    last_week: str | date = "2013-12-30",
) -> tuple[pd.DataFrame, pd.Series]:
    """Features and weekly demand for one family of products, in each week that a store was open.

    The data are Corporación Favorita's, from Kaggle, and may not be redistributed. `train.csv` may
    have a row for each item or for each family, and is read in chunks. This loader has been tested
    on small files in their layout, but not on the real ones.

    Args:
        folder: Where the unpacked CSV files are.
        lagged: Whether the columns that are known only after a week (`n_days`, `n_items`,
            `transactions`, `promotion`, `oil`) come from the week before. The paper takes them
            from the same week, which no policy in use could do.
        family: The family whose unit sales are added up.
        first_week: A day of the first week. Weeks start on Monday.
        last_week: A day of the last week.

    Returns:
        The features, not scaled, and the demand; both indexed by `store` and `monday`.

    Raises:
        FileNotFoundError: If a file is missing.
        ValueError: If a file has another layout, no week is left, or the family sold nothing.
    """
    folder = Path(folder).expanduser()
    first = _monday("first_week", first_week)
    last = _monday("last_week", last_week)
    if last < first:
        raise ValueError(f"last_week, {last_week}, is before first_week, {first_week}.")
    # A missing small file is found now, before minutes go into reading the sales.
    for name in ("stores", "transactions", "oil", "holidays_events"):
        header(folder / f"{name}.csv")
    first_day = first - WEEK if lagged else first
    sales = read_sales(folder, family, first=first_day, last=last + MONDAY_TO_SUNDAY)
    weekly = _weekly(folder, sales)
    if len(weekly) and not weekly["demand"].any():
        raise ValueError(
            f"The family {family!r} sold nothing from {first:%Y-%m-%d} to {last:%Y-%m-%d}. "
            "Choose another family, or other weeks."
        )
    weekly = _whole_weeks(weekly, sales)
    if lagged:
        weekly = lag(weekly, [name for name in KNOWN_AFTERWARDS if name in weekly])
    if weekly.empty:
        condition = " that follows another" if lagged else ""
        raise ValueError(
            f"{folder / 'train.csv'} has no whole week of sales from {first:%Y-%m-%d} to "
            f"{last:%Y-%m-%d}{condition}. It ends on "
            f"{sales.last_date:%Y-%m-%d}. Change first_week and last_week."
        )
    features = expand(weekly.drop(columns="demand"), PLACES, INTERACTIONS)
    return features, weekly["demand"]
