"""Sales that stock limited do not drag orders down, and columns known afterwards do not leak."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nvjax.tables import Policy, TableWarning, fit_policy
from nvjax.tables.demand.censoring import drawn_demand, tail_moments
from tests.tables.sales_files import tidy_sales

QUICK = {"holdout": 0, "pool": "all", "by": "sku"}


@pytest.fixture(scope="module")
def limited():
    """Demand of about 100, and a stock that 40% of the days use up."""
    table, random = tidy_sales((100,) * 4, 120), np.random.default_rng(1)
    true = random.poisson(random.gamma(16, 100 / 16, len(table)))
    stock = np.round(108 * np.exp(random.normal(0, 0.3, len(table))))
    return table.assign(demand=np.minimum(true, stock), out=true >= stock, true=true, stock=stock)


def test_tail_moments_are_those_of_a_truncated_normal():
    bound = np.array([-20.0, 1.0, 3.0, 9.0, 25.0])
    expected = stats.truncnorm((bound - 3) / 2, np.inf, 3, 2).stats("mv")
    assert_allclose(tail_moments(bound, np.full(5, 3.0), np.full(5, 2.0)), expected, rtol=1e-6)
    certain = tail_moments(np.array([1.0, 3.0, 5.0]), np.full(3, 3.0), np.zeros(3))
    assert_allclose(certain, [[3, 3, 5], [0, 0, 0]])


def test_draws_restore_the_quantiles_where_the_stock_follows_a_feature():
    random = np.random.default_rng(0)
    promo = random.random(4000) < 0.5
    mean = np.where(promo, 60, 8)
    true, stock = random.poisson(mean), np.round(mean * random.uniform(0.8, 1.3, 4000))
    sales, out = np.minimum(true, stock), true >= stock
    features = np.column_stack([promo, random.random((4000, 20))])
    drawn = drawn_demand(sales, out, features, np.zeros(4000, int))
    assert (drawn >= sales).all()
    assert (drawn[~out] == sales[~out]).all()
    for rows, level in ((promo, 60), (~promo, 8)):
        right = stats.poisson(level).ppf([0.5, 0.9])
        assert_allclose(np.quantile(drawn[rows], [0.5, 0.9]), right, atol=1)
        assert np.quantile(sales[rows], 0.9) < right[1] - 1


def test_sold_out_periods_do_not_lower_the_orders(fit, limited, tmp_path):
    earlier = limited.date < "2024-04-01"
    sales, options = limited[["sku", "date", "demand", "out"]], QUICK | {"service_level": 0.9}
    fit(sales[earlier], sold_out="out", **options).save(tmp_path / "policy.json")
    policy = Policy.load(tmp_path / "policy.json")
    assert policy.columns == ("sku", "date")
    rows = policy.next_rows(1)
    assert policy.order(rows.assign(out="not yet known")).equals(policy.order(rows))

    def mean_order(demand):
        table = sales.drop(columns="out").assign(demand=demand)
        return fit(table[earlier], **options).order(table[~earlier]).mean()

    right, orders = mean_order(limited.true), policy.order(sales[~earlier])
    assert orders.mean() == pytest.approx(right, rel=0.04)
    assert mean_order(limited.demand) < 0.92 * right
    constants = [rule.featureless_order for rule in policy.rules]
    assert np.mean(constants) == pytest.approx(np.quantile(limited.true[earlier], 0.9), rel=0.04)
    with pytest.warns(TableWarning, match="no column 'out', so the sales count as the whole"):
        assert not np.allclose(policy.order(sales[~earlier].drop(columns="out")), orders)
    with pytest.warns(TableWarning, match="sold-out rows are scored against an estimated"):
        scored = policy.evaluate(sales[~earlier]).demand.mean()
    assert scored == pytest.approx(limited.true[~earlier].mean(), rel=0.04)

    # An order depends on no flag of its own period, or of a later one.
    flipped = sales.assign(out=sales.out ^ (sales.date >= "2024-04-15"))[~earlier]
    known = flipped.date <= "2024-04-15"
    assert_allclose(policy.order(flipped)[known], orders[known], rtol=1e-12)
    assert not np.allclose(policy.order(flipped)[~known], orders[~known])


def test_the_level_is_that_of_demand_and_not_of_sales(fit, limited):
    sales = limited[["sku", "date", "demand", "out"]]
    policy = fit(sales, sold_out="out", max_features=1, **QUICK)
    level = (
        policy.order(sales[sales.date >= "2024-02-01"])
        / policy.rules[0].coefficients["usual level"]
    )
    assert level.mean() == pytest.approx(limited.true.mean(), rel=0.03)
    assert limited.demand.mean() < 0.92 * limited.true.mean()


def test_sold_out_rows_without_dates(fit, limited):
    table = limited[["demand", "out"]]
    policy = fit(table, date=None, sold_out="out", service_level=0.9, max_features=0)
    assert policy.rules[0].intercept == pytest.approx(np.quantile(limited.true, 0.9), rel=0.04)
    assert policy.held_out.demand > table.demand.mean() * 1.05


def test_nearly_all_rows_sold_out_gets_a_warning(fit, limited):
    with pytest.warns(TableWarning, match="480 of 480 rows sold out.*a guess"):
        fit(limited[["sku", "date", "demand"]].assign(out=True), sold_out="out", **QUICK)


def test_periods_out_of_stock_are_unknown_and_no_feature(fit):
    every = tidy_sales((21,), 60, frequency="7D").drop(columns="sku")
    stocked = (np.random.default_rng(0).random(60) > 0.25) & (every.index < 59)
    table = every.assign(demand=every.demand * stocked, in_stock=np.where(stocked, "yes", "no"))
    policy = fit(table, in_stock="In Stock", holdout=0)
    emptied = fit(every.assign(demand=every.demand.where(stocked)), holdout=0)
    assert policy.rules[0].coefficients == emptied.rules[0].coefficients
    assert policy.next_rows(1).date.item() == every.date.max() + pd.Timedelta(weeks=1)
    with pytest.warns(
        TableWarning, match="'in_stock' looks like a record of stock-outs.*--in-stock"
    ):
        fit(table, holdout=0)


def test_a_column_of_the_stock_itself_gets_a_warning(fit, limited):
    with pytest.warns(TableWarning, match="'stock' looks like the stock.*--sold-out"):
        fit(limited[["sku", "date", "demand", "stock"]], **QUICK)


@pytest.mark.parametrize("horizon", [1, 2])
def test_other_sales_are_used_only_with_a_lag(horizon):
    random = np.random.default_rng(0)
    visitors = np.exp(random.normal(0, 0.4, 64))
    table = tidy_sales((1,), 64).drop(columns="sku")
    table["rolls"] = random.poisson(250 * visitors)
    table["demand"] = random.poisson(100 * visitors)
    options = {"date": "date", "service_level": 0.7, "holdout": 0, "horizon": horizon}
    options |= {"max_features": 2, "gamma": "auto", "products": False}
    with pytest.warns(TableWarning, match="'demand' moves with 'rolls'.*--past-only"):
        fit_policy(table, "demand", **options)

    table["demand"] = random.poisson(100 * np.roll(visitors, horizon))
    policy = fit_policy(table[:56], "demand", past_only="rolls", **options)
    assert policy.columns == ("date",)
    assert (
        f"rolls against usual (as a share) {horizon} day" in list(policy.rules[0].coefficients)[1]
    )
    orders = policy.order(later := table[56:])
    assert np.corrcoef(orders, later.demand)[0, 1] > 0.8
    changed = policy.order(later.assign(rolls=later.rolls.mask(later.index == 59, 300)))
    assert (changed != orders).idxmax() == 59 + horizon
