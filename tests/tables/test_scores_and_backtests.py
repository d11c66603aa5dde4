"""Scores against the planner's formula, and refits at past dates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nvjax
from nvjax.tables import TableError, backtest
from nvjax.tables.policy.scores import ScoredRows

GIVEN = {"date": "date", "shortage_cost": 2, "holding_cost": 1, "products": False}
GIVEN |= {"max_features": 3, "gamma": "auto", "by": "store", "pool": "all"}


@pytest.fixture(scope="module")
def chain(make_chain):
    return make_chain(2, 64)


@pytest.fixture(scope="module")
def result(chain):
    return backtest(chain, "demand", refits=2, **GIVEN)


def score_of(times, demand, orders, formula, featureless, shortage_cost):
    constants = {
        "featureless": featureless,
        "delivered": np.nan,
        "formula_delivered": np.nan,
        "shortage_cost": shortage_cost,
        "holding_cost": 1.0,
    }
    columns = {name: np.full(len(times), value) for name, value in constants.items()}
    return ScoredRows(times, demand, orders, formula, **columns).total()


def test_a_score_agrees_with_the_metrics_and_a_t_interval():
    demand, orders, formula = np.random.default_rng(0).gamma(3, 5, (3, 80)) - [[2], [0], [0]]
    score = score_of(np.arange(80), demand, orders, formula, featureless=9.0, shortage_cost=3.0)
    assert (score.cost, score.formula_cost, score.featureless_cost) == pytest.approx(
        [nvjax.mean_cost(demand, each, 3, 1) for each in (orders, formula, 9.0)]
    )
    assert score.service_level == pytest.approx(nvjax.service_level(demand, orders))
    assert score.fill_rate == pytest.approx(nvjax.fill_rate(demand, orders))
    ours, theirs = (
        nvjax.pinball_loss(demand - x, 3, 1).reshape(8, 10).sum(1) for x in (orders, formula)
    )
    linearised = (ours - ours.sum() / theirs.sum() * theirs) / theirs.mean()
    expected = stats.t.interval(0.95, 7, score.formula_saving, stats.sem(linearised))
    assert (score.formula_saving_low, score.formula_saving_high) == pytest.approx(expected, 1e-3)


def test_the_interval_covers_the_true_saving_although_series_move_together():
    random, covered = np.random.default_rng(0), 0
    moments, ones = np.repeat(np.arange(64), 20), np.ones(1280)
    # Demand is a date's normal shock plus a row's. The orders are its median, and 1 more.
    true = 1 - np.sqrt(2 / np.pi) / stats.foldnorm(1.0).mean()
    for _ in range(300):
        demand = 10 + 0.8 * random.normal(size=64)[moments] + 0.6 * random.normal(size=1280)
        score = score_of(moments, demand, 10 * ones, 11 * ones, featureless=1.0, shortage_cost=1.0)
        covered += score.formula_saving_low <= true <= score.formula_saving_high
    assert 0.9 < covered / 300 < 0.99


def test_a_shift_of_level_is_no_great_saving(fit):
    demand = np.random.default_rng(0).normal(np.where(np.arange(72) < 40, 100, 300), 10)
    table = pd.DataFrame(
        {"date": pd.date_range("2019-01-01", periods=72, freq="MS"), "demand": demand}
    )
    score = fit(table, max_features=None, gamma=None).held_out
    formula = table.demand.shift().rolling(13).quantile(2 / 3)
    assert score.formula_cost == pytest.approx(nvjax.mean_cost(demand[54:], formula[54:], 2, 1))
    assert score.saving > 0.5 > score.formula_saving


def test_each_refit_orders_as_a_fit_on_the_rows_before_it(fit, chain, result):
    assert result.by_refit.index.strftime("%m-%d").tolist() == ["02-19", "02-27"]
    for start in result.by_refit.index:
        rows = chain[chain.date.between(start, start + pd.Timedelta(days=7))]
        expected = fit(chain[chain.date < start], holdout=0, **GIVEN).order(rows)
        assert_allclose(rows.merge(result.orders)["order"], expected)


def test_the_tables_are_those_of_the_orders(result):
    orders = result.orders
    short = orders["demand"] - orders["order"]
    rows = orders.assign(cost=np.maximum(2 * short, -short), service_level=short <= 0)
    for key, table in (("date", result.by_date), ("store", result.by_series)):
        expected = rows.groupby(key)[["cost", "service_level"]].mean()
        assert table.index.tolist() == expected.index.tolist()
        assert_allclose(table[["cost", "service_level"]], expected)
    assert (result.total.rows, result.total.cost) == (32, pytest.approx(rows["cost"].mean()))
    assert "against the formula (95% interval" in str(result).splitlines()[1]


def test_a_longer_horizon_keeps_the_last_rows_from_the_fit_and_from_the_orders(chain):
    changed = chain.assign(demand=chain.demand.mask(chain.date >= "2023-02-17", 1e3))
    before, after = (
        backtest(t, "demand", refits=1, horizon=3, **GIVEN).orders for t in (chain, changed)
    )
    assert ((before["order"] == after["order"]) == (before["date"] == "2023-02-19")).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refits": 0}, "--refits must be"),
        ({"refits": 40}, "too few dates for 40 refits"),
        ({"holdout": 0}, "cannot be 0"),
        ({"date": None, "pool": "auto"}, "needs --date"),
        ({"keep": "snow"}, "no feature 'snow'"),
    ],
)
def test_a_mistake_is_named(chain, options, message):
    with pytest.raises(TableError, match=message):
        backtest(chain, "demand", **GIVEN | options)
