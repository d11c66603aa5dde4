import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pydantic import ValidationError

from nvjax.tables.columns import TypedColumns
from nvjax.tables.errors import TableError
from nvjax.tables.features.leaks import find_leak
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.features.sources import MIN_ROWS
from nvjax.tables.features.terms.base import TermInputs
from tests.tables.recipes import learn_recipe


def frame(recipe, table):
    inputs = TermInputs(TypedColumns(table, recipe.date))
    return pd.DataFrame(recipe.matrix(inputs), columns=recipe.names)


def test_products_are_all_the_distinct_common_ones(yaz):
    recipe = learn_recipe(yaz, "demand", date="date", past_demand=False).recipe
    built = frame(recipe, yaz).to_numpy().T + 0.0
    base = built[: len(recipe.terms)]
    products = [a * b + 0.0 for i, a in enumerate(base) for b in base[:i]]
    expected = {p.tobytes() for p in products if np.count_nonzero(p) >= MIN_ROWS and np.ptp(p)}
    assert sorted(map(np.ndarray.tobytes, built)) == sorted(expected | {b.tobytes() for b in base})


def test_yaz_takes_its_calendar_from_the_date(yaz):
    learnt = learn_recipe(yaz, "Demand", date=" DATE ", past_demand=False)
    built, dates = frame(learnt.recipe, yaz), pd.to_datetime(yaz["date"]).dt
    assert (len(learnt.recipe.terms), built.shape[1]) == (28, 274)
    assert not {"weekday", "month", "year"} & set(learnt.recipe.source_columns)
    assert_array_equal(built["month is May"], dates.month == 5)
    assert_array_equal(built["weekday is Friday * wind"], (dates.day_of_week == 4) * yaz["wind"])


def test_categories_codes_and_empty_cells(sales):
    sales.loc[:9, "temperature"] = sales.loc[20:29, "sky"] = None
    recipe = learn_recipe(sales, "demand", drop=["date"], products=False).recipe
    new = pd.DataFrame(
        {"Temperature": [None, 3, 4], "sky": [" RAIN", "Snow", None], "event": [2.0, 9, 1]}
    ).assign(promo=True)
    built = frame(recipe, new)
    assert built["temperature"].tolist() == [sales["temperature"].median(), 3, 4]
    assert built["temperature is missing"].tolist() == [1, 0, 0]
    assert built.filter(like="sky").sum(axis=1).tolist() == [1, 0, 1]
    assert built["sky = Rain"].tolist() == built["event = 2"].tolist() == [1, 0, 0]
    empty, unseen = recipe.notes(TypedColumns(new, None))
    assert "empty in 1 of 3" in empty
    assert "('Snow')" in unseen


def test_the_trend_stops_where_training_did(sales):
    recipe = learn_recipe(sales, "demand", date="date", past_demand=False).recipe
    later = sales.assign(date=sales["date"] + pd.Timedelta(days=3000))
    assert set(frame(recipe, later)["years since 2024-01-01"]) == {119 / 365.25}


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("receipt", [f"R{i}" for i in range(120)], "identifiers"),
        ("instant", range(1, 121), "row number"),
        ("customer_id", np.arange(120) ** 2 % 997, "identifier"),
        ("shop", "Bonn", "never changes"),
        ("blank", np.nan, "never changes"),
        ("shipped", pd.date_range("2020-01-01", periods=120), "dates"),
    ],
)
def test_useless_columns_are_left_out_with_a_note(sales, name, values, reason):
    learnt = learn_recipe(sales.assign(**{name: values}), "demand", date="date")
    assert learnt.recipe == learn_recipe(sales, "demand", date="date").recipe
    (note,) = learnt.notes
    assert name in note
    assert reason in note


def test_a_restricted_recipe_needs_only_its_sources(sales):
    recipe = learn_recipe(sales, "demand", date="date").recipe

    def needs(*names):
        small = recipe.restrict(map(recipe.names.index, names))
        return small.source_columns, small.history_needed

    assert needs("usual level") == (("date",), "1 day or more")
    assert needs("usual level * sky = Sun", "level over 7 days by weekday and promo")[0] == (
        "date",
        "sky",
        "promo",
    )
    assert needs() == (("date",), None)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_generated": 50}, "limit of 50.*--max-generated"),
        ({"max_cells": 5000, "past_demand": False}, "limit of 5,000 cells.*--max-cells"),
        ({"horizon": 0}, "--horizon"),
        ({"horizon": 2, "date": None}, "needs --date"),
        ({"drop": ["temprature"]}, "did you mean 'temperature'"),
        ({"date": "sky"}, "row 0, column 'sky'.*not a date"),
    ],
)
def test_bad_settings_are_refused(sales, settings, message):
    with pytest.raises(TableError, match=message):
        learn_recipe(sales, "demand", **({"date": "date"} | settings))


@pytest.mark.parametrize("cell", ["warm", np.inf])
def test_a_bad_cell_among_numbers_is_named(sales, cell):
    sales["temperature"] = sales["temperature"].astype(object).mask(sales.index == 7, cell)
    with pytest.raises(TableError, match="row 7, column 'temperature'"):
        learn_recipe(sales, "demand", date="date")


@pytest.mark.parametrize(
    "damage",
    [
        {"surprise": 1},
        {"horizon": "1"},
        {"horizon": 2},
        {"clock": None},
        {"date": None, "clock": None},
        {"target": "temperature"},
        {"on_grid": False},
        {"features": [[0]], "terms": [{"kind": "smoothed_level", "span": 1, "by": []}]},
        {
            "features": [[0]],
            "terms": [{"kind": "smoothed_level", "span": 3, "by": [{"kind": "x"}]}],
        },
        {"features": [[0], [-1]]},
        {"features": [[0]], "terms": [{"kind": "calendar", "part": "month", "value": 12}]},
        {"features": [[0]], "terms": [{"kind": "number", "column": "x", "fill": float("nan")}]},
        {"features": [[0]], "terms": [{"kind": "past_demand", "nearest": 0, "farthest": 0}]},
    ],
)
def test_a_damaged_recipe_does_not_load(sales, damage):
    saved = json.loads(learn_recipe(sales, "demand", date="date").recipe.model_dump_json())
    Recipe.model_validate_json(json.dumps(saved))
    with pytest.raises(ValidationError):
        Recipe.model_validate_json(json.dumps(saved | damage))


def test_leaks_are_named_until_they_are_dropped(yaz):
    assert find_leak(yaz, "demand") is None
    random = np.random.default_rng(0)
    members = random.binomial(yaz["demand"], 0.7)
    parts = yaz.assign(guests=yaz["demand"] - members, members=members)
    assert find_leak(parts, "demand").columns == ("guests", "members")
    assert "'guests', 'members'" in find_leak(parts, "demand").message
    assert find_leak(parts, "demand", drop=["Guests"]) is None

    price = random.uniform(5, 20, len(yaz))
    money = yaz.assign(price=price, revenue=price * yaz["demand"])
    assert find_leak(money, "demand").columns == ("price", "revenue")
    patchy = yaz.assign(sold=yaz["demand"].mask(random.random(len(yaz)) < 0.5))
    assert find_leak(patchy, "demand").columns == ("sold",)


def test_wide_noise_and_constant_demand_are_no_leak():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 200))).add_prefix("x")
    assert find_leak(noise, "x0") is None
    assert find_leak(noise.assign(x0=3.0), "x0") is None


def test_tables_load_no_heavy_library():
    code = (
        "import sys; from nvjax.tables.features import generation, leaks;"
        "from nvjax.tables.files import read, write;"
        "print({'jax', 'sklearn', 'scipy', 'matplotlib', 'openpyxl'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
