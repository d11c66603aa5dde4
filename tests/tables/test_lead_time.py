"""Orders with a lead time: what they are made of, that they pay, and that scores tell the truth."""

import pickle
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nvjax.tables import Policy, TableError, TableWarning, backtest
from tests.tables.sales_files import tidy_sales

SETTINGS = {"by": "store", "pool": "all", "shortage_cost": 5, "holding_cost": 1}
STOCK = {"on_hand": "stock", "arriving": ["first", "second"]}
DAYS, TRAINING_DAYS = 130, 100


@pytest.fixture(scope="module")
def chain(make_chain):
    return make_chain(3, DAYS).drop(columns="price")


@pytest.fixture(scope="module")
def earlier(chain):
    return chain[chain.date < chain.date[TRAINING_DAYS]]


@pytest.fixture(scope="module")
def policy(fit, earlier):
    return fit(earlier, lead_time=2, **SETTINGS)


def on_day(chain, day, **columns):
    return chain[chain.date == chain.date[day]].drop(columns="demand").assign(**columns)


def known_on(chain, day):
    """The history when a day starts: the demand before it, and the planned promotions."""
    return chain.assign(demand=chain.demand.where(chain.date < chain.date[day]))


def test_with_no_lead_time_and_no_stock_the_order_is_the_newsvendors(fit, chain, earlier):
    policy, rows = fit(earlier, lead_time=0, holdout=0, **SETTINGS), on_day(chain, TRAINING_DAYS)
    plain = fit(earlier, service_level=policy.lead_time.quantile, by="store", pool="all", holdout=0)
    assert 0.7 < policy.lead_time.quantile < 0.92
    assert_allclose(
        policy.order(rows.assign(stock=0), on_hand="stock"), plain.order(rows), rtol=1e-12
    )
    stocked = policy.order(rows.assign(stock=[10, 10, 10_000]), on_hand="stock")
    assert_allclose(stocked, [*plain.order(rows)[:2] - 10, 0])


def test_an_order_is_the_target_less_what_the_medians_leave(fit, policy, chain, earlier):
    lead_time, plain = policy.lead_time, {"by": "store", "pool": "all", "holdout": 0}
    rows = on_day(
        chain, TRAINING_DAYS + 2, stock=[0, 60, 900], first=[5, 40, 0], second=[20, 60, 0]
    )
    history = known_on(chain, TRAINING_DAYS)
    left = rows.stock.to_numpy()
    for ahead, name in enumerate(STOCK["arriving"]):
        median = fit(earlier, service_level=0.5, horizon=ahead + 1, **plain)
        expected = median.order(on_day(chain, TRAINING_DAYS + ahead), history=history).to_numpy()
        left = np.maximum(left + rows[name].to_numpy() - lead_time.demand_factor * expected, 0)
    quantile = fit(earlier, service_level=lead_time.quantile, horizon=3, **plain)
    target = lead_time.target_factor * quantile.order(rows, history=history)

    plan = policy.plan(rows, history=history, **STOCK)
    assert_allclose(plan, np.transpose([left, target, np.maximum(target - left, 0)]), rtol=1e-9)
    assert plan.order.astype(bool).tolist() == [True, True, False]
    undated = policy.plan(rows.drop(columns="date"), history=history, **STOCK)
    assert undated.equals(pd.concat([rows.date, plan], axis=1).astype(undated.dtypes))


def test_the_scores_are_those_of_ordering_day_by_day(policy, chain):
    """A planner starts with nothing, two days before the first scored one. So does the formula."""
    first, z = TRAINING_DAYS + 2, NormalDist().inv_cdf(5 / 6)
    demand = chain.demand.to_numpy().reshape(3, DAYS).T
    stock, due, surplus = np.zeros((2, 3)), np.zeros((DAYS + 2, 2, 3)), []
    for day in range(TRAINING_DAYS, DAYS):
        if day + 2 < DAYS:
            rows = on_day(chain, day + 2, stock=stock[0], first=due[day, 0], second=due[day + 1, 0])
            due[day + 2, 0] = policy.order(rows, history=known_on(chain, day), pack=1, **STOCK)
            recent, covered = demand[day - 56 : day], min(day + 3 - first, 3)
            level = covered * recent.mean(0) + z * np.sqrt(covered * recent.var(0, ddof=1))
            due[day + 2, 1] = np.maximum(level - stock[1] - due[day : day + 2, 1].sum(0), 0).round()
        if day >= first:
            surplus.append(stock + due[day] - demand[day])
            stock = np.maximum(surplus[-1], 0)
    left, lost = (np.maximum(sign * np.array(surplus), 0).mean(axis=0) for sign in (1, -1))

    later = chain.date >= chain.date[first]
    scores = policy.evaluate(chain[later], history=chain[~later], pack=1)
    for which, name in enumerate(("", "formula_")):
        assert_allclose(scores[f"{name}mean_stock"], left[which])
        assert_allclose(scores[f"{name}holding_cost"], left[which])
        assert_allclose(scores[f"{name}lost_sales"], lost[which])
        assert_allclose(scores[f"{name}cost"], left[which] + 5 * lost[which])
        assert_allclose(scores[f"{name}fill_rate"], 1 - lost[which] / demand[first:].mean(axis=0))
    assert scores.cost.sum() < 0.8 * scores.formula_cost.sum()


def test_a_backtest_carries_its_stock_from_one_refit_to_the_next(chain, tmp_path):
    options = {"date": "date", "max_features": 3, "gamma": "auto", "products": False}
    result = backtest(
        chain, "demand", lead_time=2, refits=2, report=tmp_path / "page.html", **options, **SETTINGS
    )
    for _, rows in result.orders.sort_values("date").groupby("store"):
        for name in ("", "formula "):
            left = (rows[f"{name}stock"] - rows.demand).clip(lower=0).shift(fill_value=0)
            assert_allclose(rows[f"{name}stock"], left + rows[f"{name}order"])
    assert result.total.formula_saving > 0.1
    assert "Stock over time: store S2" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(("level", "lead_time"), [(0.6, 2), (0.95, 2), (0.95, 8)])
def test_a_service_level_is_reached_and_not_traded_for_cost(fit, level, lead_time):
    table = tidy_sales(np.linspace(20, 40, 20), 200)
    policy = fit(table, lead_time=lead_time, service_level=level, by="sku", pool="all")
    assert level <= policy.lead_time.service_level < level + 0.03
    assert policy.held_out.service_level == pytest.approx(level, abs=0.07 if level < 0.9 else 0.03)


def test_a_saved_policy_keeps_its_lead_time(policy, chain, tmp_path):
    policy.save(tmp_path / "policy.json")
    rows = on_day(chain, TRAINING_DAYS + 2, stock=20, first=40, second=40)
    options = STOCK | {"history": known_on(chain, TRAINING_DAYS)}
    for again in (Policy.load(tmp_path / "policy.json"), pickle.loads(pickle.dumps(policy))):
        assert again == policy
        assert again.plan(rows, **options).equals(policy.plan(rows, **options))


def test_columns_of_the_wait_come_from_a_side_table_or_get_a_warning(fit, policy, chain, earlier):
    rows = on_day(chain, TRAINING_DAYS + 2, stock=300, first=0, second=0)
    expected = policy.plan(rows, history=known_on(chain, TRAINING_DAYS), **STOCK)
    joined = policy.plan(rows, join=chain.drop(columns="demand"), **STOCK)
    assert_allclose(joined["expected stock"][-1:], expected["expected stock"][-1:], rtol=0.1)
    with pytest.warns(TableWarning, match="before the arrival have no 'promo'"):
        policy.plan(rows, **STOCK)
    with pytest.warns(TableWarning) as caught:
        policy.plan(rows.assign(date=chain.date[TRAINING_DAYS]), **STOCK)
    assert "placed now arrives on 2023-04-14" in str(caught[0].message)


@pytest.mark.parametrize("options", [{"by": ()}, {"by": "store", "pool": "none"}])
def test_one_series_and_rules_of_their_own(fit, earlier, options):
    table = earlier.drop(columns="promo")[: TRAINING_DAYS * (2 if options["by"] else 1)]
    table = table.assign(shut=table.date.dt.day_of_week == 3)
    table = table.assign(demand=table.demand.mask(table.shut))
    policy = fit(table, lead_time=1, closed="shut", holdout=0, jobs=1, **options)
    rows = policy.next_rows(1).assign(stock=0, first=0, shut=False)
    assert set(rows.date) == {earlier.date.max() + pd.Timedelta(days=2)}
    closed_today = rows.assign(date=rows.date - pd.Timedelta(days=1), demand=np.nan, shut=True)
    plan = policy.plan(
        rows.assign(stock=7), on_hand="stock", arriving="first", history=closed_today
    )
    assert (plan["expected stock"] == 7).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"stock": [1, -2, 3]}, {}, "row 232, column 'stock': the stock is negative, -2"),
        ({"stock": [1, 2, None]}, {}, "row 362, column 'stock': the stock is missing"),
        ({"second": [np.nan, 2, 3]}, {}, "row 102, column 'second': the delivery is missing"),
        ({"first": ["1", "some", "3"]}, {}, "row 232, column 'first': 'some' is not a finite"),
        ({}, {"arriving": ["first"]}, "row 102: a lead time of 2 .* --arriving gives 1"),
        ({}, {"arriving": ["first", "stock"]}, "name one column twice"),
        ({}, {"on_hand": "stok"}, "no column 'stok'; did you mean 'stock'"),
        ({}, {"on_hand": None}, "has a lead time.*--on-hand and --arriving"),
    ],
)
def test_bad_stock_names_its_row(policy, chain, change, options, message):
    rows = on_day(chain, TRAINING_DAYS + 2, stock=1, first=2, second=3)
    with pytest.raises(TableError, match=message):
        policy.order(rows.assign(**change), **STOCK | options)


def test_what_cannot_have_a_lead_time_is_refused(fit, earlier):
    for options, message in (
        ({"lead_time": -1}, "--lead-time must be a whole number"),
        ({"lead_time": 1000}, "--lead-time must be at most 100"),
        ({"lead_time": 1, "date": None, "by": "store"}, "--lead-time .* needs --date"),
        ({"lead_time": 1, "past_demand": False}, "cannot go with --no-past-demand"),
        ({"lead_time": 1}, "one row for each period, but row .* repeats a date"),
    ):
        with pytest.raises(TableError, match=message):
            fit(earlier, **options)
    plain = fit(earlier, by="store", pool="all", holdout=0)
    with pytest.raises(TableError, match="fitted without --lead-time"):
        plain.order(earlier.assign(stock=1), on_hand="stock")
