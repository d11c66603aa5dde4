"""The Favorita loader, on small files in both layouts, against sums taken in plain Python."""

import re
import tracemalloc
from collections import namedtuple
from datetime import date

import pandas as pd
import pytest

from nvjax.datasets import favorita_files, load_favorita
from tests.favorita_files import DAYS, HARDWARE, is_open, monday, sales, write_files

WEEKS = sorted({monday(day) for day in DAYS})[:-1]
Sale = namedtuple("Sale", ["day", "store", "item", "units", "on_promotion"])


@pytest.fixture(params=["item", "family"])
def folder(request, tmp_path):
    return write_files(tmp_path, request.param)


@pytest.fixture
def by_item(tmp_path):
    return write_files(tmp_path, "item")


def at(store, week):
    return store, pd.Timestamp(WEEKS[week])


def test_weekly_sums(folder):
    X, y = load_favorita(folder)
    open_weeks = {(s, monday(d)) for s in (1, 2, 3) for d in DAYS[:-3] if is_open(s, d)}
    assert [(store, week.date()) for store, week in y.index] == sorted(open_weeks)
    assert X.index.equals(y.index)
    assert ("n_items" in X) == (folder / "items.csv").exists()
    hardware = [sale for sale in map(Sale._make, sales()) if sale.item in HARDWARE]
    assert min(sale.units for sale in hardware) < 0
    for (store, week), row in X.iterrows():
        days = [day for day in DAYS if monday(day) == week.date() and is_open(store, day)]
        own = [sale for sale in hardware if sale.store == store and sale.day in days]
        daily_units = [sum(sale.units for sale in own if sale.day == day) for day in days]
        assert y[store, week] == max(sum(sale.units for sale in own), 0)
        assert row["n_days"] == sum(units > 0 for units in daily_units)
        assert row["promotion"] == sum(sale.on_promotion is True for sale in own)
        assert row["transactions"] == 100 * store * len(days)
        if "n_items" in X:
            assert row["n_items"] == len({sale.item for sale in own if sale.units > 0})
    assert y[at(1, 1)] == 0


def test_a_partial_first_week_is_left_out_and_a_family_must_have_sold(folder):
    train = pd.read_csv(folder / "train.csv", dtype=str)
    train[train.date >= "2013-01-04"].to_csv(folder / "train.csv", index=False)
    _, y = load_favorita(folder)
    assert y.index.get_level_values("monday").min().date() == WEEKS[1]
    if "family" in train:
        hardware = train.family == "HARDWARE"
    else:
        hardware = train.item_nbr.astype(int).isin(HARDWARE)
    train.loc[hardware, train.columns[-2]] = "0"
    train.to_csv(folder / "train.csv", index=False)
    with pytest.raises(ValueError, match="'HARDWARE' sold nothing"):
        load_favorita(folder)


def test_oil_skips_gaps_and_carries_over_an_empty_week(folder):
    X, _ = load_favorita(folder)
    assert list(X.loc[1, "oil"][:4]) == [93, 99, 99, 113]


def test_holidays_follow_the_place_and_the_transfer(folder):
    X, _ = load_favorita(folder)
    holiday = X["holiday"]
    assert list(holiday[1]) == [1, 0, 1, 1, 0, 0]
    assert list(holiday[3]) == [1, 0, 1, 0]


def test_the_five_kinds_of_interaction(by_item):
    X, _ = load_favorita(by_item)
    products = [name.split("_x_") for name in X if "_x_" in name]
    for left, right in products:
        assert X[f"{left}_x_{right}"].equals(X[left] * X[right])
    kinds = {" ".join(name.split("_")[0] for name in pair) for pair in products}
    oil = {"store oil", "city oil", "type oil", "cluster oil"}
    assert kinds == {"holiday promotion", "month city", "month store", "holiday store"} | oil
    indicators = ["city_Cuenca", "type_D", "cluster_2", "month_2", "week_6"]
    assert list(X.loc[at(3, 5), indicators]) == [1] * 5
    assert X.nunique().min() > 1


def test_lagged_columns_come_from_the_calendar_week_before(folder):
    same, demand = load_favorita(folder)
    X, y = load_favorita(folder, lagged=True)
    assert set(same.index) - set(X.index) == {at(1, 0), at(2, 0), at(2, 4), at(3, 2)}
    assert y.equals(demand[y.index])
    before = [(store, week - pd.Timedelta(weeks=1)) for store, week in X.index]
    for name in {"n_days", "n_items", "transactions", "promotion", "oil"} & set(same):
        assert list(X[f"{name}_last_week"]) == list(same.loc[before, name])
        assert not any(column.endswith(name) for column in X)
    assert X["holiday"].equals(same.loc[X.index, "holiday"])


def test_other_weeks_and_another_family(folder):
    weeks = {"first_week": "2013-01-09", "last_week": date(2013, 1, 14)}
    _, y = load_favorita(str(folder), family="LIQUOR,WINE,BEER", lagged=True, **weeks)
    assert y.to_dict() == {at(store, week): 350 for store in (1, 2) for week in (1, 2)}


def test_chunks_and_the_order_of_rows_change_nothing(folder, monkeypatch):
    X, y = load_favorita(folder)
    train = pd.read_csv(folder / "train.csv", dtype=str)
    train.sample(frac=1, random_state=0).to_csv(folder / "train.csv", index=False)
    monkeypatch.setattr(favorita_files, "CHUNK_ROWS", 37)
    shuffled_X, shuffled_y = load_favorita(folder)
    pd.testing.assert_frame_equal(shuffled_X, X)
    pd.testing.assert_series_equal(shuffled_y, y)


def test_memory_does_not_grow_with_the_file(by_item, monkeypatch):
    monkeypatch.setattr(favorita_files, "CHUNK_ROWS", 20_000)
    peaks = []
    for rows in (40_000, 360_000):
        with (by_item / "train.csv").open("a") as file:
            file.write("0,2013-01-02,1,1001,1.0,\n" * rows)
        tracemalloc.start()
        load_favorita(by_item)
        _, peak = tracemalloc.get_traced_memory()
        peaks.append(peak)
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    "name", ["train", "items", "stores", "oil", "holidays_events", "transactions"]
)
def test_a_missing_file_is_named(by_item, name):
    (by_item / f"{name}.csv").unlink()
    with pytest.raises(FileNotFoundError, match=f"{name}.csv is missing.*Kaggle"):
        load_favorita(by_item)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("train", "unit_sales", "units", "train.csv lacks the column 'unit_sales'"),
        ("train", "2013-01-02", "02/01/2013", "train.csv.*'02/01/2013' is not YYYY-MM-DD"),
        ("train", "50.0", "many", "train.csv.*many"),
        ("train", "50.0", "", "unit_sales is empty or infinite on line 2"),
        ("train", "\n.*", "\n", "train.csv.*no rows"),
        ("oil", ".*", "", "oil.csv is not a CSV file"),
        ("oil", "\n.*", "\n2013-01-01,\n", "oil.csv has no prices"),
        ("stores", "3,Cuenca", "9,Cuenca", "Store 3 has sales.*not 0 times"),
        ("stores", "4,Manta", "1,Manta", "Store 1 has sales.*not 2 times"),
    ],
)
def test_a_damaged_file_is_named(by_item, name, old, new, message):
    path = by_item / f"{name}.csv"
    path.write_text(re.sub(old, new, path.read_text(), count=1, flags=re.DOTALL))
    with pytest.raises(ValueError, match=message):
        load_favorita(by_item)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "hardware"}, "no family 'hardware'. It has: HARDWARE; LIQUOR"),
        ({"first_week": "soon"}, "first_week must be a date"),
        ({"last_week": 2013}, "last_week must be a date"),
        ({"last_week": "2012-01-01"}, "is before first_week"),
        ({"first_week": "2013-06-01"}, "no whole week.*ends on 2013-02-13"),
        ({"last_week": "2013-01-01", "lagged": True}, "that follows another"),
    ],
)
def test_bad_options(folder, options, message):
    with pytest.raises(ValueError, match=message):
        load_favorita(folder, **options)
