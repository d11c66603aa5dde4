"""The rows of the next periods: where they start, how they are spelt, and their other columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nvjax.tables import Policy, TableError, TableWarning
from nvjax.tables.columns import TypedColumns
from nvjax.tables.demand.tidying.fixed_columns import given_by_date
from nvjax.tables.demand.tidying.period_labels import written_parts, written_periods
from nvjax.tables.files.read_options import Conventions
from tests.tables.sales_files import as_log, tidied, tidy_sales

pytestmark = pytest.mark.filterwarnings("ignore:some rows lie more than")

MONTHS = pd.date_range("2021-01-01", periods=48, freq="MS")
WEEKS = pd.date_range("2019-10-07", periods=80, freq="7D")
DAYS = pd.date_range("2024-01-01", periods=80)


@pytest.mark.parametrize(
    ("dates", "spelling"),
    [(MONTHS, each) for each in ("%Y-%m", "%b-%y", "%m/%Y", "%YM%m", "%B %Y", "%Y%m")]
    + [(MONTHS[::3], each) for each in ("%Y-Q{quarter}", "{quarter}Q%y")]
    + [(WEEKS, each) for each in ("%G-%V", "%G-W%V", "KW %V/%G", "%G%V")]
    + [(DAYS, each) for each in ("%d.%m.%Y", "{month}/{day}/%y", "%a, %d %b %Y", "%Y%m%d")],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_later_periods_are_spelt_like_the_earlier_ones(dates, spelling):
    labels = [
        each.strftime(spelling).format(quarter=each.quarter, month=each.month, day=each.day)
        for each in dates
    ]
    shape = tidied(pd.DataFrame({"date": labels[: len(labels) // 2], "demand": 1})).shape
    written = written_periods(dates.to_numpy("M8[s]"), shape, Conventions(), spell_days=True)
    assert list(map(str, written)) == labels


def test_a_date_is_written_where_the_label_would_be_wrong_or_is_unknown():
    later = np.array(["2024-12-01"], "M8[s]")
    german = pd.DataFrame({"date": ["Januar 2024", "Februar 2024", "März 2024"], "demand": 1})
    weeks = pd.DataFrame({"date": WEEKS.strftime("%G-W%V"), "demand": 1})
    for shape in (tidied(german).shape, tidied(weeks, per="month").shape):
        assert written_periods(later, shape).tolist() == later.tolist()


@pytest.mark.parametrize(
    ("dates", "columns"),
    [
        (WEEKS, {"year": WEEKS.isocalendar().year, "week": WEEKS.isocalendar().week}),
        (MONTHS, {"Monat": MONTHS.strftime("%b"), "Jahr": MONTHS.year}),
        (DAYS + pd.Timedelta(hours=9), {"day": DAYS.strftime("%d.%m.%Y"), "time": ["09:00"] * 80}),
    ],
    ids=["weeks", "months", "times"],
)
def test_the_parts_of_a_date_come_back_as_parts(dates, columns):
    columns = {name: list(values) for name, values in columns.items()}
    table = pd.DataFrame(columns).assign(demand=1)
    shape = tidied(table[:40], date=list(columns)).shape
    written = written_parts(dates.to_numpy("M8[s]"), shape)
    assert {name: values.tolist() for name, values in written.items()} == columns


def test_the_next_rows_can_be_ordered_for_as_they_are_spelt(fit):
    demand = np.random.default_rng(0).poisson(100, 48)
    plain = fit(pd.DataFrame({"date": MONTHS, "demand": demand}), holdout=0)
    spelt = fit(pd.DataFrame({"date": MONTHS.strftime("%b-%y"), "demand": demand}), holdout=0)
    rows = spelt.next_rows(2)
    assert rows.date.tolist() == ["Jan-25", "Feb-25"]
    assert_allclose(spelt.order(rows), plain.order(plain.next_rows(2)))
    assert spelt.next_rows(1, start="Apr-25").date.tolist() == ["Apr-25"]


def test_weeks_can_start_on_another_day(fit):
    log = as_log(tidy_sales((20,), 140)).drop(columns=["sku", "receipt"])
    policy = fit(log, per="week", week_start="Sunday", holdout=0)
    whole_weeks = log[log.date.between("2024-01-07", "2024-05-19")]
    assert any(
        f"total demand of {whole_weeks.demand.sum():,}" in note for note in policy.rules[0].notes
    )
    assert policy.next_rows(1).date.tolist() == [pd.Timestamp("2024-05-19")]
    assert policy.next_rows(1, start="2024-06-01").date.tolist() == [pd.Timestamp("2024-05-26")]
    for table, options, message in (
        (log, {"per": "week", "week_start": "payday"}, "--week-start must be a day"),
        (log, {"per": "day", "week_start": "sun"}, "needs --per week"),
        (log.assign(date=1 + log.index % 30), {"per": "week", "week_start": "sun"}, "numbered"),
    ):
        with pytest.raises(TableError, match=message):
            fit(table, **options)


def test_weeks_that_are_no_iso_weeks_are_refused_with_a_remedy():
    table = pd.DataFrame({"year": 2021, "week": range(1, 54), "demand": 1})
    with pytest.raises(TableError, match=r"row 52: .* ISO weeks.*WEEKNUM.*--week-start"):
        tidied(table, date=["year", "week"])


def test_the_day_after_a_quiet_one_can_be_named(fit):
    log = as_log(tidy_sales((40,), 40)).drop(columns=["sku", "receipt"])
    policy = fit(log[log.date < "2024-02-01"], per="day", holdout=0)
    later = log[log.date.between("2024-02-01", "2024-02-05 13:00")]
    with pytest.warns(TableWarning, match="which is partial.*--from"):
        rows = policy.next_rows(2, history=later, start="2024-02-06")
    assert rows.date.tolist() == pd.date_range("2024-02-06", periods=2).tolist()
    with pytest.raises(TableError, match="--from must be a period"):
        policy.next_rows(1, start="soon")


def test_columns_that_the_series_or_the_date_gives_are_worked_out(fit, tmp_path):
    def with_columns(rows):
        return rows.assign(
            group=np.where(rows.sku == "001", "plain", "sweet"),
            weekend=rows.date.dt.day_of_week >= 5,
        )

    sales = with_columns(tidy_sales((20, 40), 32))
    sales["demand"] *= 1 + sales.weekend
    path = tmp_path / "policy.json"
    fit(sales, by="sku", pool="all", keep=["group", "weekend"], holdout=0).save(path)
    policy = Policy.load(path)
    rows = policy.next_rows(3)
    expected = with_columns(rows[["sku", "date"]])
    pd.testing.assert_frame_equal(rows, expected, check_like=True, check_dtype=False)
    assert_allclose(policy.order(rows[["sku", "date"]]), policy.order(expected))

    new = pd.DataFrame({"sku": ["099"], "date": sales.date.max(), "demand": 9})
    assert policy.next_rows(1, history=new.assign(group="plain")).group.tolist()[-1] == "plain"
    assert "group" not in policy.next_rows(1, history=new)


def test_a_price_that_changes_each_month_does_not_follow_the_calendar():
    table = pd.DataFrame({"date": MONTHS[:14], "price": np.arange(14) % 12 + 0.5})
    rows = TypedColumns(table.assign(quarter=table.date.dt.quarter), "date")
    assert given_by_date(rows, "price") is None
    later = TypedColumns(pd.DataFrame({"date": MONTHS[17:19]}), "date")
    assert given_by_date(rows, "quarter").cells(later, by=()).tolist() == [2, 3]


def test_a_filled_in_day_gets_its_own_weekdays_name():
    sales = tidy_sales((20,), 42).assign(day=DAYS[:42].day_name())
    has_row = (sales.day != "Tuesday") & (sales.index != 10)
    found = tidied(sales[has_row], by="sku", per="day").frame
    assert found.day.fillna("Tuesday").tolist() == sales.day.tolist()


def test_a_list_of_events_joins_in_a_week_without_one(fit):
    sales = tidy_sales((50,), 60).drop(columns="sku")
    events = pd.DataFrame({"date": DAYS[[3, 4, 20, 21, 40, 41, 70]], "fair": 1})
    sales["demand"] *= 1 + sales.date.isin(events.date)
    policy = fit(sales, join=events, keep="fair", holdout=0, past_demand=False)
    two_weeks = policy.order(policy.next_rows(14, join=events))
    assert two_weeks[10] > 1.5 * two_weeks[3]
    for listed in (events, events[-1:]):
        assert_allclose(policy.order(policy.next_rows(7, join=listed)), two_weeks[:7])


def test_weather_that_has_run_out_is_no_list_of_events(fit, make_shop):
    shop = make_shop()
    weather = shop[["date", "heat"]]
    policy = fit(shop[["date", "demand"]], join=weather, keep="heat", holdout=0)
    with pytest.raises(TableError, match="none of its rows matches"):
        policy.next_rows(7, join=weather)
    assert "no match for 40 of 60" in tidied(shop[["date", "demand"]], join=weather[:20]).warnings


def test_a_side_table_can_bring_the_date(fit):
    log = as_log(tidy_sales((20, 5), 30))
    lines = log.drop(columns="date")
    receipts = log[["receipt", "date"]].assign(date=log.date.dt.strftime("%d.%m.%Y %H:%M:%S"))
    early = log.date < "2024-01-25"
    options = {"by": "sku", "per": "day", "pool": "all", "holdout": 0}
    joined = fit(lines[early], join=receipts, **options)
    plain = fit(log[early], drop="receipt", **options)
    rows = joined.next_rows(1, history=lines[~early], join=receipts)
    assert rows.date.tolist() == [pd.Timestamp("2024-01-31")] * 2
    assert_allclose(
        joined.order(rows, history=lines[~early], join=receipts),
        plain.order(rows, history=log[~early]),
    )
