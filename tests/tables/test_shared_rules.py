"""One rule for many series, and the choice among that, a rule each, and a formula."""

import json
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nvjax.tables import Policy, TableError, TableWarning
from nvjax.tables.demand import grid
from nvjax.tables.fitting import pooling
from nvjax.tables.fitting.rule import row_weights
from tests.tables.recipes import learn_recipe

TUNED = {"max_features": None, "gamma": None, "by": "store", "holdout": 0, "jobs": 1}
CUT = "2023-04-12"


@pytest.fixture(scope="module")
def chain(make_chain):
    return make_chain()


@pytest.fixture(scope="module")
def later(chain):
    return chain[chain.date >= CUT]


@pytest.fixture(scope="module")
def policy(fit, chain):
    return fit(chain[chain.date < CUT], **TUNED)


def test_like_series_share_a_rule_that_beats_the_formula(policy, later):
    assert [(rule.key, rule.training.kind) for rule in policy.rules] == [
        ((f"S{number}",), "shared") for number in range(4)
    ]
    assert all(rule.coefficients == policy.rules[0].coefficients for rule in policy.rules)
    assert "validation chose one rule for all series" in policy.rules[0].notes[1]
    assert (policy.evaluate(later)["formula_saving"] > 0.3).all()
    assert str(policy).count("order =") == 1


def test_orders_are_the_terms_times_their_coefficients(policy, chain, later):
    features = learn_recipe(chain, "demand", date="date", by=("store",), products=False).frame()
    coefficients = pd.Series(policy.rules[0].coefficients)
    assert_allclose(
        policy.order(later), features.loc[later.index, coefficients.index] @ coefficients
    )


def test_the_proof_is_about_the_scaled_and_weighted_rows(fit, make_chain):
    table = make_chain(3, 21).drop(columns="price")
    options = {"max_features": 2, "gamma": np.inf, "solver": "branch_and_bound", "pool": "all"}
    policy = fit(table, **TUNED | options)
    training, days = policy.rules[0].training, np.tile(np.arange(21), 3)
    features = learn_recipe(table, "demand", date="date", by=("store",), products=False).frame()
    features, demand, days = features[days >= 7], table.demand[days >= 7], days[days >= 7]
    usual = features.pop("usual level").to_numpy()
    weight = usual**0.75 * 0.5 ** ((20 - days) / 364)

    column, coefs = cp.Parameter(len(usual)), cp.Variable(2)
    error = demand.to_numpy() / usual - coefs[0] - coefs[1] * column
    program = cp.Problem(cp.Minimize(weight / weight.sum() @ cp.maximum(2 * error, -error)))

    def optimum(name):
        column.value = features[name].to_numpy() / usual
        return program.solve(cp.HIGHS)

    best = min(optimum(name) for name in features if np.count_nonzero(features[name]) >= 5)
    assert (training.status, training.rows) == ("optimal", 42)
    assert training.objective == pytest.approx(best, rel=1e-6)
    assert training.lower_bound <= best * (1 + 1e-9)
    assert "on those 42 rows, each scaled and weighted by its usual level" in str(policy)


@pytest.mark.parametrize("day", ["2023-04-12", "2023-04-20"])
def test_demand_from_a_date_on_changes_no_order_up_to_it(policy, later, day):
    changed = later.assign(demand=later.demand.mask(later.date >= day, 1e4))
    same = policy.order(changed) == policy.order(later)
    assert_array_equal(same, later.date <= day)


def test_five_times_the_demand_gives_five_times_the_orders(fit, policy, chain, later):
    larger = chain.assign(demand=5 * chain.demand)
    earlier, rows = larger[larger.date < CUT], larger[larger.date >= CUT]
    expected = 5 * policy.order(later)
    assert_allclose(policy.order(rows, history=earlier), expected, rtol=1e-9)
    assert_allclose(fit(earlier, **TUNED).order(rows), expected, rtol=1e-5)


def test_a_bad_demand_cell_loses_only_the_score_of_its_series(policy, later):
    demand = later.demand.astype(object).mask(later.index == later.index[0], "n/v")
    with pytest.warns(TableWarning, match="'store S0': no score: .*'n/v' is not a finite number"):
        scores = policy.evaluate(later.assign(demand=demand))
    pd.testing.assert_frame_equal(scores, policy.evaluate(later[later.store != "S0"]))


def test_the_file_holds_the_rule_once(policy, later, tmp_path):
    policy.save(path := tmp_path / "policy.json")
    saved = json.loads(path.read_text())
    assert (saved["version"], len(saved["rules"]), len(saved["series"])) == (3, 1, 4)
    assert path.read_text().count('"recipe"') == 1
    for again in (Policy.load(path), pickle.loads(pickle.dumps(policy))):
        assert again == policy
        assert_array_equal(again.order(later), policy.order(later))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"rule": 0', '"rule": 7', "a series has no rule"),
        ('"demand": "', '"demand": "x,', "damaged at 'history.series.0.tracks.0.demand'"),
        ('"demand": "', '"demand": "[1],', "damaged at 'history.series.0.tracks.0.demand'"),
        ('"demand": "', '"demand": "1e999,', "damaged at 'history.series.0.tracks.0.demand'"),
        ('"demand": "', '"demand": "1,', "equally long"),
    ],
)
def test_a_damaged_file_is_refused(policy, tmp_path, old, new, message):
    policy.save(path := tmp_path / "policy.json")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(TableError, match=message):
        Policy.load(path)


def test_unlike_series_get_their_own_rules(fit, make_chain):
    random = np.random.default_rng(0)
    table = make_chain(2, 120).drop(columns="price").assign(heat=random.uniform(-1, 1, 240))
    # Yesterday's heat raises the demand of one store, and lowers that of the other.
    effect = table.heat.shift(fill_value=0) * np.where(table.store == "S0", 60, -60)
    table["demand"] = random.poisson(100 + effect)
    policy = fit(table, **TUNED)
    assert [rule.training.kind for rule in policy.rules] == ["alone", "alone"]
    assert "validation chose a rule for each series" in policy.rules[0].notes[1]
    assert fit(table, **TUNED, pool="all").rules[0].training.kind == "shared"


def test_pure_noise_costs_no_more_than_the_formula(fit):
    dates, demand = pd.date_range("2021-01-01", periods=36, freq="MS"), np.random.default_rng(1)
    table = pd.DataFrame({"store": np.repeat(range(12), 36), "date": np.tile(dates, 12)})
    policy = fit(table.assign(demand=demand.poisson(0.6, len(table))), **TUNED | {"holdout": 0.25})
    assert policy.held_out.cost <= policy.held_out.formula_cost


@pytest.mark.parametrize("pool", ["auto", "none"])
def test_a_young_a_silent_and_an_unseen_series_all_get_orders(fit, chain, pool):
    young = chain[chain.store == "S1"][-10:].assign(store="young")
    silent = chain[chain.store == "S0"].assign(store="silent", demand=0.0)
    policy = fit(pd.concat([chain[chain.store < "S2"], young, silent]), **TUNED, pool=pool)
    rows = policy.next_rows(1).assign(promo=0, price=2.0).set_index("store", drop=False)
    orders = policy.order(rows)
    assert orders["silent"] == 0
    assert orders["young"] == pytest.approx(orders["S1"], rel=0.35)

    new = rows[:1].assign(store="new")
    with pytest.warns(TableWarning, match="no rule of its own"):
        told = policy.order(new, history=young.assign(store="new", demand=3 * young.demand))
    assert told.item() == pytest.approx(3 * orders["young"], rel=0.1)
    with pytest.warns(TableWarning) as caught:
        assert policy.order(new).item() == policy.first_order > 0
    assert "typical series" in str(caught[-1].message)


def test_a_sample_of_series_and_rows_serves_them_all_in_any_batches(fit, make_chain, monkeypatch):
    monkeypatch.setattr(pooling, "SAMPLE_ROWS", 0)
    monkeypatch.setattr(row_weights, "MOST_ROWS", 400)
    table = make_chain(20, 70)
    name = "usual level * all series' surprise over 3 days by weekday"
    early, later = table[table.date < "2023-03-03"], table[table.date >= "2023-03-03"]
    policy = fit(early, by="store", pool="all", keep=name, holdout=0)
    assert len(policy.shared[0].compared) == 8
    assert "fitted on a sample of 400 of the 1,200 rows" in str(policy)
    orders = policy.order(later)
    monkeypatch.setattr(grid, "BATCH_CELLS", 1)
    assert_allclose(policy.order(later), orders, rtol=1e-7)
    one = later.store == "S19"
    assert_allclose(policy.order(later[one], history=later[~one]), orders[one], rtol=1e-7)


def test_a_priority_sample_keeps_weighted_sums(monkeypatch):
    monkeypatch.setattr(row_weights, "MOST_ROWS", 4000)
    weight = np.random.default_rng(1).pareto(1.5, 50_000)
    chosen, new = row_weights.priority_sample(weight)
    small = weight < 1
    assert len(chosen) == 4000
    assert new[small[chosen]].sum() == pytest.approx(weight[small].sum(), rel=0.1)
    assert new.sum() == pytest.approx(weight.sum(), rel=0.03)


def test_series_with_different_spacing_keep_their_own_periods(fit, make_chain):
    weekly = make_chain(2, 30, frequency="W").assign(store=lambda table: table.store + " weekly")
    policy = fit(pd.concat([make_chain(3, 30), weekly]), by="store", pool="all", holdout=0)
    needed = {rule.key[0]: rule.recipe.history_needed for rule in policy.rules}
    assert (needed["S1"], needed["S1 weekly"]) == ("1 day or more", "1 week or more")
    assert str(policy).count("order =") == 2
