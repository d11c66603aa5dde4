"""Logs are summed into periods, and a period without a row is never passed over in silence."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nvjax.tables import Policy, TableError, TableWarning
from tests.tables.sales_files import as_log, as_wide, tidied, tidy_sales

QUICK = {"holdout": 0, "pool": "all", "by": "sku"}


@pytest.mark.filterwarnings("ignore::nvjax.tables.TableWarning")
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    slow=st.lists(st.sampled_from([0.3, 1, 4]), min_size=1, max_size=2),
    weekly=st.booleans(),
)
def test_a_log_a_wide_and_a_tidy_table_give_the_same_orders(fit, seed, slow, weekly):
    sales = tidy_sales((60, *slow), 21 * (7 if weekly else 1), seed)
    log, per = as_log(sales, seed), "week" if weekly else "day"
    if weekly:
        mondays = sales.date - pd.to_timedelta(sales.date.dt.day_of_week, "D")
        sales = sales.groupby(["sku", mondays]).demand.sum().reset_index()
    cut = sales.date.unique()[-3]
    assume(sales[sales.date < cut].groupby("sku").demand.sum().all())

    def split(table):
        return table[table.date < cut], table[table.date >= cut]

    kinds = [
        (split(sales), {}),
        (tuple(map(as_wide, split(sales))), {}),
        (split(log), {"per": per}),
    ]
    orders = []
    for (earlier, later), options in kinds:
        policy = fit(earlier, **QUICK, **options)
        rows = policy.next_rows(2, history=later)
        assert rows.date.min() > sales.date.max()
        orders.append([*policy.order(rows, history=later), *policy.order(later)])
    assert min(orders[0][:2]) > 40
    assert_allclose(orders[1:], [orders[0]] * 2, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("per", "rule"), [("hour", "h"), ("day", "D"), ("week", "W-MON"), ("month", "MS")]
)
def test_sums_and_counts_are_those_of_pandas(per, rule):
    log = as_log(tidy_sales((40, 1), 91))
    found = tidied(log, by="sku", per=per)
    periods = pd.Grouper(key="date", freq=rule, closed="left", label="left")
    groups = log.groupby(["sku", periods]).demand
    dates = pd.date_range(found.frame.date.min(), found.frame.date.max(), freq=rule)
    every = pd.MultiIndex.from_product([["001", "011"], dates])
    assert len(dates) >= 3
    assert found.frame.demand.tolist() == groups.sum().reindex(every, fill_value=0).tolist()
    assert "returns netted" in found.notes
    assert "left out 'receipt'" in found.notes
    counts = tidied(log.drop(columns="demand"), by="sku", per=per, count=True).frame.demand
    assert counts.tolist() == groups.size().reindex(every, fill_value=0).tolist()


@pytest.mark.parametrize(
    ("per", "first", "last", "kept"),
    [
        ("week", "2024-01-03", "2024-03-02 23:00", ("2024-01-08", "2024-02-19")),
        ("week", "2024-01-01", "2024-03-03 23:00", ("2024-01-01", "2024-02-26")),
        ("month", "2024-01-20", "2024-05-08 23:00", ("2024-02-01", "2024-04-01")),
        ("day", "2024-01-01 14:00", "2024-02-01 12:00", ("2024-01-02", "2024-01-31")),
    ],
)
def test_a_partial_first_or_last_period_is_left_out(per, first, last, kept):
    log = as_log(tidy_sales((50,), 150))
    found = tidied(log[log.date.between(first, last)], by="sku", per=per)
    assert (found.frame.date.min(), found.frame.date.max()) == tuple(map(pd.Timestamp, kept))
    assert found.notes.count("which is partial") == (0 if first == "2024-01-01" else 2)


def test_a_partial_week_of_history_is_ordered_for_and_not_learnt_from(fit):
    log = as_log(tidy_sales((20,), 150))
    log = log[log.date.dt.day_of_week < 6].drop(columns=["sku", "receipt"])
    policy = fit(log[log.date < "2024-05-13"], per="week", holdout=0)
    week, part = (log[log.date.between("2024-05-13", end)] for end in ("2024-05-20", "2024-05-15"))
    assert policy.next_rows(1, history=week).date.item() == pd.Timestamp("2024-05-20")
    with pytest.warns(TableWarning, match="in the history, left out the week of 2024-05-13"):
        assert policy.next_rows(1, history=part).date.item() == pd.Timestamp("2024-05-13")


def test_a_log_is_never_fitted_line_by_line_unasked(fit):
    timed = as_log(tidy_sales((5,), 12)).drop(columns=["sku", "receipt"])
    dated = timed.assign(date=timed.date.dt.normalize())
    numbered = dated.assign(line=dated.groupby("date").cumcount() * 7 + np.arange(len(dated)) % 7)
    for log in (timed, dated, numbered):
        with pytest.raises(TableError, match="sum them with --per day"):
            fit(log)
    with pytest.warns(TableWarning) as caught:
        fit(timed, date=None, holdout=0)
    assert "by 'date' the rows look like receipts" in str(caught[0].message)
    policy = fit(dated, per="row", holdout=0)
    assert policy.order(policy.next_rows(1)).item() == pytest.approx(1, abs=0.1)
    once = tidy_sales((12,)).drop(columns="sku")
    with pytest.warns(TableWarning, match="1 row .* 2024-01-06 on row 5.*--per day"):
        fit(pd.concat([once, once[5:6]]), holdout=0)


def test_rows_that_two_columns_tell_apart_are_no_log(fit):
    sales = tidy_sales((12, 12, 12, 12), 15)
    shops = sales.assign(till=np.arange(60) // 15 % 2, sku=np.arange(60) // 30)
    assert fit(shops, holdout=0).rules[0].training.rows > 30


def test_absent_periods_are_counted_and_mean_what_the_user_says(fit):
    every = tidy_sales((0.15,), 64, seed=3).drop(columns="sku")
    every.loc[[0, 63], "demand"] = 1
    sales, count = every[every.demand > 0], (every.demand == 0).sum()
    with pytest.warns(TableWarning, match="there is no row for .* --absent zero"):
        fit(sales, holdout=0)
    unknown, zero = (fit(sales, holdout=0, absent=each) for each in ("unknown", "zero"))
    assert any("there is no row for" in note for note in unknown.rules[0].notes)
    assert f"filled in {count} days without a row as zero demand" in zero.rules[0].notes
    assert zero.order(zero.next_rows(1), pack=1).item() == 0
    assert zero.rules[0].coefficients == fit(every, holdout=0).rules[0].coefficients


def test_absent_periods_can_be_closed(fit, tmp_path):
    every = tidy_sales((50,), 64).drop(columns="sku")
    sales = every[(every.date.dt.day_of_week < 6) & ~every.index.isin([10, 11, 30])]
    fit(sales, holdout=0, absent="closed").save(tmp_path / "policy.json")
    policy = Policy.load(tmp_path / "policy.json")
    assert "filled in 3 days without a row as closed" in policy.rules[0].notes
    assert policy.columns == ("date",)
    with pytest.warns(TableWarning):
        orders = policy.order(rows := policy.next_rows(7))
    assert ((orders > 40) == (rows.date.dt.day_of_week < 6)).all()


def test_filled_rows_do_not_give_away_that_nothing_was_sold():
    sales = tidy_sales((12, 0.5), 30).assign(
        price=np.repeat([2.0, 3.0], 30), heat=np.tile(np.arange(30), 2)
    )
    found = tidied(sales[sales.demand > 0], by="sku", absent="zero").frame
    pd.testing.assert_frame_equal(found[sales.columns], sales, check_dtype=False)


def test_a_late_launch_is_no_run_of_zeros_and_a_gap_in_the_records_is_reported():
    sales = tidy_sales((30, 30), 90)
    late = (sales.sku == "011") & (sales.date < "2024-03-01")
    found = tidied(
        sales[~late & ~sales.date.between("2024-01-10", "2024-01-19")], by="sku", absent="zero"
    )
    assert found.frame.groupby("sku").size().tolist() == [90, 30]
    assert "no row at all from 2024-01-10 to 2024-01-19" in found.warnings


def test_a_series_that_a_later_log_lacks_sold_nothing(fit):
    log = as_log(tidy_sales((40, 10), 30))
    policy = fit(log[log.date < "2024-01-25"], per="day", drop="receipt", **QUICK)
    later = log[(log.date >= "2024-01-25") & (log.sku == "001")]
    with pytest.warns(TableWarning) as caught:
        scores = policy.evaluate(later)
    assert "usually sell have no row" in str(caught[0].message)
    assert (scores.loc["011", "rows"], scores.loc["011", "demand"]) == (6, 0)


def test_days_become_weeks_with_their_columns_and_flags():
    days = tidy_sales((10,), 28).assign(promo=np.arange(28) < 2, stocked=np.arange(28) != 9)
    days = days.assign(demand=days.demand.mask(days.index == 16), shut=np.arange(28) % 7 == 6)
    found = tidied(days, by="sku", per="week", in_stock="stocked", closed="shut")
    assert_allclose(found.frame.promo, [2 / 7, 0, 0, 0])
    assert_allclose(
        found.frame.demand, [days.demand[:7].sum(), np.nan, np.nan, days.demand[21:].sum()]
    )
    assert not found.frame.shut.any()
    sold_out = tidied(days, by="sku", per="week", sold_out="promo")
    assert_allclose(sold_out.frame.promo, [1, 0, np.nan, 0])
    assert "a week counts as sold out if any of its days did" in sold_out.warnings
    assert "first row 16, so the demand of their weeks is unknown" in found.warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per": "fortnight"}, "--per must be row, hour"),
        ({"absent": "none"}, "--absent must be zero"),
        ({"count": True}, "--count .* needs --per"),
        ({"count": True, "per": "day"}, "there is one called 'demand'"),
        ({"per": "day", "date": None}, "--per .* needs --date"),
        ({"per": "hour"}, "--per hour needs times of day"),
        ({"absent": "zero"}, "--absent zero needs one row for each period"),
        ({"in_stock": "sku"}, "row 0, column 'sku': '001' is neither yes nor no"),
        ({"by": "sku", "past_only": "sku"}, "'sku' cannot be both --past-only and --by"),
    ],
)
def test_options_that_cannot_work_name_the_cause(fit, options, message):
    with pytest.raises(TableError, match=message):
        fit(tidy_sales(), **options)


def test_a_mistyped_year_does_not_fill_the_memory():
    log = as_log(tidy_sales((3,) * 3, 20)).astype({"date": "datetime64[s]"})
    log.loc[0, "date"] = np.datetime64("0224-01-01T10:00")
    with pytest.raises(TableError, match=r"from 0224-01-01.* check the dates"):
        tidied(log, by="sku", per="hour")
