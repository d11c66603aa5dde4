"""A service level is tracked from past misses, and never from later ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from nvjax.tables.policy.forecast.tracking import TrackedRows, track
from nvjax.tables.policy.ladder import RUNGS, Ladder, log_odds

CUT = "2023-03-03"


def normal_rows(spread, level, periods=400, series=20):
    """Forecasts with a spread of 10, for demand that has another."""
    count = periods * series
    return TrackedRows(
        periods=np.repeat(np.arange(periods), series),
        series=np.tile(np.arange(series), periods),
        ladder=Ladder(RUNGS, np.tile(stats.norm(100, 10).ppf(RUNGS), (count, 1))),
        levels=np.full(count, level),
        demand=100 + np.resize(spread, count) * np.random.default_rng(0).normal(size=count),
        sold_out=np.zeros(count, bool),
    )


def orders_of(rows, horizon=1):
    return rows.ladder.quantile(log_odds(rows.levels) + track(rows, horizon))


@pytest.mark.parametrize("horizon", [1, 7])
@pytest.mark.parametrize("level", [0.7, 0.9, 0.95])
@pytest.mark.parametrize("spread", [9, 10, 14])
def test_the_level_holds_though_the_spread_is_wrong(spread, level, horizon):
    rows = normal_rows(spread, level, periods=800)
    is_met = orders_of(rows, horizon) >= rows.demand
    # The offset takes some periods to get there.
    assert is_met[rows.periods >= 100].mean() == pytest.approx(level, abs=0.006)


def test_a_series_that_misses_more_gets_more():
    offsets = track(normal_rows([16] + [10] * 19, 0.9), 1)[-20:]
    assert offsets[0] > offsets[1:].max()


def test_an_offset_sees_only_periods_a_horizon_before_it():
    rows = normal_rows(10, 0.9, periods=30)
    changed = rows._replace(demand=np.where(rows.periods >= 20, 500, rows.demand))
    is_moved = track(changed, 3) != track(rows, 3)
    assert_array_equal(is_moved, rows.periods >= 23)


def test_sales_that_sold_out_do_not_lower_the_orders():
    rows = normal_rows(10, 0.9)
    stock = 105
    censored = rows._replace(demand=rows.demand.clip(max=stock), sold_out=rows.demand > stock)
    assert np.mean(orders_of(censored) >= rows.demand) == pytest.approx(0.9, abs=0.015)
    unmarked = censored._replace(sold_out=rows.sold_out)
    assert np.mean(orders_of(unmarked) >= rows.demand) > 0.8


@pytest.fixture(scope="module")
def chain(make_chain):
    chain = make_chain(3, 300)
    noise = np.random.default_rng(1).lognormal(0, 0.25, len(chain))
    return chain.assign(demand=(chain.demand * np.where(chain.date >= CUT, noise, 1)).round())


@pytest.fixture(scope="module")
def policy(fit, chain):
    options = {"by": "store", "pool": "all", "holdout": 0, "keep": "promo"}
    return fit(chain[chain.date < CUT], service_level=0.9, **options)


def test_a_policy_follows_its_misses_only_when_a_level_is_asked_for(policy, chain):
    later = chain[chain.date >= CUT]
    is_settled = later.date >= "2023-05-01"
    untracked = policy.order(later, shortage_cost=9, holding_cost=1)
    tracked = policy.order(later)
    assert_allclose(tracked[later.date == CUT], untracked[later.date == CUT])
    assert (untracked >= later.demand)[is_settled].mean() < 0.83
    assert (tracked >= later.demand)[is_settled].mean() == pytest.approx(0.9, abs=0.03)


def test_orders_depend_on_the_history_and_not_on_how_it_is_given(policy, chain):
    later = chain[chain.date >= CUT]
    is_last = later.date == later.date.max()
    expected = policy.order(later)[is_last]
    tomorrow = later[is_last].drop(columns="demand")
    assert_allclose(policy.order(tomorrow, history=later[~is_last]), expected)
    assert_allclose(policy.order(later, history=later)[is_last], expected)
    updated = policy.update(later[~is_last])
    one_by_one = [updated.order(tomorrow.iloc[[row]]) for row in range(len(tomorrow))]
    assert_allclose(pd.concat(one_by_one), expected)
