"""What format version 3 holds: quantiles, a history that grows, and holidays."""

import inspect
import json
import pickle
from dataclasses import fields
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from nvjax.tables import Policy, TableError, TableWarning, fit_policy
from nvjax.tables.columns import TypedColumns
from nvjax.tables.demand import public_holidays
from nvjax.tables.demand.closures import Closure
from nvjax.tables.demand.grid import GridLayout, SeriesRows, Signal, lay_out
from nvjax.tables.demand.periods import Clock
from nvjax.tables.demand.roles import ColumnRoles, GivenColumns
from nvjax.tables.policy.history import SalesHistory, SeriesHistory
from nvjax.tables.policy.storage import history_files
from nvjax.tables.settings import FitSettings

RELEASED = sorted((Path(__file__).parents[1] / "releases").glob("*/*.csv"))
RELEASED = [path.with_suffix(".json") for path in RELEASED if path.with_suffix(".json").exists()]
CUT = "2023-03-03"


@pytest.fixture(scope="module")
def chain(make_chain):
    return make_chain(2, 64)


@pytest.fixture(scope="module")
def policy(fit, chain):
    return fit(chain[chain.date < CUT], by="store", pool="all", holdout=0, keep="promo")


@pytest.fixture
def edited(tmp_path):
    """A policy after `change` has been made to its JSON document."""

    def edit(policy, change):
        path = tmp_path / "edited.json"
        policy.save(path)
        document = json.loads(path.read_text())
        change(document)
        path.write_text(json.dumps(document))
        return Policy.load(path)

    return edit


def on_day(chain, date):
    return chain[chain.date == date].drop(columns="demand")


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_policy_stays_whole_as_a_file_a_folder_and_a_pickle(path, tmp_path):
    policy = Policy.load(path)
    policy.save(tmp_path / "policy.json")
    policy.save(f"{tmp_path}/folder/")
    assert policy.version == 3
    assert Policy.load(tmp_path / "policy.json") == policy
    assert Policy.load(tmp_path / "folder") == policy
    assert pickle.loads(pickle.dumps(policy)) == policy

    old = json.loads(path.read_text())
    shown = {rule.key: rule.model_dump(mode="json") for rule in policy.rules}
    for series in old["rules"] + old.get("sharing", []):
        for name in {"past", "history", "coefficients", "shared", "notes"} & set(series):
            now = shown[tuple(series["key"])][name]
            assert now == series[name]


def test_a_folder_holds_its_history_in_parquet(policy, chain, tmp_path):
    policy.save(f"{tmp_path}/")
    (file,) = tmp_path.glob("*.parquet")
    tracks = pq.read_table(file).to_pylist()
    for track, (store, rows) in zip(tracks, chain[chain.date < CUT].groupby("store"), strict=True):
        assert track["key"] == [store]
        assert track["demand"] == rows["demand"].tolist()
    assert '"demand": "' not in (tmp_path / "policy.json").read_text()


def test_a_folder_is_replaced_at_once_or_not_at_all(policy, tmp_path, monkeypatch):
    folder = f"{tmp_path}/"
    old = Policy.load(RELEASED[0])
    old.save(folder)
    (tmp_path / "mine.parquet").write_text("a user's file")
    replace = Path.replace

    def fail_on_the_index(draft, target):
        if target.name == "policy.json":
            raise OSError(28, "No space left on device")
        return replace(draft, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", fail_on_the_index)
        with pytest.raises(TableError, match="No space left"):
            policy.save(folder)
    assert Policy.load(folder) == old
    policy.save(folder)
    assert Policy.load(folder) == policy
    assert len(list(tmp_path.glob("history-*"))) == 1
    assert (tmp_path / "mine.parquet").exists()


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_bytes(b"PAR1")])
def test_a_folder_without_its_history_is_refused(policy, tmp_path, damage):
    policy.save(f"{tmp_path}/")
    damage(*tmp_path.glob("*.parquet"))
    with pytest.raises(TableError, match=r"history-\w+\.parquet is missing or damaged"):
        Policy.load(tmp_path)


def test_a_later_history_file_adds_its_sales(policy, chain, tmp_path):
    policy.save(f"{tmp_path}/")
    (layout,) = {rule.recipe.layout for rule in policy.rules}
    day = chain[chain.date == CUT]
    grid, _ = lay_out(layout, [(), ()], [SeriesRows(TypedColumns(day, "date"), np.arange(2))], 0)
    added = [
        SeriesHistory(key=(store,), tracks=tracks)
        for store, tracks in zip(day.store, grid.pasts(), strict=True)
    ]
    data = history_files.as_parquet(SalesHistory(series=tuple(added)))
    (tmp_path / history_files.file_name(data)).write_bytes(data)
    index = json.loads((tmp_path / "policy.json").read_text())
    index["history_files"].append(history_files.file_name(data))
    (tmp_path / "policy.json").write_text(json.dumps(index))

    rows = on_day(chain, "2023-03-04")
    assert_array_equal(Policy.load(tmp_path).order(rows), policy.order(rows, history=day))


DAYS = st.dictionaries(
    st.integers(0, 12),
    st.tuples(st.integers(0, 9), st.booleans(), st.sampled_from([1.5, 2.0, np.nan])),
    min_size=1,
)


@given(DAYS, DAYS)
def test_an_appended_past_is_the_past_with_a_later_table(first, second):
    clock = Clock(unit="day", step=1, origin=datetime(2024, 1, 1))
    closures = (Closure(column="shut", when=True),)
    layout = GridLayout(clock, "demand", None, (Signal("price"),), closures)

    def rows_of(days):
        table = pd.DataFrame(days.values(), columns=["demand", "shut", "price"])
        table["date"] = pd.Timestamp(clock.origin) + pd.to_timedelta(list(days), "D")
        return SeriesRows(TypedColumns(table, "date"), np.zeros(len(days), int))

    def past_of(*tables):
        grid, _ = lay_out(layout, [()], list(map(rows_of, tables)), 0)
        ((past,),) = grid.pasts()
        return past

    assert past_of(first).appended(past_of(second), clock) == past_of(first, second)


def test_a_rule_orders_its_own_quantile_and_quantiles_never_cross(policy, chain, edited):
    def turn_over(document):
        rule = document["rules"][0]
        for fit in rule["quantiles"]:
            fit["intercept"] += 200 * (rule["share"] - fit["share"])

    crossed = edited(policy, turn_over)
    rows = on_day(chain, CUT)
    assert_array_equal(crossed.plan(rows).order, policy.order(rows))
    orders = [crossed.order(rows, shortage_cost=cost) for cost in np.geomspace(0.01, 500, 12)]
    assert (np.diff(orders, axis=0) >= 0).all()


def test_the_next_periods_follow_the_history_and_not_the_training(policy, edited):
    def change(document):
        for series in document["history"]["series"]:
            series["last_date"] = "2023-03-10T00:00:00"

    later = edited(policy, change)
    assert later.rules[0].training.last_date == datetime(2023, 3, 2)
    assert later.next_rows(1)["date"].tolist() == [pd.Timestamp("2023-03-11")] * 2


def test_saved_holidays_do_not_follow_the_installed_calendar(fit, chain, monkeypatch):
    sales = chain[chain.store == "S0"].drop(columns=["store", "promo", "price"])
    sales = sales.assign(date=sales.date + pd.Timedelta(days=90))
    holidays = pd.to_datetime(
        ["2023-04-07", "2023-04-10", "2023-05-01", "2023-05-18", "2023-05-29"]
    )
    sales = sales.assign(demand=sales.demand * np.where(sales.date.isin(holidays), 3, 1))
    policy = fit(sales, holidays="DE", keep="public holiday", holdout=0, past_demand=False)
    rows = pd.DataFrame({"date": pd.to_datetime(["2026-05-01", "2026-05-08", "2037-05-01"])})
    with pytest.warns(TableWarning, match="does not hold the public holidays of 2037"):
        holiday, plain_friday, far_holiday = policy.order(rows)
    assert far_holiday == holiday > plain_friday

    nothing = public_holidays._YearOfHolidays(real={}, observed={})
    monkeypatch.setattr(public_holidays, "_installed_holidays", lambda *_: nothing)
    with pytest.warns(TableWarning, match="no public holidays of 'DE' are known for 2037"):
        assert policy.order(rows).tolist() == [holiday, plain_friday, plain_friday]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved["rules"][0]["quantiles"][0]["coefficients"].pop(), "not those of"),
        (lambda saved: saved["rules"][0].update(share=0.11), "the rule's own share"),
        (lambda saved: saved["history"]["series"].pop(), "the same series"),
        (lambda saved: saved["history"]["series"][0].update(last_date=None), "its last date"),
        (lambda saved: saved["table_schema"].update(clock=None), "date and clock"),
        (lambda saved: saved["costs"].update(holding=0.0), "damaged at 'costs.holding'"),
        (lambda saved: saved.update(history_files=["../x.parquet"]), "at 'history_files.0'"),
    ],
)
def test_parts_that_do_not_fit_together_are_refused(policy, edited, change, message):
    with pytest.raises(TableError, match=message):
        edited(policy, change)


def test_every_argument_of_a_fit_reaches_a_backtest():
    arguments = set(inspect.signature(fit_policy).parameters)
    groups = [field.type for field in fields(FitSettings) if field.name not in arguments]
    grouped = {field.name for group in groups for field in fields(group)}
    by_hand = {"table", "join", "progress", "holdout", "report", "pack", "rounding"}
    assert arguments - grouped == by_hand
    assert set(ColumnRoles.model_fields) < {field.name for field in fields(GivenColumns)}


def test_with_rule_orders_every_series_by_that_rule():
    policy = Policy.load(next(path for path in RELEASED if path.stem == "lead-time"))
    median = policy.earlier_rules[0]
    changed = policy.with_rule(median)
    assert changed.lead_time is None
    assert [rule.coefficients for rule in changed.rules] == [median.coefficients] * len(
        policy.rules
    )
    assert [rule.past for rule in changed.rules] == [rule.past for rule in policy.rules]
