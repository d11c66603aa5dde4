"""Closures, ignored dates, discontinued and seasonal products, and moving feasts."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nvjax.tables import Policy, TableError, TableWarning
from nvjax.tables.demand.feasts import moving_feasts
from nvjax.tables.demand.public_holidays import HolidayCalendar
from tests.tables.recipes import cleaned_past, learn_recipe
from tests.tables.sales_files import tidy_sales

BREAD = "001"
MEANS = (100, 300, 20)
ignoring_messages = pytest.mark.filterwarnings("ignore::nvjax.tables.TableWarning")


def without_sales(sales, chosen):
    return sales.assign(demand=sales.demand.mask(chosen, 0))


def candidates(sales, **options):
    return learn_recipe(sales, "demand", date="date", by=("sku",), **options).frame()


def seasonal(sales):
    """Bread sells only from 1 November to 24 December."""
    in_season = sales.date.dt.strftime("%m-%d").between("11-01", "12-24")
    return without_sales(sales, (sales.sku == BREAD) & ~in_season)


@pytest.fixture(scope="module")
def policy(fit):
    return fit(tidy_sales(MEANS), by="sku", holdout=0)


@pytest.fixture
def later():
    sales = tidy_sales(MEANS, 100, seed=1)
    return sales[sales.date >= "2024-03-01"]


@pytest.mark.parametrize("means", [MEANS, (100,), (2, 1, 0.5)])
def test_a_closure_is_as_if_its_demand_were_unknown(means):
    sales = tidy_sales(means, 560)
    closed = sales.date.between("2024-03-12", "2024-04-30")
    sales.loc[sales.date.isin(pd.to_datetime(["2024-03-11", "2024-05-01"])), "demand"] += 1
    after = sales.index[sales.date > "2024-05-01"]
    found = candidates(without_sales(sales, closed)).loc[after]
    assert_allclose(found, candidates(sales[~closed]).loc[after])


def test_fit_names_a_closure(fit):
    sales = tidy_sales(MEANS)
    closed = without_sales(sales, sales.date.between("2024-01-20", "2024-01-29"))
    notes = "\n".join(fit(closed, by="sku", holdout=0).rules[0].notes)
    assert "nothing at all was sold in the 10 days from 2024-01-20 to 2024-01-29" in notes


@pytest.mark.parametrize(("mean", "frequency"), [(0.05, "D"), (0.5, "D"), (0.2, "W"), (0.3, "h")])
def test_slow_sellers_are_hardly_ever_taken_for_discontinued(mean, frequency):
    past = cleaned_past(tidy_sales([mean] * 50, 700, frequency=frequency))
    assert past.closures == []
    assert past.life.off_sale.mean() < 0.002


def test_weekends_and_the_days_of_christmas_are_no_closure():
    sales = tidy_sales(MEANS, 400)
    days_off = (sales.date.dt.day_of_week > 4) | sales.date.between("2024-12-24", "2024-12-27")
    assert cleaned_past(without_sales(sales, days_off)).closures == []


def test_orders_resume_after_a_closure_in_later_history(policy, later):
    closed = later.date >= "2024-03-20"
    history = without_sales(later, closed)
    rows = policy.next_rows(1, history=history)
    with pytest.warns(TableWarning) as caught:
        orders = policy.order(rows, history=history)
    assert any("21 days from 2024-03-20 to 2024-04-09" in str(each.message) for each in caught)
    assert_allclose(orders, MEANS, rtol=0.25)
    with pytest.warns(TableWarning):
        assert policy.evaluate(history)["rows"].tolist() == [19] * 3


@ignoring_messages
@pytest.mark.parametrize("skus", [[BREAD], ["001", "011", "021"]])
def test_no_order_knows_how_long_a_run_of_zeros_will_be(policy, later, skus):
    pause = later.sku.isin(skus) & later.date.between("2024-03-05", "2024-04-05")
    table = without_sales(later, pause)
    orders = policy.order(table)
    for day in ("2024-03-07", "2024-03-11", "2024-03-12", "2024-04-02", "2024-04-06"):
        known = table[table.date <= day]
        known = known.assign(demand=known.demand.where(known.date < day))
        assert_allclose(policy.order(known), orders[known.index])


def test_a_discontinued_product_orders_nothing_until_it_sells_again(policy, later):
    history = without_sales(later, (later.sku == BREAD) & (later.date >= "2024-03-10"))
    rows = policy.next_rows(1, history=history)
    with pytest.warns(TableWarning, match="'sku 001': .* counts as discontinued"):
        orders = policy.order(rows, history=history)
    assert orders.iloc[0] == 0
    assert_allclose(orders[1:], MEANS[1:], rtol=0.2)

    history.loc[history.index[history.sku == BREAD][-1], "demand"] = 100
    assert policy.order(rows, history=history).iloc[0] > 20


@pytest.mark.parametrize("means", [MEANS, (100,)])
@pytest.mark.parametrize("horizon", [1, 3])
def test_a_seasonal_product_is_on_sale_from_its_first_day_to_its_last(means, horizon):
    sales = seasonal(tidy_sales(means, 1150))
    third_season = (sales.sku == BREAD) & (sales.date > "2026-01-01")
    usual = candidates(sales, horizon=horizon)["usual level"][third_season]
    assert_allclose(usual, 100 * (sales.demand[third_season] > 0), rtol=0.25)


@ignoring_messages
def test_a_saved_policy_orders_a_season(policy, tmp_path):
    sales = seasonal(tidy_sales(MEANS, 1150))
    policy.save(tmp_path / "policy.json")
    orders = Policy.load(tmp_path / "policy.json").order(sales)
    third_season = (sales.sku == BREAD) & (sales.date > "2026-01-01")
    assert_allclose(orders[third_season], 100 * (sales.demand[third_season] > 0), rtol=0.3)


def test_a_sale_out_of_season_brings_the_orders_back():
    sales = seasonal(tidy_sales(MEANS, 1150))
    is_bread = sales.sku == BREAD
    sales.loc[is_bread & sales.date.between("2026-10-20", "2026-10-31"), "demand"] = 100
    usual = candidates(sales)["usual level"][is_bread].set_axis(sales.date[is_bread])
    assert usual["2026-10-20"] == 0
    assert (usual["2026-10-21":"2026-12-24"] > 70).all()


def test_a_gap_that_happened_once_does_not_come_back():
    sales = tidy_sales(MEANS, 900)
    gap = (sales.sku == BREAD) & sales.date.between("2025-01-01", "2025-04-01")
    past = cleaned_past(without_sales(sales, gap))
    assert past.life.stopped.any()
    assert not past.life.off_season.any()


@ignoring_messages
def test_ignored_dates_are_as_if_their_cells_were_empty(fit, later, tmp_path):
    sales = tidy_sales(MEANS)
    days = pd.to_datetime(["2024-02-20", "2024-02-21", "2024-02-22", "2024-04-08"])

    def changed(table, demand):
        return table.assign(demand=table.demand.mask(table.date.isin(days), demand))

    ignore = ["2024-02-20..2024-02-22", datetime.date(2024, 4, 8)]
    fit(changed(sales, 250), by="sku", holdout=0, ignore=ignore).save(tmp_path / "policy.json")
    ignoring = Policy.load(tmp_path / "policy.json")
    emptied = fit(changed(sales, np.nan), by="sku", holdout=0)
    rows = emptied.next_rows(1, history=later)
    expected = emptied.order(rows, history=changed(later, np.nan))
    assert_array_equal(ignoring.order(rows, history=changed(later, 250)), expected)


def test_a_week_is_ignored_with_any_of_its_days(fit):
    sales = tidy_sales((100,), 140)
    policy = fit(sales, by="sku", per="week", holdout=0, ignore="2024-01-14..2024-01-15")
    (track,) = policy.contents.history.series[0].tracks
    assert np.flatnonzero(np.isnan(np.frombuffer(track.demand))).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ignore": "15.03.2020"}, "must be a date or a range of dates"),
        ({"ignore": "2024-02-01.."}, "must be a date or a range of dates"),
        ({"ignore": "2024-02-02..2024-02-01"}, "ends before it starts"),
        ({"ignore": "2020-01-01..2030-01-01"}, "covers every date"),
        ({"ignore": "2024-02-01", "date": None}, "needs --date"),
    ],
)
def test_mistaken_dates_to_ignore_are_refused(fit, options, message):
    with pytest.raises(TableError, match=message):
        fit(tidy_sales(), by="sku", **options)


def test_dates_to_ignore_that_match_nothing_are_named(fit):
    with pytest.warns(TableWarning, match="--ignore 2042-02-01 matches no row"):
        fit(tidy_sales(MEANS), by="sku", holdout=0, ignore="2042-02-01")


def test_a_holiday_that_keeps_its_date_or_its_weekday_is_no_moving_feast():
    assert moving_feasts(HolidayCalendar.installed("US"), range(2015, 2026)) == []


@pytest.mark.parametrize(
    ("region", "feasts"),
    [
        ("CN", ["2021-02-12", "2022-02-01", "2023-01-22", "2024-02-10"]),
        ("TR", ["2021-05-13", "2022-05-02", "2023-04-21", "2024-04-10"]),
    ],
)
def test_a_level_follows_the_distance_to_a_moving_feast(region, feasts):
    dates = pd.date_range("2021-01-01", "2024-05-31")
    mean = pd.Series(100.0, dates)
    for feast in pd.to_datetime(feasts):
        days = (dates - feast).days
        mean[(days >= -7) & (days < 0)] = 300
        mean[(days >= 0) & (days < 5)] = 30
    demand = np.random.default_rng(0).poisson(mean)
    sales = pd.DataFrame({"sku": BREAD, "date": dates, "demand": demand})
    level = candidates(sales, holidays=region)["level over 56 days by weekday and moving feasts"]
    last_year = dates.year == 2024
    assert_allclose(level[last_year], mean[last_year], rtol=0.15, atol=10)
