"""The candidates that follow the level: their values, and that they see only the past."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from nvjax.core.arrays import rounded_up
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.features.smoothing import discounted_sums, window_sums
from tests.tables.recipes import learn_recipe

quick = settings(derandomize=True, deadline=None, max_examples=20)


class SeriesShape(NamedTuple):
    frequency: str
    periods: int
    rows_a_date: int = 1


# All but the first three kinds of series span over a year.
SHAPES = {
    "slots": SeriesShape("D", periods=110, rows_a_date=3),
    "repeats": SeriesShape("D", periods=110, rows_a_date=3),
    "hourly": SeriesShape("6h", periods=200),
    "daily": SeriesShape("D", periods=400),
    "gaps": SeriesShape("D", periods=400),
    "weekly": SeriesShape("W", periods=130),
    "monthly": SeriesShape("ME", periods=40),
}
shapes = st.sampled_from(sorted(SHAPES))
seeds = st.integers(0, 1000)
horizons = st.sampled_from([1, 2, 9])


def two_series(make_sales, shape, seed):
    layout = SHAPES[shape]
    dates = pd.date_range("2020-01-01", periods=layout.periods, freq=layout.frequency)
    if layout.rows_a_date > 1:
        dates = dates.repeat(layout.rows_a_date)
    parts = [make_sales(dates, seed + store).assign(store=store) for store in (0, 1)]
    table = pd.concat(parts, ignore_index=True)
    if shape == "slots":
        table["shift"] = ["early", "late", "night"] * (len(table) // 3)
    table.loc[::9, "temperature"] = np.nan
    table.loc[::11, "demand"] = 0.0
    # In half of the tables, the first store opens late.
    last_row_unopened = len(dates) // 2 if seed % 2 else 0
    table.loc[:last_row_unopened, "demand"] = 0.0
    if shape in ("gaps", "slots"):
        return table.sample(frac=0.9, random_state=seed)
    return table


def learn(table, **options):
    by = ("store",) if "store" in table else ()
    return learn_recipe(table, "demand", date="date", by=by, **options)


def plain(dates, demand):
    return pd.DataFrame({"date": dates, "demand": demand})


@quick
@given(shapes, seeds, horizons, st.sampled_from([0.0, 1e9]), st.sampled_from([[0], [0, 1]]))
def test_demand_of_any_series_changes_nothing_before_the_horizon(
    make_sales, shape, seed, horizon, value, stores
):
    table = two_series(make_sales, shape, seed)
    learnt = learn(table, horizon=horizon)
    periods = learnt.recipe.clock.periods(table["date"].to_numpy())
    share_unchanged = 1 - seed % 10 / 12
    first_changed = (periods.max() - horizon - 2) * share_unchanged
    is_changed = (periods >= first_changed) & table["store"].isin(stores)
    changed_demand = table["demand"].mask(is_changed, value)
    changed = learn(table.assign(demand=changed_demand), horizon=horizon)
    assert changed.recipe == learnt.recipe
    before = learnt.frame()
    after = changed.frame()
    early = periods < first_changed + horizon
    assert_array_equal(before[early], after[early])
    # The other series sees the change too, but only afterwards.
    later_in_other_series = ~early & (table["store"] == 1)
    assert (before != after)[later_in_other_series].any(axis=None)


@quick
@given(shapes, seeds, st.sampled_from([1e-3, 5.0, 1e6]))
def test_every_candidate_scales_with_demand(make_sales, shape, seed, factor):
    table = two_series(make_sales, shape, seed)
    scaled = learn(table.assign(demand=factor * table["demand"])).frame()
    assert_allclose(scaled / factor, learn(table).frame(), rtol=1e-6, atol=1e-6)


@quick
@given(shapes, seeds)
def test_shuffling_and_json_change_nothing(make_sales, shape, seed):
    table = two_series(make_sales, shape, seed)
    learnt = learn(table)
    shuffled = learn(table.sample(frac=1, random_state=seed))
    assert Recipe.model_validate_json(shuffled.recipe.model_dump_json()) == learnt.recipe
    assert_array_equal(shuffled.frame().sort_index(), learnt.frame().sort_index())


@given(st.integers(1, 70), st.integers(1, 9), st.integers(1, 7), st.sampled_from([0.0, 0.8, 1.0]))
def test_the_sums_are_those_of_a_loop(length, lag, every, decay):
    values = np.random.default_rng(length).random((length, 2))
    for period, found in enumerate(discounted_sums(values, decay, lag, every)):
        latest_first = range(period - lag, -1, -every)
        expected = sum(decay**age * values[at] for age, at in enumerate(latest_first))
        assert_allclose(found, expected, atol=1e-12)
    for period, found in enumerate(window_sums(values, -lag, every)):
        window = values[max(period - lag, 0) : period + every + 1]
        assert_allclose(found, window.sum(axis=0))


def test_periods_are_rounded_up_to_whole_cycles():
    assert [rounded_up(periods, 7) for periods in (0, 1, 6, 7, 8)] == [0, 7, 7, 7, 14]


def test_levels_lags_and_quantiles_go_by_date_across_gaps(sales):
    table = sales.drop(index=[40, 41, 70])
    found = learn(table, horizon=2).frame()[60:]
    daily = table.set_index("date")["demand"].asfreq("D")
    weekdays = daily.groupby(daily.index.day_of_week)
    expected = {
        "demand 14 days earlier": daily.shift(14),
        "mean demand 2 to 29 days earlier": daily.rolling(28, 1).mean().shift(2),
        "66.7% quantile of the last 56 days": daily.rolling(56, 1).quantile(2 / 3).shift(2),
        "66.7% quantile of the last 8 same weekdays": weekdays.transform(
            lambda day: day.shift().rolling(8, 1).quantile(2 / 3)
        ),
        "highest of the last 4 same weekdays": weekdays.transform(
            lambda day: day.shift().rolling(4, 1).max()
        ),
    }
    for name, values in expected.items():
        values = values[table["date"][60:]].to_numpy()
        known = ~np.isnan(values)
        assert_allclose(found[name][known], values[known], rtol=1e-12)
    weight = (daily.notna() * 1.0).ewm(span=56).sum()
    total = daily.fillna(0).ewm(span=56).sum() + 0.05 * daily.expanding().mean()
    smooth = (total / (weight + 0.05)).shift(2)[table["date"][60:]]
    assert_allclose(found["level over 56 days"], smooth, rtol=1e-12)


@pytest.mark.parametrize(
    ("frequency", "length", "name", "shape"),
    [
        ("D", 200, "usual level", lambda dates: 1 + 2 * (dates.day_of_week == 5)),
        (
            "h",
            1400,
            "usual level",
            lambda dates: (2 + np.sin(dates.hour)) * (1 + dates.day_of_week),
        ),
        ("MS", 72, "level over 12 months by time of year", lambda dates: 1 + (dates.month == 12)),
        (
            "D",
            1200,
            "level over 56 days by weekday and time of year",
            lambda dates: 1 + 3 * ((dates.month == 2) & (dates.day == 14)),
        ),
    ],
)
def test_a_level_learns_a_pattern_that_repeats(frequency, length, name, shape):
    dates = pd.date_range("2021-01-04", periods=length, freq=frequency)
    demand = 100.0 * np.asarray(shape(dates))
    found = learn(plain(dates, demand), products=False).frame()[name]
    error = np.abs(found / demand - 1)[-length // 5 :]
    assert error.mean() < 0.02
    # A peak on one date also lifts the index of its weekday for some weeks.
    assert error.max() < 0.1


def test_a_level_can_move_with_easter():
    dates = pd.date_range("2021-01-04", "2024-06-01")
    easter = dates.isin(pd.to_datetime(["2021-04-04", "2022-04-17", "2023-04-09", "2024-03-31"]))
    found = learn(plain(dates, 100.0 + 100 * easter), products=False).frame()
    level = found["level over 56 days by weekday and time of year with Easter"]
    assert level[easter].iloc[-1] == pytest.approx(200, rel=0.05)
    assert level[~easter][-90:].max() < 110


def test_a_level_by_a_flag_is_that_of_periods_with_the_same_flag():
    promo = np.random.default_rng(0).random(300) < 0.3
    table = plain(pd.date_range("2024-01-01", periods=300, freq="W"), 50.0 + 100 * promo)
    level = learn(table.assign(promo=promo)).frame()["level over 6 weeks by promo"]
    assert_allclose(level[-50:], table["demand"][-50:], rtol=0.15)


def test_zeros_before_a_launch_do_not_drag_the_level_down():
    demand = np.where(np.arange(400) < 370, 0.0, 100.0)
    found = learn(plain(pd.date_range("2024-01-01", periods=400), demand), products=False).frame()
    assert found["usual level"][399] > 85
    assert not found[:371].any(axis=None)


def test_noise_is_not_taken_for_a_weekly_pattern():
    demand = np.random.default_rng(0).poisson(50, (40, 70))
    dates = np.tile(pd.date_range("2024-01-01", periods=70), 40)
    table = plain(dates, demand.ravel()).assign(store=np.repeat(range(40), 70))
    usual = learn(table, products=False).frame()["usual level"].to_numpy().reshape(40, 70)
    weekday_means = demand[:, :63].reshape(40, 9, 7).mean(axis=1)
    assert usual[:, 63:].std(axis=1).mean() < 0.5 * weekday_means.std(axis=1).mean()


def test_a_number_is_set_beside_its_own_past():
    table = plain(pd.date_range("2024-01-01", periods=60), 10.0)
    table = table.assign(price=[2.0] * 58 + [1.5, 2.0], heat=[-1.0] * 58 + [4.0, -1.0])
    products = learn(table).frame().filter(regex=r"^usual level \* (price|heat)")
    # The usual level is 10.
    modifiers = products.rename(columns=lambda name: name.removeprefix("usual level * ")) / 10
    on_the_day = {
        "price against usual (as a share)": -0.25,
        "price above usual (as a share)": 0,
        "price below usual (as a share)": 0.25,
        "price against usual (as a share) 1 day earlier": 0,
        "heat against usual": 5,
        "heat above usual": 5,
        "heat below usual": 0,
        "heat against usual 1 day earlier": 0,
    }
    assert modifiers.iloc[58].to_dict() == pytest.approx(on_the_day)
    assert modifiers["heat against usual 1 day earlier"][59] == pytest.approx(5)


def test_a_number_that_never_changes_within_a_series_has_no_deviation(make_chain):
    table = make_chain(3, 60).assign(price=np.repeat([1.1, 2.3, 1e9 / 7], 60))
    assert not learn(table).frame().filter(regex=r"\* price").any(axis=None)


@pytest.mark.parametrize("with_hour", [True, False])
def test_several_rows_a_date(make_sales, with_hour):
    table = make_sales(pd.date_range("2024-01-01", periods=30).repeat(24))
    if with_hour:
        table["hour"] = np.arange(len(table)) % 24
    lag = learn(table, products=False).frame()["demand 1 day earlier"]
    mean_of_date = table.groupby("date")["demand"].transform("mean")
    source = table["demand"] if with_hour else mean_of_date
    assert_allclose(lag[24:], source[:-24], rtol=1e-12)


@pytest.mark.parametrize(
    ("frequency", "horizon", "lags"),
    [
        ("D", 1, {"1 day": 1, "2 days": 2, "7 days": 7, "14 days": 14, "364 days": 364}),
        ("D", 10, {f"{days} days": days for days in (10, 11, 14, 21, 364)}),
        ("h", 2, {"2 hours": 2, "3 hours": 3, "24 hours": 24, "168 hours": 168}),
        ("W", 1, {"1 week": 1, "2 weeks": 2, "3 weeks": 3, "52 weeks": 52}),
        ("ME", 1, {"1 month": 1, "2 months": 2, "3 months": 3, "12 months": 12}),
        ("QS", 1, {"3 months": 1, "6 months": 2, "9 months": 3, "12 months": 4}),
    ],
)
def test_lags_follow_the_spacing(make_sales, frequency, horizon, lags):
    table = make_sales(pd.date_range("1900-01-01", periods=600, freq=frequency))
    found = learn(table, horizon=horizon, products=False).frame()
    assert sum(name.startswith("demand") for name in found) == len(lags)
    for words, rows in lags.items():
        assert_array_equal(found[f"demand {words} earlier"][rows:], table["demand"][:-rows])


def test_a_column_may_be_called_season_or_weekday(make_sales):
    table = make_sales(pd.date_range("2023-01-01", periods=400))
    names = learn(table.rename(columns={"sky": "season", "promo": "weekday"})).recipe.names
    assert "level over 7 days by weekday and season" in names


def test_a_months_working_days_and_edges():
    months = learn(plain(pd.date_range("2022-01-01", periods=30, freq="MS"), 10.0)).frame()
    # March 2024 had 21 Mondays to Fridays, and March 2023 had 23.
    name = "usual level * working days against a year earlier (as a share)"
    assert months[name][26] == pytest.approx(10 * (21 / 23 - 1))
    dates = pd.date_range("2024-01-01", periods=120)
    last = learn(plain(dates, 10.0)).frame()["usual level * date is in the month's last 3 days"]
    assert_array_equal(last > 0, dates.days_in_month - dates.day < 3)
