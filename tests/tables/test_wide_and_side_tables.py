"""Wide tables and side tables give the same tidy table as a long one with all its columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from nvjax.tables import TableError, TableWarning, fit_policy
from tests.tables.sales_files import as_log, as_wide, tidied, tidy_sales

SALES = tidy_sales((12, 30), 28)
PRICED = SALES.assign(price=np.repeat(np.arange(8) + 0.5, 7))
PRICES = PRICED[PRICED.date.dt.day_of_week == 0].drop(columns="demand")
WEATHER = pd.DataFrame({"date": SALES.date[:28], "heat": np.arange(28.0)})


def assert_holds(frame, expected):
    assert_frame_equal(frame[expected.columns], expected, check_dtype=False)


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%Y%m%d", None]
)
def test_a_column_for_each_period(spelling):
    wide = SALES.pivot(index="sku", columns="date", values="demand")
    wide = wide.set_axis(wide.columns.strftime(spelling), axis=1) if spelling else wide
    found = tidied(wide.assign(Total=wide.sum(axis=1)).reset_index(), date=None)
    assert_frame_equal(found.frame, SALES, check_dtype=False)
    assert found.shape.by == ("sku",)


def test_numbered_columns_are_periods_only_if_dates_are_expected():
    wide = as_wide(SALES).set_axis(["sku", *(f"d_{number}" for number in range(1, 29))], axis=1)
    found = tidied(wide)
    assert (found.shape.numbering, found.frame.demand.tolist()) == ("day", SALES.demand.tolist())
    with pytest.raises(TableError, match="there is no column 'demand'"):
        tidied(wide, date=None)


def test_a_name_like_m2_is_no_period_among_dates():
    sizes = pd.DataFrame({"sku": ["001", "011"], "m2": [40, 90]})
    joined = tidied(SALES, by="sku", join=sizes).frame
    assert_holds(tidied(sizes.merge(as_wide(SALES)), by="sku").frame, joined)
    assert joined.m2.tolist() == [40] * 28 + [90] * 28


def test_a_wide_table_names_its_bad_cell_and_needs_keys():
    wide = as_wide(SALES).astype(object)
    with pytest.raises(TableError, match="no columns tell all its rows apart"):
        tidied(wide.drop(columns="sku"))
    with pytest.raises(TableError, match="but '2024-01-55' cannot be read as one"):
        tidied(wide.rename(columns={"2024-01-05": "2024-01-55"}))
    yearless = wide.set_axis(["sku", *WEATHER.date.dt.strftime("%d-%b")], axis=1)
    with pytest.raises(TableError, match="but '01-Jan' cannot be read as one"):
        tidied(SALES, by="sku", join={"price": yearless})
    wide.loc[1, "2024-01-05"] = "lots"
    with pytest.raises(TableError, match="row 1, column '2024-01-05': 'lots' is not a"):
        tidied(wide)


def test_a_column_for_each_product(fit):
    wide = SALES.pivot(index="date", columns="sku", values="demand").reset_index()
    options = {
        "date": "date",
        "service_level": 0.8,
        "holdout": 0,
        "max_features": 2,
        "gamma": "auto",
    }
    policy = fit_policy(wide, ["001", "011"], products=False, **options)
    long = fit(SALES.rename(columns={"sku": "product"}), by="product", **options)
    orders = policy.order(pd.DataFrame({"date": ["2024-01-29"]}))
    assert orders.index.names == ["product", "date"]
    assert_allclose(orders, long.order(long.next_rows(1)))
    assert_allclose(policy.order(policy.next_rows(1)), orders)


@pytest.mark.parametrize(
    "side",
    [
        PRICES,
        PRICES.rename(columns={"date": "Week", "sku": "SKU"}).sample(frac=1, random_state=0),
        PRICES.assign(sku=PRICES.sku.astype(int)),
        PRICES.assign(year=2024, week=PRICES.date.dt.isocalendar().week).drop(columns="date"),
        PRICES.assign(date=PRICES.date.dt.strftime("%G-W%V")),
        as_wide(PRICES, "price"),
        PRICES.pivot(index="date", columns="sku", values="price").reset_index(),
        pd.concat([PRICES, PRICES[:1]]),
    ],
    ids=["long", "other names", "no zeros", "two columns", "labels", "wide", "products", "repeat"],
)
def test_weekly_prices_reach_each_day(side):
    found = tidied(SALES, by="sku", join={"price": side})
    assert_holds(found.frame, PRICED)
    assert not found.warnings


def test_daily_weather_reaches_days_without_a_sale_and_is_averaged_over_weeks():
    log = as_log(tidy_sales((20, 0.3), 28))
    assert_allclose(tidied(log, by="sku", per="day", join=WEATHER).frame.heat, [*range(28)] * 2)
    assert_allclose(tidied(log, by="sku", per="week", join=WEATHER).frame.heat, [3, 10, 17, 24] * 2)


def test_a_side_table_can_give_the_series_and_its_own_dates_are_no_key(fit):
    groups = pd.DataFrame({"sku": ["001", "011"], "group": "bread", "launch": WEATHER.date[:2]})
    found = tidied(SALES, by="group", per="day", join=groups)
    assert found.frame.demand.tolist() == SALES.groupby("date").demand.sum().tolist()
    earlier = SALES[SALES.date < "2024-01-25"]
    policy = fit(earlier, by="group", per="day", join=groups, drop="launch", holdout=0)
    rows = policy.next_rows(1, history=SALES, join=groups)
    assert policy.order(rows, history=SALES, join=groups).item() == pytest.approx(45, rel=0.2)


def test_keys_without_a_match_are_reported():
    other = PRICES.assign(sku=PRICES.sku.replace("011", "X"))
    found = tidied(SALES, by="sku", join=other)
    assert "no match for 28 of 56 rows, first 'sku 011, date 2024-01-01'" in found.warnings
    assert "not in the sales, first 'sku X'" in found.notes
    assert found.frame.price.isna().tolist() == [False] * 28 + [True] * 28


@pytest.mark.parametrize(
    ("side", "message"),
    [
        (
            pd.concat([WEATHER, WEATHER[3:4].assign(heat=9.0).set_axis([99])]),
            "row 99 repeats the key 'date 2024-01-04' of row 3",
        ),
        (WEATHER.assign(date=WEATHER.date + pd.Timedelta(days=400)), "none of its rows matches"),
        (pd.DataFrame({"shop": ["a"], "size": [1]}), "no column in common"),
        (WEATHER[["date"]], "no column beyond"),
        (SALES, "it has the demand column"),
        (as_wide(PRICES, "price"), "its values need a name"),
        (WEATHER[:0], "it has no rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_side_table_that_cannot_be_joined_names_the_cause(side, message):
    with pytest.raises(TableError, match=f"the side table 1: .*{message}"):
        tidied(SALES, by="sku", join=side)


def test_ordering_joins_as_the_fit_did(fit):
    table = PRICED.assign(demand=PRICED.demand + 40 * PRICED.price)
    policy = fit(table.drop(columns="price"), by="sku", join=PRICES, keep="price", holdout=0)
    monday = PRICES.groupby("sku").tail(1).assign(date=pd.Timestamp("2024-01-29"))
    wednesday = monday.assign(date=pd.Timestamp("2024-01-31"))
    with pytest.warns(TableWarning, match="after the latest known demand"):
        given, joined = (
            policy.order(wednesday),
            policy.order(wednesday[["sku", "date"]], join=monday),
        )
    assert_allclose(joined, given)
    assert policy.next_rows(1, join=monday).price.tolist() == [3.5, 7.5]
    # A row's own value counts, and the side table fills only the empty cells.
    rows = monday.assign(price=[4.0, np.nan])
    assert_allclose(policy.order(rows, join=monday), policy.order(monday.assign(price=[4.0, 7.5])))
