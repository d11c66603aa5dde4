"""Which columns a policy needs, what it says of each, and `max_columns` and `column_cost`."""

import numpy as np
import pandas as pd
import pytest

from nvjax.tables import Policy, TableError, backtest

# Each way in which rules come about.
WAYS = {
    "shared": {"by": "store", "pool": "all"},
    "own": {"by": "store", "pool": "none", "jobs": 1},
    "lead time": {"by": "store", "pool": "all", "lead_time": 1},
    "undated": {"by": "store", "date": None, "drop": "date", "jobs": 1},
}


@pytest.fixture(scope="module")
def stores():
    """A promotion doubles demand, a fair adds 40%, and the rest is noise."""
    random = np.random.default_rng(0)
    parts = []
    for store, level in (("A", 100), ("B", 300)):
        promo = random.random(64) < 0.3
        fair = random.random(64) < 0.3
        demand = level * (1 + promo) * (1 + 0.4 * fair) * random.normal(1, 0.03, 64)
        columns = {"promo": 1 * promo, "fair": 1 * fair, "noise": random.normal(size=64)}
        dates = pd.date_range("2024-01-01", periods=64)
        parts.append(pd.DataFrame({"store": store, "date": dates, **columns, "demand": demand}))
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="module")
def learn(fit, stores):
    def run(way="shared", table=stores, **options):
        return fit(table, **{"max_features": 5, "holdout": 0} | WAYS[way] | options)

    return run


def uses(policy):
    return {use.name: use for use in policy.column_uses}


def statuses(policy):
    return {use.name: use.status for use in policy.column_uses}


def read_columns(policy):
    rules = (*policy.rules, *policy.earlier_rules)
    return {name for rule in rules for name in rule.recipe.source_columns} - {"date"}


@pytest.mark.parametrize("way", WAYS)
def test_a_useless_column_changes_nothing_and_each_needed_one_has_a_saving(learn, stores, way):
    policy = learn(way)
    clean = learn(way, stores.drop(columns="noise"))
    assert [rule.coefficients for rule in policy.rules] == [r.coefficients for r in clean.rules]
    # Without dates, this noise happens to come near the limit of the test.
    noise = "doubtful" if way == "undated" else "no_evidence"
    assert statuses(policy) == {"promo": "needed", "fair": "needed", "noise": noise}
    assert uses(policy)["promo"].saving > uses(policy)["fair"].saving > 0
    assert "): noise.\n" in f"{policy}\n"


def test_a_saving_is_what_all_series_lose_a_period_without_the_column(learn, stores):
    options = {"date": "date", "by": "store", "pool": "all", "shortage_cost": 2, "holding_cost": 1}
    options |= {"max_features": 5, "gamma": "auto", "products": False, "holdout": 0.5, "refits": 3}
    with_it = backtest(stores, "demand", **options).total.cost
    without = backtest(stores, "demand", drop="promo", **options).total.cost
    promo = uses(learn())["promo"]
    assert promo.saving == pytest.approx(2 * (without - with_it), rel=0.2)
    assert promo.saving_share == pytest.approx(1 - with_it / without, abs=0.1)


@pytest.mark.parametrize("way", WAYS)
def test_a_limit_keeps_the_best_column_for_the_whole_policy(learn, way):
    policy = learn(way, max_columns=1)
    assert read_columns(policy) == {"promo"}
    assert statuses(policy)["fair"] == "over_limit"


def test_a_limit_of_zero_and_one_that_does_not_bind(learn):
    assert learn(max_columns=0).columns == ("store", "date")
    assert learn(max_columns=2) == learn()


def test_series_that_want_different_columns_keep_to_one_limit(learn, stores):
    table = stores.copy()
    in_b = table.store == "B"
    table["demand"] = np.where(in_b, 300 + 300 * table.fair, 100 + 40 * table.promo)
    table["demand"] *= 1 + 0.05 * table.noise
    table = table.drop(columns="noise")
    assert read_columns(learn("undated", table)) == {"promo", "fair"}
    assert read_columns(learn("undated", table, max_columns=1)) == {"fair"}


@pytest.mark.parametrize("way", WAYS)
def test_a_column_is_bought_only_if_it_saves_more_than_it_costs(learn, way):
    saving = uses(learn(way))["fair"].saving
    cheap = learn(way, column_cost={"Fair": 0.9 * saving})
    assert read_columns(cheap) == {"promo", "fair"}
    assert uses(cheap)["fair"].cost == 0.9 * saving
    dear = learn(way, column_cost={"fair": 1.1 * saving})
    assert read_columns(dear) == {"promo"}
    assert statuses(dear)["fair"] == "too_dear"


def test_a_free_column_takes_the_place_of_a_dear_one(learn, stores):
    table = stores.assign(rumour=stores.promo.mask(stores.index == 12, 1 - stores.promo))
    policy = learn(table=table)
    assert read_columns(policy) == {"promo", "fair"}
    price = 0.8 * uses(policy)["promo"].saving
    assert read_columns(learn(table=table, column_cost={"promo": price})) == {"rumour", "fair"}


def test_keep_overrides_the_evidence_and_the_price_and_counts_toward_the_limit(learn):
    policy = learn(keep="noise", column_cost={"noise": 1e9}, max_columns=2)
    assert read_columns(policy) == {"noise", "promo"}
    with pytest.raises(TableError, match="'noise', 'fair', which count toward --max-columns 1"):
        learn(keep=["noise", "fair"], max_columns=1)


def test_all_columns_offers_those_without_evidence(learn):
    tested = learn().rules[0].training.candidates
    assert learn(all_columns=True).rules[0].training.candidates > tested


def test_a_column_that_is_too_rare_to_judge_is_named(learn, stores):
    policy = learn(table=stores.assign(strike=1 * (stores.date == "2024-02-07")))
    assert statuses(policy)["strike"] == "doubtful"
    assert "Not used (too little data to tell; --keep forces one in): strike." in str(policy)


def test_a_series_with_a_bad_cell_costs_the_others_no_column(learn, stores):
    table = stores.astype({"noise": object})
    table.loc[3, "noise"] = "oops"
    with pytest.warns(match="oops"):
        policy = learn("undated", table)
    assert [failure.key for failure in policy.failures] == [("A",)]
    assert read_columns(policy) == {"promo", "fair"}


def test_what_is_said_of_the_columns_is_saved(learn, tmp_path):
    policy = learn(column_cost={"promo": 0.5})
    policy.save(tmp_path / "policy.json")
    assert Policy.load(tmp_path / "policy.json").column_uses == policy.column_uses != ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_columns": -1}, "--max-columns must be a whole number, 0 or more"),
        ({"column_cost": 3}, "--column-cost must be a cost for each of some columns"),
        ({"column_cost": {"promo": -1}}, "--column-cost of 'promo' must be a number, 0 or more"),
        ({"column_cost": {"promo": np.nan}}, "--column-cost of 'promo' must be a number"),
        ({"column_cost": {"promo": 1, "PROMO": 2}}, "names 'promo' twice"),
        ({"column_cost": {"rain": 1}}, "'rain', which is not a column .* 'promo', 'fair'"),
        ({"column_cost": {"date": 1}}, "'date', which is not a column that features are made"),
    ],
)
def test_a_mistaken_budget_is_named(learn, options, message):
    with pytest.raises(TableError, match=message):
        learn(**options)
