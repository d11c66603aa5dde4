"""New sales give the same orders however they are split, repeated and corrected."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from nvjax.tables import Policy, TableError, TableWarning

FIRST = pd.Timestamp("2023-03-03")
DAYS = pd.date_range(FIRST, periods=8)
RELEASES = Path(__file__).parents[1] / "releases"


@pytest.fixture(scope="module")
def chain(make_chain):
    return make_chain(3, 120)


@pytest.fixture(scope="module")
def policy(fit, chain):
    options = {"by": "store", "pool": "all", "holdout": 0, "keep": "promo"}
    return fit(chain[chain.date < FIRST], service_level=0.9, **options)


@pytest.fixture(scope="module")
def log(chain):
    """The chain's sales as lines, without Sundays. One store is often idle, and one is new."""
    sales = chain[chain.date.dt.day_of_week < 6].drop(columns="promo")
    is_first = sales.store == sales.store.iloc[0]
    has_sale = ~is_first | (np.random.default_rng(0).random(len(sales)) < 0.6)
    new = sales[is_first & (sales.date > DAYS[3])].assign(store="new")
    halves = pd.concat([sales[has_sale], new]).astype({"store": str})
    halves = halves.assign(demand=halves.demand / 2)
    return pd.concat([halves.assign(demand=halves.demand + step) for step in (-1, 1)])


@pytest.fixture(scope="module")
def log_policy(fit, log):
    options = {"by": "store", "pool": "all", "holdout": 0, "keep": "price", "per": "day"}
    return fit(log[log.date < FIRST], service_level=0.9, **options)


def on(sales, *days):
    return sales[sales.date.isin(days)]


def next_orders(policy, history=None):
    rows = policy.next_rows(2, history=history).assign(promo=1, price=2.0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*some rows (lie more than|order 0)", TableWarning)
        orders = policy.order(rows, history=history)
    return orders.set_axis(pd.MultiIndex.from_frame(rows.iloc[:, :2]))


def reopened(policy, path):
    policy.save(path)
    return Policy.load(path)


# Each step sends a run of days that starts no later than the first new one, perhaps with errors.
STEPS = st.lists(st.tuples(st.integers(0, 7), st.integers(1, 3), st.booleans()), max_size=5)


@pytest.mark.filterwarnings("ignore::nvjax.tables.TableWarning")
@pytest.mark.parametrize("kind", ["tidy", "log"])
@settings(max_examples=8)
@given(steps=STEPS, seed=st.integers(0, 99))
def test_any_updates_give_the_orders_of_one_history(request, tmp_path_factory, kind, steps, seed):
    sales = request.getfixturevalue({"tidy": "chain", "log": "log"}[kind])
    policy = request.getfixturevalue({"tidy": "policy", "log": "log_policy"}[kind])
    random = np.random.default_rng(seed)
    final = {}
    tables = []
    for start, length, is_changed in [(0, 1, False), *steps]:
        start = min(start, max(final, default=-1) + 1)
        numbers = range(start, min(start + length, len(DAYS)))
        table = on(sales, *DAYS[numbers])
        if is_changed:
            table = table.assign(demand=table.demand + random.integers(0, 30, len(table)))
        if is_changed and kind == "log":
            table = table[table.store != sales.store.iloc[0]]
        final |= {number: on(table, DAYS[number]) for number in numbers}
        if len(table):
            tables.append(table.sample(frac=1, random_state=seed))

    updated = policy
    path = tmp_path_factory.mktemp("policy") / "policy.json"
    for table in tables:
        updated = reopened(updated.update(table), path)
    expected = next_orders(policy, pd.concat(final.values()))
    pd.testing.assert_series_equal(next_orders(updated), expected, rtol=1e-10)
    pd.testing.assert_series_equal(next_orders(policy, tables), expected, rtol=1e-10)
    half = len(tables) // 2
    mixed = next_orders(policy.update(tables[:half]) if half else policy, tables[half:])
    pd.testing.assert_series_equal(mixed, expected, rtol=1e-10)


def test_an_update_moves_the_orders_on_and_leaves_the_old_policy(policy, chain):
    before = next_orders(policy)
    updated = policy.update(on(chain, FIRST))
    assert updated.next_rows(1).date.iloc[0] == DAYS[1]
    doubled = policy.update(on(chain, FIRST).assign(demand=lambda day: 2 * day.demand))
    assert (next_orders(doubled) > next_orders(updated)).all()
    assert_array_equal(next_orders(policy), before)
    assert_array_equal(next_orders(pickle.loads(pickle.dumps(updated))), next_orders(updated))


def test_a_day_that_is_sent_twice_changes_no_byte(log_policy, log, tmp_path):
    once = log_policy.update(on(log, *DAYS[:2])).update(on(log, DAYS[3]))
    once.save(tmp_path / "once.json")
    once.update(on(log, DAYS[1])).save(tmp_path / "twice.json")
    assert (tmp_path / "once.json").read_bytes() == (tmp_path / "twice.json").read_bytes()


def test_a_day_of_the_training_data_can_be_corrected(log_policy, log):
    day = on(log, FIRST - pd.Timedelta(days=10))
    assert_allclose(next_orders(log_policy.update(day)), next_orders(log_policy))
    day = day.assign(demand=2 * day.demand)
    corrected = next_orders(log_policy.update(day))
    assert_allclose(corrected, next_orders(log_policy, day))
    assert corrected.sum() > next_orders(log_policy).sum()


def test_stores_can_send_their_logs_apart(log_policy, log):
    day = on(log, FIRST)
    updated = log_policy
    for _, lines in [*day.groupby("store"), *day.groupby("store")]:
        updated = updated.update(lines)
    assert_allclose(next_orders(updated), next_orders(log_policy.update(day)))


def test_sales_that_a_correction_takes_out_are_named(log_policy, log):
    day = on(log, FIRST)
    gone = day.store.iloc[-1]
    with pytest.warns(TableWarning, match=f"store {gone}.*2023-03-03, are no longer among"):
        log_policy.update(day).update(day[day.store != gone])
    trained = on(log, FIRST - pd.Timedelta(days=1))
    with pytest.warns(TableWarning, match=f"store {gone}.*2023-03-02, are no longer among"):
        log_policy.update(trained[trained.store != gone])


def test_one_day_is_not_taken_for_a_week_unseen(fit, chain):
    monday = pd.Timestamp("2023-04-24")
    sales = chain[["store", "date", "demand"]]
    weekly = fit(sales[sales.date < monday], by="store", pool="all", holdout=0, per="week")
    with pytest.warns(TableWarning, match="each row counts as a whole week"):
        weekly.update(on(sales, monday))
    with pytest.raises(TableError, match="only a part of the week of 2023-04-24"):
        weekly.update(on(sales, monday + pd.Timedelta(days=1)))
    week = sales[sales.date.between(monday, "2023-04-30")]
    assert weekly.update(week).since_fit.demand == pytest.approx(week.demand.sum() / 3)


@pytest.mark.parametrize("days", [(1,), (0, 3, 4)])
def test_a_gap_stops_an_update_and_several_histories(policy, chain, days):
    sales = on(chain, *DAYS[list(days)])
    named = "2023-03-03 .1 day" if days == (1,) else "2023-03-04 to 2023-03-05 .2 days"
    with pytest.raises(TableError, match=f"no row for {named}.*--absent"):
        policy.update(sales)
    with pytest.raises(TableError, match=f"no row for {named}"):
        policy.next_rows(1, history=[sales, sales])
    with pytest.warns(TableWarning, match=f"in the history, there is no row for {named}"):
        policy.next_rows(1, history=sales)


def test_a_mistyped_year_and_a_forgotten_export_stop_an_update(log_policy, log):
    with pytest.raises(TableError, match=r"2023-03-03 to 2024-03-02 .*go on to 2024-03-04"):
        log_policy.update(on(log, FIRST).assign(date=pd.Timestamp("2024-03-04")))
    with pytest.raises(TableError, match="no row for 2023-03-04 "):
        log_policy.update(on(log, FIRST, DAYS[3]))


@pytest.mark.parametrize(
    ("meaning", "demand"), [("zero", 0), ("unknown", np.nan), ("closed", np.nan)]
)
def test_absent_says_what_a_gap_means(policy, chain, meaning, demand):
    updated = policy.update(on(chain, DAYS[1]), absent=meaning)
    gap = on(chain, FIRST).assign(demand=demand, promo=np.nan)
    assert_allclose(next_orders(updated), next_orders(policy, pd.concat([gap, on(chain, DAYS[1])])))
    found = updated.update(on(chain, FIRST))
    assert_allclose(next_orders(found), next_orders(policy, on(chain, *DAYS[:2])))


def test_rows_that_are_sent_ahead_hide_no_gap(policy, chain):
    with pytest.warns(TableWarning, match="'demand' is empty, so no sale is added"):
        planned = policy.update(on(chain, FIRST).assign(demand=np.nan))
    with pytest.raises(TableError, match="no row for 2023-03-03"):
        planned.update(on(chain, DAYS[1]))


def test_ignored_dates_are_no_gap_and_leave_the_history(policy, chain):
    days = "2023-02-20..2023-03-03"
    updated = policy.update(on(chain, DAYS[1]), ignore=days)
    wild = chain[chain.date.between("2023-02-20", FIRST)].assign(demand=900.0)
    assert_allclose(next_orders(updated.update(wild)), next_orders(updated))
    kept = policy.update(on(chain, *DAYS[:2]))
    assert_allclose(next_orders(kept.update(ignore=days)), next_orders(updated))
    assert not np.allclose(next_orders(kept), next_orders(updated))


def test_overlapping_exports_count_once_or_are_refused(policy, chain):
    day = on(chain, FIRST).reset_index(drop=True)
    twice = pd.concat([day, day], ignore_index=True)
    assert_allclose(next_orders(policy.update(twice)), next_orders(policy.update(day)))
    twice.loc[4, "demand"] += 1
    with pytest.raises(TableError, match="row 4 repeats the period of row 1 with other values"):
        policy.update(twice)


def test_a_log_whose_lines_are_all_there_twice_gets_a_warning(log_policy, log):
    lines = pd.concat([on(log, FIRST).assign(receipt=number) for number in range(5)])
    log_policy.update(lines.assign(demand=lines.demand / 5))
    with pytest.warns(TableWarning, match="every line is there twice in 1 day, first 2023-03-03"):
        log_policy.update(pd.concat([lines, lines]).assign(demand=lambda each: each.demand / 10))


@pytest.mark.parametrize("column", ["demand", "promo", "date"])
def test_a_bad_cell_never_gets_into_the_history(policy, chain, column):
    day = on(chain, FIRST).reset_index(drop=True).astype({column: object})
    day.loc[1, column] = "lots"
    with pytest.raises(TableError, match=f"row 1, column '{column}'"):
        policy.update(day)


def test_a_new_series_and_a_one_off_sale_are_named(policy, chain):
    day = on(chain, FIRST)
    with pytest.warns(TableWarning, match="there are new series .'store nroth'"):
        policy.update(pd.concat([day, day[:1].assign(store="nroth")]))
    with pytest.warns(TableWarning, match="9,?000"):
        updated = policy.update(day.assign(demand=[9000.0, *day.demand[1:]], promo=0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TableWarning)
        updated = updated.update(on(chain, DAYS[1]))
    # It is not named day after day.
    assert next_orders(updated).max() < 900


def test_the_score_since_the_fit_is_that_of_evaluate(policy, chain):
    later = on(chain, *DAYS)
    updated = policy.update([on(later, *DAYS[:3]), on(later, *DAYS[3:])])
    scores = policy.evaluate(later)
    assert updated.since_fit.rows == len(later)
    assert updated.since_fit.cost == pytest.approx(scores.cost.mean())
    assert updated.since_fit.formula_cost == pytest.approx(scores.formula_cost.mean())
    assert policy.since_fit is None
    assert updated.refit_reason is None
    assert "A new fit is due on 2023-03-16" in str(updated)


def test_a_new_fit_is_due_in_time_or_when_the_formula_does_better(policy, chain):
    later = chain[chain.date >= FIRST]
    assert "the last 60 days" in policy.update(later).refit_reason
    mislabelled = later.assign(promo=1 - later.promo)
    assert "more than the formula's" in policy.update(mislabelled).refit_reason


@pytest.mark.filterwarnings("ignore::nvjax.tables.TableWarning")
@pytest.mark.parametrize(
    "name", ["2dc3e61/many-series", "2dc3e61/log", "2dc3e61/hourly", "2dc3e61/own-rules"]
)
def test_a_released_policy_takes_updates(name, tmp_path):
    policy = Policy.load(RELEASES / f"{name}.json")
    sales = pd.read_csv(
        RELEASES / f"{name}.csv", dtype={"store": str}, parse_dates=["date"]
    ).dropna(subset="demand")
    days = sales.date.dt.normalize()
    first, second, *_ = sorted(days.unique())
    past = sales[days <= second]
    updated = policy.update(sales[days == first], complete=True, absent="unknown")
    updated = reopened(updated.update(sales[days == second], complete=True), tmp_path / "new.json")
    rows = sales[days > second].drop(columns="demand")
    expected = policy.order(rows, history=past, complete=True)
    assert expected.notna().any()
    assert_allclose(updated.order(rows), expected)


def test_a_policy_of_version_1_takes_updates():
    policy = Policy.load(Path(__file__).parent / "data" / "policy-v1.json")
    rows = policy.next_rows(2).assign(heat=10.0, sky="Sun", demand=[70.0, np.nan])
    assert_allclose(policy.update(rows[:1]).order(rows[1:]), policy.order(rows)[1:])


@pytest.mark.parametrize(
    ("old", "new"), [('"name": "date"', '"name": "day"'), ('"2023-03-03 00:00:00"', '"soon"')]
)
def test_damaged_later_sales_are_refused(policy, chain, tmp_path, old, new):
    path = tmp_path / "policy.json"
    policy.update(on(chain, FIRST)).save(path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(TableError, match="the policy file is damaged"):
        Policy.load(path)


def test_a_policy_without_dates_takes_no_update(fit, make_shop):
    shop = make_shop()
    with pytest.raises(TableError, match="without --date, so it has no use for nvjax update"):
        fit(shop.drop(columns="date"), date=None, holdout=0).update(shop)
