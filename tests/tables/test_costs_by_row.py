"""Each row's own costs, service level and pack size, from one rule that gives any quantile."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from nvjax.tables import Policy, TableError, backtest, fit_policy
from nvjax.tables.policy.ladder import RUNGS, Ladder, log_odds

CUT = "2023-04-02"
SHARED = {"by": "store", "pool": "all"}


@pytest.fixture(scope="module")
def chain(make_chain):
    chain = make_chain(4, 120)
    number = pd.factorize(chain.store)[0]
    return chain.assign(
        margin=np.array([0.5, 2, 6, 19])[number], box=np.array([1, 6, 10, 24])[number]
    )


@pytest.fixture(scope="module")
def products(chain):
    return chain[["store", "margin", "box"]].drop_duplicates().reset_index(drop=True)


@pytest.fixture(scope="module")
def later(chain):
    return chain[chain.date >= CUT].drop(columns=["margin", "box"]).reset_index(drop=True)


@pytest.fixture(scope="module")
def policy(fit, chain, products):
    sales = chain[chain.date < CUT].drop(columns=["margin", "box"])
    return fit(sales, shortage_cost="margin", join=products[["store", "margin"]], **SHARED)


def row_costs(demand, orders, shortage, holding=1):
    return np.maximum(shortage * (demand - orders), holding * (orders - demand))


@given(seed=st.integers(0, 10**6), stock=st.floats(0, 40))
def test_a_ladder_is_one_distribution(seed, stock):
    steps = np.random.default_rng(seed).choice([0, 0, 0.5, 4], len(RUNGS))
    ladder = Ladder(RUNGS, np.cumsum(steps)[None])

    def quantile(shares):
        shares = np.atleast_1d(shares)
        return ladder.where(np.zeros(len(shares), int)).quantile(log_odds(shares))

    assert_allclose(quantile(RUNGS), ladder.values[0], atol=1e-12)
    shares = (np.arange(20_000) + 0.5) / 20_000
    assert (np.diff(quantile(shares)) >= -1e-12).all()
    covered = np.mean(quantile(shares) <= stock * (1 + 1e-9))
    assert ladder.share_covered(np.array([stock]))[0] == pytest.approx(covered, abs=1e-4)
    shortfall = np.maximum(quantile(shares) - stock, 0).mean()
    assert ladder.shortfall(np.array([stock]))[0] == pytest.approx(shortfall, abs=2e-3)


def test_a_ladder_is_close_to_the_distribution_that_it_is_taken_from():
    gamma = stats.gamma(3, scale=10)
    ladder = Ladder(RUNGS, gamma.ppf(RUNGS)[None])
    assert ladder.mean()[0] == pytest.approx(gamma.mean(), rel=0.005)
    shortfall, _ = integrate.quad(gamma.sf, 50, np.inf)
    assert ladder.shortfall(np.array([50.0]))[0] == pytest.approx(shortfall, rel=0.02)


def test_one_rule_gives_the_true_quantiles():
    random = np.random.default_rng(0)
    size = random.uniform(1, 3, 4000)
    table = pd.DataFrame({"size": size, "demand": size * random.gamma(4, 5, 4000)})
    options = {"max_features": 1, "gamma": np.inf, "holdout": 0, "products": False}
    policy = fit_policy(table, "demand", shortage_cost=2, holding_cost=1, **options)
    rows = pd.DataFrame({"size": np.repeat([1.5, 2.5], 4), "aim": [0.25, 0.5, 0.85, 0.97] * 2})
    true = rows["size"] * stats.gamma(4, scale=5).ppf(rows.aim)
    assert_allclose(policy.order(rows, service_level="aim"), true, rtol=0.05)
    plan = policy.plan(rows, service_level="aim")
    assert_allclose(plan["expected demand"], 20 * rows["size"], rtol=0.03)
    assert_allclose(plan["service level"], rows.aim)
    named_alike = rows.rename(columns={"aim": "service_level"})
    assert "expected service level" in policy.plan(named_alike, service_level="service_level")


def test_each_series_orders_for_its_own_cost(policy, later, products):
    orders = policy.order(later)
    assert "margin" in policy.columns
    assert policy.shortage_cost == pytest.approx(stats.gmean(products.margin))
    for store, margin in zip(products.store, products.margin, strict=True):
        rows = later.store == store
        assert_allclose(orders[rows], policy.order(later, shortage_cost=margin)[rows])
    dearer = products.assign(margin=3 * products.margin)
    assert (policy.order(later, join=dearer) >= orders).all()
    assert_allclose(policy.order(later, join=dearer, holding_cost=3), orders)
    assert policy.order(later, join=dearer).sum() > orders.sum()


def test_scores_use_each_rows_costs_and_packs(policy, later, chain, products):
    rows = later.merge(products).assign(waste=lambda rows: 1 + rows.promo)
    options = {"holding_cost": "waste", "pack": "box"}
    orders = policy.order(rows, **options)
    assert (orders % rows.box == 0).all()
    assert (abs(orders - policy.order(rows, holding_cost="waste")) <= rows.box / 2).all()
    scores = policy.evaluate(rows, **options)
    costs = row_costs(rows.demand, orders, rows.margin, rows.waste)
    assert_allclose(scores.cost, costs.groupby(rows.store).mean())

    scores = policy.evaluate(later)
    for (_, sales), score in zip(chain.groupby("store"), scores.itertuples(), strict=True):
        margin = sales.margin.iloc[0]
        share = margin / (margin + 1)
        weekdays = sales.groupby(sales.date.dt.day_of_week).demand
        formula = weekdays.transform(lambda day, q=share: day.shift().rolling(8).quantile(q))
        is_later = sales.date >= CUT
        costs = row_costs(sales.demand, formula, margin)[is_later]
        assert score.formula_cost == pytest.approx(costs.mean())

    # The constant order is exact at the ladder's shares, and interpolated between them.
    training = chain[chain.date < CUT].groupby("store").demand
    constant = later.store.map(training.agg(np.quantile, 0.9, method="inverted_cdf"))
    costs = row_costs(later.demand, constant, 9).groupby(later.store).mean()
    assert_allclose(policy.evaluate(later, shortage_cost=9).featureless_cost, costs)


def test_a_column_of_one_cost_gives_the_policy_of_that_number(fit, chain, later):
    sales = chain[chain.date < CUT].drop(columns="box")
    by_column = fit(sales.assign(margin=2.0), shortage_cost="Margin", drop="margin", **SHARED)
    by_number = fit(sales.drop(columns="margin"), **SHARED)
    assert_array_equal(by_column.order(later), by_number.order(later))
    assert by_column.held_out == by_number.held_out


def test_a_backtest_and_a_saved_policy_keep_costs_and_packs(fit, chain, tmp_path):
    sales = chain[chain.date < CUT]
    options = {"shortage_cost": "margin", "holding_cost": 1, "pack": "box", "rounding": "up"}
    rule = {"max_features": 3, "gamma": "auto", "products": False, "date": "date", **SHARED}
    result = backtest(sales, "demand", refits=1, **options, **rule)
    orders = result.orders.merge(
        chain[["store", "margin", "box"]].drop_duplicates().astype({"store": str})
    )
    assert (orders.order % orders.box == 0).all()
    costs = row_costs(orders.demand, orders.order, orders.margin)
    assert result.total.cost == pytest.approx(costs.mean())

    fit(sales, **options, **SHARED).save(tmp_path / "policy.json")
    policy = Policy.load(tmp_path / "policy.json")
    assert policy.held_out == result.total
    rows = policy.next_rows(1).assign(promo=0, price=2.0)
    exact = policy.order(rows, pack=1e-6)
    assert_array_equal(policy.order(rows), np.ceil(exact / rows.box) * rows.box)
    assert "takes its shortage cost from 'margin'" in " ".join(str(policy).split())


def test_a_lead_time_takes_each_rows_costs(fit, chain, products):
    policy = fit(chain[chain.date < CUT], shortage_cost="margin", pack="box", lead_time=1, **SHARED)
    stock = products[["store"]].assign(stock=0, coming=0, promo=0, price=2.0)
    waiting = chain.loc[chain.date >= CUT, ["store", "date", "promo", "price"]]
    options = {"on_hand": "stock", "arriving": "coming", "join": waiting}
    plan = policy.plan(stock, **options)
    assert (plan.order % products.box == 0).all()
    alike = policy.plan(stock, shortage_cost=3, **options)
    assert_array_equal(np.sign(plan.target - alike.target), np.sign(products.margin - 3))

    scores = policy.evaluate(chain[chain.date >= CUT])
    assert_allclose(
        scores.cost, scores.holding_cost + scores.lost_sales * products.margin.to_numpy()
    )
    limited = policy.plan(stock, capacity=0.8 * plan.order.sum(), details=True, **options)
    assert 0.7 < limited.order.sum() / plan.order.sum() <= 0.8
    assert limited["service level"].iloc[-1] > limited["service level"].iloc[0]


def test_a_formula_gives_any_quantile_too(chain):
    sales = chain[chain.store == chain.store.iloc[0]][["date", "demand"]][:10]
    policy = fit_policy(sales, "demand", date="date", shortage_cost=2, holding_cost=1)
    assert policy.rules[0].training.kind == "formula"
    (order,) = policy.order(policy.next_rows(1), shortage_cost=9)
    assert order == pytest.approx(sales.demand.quantile(0.9))


@pytest.mark.parametrize(("value", "found"), [(np.nan, "empty"), (0, "0"), (-2, "-2")])
def test_a_bad_cost_is_an_error_that_names_its_line(
    fit, policy, chain, later, products, value, found
):
    def broken(table, row):
        return table.assign(margin=table.margin.where(table.index != row, value))

    message = f"column 'margin': the shortage cost is {found}, and must be a positive number"
    with pytest.raises(TableError, match=f"^row 7, {message}"):
        fit(broken(chain, 7), shortage_cost="margin", **SHARED)
    with pytest.raises(TableError, match=f"^row 7, {message}"):
        fit(broken(chain, 7), shortage_cost="margin", per="week", **SHARED)
    with pytest.raises(TableError, match=f"^in the table, row 3, {message}"):
        policy.update(broken(later.assign(margin=2.0), 3))
    for use in (policy.order, policy.evaluate):
        with pytest.raises(TableError, match=f"^row 3, {message}"):
            use(broken(later.assign(margin=2.0), 3))
        with pytest.raises(TableError, match=f"^the side table 1: row 2, {message}"):
            use(later, join=broken(products, 2))


def test_amounts_that_cannot_be_meant_are_refused(policy, later):
    with pytest.raises(TableError, match=r"the service level is 95, and must be between 0 and 1"):
        policy.order(later.assign(aim=95), service_level="aim")
    with pytest.raises(TableError, match=r"--pack must be a positive number, or a column.*'crate'"):
        policy.order(later, pack="crate")
    with pytest.raises(TableError, match="give either"):
        policy.order(later, shortage_cost=2, service_level=0.9)
    new_store = later[:1].assign(store="new")
    with pytest.raises(TableError, match="there is no column 'margin'"):
        policy.order(new_store)


def test_an_older_policy_must_be_fitted_again_for_another_quantile():
    policy = Policy.load(Path(__file__).parent / "data" / "policy-v1.json")
    rows = policy.next_rows(1).assign(heat=10.0, sky="Sun")
    shortage, holding = policy.costs
    same_ratio = policy.order(rows, shortage_cost=2 * shortage, holding_cost=2 * holding)
    assert_array_equal(same_ratio, policy.order(rows))
    assert policy.order(rows.assign(box=7), pack="box").iloc[0] % 7 == 0
    for options in ({"shortage_cost": 9 * shortage}, {"service_level": 0.99}, {"capacity": 5}):
        with pytest.raises(TableError, match="must be fitted again"):
            policy.order(rows, **options)
