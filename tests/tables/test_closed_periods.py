"""Closed periods order nothing, and say nothing about demand."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nvjax.tables import Policy, TableWarning
from tests.tables.recipes import learn_recipe


@pytest.fixture
def shop():
    """Steady demand, but for a closure of two weeks and four single days. The last is closed."""
    dates = pd.date_range("2024-01-01", periods=64)
    shut = np.isin(np.arange(64), [9, 20, 31, *range(46, 60), 63])
    demand = np.random.default_rng(0).poisson(100, 64) * ~shut
    return pd.DataFrame({"date": dates, "shut": shut, "demand": demand})


@pytest.mark.parametrize(
    ("values", "options"),
    [
        ((False, True), {"closed": "shut"}),
        (("Yes", "no"), {"open": "shut"}),
        ((None, "x"), {"closed": "shut"}),
        ((1, 0), {}),
        (("trading", "holiday"), {}),
    ],
)
def test_a_closed_day_orders_nothing_and_lowers_no_other(fit, shop, values, options, tmp_path):
    table = shop.assign(shut=[values[flag] for flag in shop.shut.tolist()])
    fit(table[:60], holdout=0, **options).save(tmp_path / "policy.json")
    policy = Policy.load(tmp_path / "policy.json")
    assert policy.order(table[60:]).tolist() == pytest.approx([103, 103, 103, 0], abs=12)
    assert policy.order(table[60:])[63] == 0
    assert any("never any demand where 'shut'" in note for note in policy.rules[0].notes) != bool(
        options
    )
    with pytest.warns(TableWarning, match="1 closed rows are not scored"):
        assert policy.evaluate(table[60:])["rows"].item() == 3


def test_a_closed_row_needs_no_demand_and_one_that_has_some_is_warned_of(fit, shop):
    fit = partial(fit, holdout=0)
    expected = fit(shop, closed="shut").rules[0].coefficients
    empty = shop.assign(demand=shop.demand.mask(shop.shut))
    assert fit(empty, closed="shut").rules[0].coefficients == expected
    with pytest.warns(TableWarning, match="18 closed rows have a demand"):
        assert fit(empty.fillna(7), closed="shut").rules[0].coefficients == expected


def test_a_score_sees_the_closed_rows_that_have_no_demand(fit, shop):
    keep = "usual level * it was closed 1 day earlier"
    policy, later = fit(shop[:40], closed="shut", keep=keep, holdout=0), shop[40:]
    with pytest.warns(TableWarning, match="15 closed rows are not scored"):
        scores = [
            policy.evaluate(later.assign(demand=d))
            for d in (later.demand, later.demand.mask(later.shut))
        ]
    pd.testing.assert_frame_equal(*scores)


def test_closures_apply_without_dates_too(fit, shop):
    orders = fit(shop.drop(columns="date"), date=None, closed="shut").order(shop[62:])
    assert orders.tolist() == [pytest.approx(104, abs=5), 0]


def test_a_flag_under_which_a_slow_seller_happened_to_sell_nothing_is_no_closure(fit, shop):
    slow = shop.assign(demand=(np.arange(64) % 3 == 1) * ~shop.shut * 1.0)
    assert fit(slow, holdout=0).rules[0].recipe.closures == ()


@pytest.mark.parametrize("horizon", [1, 7])
@pytest.mark.parametrize("weekends", ["absent", "zero"])
def test_a_weekday_that_never_sold_orders_nothing_until_it_does(fit, shop, weekends, horizon):
    table = shop[["date"]].assign(demand=50.0 * (shop.date.dt.day_of_week < 5))
    table = table[table.demand > 0] if weekends == "absent" else table
    policy = fit(table, horizon=horizon, holdout=0)
    with pytest.warns(TableWarning) as caught:
        orders = policy.order(policy.next_rows(7))
    assert "never been demand at that time of the week" in str(caught[0].message)
    assert orders.tolist() == pytest.approx([50, 50, 50, 50, 0, 0, 50], abs=1)
    week = pd.DataFrame({"date": pd.date_range("2024-03-05", periods=11), "demand": 50.0})
    assert policy.order(pd.DataFrame({"date": ["2024-03-16"]}), history=week).item() > 0


def test_holidays_come_from_the_region():
    dates = pd.date_range("2023-12-20", "2024-11-05")
    table = pd.DataFrame({"date": dates, "demand": 10.0})

    def days(region, name):
        found = learn_recipe(table, "demand", date="date", holidays=region).frame()
        return set(dates[found[f"usual level * {name}"] > 0].strftime("%m-%d"))

    assert days("de-bw", "public holiday") - days("DE", "public holiday") == {
        "01-06",
        "05-30",
        "11-01",
    }
    assert {"12-24", "10-02"} <= days("DE", "before a public holiday")
    assert {"12-27", "10-04"} <= days("DE", "after a public holiday")


@pytest.mark.parametrize(("sold", "expected"), [(200.0, 200), (0.0, 0), (np.nan, 0)])
def test_a_holiday_gets_its_own_order_from_the_date_alone(fit, sold, expected):
    dates = pd.date_range("2023-12-10", "2024-10-01")
    days = ["12-25", "12-26", "01-01", "03-29", "04-01", "05-01", "05-09", "05-20"]
    usual = np.random.default_rng(0).poisson(100, len(dates))
    table = pd.DataFrame(
        {"date": dates, "demand": np.where(dates.strftime("%m-%d").isin(days), sold, usual)}
    )
    policy = fit(table, holidays="DE", holdout=0)
    assert policy.columns == ("date",)
    rows = pd.DataFrame({"date": ["2024-10-02", "2024-10-03"], "demand": [100, None]})
    assert policy.order(rows).tolist() == pytest.approx([104, expected], rel=0.12)
    assert_array_equal(policy.order(rows) == 0, [False, not expected])
