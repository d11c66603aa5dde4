import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nvjax
from nvjax.tables import Policy, TableError, TableWarning
from nvjax.tables.demand.timeline import Timeline
from tests.tables.recipes import learn_recipe

TRUE_FEATURES = {"heat", "promo", "weekday is Saturday"}


def test_the_rule_is_the_estimators_and_survives_its_file(fit_plain, make_shop, tmp_path):
    shop = make_shop(70)
    policy = fit_plain(shop[:60])
    features = learn_recipe(shop, "demand", date="date", products=False, past_demand=False).frame()
    model = nvjax.SparseNewsvendor(3, 2, 1, shrink_rare=True).fit(features[:60], shop.demand[:60])
    assert set(policy.rules[0].coefficients) == TRUE_FEATURES
    assert set(policy.columns) == {"date", "heat", "promo"}

    tomorrow = shop[60:][list(policy.columns)]
    orders = policy.order(tomorrow)
    np.testing.assert_allclose(orders, model.predict(features[60:]), rtol=1e-6)
    policy.save(tmp_path / "policy.json")
    loaded = Policy.load(tmp_path / "policy.json")
    assert loaded == policy
    pd.testing.assert_series_equal(loaded.order(tomorrow), orders, check_exact=True)


@pytest.mark.parametrize("settings", [{}, {"max_features": None, "gamma": None}])
def test_the_held_out_score_is_that_of_a_fit_that_never_saw_those_rows(fit, make_shop, settings):
    shop = make_shop()
    held_out = fit(shop, **settings).held_out
    later = fit(shop[:45], holdout=0, **settings).evaluate(shop[45:]).iloc[0]
    assert held_out.rows == 15
    assert held_out.saving > 0.5
    assert held_out.figures() == pytest.approx(later.to_dict(), rel=1e-5)


def test_cross_validation_finds_the_rule_and_ignores_the_order_of_rows(fit, make_shop):
    shop, tuned = make_shop(), {"max_features": None, "gamma": None}
    assert set(fit(shop, past_demand=False, **tuned).rules[0].coefficients) >= TRUE_FEATURES
    policy = fit(shop, **tuned)
    assert {"heat", "promo"} <= set(policy.columns)
    assert fit(shop.sample(frac=1, random_state=0), **tuned) == policy


def test_a_tuned_rule_is_the_cross_validated_estimators(fit_plain, make_shop):
    shop = make_shop().assign(fair=np.arange(60) % 12 == 3)
    shop["demand"] += 40 * shop.fair
    rule = fit_plain(shop, max_features=None, gamma=None, holdout=0, all_columns=True).rules[0]
    features = learn_recipe(shop, "demand", date="date", products=False, past_demand=False).frame()
    timeline = Timeline(np.arange(60), 1, dated=True)
    model = nvjax.SparseNewsvendorCV(cv=timeline.folds(timeline.fold_windows()))
    model.fit(features, shop.demand)
    assert "fair" in rule.coefficients
    assert rule.coefficients == pytest.approx(
        {features.columns[j]: model.coef_[j] for j in model.support_}, rel=1e-5
    )


@pytest.mark.parametrize(("holdout", "solves"), [(0, 1), (0.25, 2)])
def test_the_trial_and_the_saved_rule_are_each_solved_once(fit, make_shop, holdout, solves):
    reports = []
    fit(make_shop(), max_features=None, gamma=None, holdout=holdout, progress=reports.append)
    assert sum((r.stage, r.done) == ("adding features", 1) for r in reports) == solves


def test_shuffling_rows_that_share_dates_changes_nothing(fit, make_shop):
    shop = pd.concat([make_shop(30, seed).assign(hour=seed) for seed in (9, 17)])
    assert fit(shop.sample(frac=1, random_state=0)) == fit(shop)


def test_a_given_setting_stays_while_the_other_is_chosen(fit, make_shop):
    assert fit(make_shop(), max_features=None, gamma=70.0).rules[0].training.gamma == 70
    assert len(fit(make_shop(), max_features=2, gamma=None).rules[0].coefficients) == 2


@given(st.lists(st.integers(0, 40), min_size=1, max_size=80), st.integers(1, 5))
def test_validation_runs_forward_by_at_least_the_horizon(periods, horizon):
    timeline = Timeline(np.array(periods), horizon, dated=True)
    trials = [(timeline.before(w), timeline.within(w)) for w in timeline.windows(0.25, 1)]
    for learnt, scored in [*trials, *timeline.folds(timeline.fold_windows())]:
        last = timeline.periods[learnt].max(initial=-horizon)
        assert last + horizon <= timeline.periods[scored].min()


def test_a_service_level_is_the_share_of_training_rows_covered(fit, make_shop):
    shop = make_shop().drop(columns="date")
    policy = fit(shop, date=None, service_level=0.9, gamma=np.inf)
    slack = policy.order(shop) - shop.demand
    assert (slack > 1e-4).mean() <= 0.9 <= (slack > -1e-4).mean()
    assert policy.rules[0].training.gamma is None


@pytest.mark.parametrize(
    ("keep", "names"),
    [
        ("NOISE", {"noise"}),
        ("mean demand 1 to 7 days earlier", {"mean demand 1 to 7 days earlier"}),
        ("weekday is Friday * heat", {"weekday is Friday * heat"}),
        (
            "demand 1 day earlier * demand 7 days earlier",
            {"demand 1 day earlier * demand 7 days earlier"},
        ),
        (["usual level * promo", "usual level"], {"usual level * promo", "usual level"}),
        (["noise", "heat", "promo"], {"noise", "heat", "promo"}),
    ],
)
def test_a_feature_of_either_release_can_be_kept(fit, make_shop, keep, names):
    shop = make_shop()
    policy = fit(shop[:59], keep=keep, holdout=0)
    assert names <= set(policy.rules[0].coefficients)
    assert len(policy.rules[0].coefficients) == 3
    assert policy.order(shop[59:])[59] == pytest.approx(shop.demand[59], rel=0.5)


def test_kept_features_are_used_and_dropped_columns_are_not(fit_plain, make_shop):
    rule = fit_plain(make_shop(), keep="NOISE", drop=["heat"]).rules[0]
    assert set(rule.coefficients) == {"noise", "promo", "weekday is Saturday"}


def test_keeping_a_column_that_never_changes_is_a_warning(fit, make_shop):
    with pytest.warns(TableWarning, match="--keep 'sale' has no effect"):
        rule = fit(make_shop().assign(sale=0), keep="sale").rules[0]
    assert rule.coefficients == fit(make_shop()).rules[0].coefficients


def test_a_leak_is_warned_of_until_it_is_dropped(fit, make_shop):
    shop = make_shop().assign(online=np.arange(60) % 9 * 5.5)
    shop["counter"] = shop.demand - shop.online
    with pytest.warns(TableWarning, match="'online', 'counter'"):
        assert fit(shop).rules[0].warnings
    assert not fit(shop, drop=["online", "counter"]).rules[0].warnings


@pytest.mark.parametrize("settings", [{"max_features": 0}, {"max_features": None, "gamma": None}])
def test_a_table_without_features_orders_the_quantile(fit, settings):
    policy = fit(pd.DataFrame({"demand": np.arange(1.0, 41)}), date=None, **settings)
    assert policy.columns == ()
    assert policy.order(pd.DataFrame(index=["next"])).to_dict() == {"next": 27}


def test_a_short_series_gets_a_rule_and_no_score(fit, make_shop):
    shop, tuned = make_shop(8), {"max_features": None, "gamma": None}
    assert fit(shop, max_features=1).held_out is None
    assert fit(shop, **tuned).rules[0].training.kind == "formula"
    undated = fit(shop, date=None, drop="date", **tuned)
    assert undated.order(shop[:1])[0] == pytest.approx(nvjax.featureless_order(shop.demand, 2, 1))


def test_rows_without_demand_are_left_out(fit, make_shop):
    shop = make_shop(64)
    shop.loc[60:, "demand"] = np.nan
    assert fit(shop).rules[0].coefficients == fit(shop[:60]).rules[0].coefficients


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shortage_cost": 0}, "--shortage-cost must be a positive"),
        ({"holding_cost": np.nan}, "--holding-cost must be a positive"),
        ({"holding_cost": None}, "give either"),
        ({"service_level": 0.9, "shortage_cost": 1}, "give either"),
        ({"service_level": 95}, "such as 0.95"),
        ({"max_features": -1}, "--max-features must be"),
        ({"gamma": "big"}, "--gamma must be"),
        ({"holdout": 0.9}, "--holdout must be"),
        ({"horizon": 1.5}, "--horizon must be"),
        ({"solver": "best"}, "--solver must be one of greedy"),
        ({"time_limit": 5}, "local_search has no time limit"),
        ({"keep": "weekday"}, "--keep forces 7 features"),
        ({"keep": "snow"}, "no feature 'snow'"),
        ({"drop": "demand"}, "both --target and --drop"),
        ({"by": "noise"}, "--by splits 60 rows"),
        ({"jobs": 2, "scheduler": "tcp://127.0.0.1:1"}, "cannot go with --scheduler"),
        ({"products": True, "max_generated": 20}, "--max-generated"),
        ({"max_cells": 100}, "--max-cells"),
        ({"pool": "some"}, "--pool must be auto, all or none"),
        ({"pool": "all", "date": None}, "needs --date"),
        ({"closed": "heat"}, "row .*column 'heat'.* is neither yes nor no"),
        ({"closed": "promo", "open": "promo"}, "both --closed and --open"),
        ({"holidays": "Narnia"}, "knows no country"),
        ({"holidays": "DE-XY"}, "no part 'XY' of DE; its parts are 'BB'"),
        ({"holidays": "DE", "date": None}, "needs --date"),
    ],
)
def test_a_mistake_is_named(fit, make_shop, options, message):
    with pytest.raises(TableError, match=message):
        fit(make_shop(), **options)
