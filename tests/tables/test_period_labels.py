"""Periods as people write them become the right dates, in files and in DataFrames alike."""

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date

from nvjax.tables import TableError, TableWarning, read_table
from nvjax.tables.demand.periods import learn_clock
from nvjax.tables.files.calendar_words import LANGUAGES
from tests.tables.sales_files import tidied

MONTHS = pd.date_range("2021-01-01", periods=36, freq="MS")
QUARTERS = pd.date_range("2015-01-01", periods=36, freq="QS")
# These run through week 53 of 2020.
WEEKS = pd.date_range("2020-08-03", periods=36, freq="7D")
DEMAND = np.random.default_rng(0).poisson(100, 36)
MONTH_LABELS = ["%b-%y", "%m/%Y", "%m.%Y", "%Y/%m", "%YM%m", "%Y%m", "%Y-%m"]
MONTH_LABELS += ["%B %Y", "%Y %b", "%b '%y"]
QUARTER_LABELS = ["%Y-Q{}", "%YQ{}", "Q{} %Y", "Q{}/%y", "{}Q%y"]
WEEK_LABELS = ["%G%V", "%G-%V", "%G-W%V", "W%V %G", "KW %V/%G"]


def table(**columns):
    return pd.DataFrame(
        {name: np.asarray(values) for name, values in columns.items()} | {"demand": DEMAND}
    )


@pytest.mark.parametrize(
    ("dates", "spelling"),
    [(MONTHS, each) for each in MONTH_LABELS]
    + [(QUARTERS, each) for each in QUARTER_LABELS]
    + [(WEEKS, each) for each in WEEK_LABELS],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_labels(dates, spelling):
    labels = [date.strftime(spelling).format(date.quarter) for date in dates]
    assert tidied(table(date=labels)).frame.date.tolist() == dates.tolist()


@pytest.mark.parametrize("language", LANGUAGES)
def test_month_names(language, save):
    for pattern in ("dd-MMM-y", "d MMMM y", "LLLL y", "LLL-yy", "EEEE, d MMMM y"):
        labels = [format_date(date, pattern, language) for date in MONTHS]
        path = save(table(date=labels).to_csv(index=False))
        assert read_table(path, dates=["date"]).date.tolist() == MONTHS.tolist(), labels[:12]


def test_names_as_they_are_typed_and_words_that_are_no_dates(save):
    typed = ["1 de enero de 2021", "1er févr. 2021", "1. Mrz 2021", "01-ABR-21", "1 maja 2021 r."]
    frame = read_table(save("date;x\n" + "".join(f"{each};Set 2024\n" for each in typed)))
    assert frame.date.tolist() == MONTHS[:5].tolist()
    assert frame.x.iloc[0] == "Set 2024"
    with pytest.raises(TableError, match="'Jan-01' seems to be a day without its year"):
        tidied(table(date=pd.date_range("2021-01-01", periods=36).strftime("%b-%d")))


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"year": MONTHS.year, "month": MONTHS.month}, MONTHS),
        ({"Monat": MONTHS.strftime("%b"), "Jahr": MONTHS.year}, MONTHS),
        ({"a": MONTHS.year % 100, "b": MONTHS.month}, MONTHS),
        ({"year": QUARTERS.year, "quarter": [f"Q{q}" for q in QUARTERS.quarter]}, QUARTERS),
        ({"yr": WEEKS.isocalendar().year, "WeekOfYear": WEEKS.isocalendar().week}, WEEKS),
        ({"day": WEEKS.day, "month": WEEKS.month, "year": WEEKS.year}, WEEKS),
        ({"dteday": WEEKS.strftime("%d.%m.%Y"), "hr": [9] * 36}, WEEKS + pd.Timedelta(hours=9)),
        ({"time": ["14:30:00"] * 36, "day": WEEKS}, WEEKS + pd.Timedelta(minutes=870)),
    ],
    ids=lambda value: ",".join(value) if isinstance(value, dict) else "",
)
def test_a_date_in_several_columns(columns, expected):
    found = tidied(table(**columns), date=list(columns)).frame
    assert found.columns.tolist() == ["demand", " ".join(columns)]
    assert found[" ".join(columns)].tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"year": [2021] * 36, "month": range(1, 37)}, "row 12: .* year 2021, month 13"),
        ({"year": MONTHS.year, "month": ["spring"] * 36}, "'spring' is no month"),
        ({"month": MONTHS.month, "week": MONTHS.month}, "cannot make one date"),
        (
            {"date": range(202130, 202166)},
            "row 23, column 'date': '202153' is not a valid year and",
        ),
    ],
)
def test_impossible_periods_name_their_row(columns, message):
    with pytest.raises(TableError, match=message):
        tidied(table(**columns), date=list(columns))


@pytest.mark.parametrize(
    ("name", "labels", "noun", "following"),
    [
        ("date", range(1, 37), "week", 37),
        ("month", range(1, 37), "month", 37),
        ("t", [f"Day {n}" for n in range(1, 37)], "day", "Day 37"),
        ("date", range(1989, 2025), "period", 2025),
        ("date", range(202317, 202353), "week", 202401),
    ],
)
def test_numbered_periods_come_back_as_they_were_given(fit, name, labels, noun, following):
    policy = fit(table(**{name: labels}), date=name, holdout=0)
    assert policy.rules[0].recipe.clock.noun == noun
    rows = policy.next_rows(1)
    assert rows[name].tolist() == [following]
    # A note or a warning here would say that the number was read as some other period.
    assert 80 < policy.order(rows).item() < 130


def test_numbers_and_dates_do_not_mix(fit):
    numbered = fit(table(date=range(1, 37)), holdout=0)
    dated = fit(table(date=WEEKS), holdout=0)
    # Only real dates bring the time of month.
    assert numbered.rules[0].training.candidates < dated.rules[0].training.candidates
    with pytest.raises(TableError, match="the periods are numbered"):
        numbered.order(dated.next_rows(1))
    with pytest.raises(TableError, match="'37' is not a date like those of the training table"):
        dated.order(numbered.next_rows(1))


def test_mondays_with_gaps_are_weeks_but_first_mondays_are_months():
    for gaps in ([3, 1, 5, 4, 2, 3, 1, 5], [5, 6, 9, 5, 7, 6]):
        mondays = np.datetime64("2023-01-02", "s") + np.cumsum(gaps).astype("timedelta64[W]")
        assert learn_clock(mondays).noun == "week"
    first_mondays = pd.date_range("2023-01-01", periods=14, freq="WOM-1MON")
    assert learn_clock(first_mondays.to_numpy("M8[s]")).noun == "month"


def test_a_sunday_finds_the_week_of_a_monday(fit):
    policy = fit(table(date=WEEKS), holdout=0)
    monday = policy.next_rows(1)
    with pytest.warns(TableWarning, match="trained on Mondays"):
        assert policy.order(monday - pd.Timedelta(days=1)).item() == policy.order(monday).item()


@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Berlin"])
def test_local_midnights_in_utc_keep_their_days(fit, zone):
    days = pd.date_range("2024-03-10", periods=36)
    in_utc = days.tz_localize(zone).tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ")
    assert tidied(table(date=in_utc)).frame.date.tolist() == days.tolist()
    policy = fit(table(date=in_utc), holdout=0)
    rows = pd.DataFrame({"date": [days[-1], in_utc[-1]]})
    assert policy.order(rows[:1]).item() == policy.order(rows[1:]).item()
