"""Public holidays follow the calendar's months, and are told from the days off in their place."""

from datetime import date

import holidays
import numpy as np
import pandas as pd
import pytest

from nvjax.tables import TableError, TableWarning
from nvjax.tables.demand import public_holidays
from nvjax.tables.demand.periods import learn_clock
from nvjax.tables.demand.public_holidays import HolidayCalendar, region_codes


def flags(region, dates, calendar=None):
    calendar = calendar or HolidayCalendar.installed(region)
    clock = learn_clock(dates.to_numpy("M8[s]"))
    return calendar.with_columns(pd.DataFrame({"date": dates}), "date", clock)


@pytest.mark.parametrize(
    ("frequency", "period"), [("MS", "M"), ("ME", "M"), ("QS", "Q"), ("QE", "Q")]
)
def test_months_and_quarters_are_those_of_the_calendar(frequency, period):
    dates = pd.date_range("2019-01-01", periods=24, freq=frequency)
    days = pd.DatetimeIndex(list(holidays.country_holidays("DE", years=range(2018, 2026))))
    found = flags("DE", dates)
    for name, ahead in (
        ("public holiday", 0),
        ("before a public holiday", 1),
        ("after a public holiday", -1),
    ):
        expected = (dates.to_period(period) + ahead).isin(days.to_period(period))
        assert 0 < expected.sum() < len(dates)
        assert found[name].tolist() == expected.tolist()


def test_an_observed_day_is_no_holiday_except_in_a_released_policy():
    dates = pd.date_range("2026-07-02", periods=3)
    found = flags("US", dates)
    assert found["public holiday"].tolist() == [False, False, True]
    assert found["observed public holiday"].tolist() == [False, True, False]
    released = flags("US", dates, HolidayCalendar(region="US"))
    assert released["public holiday"].tolist() == [False, True, True]


def test_a_holiday_that_is_moved_to_monday_is_real_there():
    calendar = HolidayCalendar.installed("CO")
    assert calendar.is_holiday(date(2023, 1, 9))
    assert not calendar.is_holiday(date(2023, 1, 6))


@pytest.mark.filterwarnings("ignore:some rows lie")
@pytest.mark.parametrize("has_rows", [True, False])
@pytest.mark.parametrize("closes_on_observed", [True, False])
def test_an_observed_day_is_closed_only_if_the_earlier_ones_were(fit, closes_on_observed, has_rows):
    dates = pd.date_range("2022-10-20", "2023-02-28")
    shut = holidays.country_holidays("US", years=[2022, 2023], observed=closes_on_observed)
    is_open = ~dates.isin(pd.DatetimeIndex(list(shut)))
    demand = np.random.default_rng(0).poisson(50, len(dates)) * is_open
    sales = pd.DataFrame({"date": dates, "demand": demand})
    policy = fit(sales if has_rows else sales[is_open], holidays="US", holdout=0)
    thursday, observed, real = policy.order(
        pd.DataFrame({"date": pd.date_range("2023-11-09", periods=3)})
    )
    assert thursday > 40
    assert real == 0
    assert observed == 0 if closes_on_observed else observed > 40


def test_sundays_are_no_holidays_whatever_the_package_lists(monkeypatch):
    listed = {date(2026, 1, 4): "Sunday", date(2026, 4, 5): "Easter Sunday; Sunday"}
    region_codes("SE")
    monkeypatch.setattr(holidays, "country_holidays", lambda *_, **__: listed)
    assert list(public_holidays._look_up("SE", 2026, observed=True)) == ["2026-04-05"]


def test_years_outside_the_calendar_get_a_warning(fit, make_shop):
    shop = make_shop().assign(date=pd.date_range("1900-01-01", periods=60))
    with pytest.warns(TableWarning, match="no public holidays of 'DE' are known for 1900"):
        fit(shop, holidays="DE", holdout=0)


@pytest.mark.parametrize("region", ["SUN", "MAY", "BANK"])
def test_a_word_that_the_package_knows_is_no_country(region):
    with pytest.raises(TableError, match="knows no country"):
        region_codes(region)
