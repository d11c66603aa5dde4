import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from nvjax.tables.demand.history import History
from nvjax.tables.errors import TableError
from nvjax.tables.features.recipe import Recipe
from tests.tables.recipes import learn_recipe

quick = settings(derandomize=True, deadline=None, max_examples=30)
shapes = st.sampled_from(["daily", "gaps", "slots", "repeats", "hourly", "weekly", "monthly"])
seeds, horizons = st.integers(0, 1000), st.integers(1, 3)


def series(make_sales, shape, seed):
    frequency = {"hourly": "6h", "weekly": "W", "monthly": "ME"}.get(shape, "D")
    dates = pd.date_range("2020-01-01", periods=110, freq=frequency)
    table = make_sales(dates.repeat(3) if shape in ("slots", "repeats") else dates, seed)
    if shape == "slots":
        table["shift"] = ["early", "late", "night"] * len(dates)
    table.loc[::9, "temperature"] = np.nan
    return table.sample(frac=0.9, random_state=seed) if shape in ("gaps", "slots") else table


def learn(table, **settings):
    return learn_recipe(table, "demand", date="date", **settings).recipe


def matrix(recipe, table):
    return recipe.build(table, strict=False).matrix


def column(features, name):
    return features.matrix[:, features.names.index(name)]


@quick
@given(shapes, seeds, horizons, st.sampled_from([0.0, 1e9, np.nan]))
def test_demand_changes_nothing_before_the_horizon(make_sales, shape, seed, horizon, value):
    table = series(make_sales, shape, seed)
    recipe = learn(table, horizon=horizon)
    periods = recipe.clock.periods(table["date"].to_numpy())
    changed = table.assign(demand=table["demand"].mask(periods >= seed % 100, value))
    assert learn(changed, horizon=horizon) == recipe
    before, after = matrix(recipe, table), matrix(recipe, changed)
    early = periods < seed % 100 + horizon
    assert_array_equal(before[early], after[early])
    assert (before[~early] != after[~early]).any()


@quick
@given(shapes, seeds)
def test_shuffling_and_json_change_nothing(make_sales, shape, seed):
    table = series(make_sales, shape, seed)
    order = np.random.default_rng(seed).permutation(len(table))
    recipe = learn(table)
    loaded = Recipe.model_validate_json(learn(table.iloc[order]).model_dump_json())
    assert loaded == recipe
    assert_array_equal(matrix(loaded, table.iloc[order]), matrix(recipe, table)[order])


@quick
@given(shapes, seeds, horizons)
def test_a_saved_tail_is_as_good_as_all_history(make_sales, shape, seed, horizon):
    table = series(make_sales, shape, seed)
    future = (table["date"] > table["date"].quantile(0.9)).to_numpy()
    recipe = learn(table[~future], horizon=horizon)
    tail = History.model_validate_json(recipe.tail(table[~future]).model_dump_json())
    assert len(tail.demand) <= 3 * (recipe.history_periods + 1)
    whole, part = recipe.build(table, strict=False), recipe.build(table[future], tail, strict=False)
    assert_array_equal(part.matrix, whole.matrix[future])
    assert_array_equal(part.complete, whole.complete[future])


def test_lags_and_means_go_by_date_across_gaps(sales):
    table = sales.drop(index=[40, 41, 70])
    features = learn(table, horizon=2).build(table, strict=False)
    daily = table.set_index("date")["demand"].asfreq("D")
    expected = {
        "demand 2 days earlier": daily.ffill().shift(2),
        "demand 14 days earlier": daily.ffill().shift(14),
        "mean demand 2 to 29 days earlier": daily.rolling(28, min_periods=1).mean().shift(2),
    }
    assert_array_equal(features.complete, table.index >= 29)
    for name, values in expected.items():
        assert_allclose(column(features, name)[29:], values[table["date"]].iloc[29:], rtol=1e-12)


@pytest.mark.parametrize("with_hour", [True, False])
def test_several_rows_a_date(make_sales, with_hour):
    table = make_sales(pd.date_range("2024-01-01", periods=30).repeat(24))
    if with_hour:
        table["hour"] = np.arange(len(table)) % 24
    features = learn(table, products=False).build(table, strict=False)
    source = table["demand"] if with_hour else table.groupby("date")["demand"].transform("mean")
    assert_allclose(column(features, "demand 1 day earlier")[24:], source[:-24], rtol=1e-12)


@pytest.mark.parametrize(
    ("frequency", "horizon", "lags"),
    [
        ("D", 1, {"1 day": 1, "7 days": 7, "14 days": 14}),
        ("D", 10, {"10 days": 10, "14 days": 14, "21 days": 21}),
        ("h", 2, {"2 hours": 2, "24 hours": 24, "168 hours": 168}),
        ("W", 1, {"1 week": 1, "2 weeks": 2, "52 weeks": 52}),
        ("ME", 1, {"1 month": 1, "2 months": 2, "12 months": 12}),
        ("QS", 1, {"3 months": 1, "6 months": 2, "12 months": 4}),
    ],
)
def test_default_lags_follow_the_spacing(make_sales, frequency, horizon, lags):
    table = make_sales(pd.date_range("1900-01-01", periods=600, freq=frequency))
    features = learn(table, horizon=horizon, products=False).build(table, strict=False)
    assert sum(name.startswith("demand") for name in features.names) == len(lags)
    for words, rows in lags.items():
        lagged = column(features, f"demand {words} earlier")
        assert_array_equal(lagged[rows:], table["demand"][:-rows])


def test_old_history_is_an_error_until_newer_demand_is_given(sales):
    recipe, row = learn(sales[:100]), sales[101:102].drop(columns="demand")
    tail = recipe.tail(sales[:100])
    with pytest.raises(TableError, match=r"demand of 2024-04-10.*ends on 2024-04-09.*--history"):
        recipe.build(row, tail)
    with pytest.raises(TableError, match="there is no history"):
        recipe.build(row)
    expected = matrix(recipe, sales)[101]
    assert_array_equal(recipe.build(row, tail, sales[100:101]).matrix[0], expected)
    assert_array_equal(recipe.build(sales[100:102], tail).matrix[1], expected)


def test_a_long_gap_between_the_tail_and_new_demand_is_an_error(sales):
    recipe = learn(sales[:90])
    with pytest.raises(TableError, match=r"7 days earlier.*long gap"):
        recipe.build(sales[110:111], recipe.tail(sales[:90]), sales[109:110])


def test_newer_sources_correct_older_ones(sales):
    recipe = learn(sales[:100])
    features = recipe.build(sales[100:101], sales[:100], sales[99:100].assign(demand=5.0))
    assert column(features, "demand 1 day earlier") == [5.0]


def test_a_closed_weekend_does_not_make_history_old(make_sales):
    table = make_sales(pd.bdate_range("2024-01-01", periods=102))
    recipe, monday, tuesday = learn(table[:100]), table[100:101], table[101:]
    tail = recipe.tail(table[:100])
    friday = table["demand"][99]
    assert (
        column(recipe.build(monday.drop(columns="demand"), tail), "demand 1 day earlier") == friday
    )
    with pytest.raises(TableError, match="history ends"):
        recipe.build(tuesday.drop(columns="demand"), tail)
