"""One fit orders for the periods to come, from whatever history there is."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nvjax.tables import TableError, TableWarning


@pytest.fixture(scope="module")
def shop(make_chain):
    return make_chain(1, 70).drop(columns=["store", "price"])


@pytest.fixture(scope="module")
def policy(fit, shop):
    keep = ["demand 1 day earlier", "level over 3 days by weekday and promo"]
    return fit(shop[:60], holdout=0, keep=keep, max_features=4)


def test_history_can_come_from_the_rows_or_beside_them(policy, shop):
    orders, last = policy.order(shop[60:]), shop[69:].drop(columns="demand")
    assert policy.order(last, history=shop[60:69]).item() == orders[69]
    assert policy.order(last, history=shop[:69]).item() == orders[69]
    corrected = shop[:69].assign(demand=2 * shop.demand)
    assert policy.order(last, history=corrected).item() == pytest.approx(2 * orders[69])
    with pytest.warns(TableWarning, match="the history has no 'promo'"):
        policy.order(last, history=shop[60:69].drop(columns="promo"))


def test_a_week_ahead_is_ordered_from_the_latest_history(policy, shop):
    week = shop[60:67].drop(columns="demand")
    with pytest.warns(TableWarning, match="more than 1 day after the latest known demand"):
        orders = policy.order(week)
    assert orders[60] == policy.order(week[:1]).item()
    assert orders.mean() == pytest.approx(policy.order(shop[60:67]).mean(), rel=0.2)


def test_a_history_that_is_long_out_of_date_is_warned_of(policy):
    with pytest.warns(TableWarning, match="may be out of date.*--history"):
        assert policy.order(pd.DataFrame({"date": ["2024-01-01"], "promo": 0})).item() > 10


def test_a_mistyped_year_is_refused(fit):
    hours = pd.date_range("2024-01-01", periods=60, freq="h")
    policy = fit(pd.DataFrame({"date": hours, "demand": np.arange(60.0) % 5}), holdout=0)
    with pytest.raises(TableError, match=r"dates run from 2024-01-01.* to 9024"):
        policy.order(pd.DataFrame({"date": np.array(["9024-01-01"], "datetime64[s]")}))


def test_zeros_typed_for_days_to_come_are_warned_of(policy, shop):
    with pytest.warns(TableWarning, match="unusual run of zeros"):
        policy.order(shop[60:67].assign(demand=0))
    assert policy.order(shop[60:67].assign(demand=[30, 0, 0, 0, 30, 30, 0])).notna().all()


@pytest.mark.parametrize("frequency", ["h", "15min", "D", "W-SUN", "2W-MON", "MS", "ME", "QE"])
def test_the_next_rows_continue_the_dates(fit, frequency):
    dates = pd.date_range("2019-01-01", periods=16, freq=frequency)
    table = pd.DataFrame({"date": dates, "demand": 5.0})
    policy = fit(table[:10], max_features=None, gamma=None)
    assert policy.next_rows(3)["date"].tolist() == dates[10:13].tolist()
    assert policy.next_rows(3, history=table[10:13])["date"].tolist() == dates[13:].tolist()


def test_the_next_rows_have_each_series_and_slot(fit, make_chain):
    parts = [
        make_chain(2, 20, seed).assign(shift=name) for seed, name in enumerate(["Day", "Night"])
    ]
    table = pd.concat(parts).drop(columns=["promo", "price"])
    table["demand"] *= np.where(table["shift"] == "Day", 10, 1)
    policy = fit(table, by="store", pool="all", holdout=0)
    rows = policy.next_rows(1)
    assert rows[["store", "shift"]].to_numpy().tolist() == [
        [store, shift] for store in ("S0", "S1") for shift in ("Day", "Night")
    ]
    means = table.groupby(["store", "shift"])["demand"].mean()
    assert_allclose(policy.order(rows), means, rtol=0.4)


def test_next_rows_need_dates_and_a_count(fit, policy, shop):
    with pytest.raises(TableError, match="--next must be"):
        policy.next_rows(0)
    with pytest.raises(TableError, match="without --date"):
        fit(shop.drop(columns="date"), date=None, holdout=0).next_rows(1)
