"""A column is admitted if it moves demand, and seldom otherwise, however rows hang together."""

import numpy as np
import pandas as pd
import pytest

from nvjax.tables.demand.roles import ColumnRoles
from nvjax.tables.demand.splitting import split_demand
from nvjax.tables.features.candidates import CandidateFeatures
from nvjax.tables.features.sources import FeatureOptions
from nvjax.tables.fitting.column_choice.evidence import ColumnEvidence
from nvjax.tables.messages import ignore
from tests.long import long

SERIES = 30
DAYS = 200


def admitted(table, share=2 / 3, barred=()):
    date = "date" if "date" in table else None
    roles = ColumnRoles(target="demand", date=date, by=("store",) if "store" in table else ())
    (demand,), _ = split_demand(table, roles, ignore, drop=(), holidays=None)
    candidates = CandidateFeatures(demand, FeatureOptions(products=False), share, ignore)
    evidence = ColumnEvidence(candidates, share, (), with_products=not date)
    return set(evidence.admitted(barred).columns)


def persistent(random, *shape):
    """Standard normal noise that changes slowly along the last axis."""
    values = random.normal(size=shape)
    for day in range(1, shape[-1]):
        values[..., day] = 0.7 * values[..., day - 1] + 0.71 * values[..., day]
    return values


def chain(random, effect=0.0, series=SERIES, days=DAYS, **columns):
    """Stores that share their good days. `effect` is added to the logarithm of their demand."""
    shape = (series, days)
    surprise = 0.15 * persistent(random, days) + 0.1 * random.normal(size=shape)
    demand = random.poisson(random.uniform(30, 90, (series, 1)) * np.exp(surprise + effect))
    columns = {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
    dates = np.tile(pd.date_range("2023-01-02", periods=days), series)
    stores = np.repeat(np.arange(series), days).astype(str)
    return pd.DataFrame({"store": stores, "date": dates, **columns, "demand": demand.ravel()})


def by_region(values):
    return np.repeat(values, SERIES // len(values), axis=0)


USELESS = {
    "weather": lambda random: persistent(random, DAYS),
    "flag": lambda random: 1.0 * (persistent(random, DAYS) > 0.5),
    "rare flag": lambda random: 1.0 * (random.permutation(DAYS) < 3),
    "regional weather": lambda random: by_region(persistent(random, 3, DAYS)),
    "drift": lambda random: random.normal(size=DAYS).cumsum(),
    "floor space": lambda random: random.normal(size=(SERIES, 1)),
}


@pytest.mark.parametrize("kind", [*list(USELESS)[:2], *long(*list(USELESS)[2:])])
def test_few_useless_columns_are_admitted(kind):
    count = 0
    for seed in range(30):
        random = np.random.default_rng(seed)
        columns = {f"x{number}": USELESS[kind](random) for number in range(12)}
        regional_surprise = 0.1 * by_region(persistent(random, 3, DAYS))
        table = chain(random, regional_surprise, **columns)
        count += len(admitted(table, share=(2 / 3, 0.95)[seed % 2]))
    # One in a hundred is expected; or three if they drift, as the level of demand does too.
    assert count / 360 <= (0.06 if kind == "drift" else 0.03)


@pytest.mark.parametrize("seed", range(4))
def test_a_modest_flag_is_found_among_useless_columns(seed):
    random = np.random.default_rng(seed)
    flag = 1.0 * (random.random(DAYS) < 0.2)
    noise = {f"x{number}": persistent(random, DAYS) for number in range(8)}
    assert "flag" in admitted(chain(random, 0.15 * flag, flag=flag, **noise))


@pytest.mark.parametrize("series", [1, SERIES])
@pytest.mark.parametrize("factor", [0.4, 2.5])
def test_a_feast_that_was_seen_twice_is_found(series, factor):
    feast = 1.0 * np.isin(np.arange(500), [90, 455])
    table = chain(np.random.default_rng(0), np.log(factor) * feast, series, 500, feast=feast)
    assert admitted(table, share=0.9) == {"feast"}


def test_a_small_effect_is_found_where_each_store_has_its_own_dates():
    random = np.random.default_rng(0)
    promo = 1.0 * (random.random((SERIES, DAYS)) < 0.3)
    assert admitted(chain(random, 0.03 * promo, promo=promo)) == {"promo"}


def test_a_column_that_raises_some_series_and_lowers_others_is_found():
    random = np.random.default_rng(0)
    heat = persistent(random, DAYS)
    slopes = np.resize([0.08, -0.08], SERIES)[:, None]
    assert admitted(chain(random, slopes * heat, heat=heat)) == {"heat"}


def test_a_column_that_only_widens_demand_is_found_for_a_high_quantile():
    random = np.random.default_rng(0)
    risky = 1.0 * (random.random(600) < 0.4)
    table = pd.DataFrame({"risky": risky, "demand": random.normal(100, 5 + 10 * risky)})
    assert admitted(table, share=0.9) == {"risky"}


def test_holidays_that_are_either_very_good_or_very_bad_are_found():
    holiday = 1.0 * (np.arange(500) % 25 == 3)
    effect = holiday * np.resize([0.7, -1.0], 500)
    table = chain(np.random.default_rng(0), effect, series=1, days=500, holiday=holiday)
    assert admitted(table, share=0.5) == {"holiday"}


def test_of_two_like_columns_one_is_admitted_and_the_other_can_stand_in():
    random = np.random.default_rng(0)
    heat = persistent(random, DAYS)
    table = chain(random, 0.3 * heat, heat=heat, forecast=heat + 0.5 * random.normal(size=DAYS))
    assert admitted(table) == {"heat"}
    assert admitted(table, barred=["heat"]) == {"forecast"}


def test_without_dates_the_true_columns_are_found_among_many():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(120, 40))).add_prefix("x")
    true = list(table.columns[:8])
    table["demand"] = 50 + table[true].sum(axis=1) + random.normal(size=120)
    found = admitted(table)
    assert found >= set(true)
    assert len(found) <= len(true) + 1


def test_columns_that_matter_only_together_are_found():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(200, 6))).add_prefix("x")
    table["demand"] = 50 + 3 * table.x0 * table.x1 + random.normal(size=200)
    assert admitted(table) == {"x0", "x1"}


def test_a_typo_in_a_column_or_in_demand_hides_no_effect():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"heat": random.normal(10, 5, 200)})
    table["demand"] = 50 + table.heat + random.normal(0, 5, 200)
    table.loc[7, "heat"] = 99999.0
    table.loc[9, "demand"] = 1e7
    assert admitted(table) == {"heat"}
