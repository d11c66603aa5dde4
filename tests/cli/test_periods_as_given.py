"""The commands read a planner's periods and sheets, and write the next periods in the same way."""

from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

from nvjax.tables import read_table
from nvjax.tables.files import read
from nvjax.tables.files.formats import long_log
from tests.tables.test_files_read_alike import workbook

QUICK = "--holdout 0 --out policy.json"
DEMAND = np.random.default_rng(0).poisson(100, 40)


def periods(result):
    """The written lines without their orders."""
    assert result.code == 0, result.err
    return [line.rsplit(",", 1)[0] for line in result.out.splitlines()]


def test_a_year_and_a_week_are_written_back(nvjax, fit):
    weeks = pd.date_range(end="2020-12-21", periods=40, freq="7D").isocalendar()
    weeks[["year", "week"]].assign(demand=DEMAND).to_csv("sales.csv", index=False)
    fit(f"sales.csv --date year,week {QUICK}")
    assert periods(nvjax("order policy.json --next 2")) == ["year,week", "2020,53", "2021,1"]
    assert periods(nvjax("order policy.json --next 1 --from 2021-W05")) == ["year,week", "2021,5"]
    assert "--next, which is not given" in nvjax("order policy.json sales.csv --from 2021-W05").err


def test_days_are_spelt_as_given_in_text_and_stay_dates_in_a_workbook(nvjax, fit):
    days = pd.date_range(end="2024-01-31", periods=40).strftime("%d.%m.%Y")
    pd.DataFrame({"date": days, "demand": DEMAND}).to_csv("sales.csv", index=False)
    fit(f"sales.csv {QUICK}")
    assert periods(nvjax("order policy.json --next 1")) == ["date", "01.02.2024"]
    assert periods(nvjax("order policy.json --next 1 --from 03.02.2024")) == ["date", "03.02.2024"]
    nvjax("order policy.json --next 1 --out orders.xlsx")
    assert openpyxl.load_workbook("orders.xlsx").active["A2"].value == datetime(2024, 2, 1)


def test_a_merged_quantity_is_summed_once_into_weeks_from_sunday(nvjax, fit):
    def edit(sheet):
        for row in range(2, 2 + 2 * 70, 2):
            sheet.merge_cells(f"A{row}:A{row + 1}")

    days = pd.date_range("2024-01-07", periods=70).repeat(2)
    Path("sales.xlsx").write_bytes(
        workbook([["demand", "date"], *([12, day] for day in days)], edit=edit).read()
    )
    result = fit(f"sales.xlsx --per week --week-start sunday {QUICK}")
    assert "10 weeks from 2024-01-07 to 2024-03-10, with a total demand of 840" in result.err


def test_a_long_log_keeps_the_column_that_the_rule_needs(nvjax, fit, monkeypatch):
    days = pd.date_range("2024-01-01", periods=80)
    log = pd.DataFrame({"date": days, "price": np.arange(80) * 37 % 101, "demand": 5})
    log[:40].to_csv("sales.csv", index=False)
    log[40:].to_csv("later.csv", index=False)
    fit(f"sales.csv --per day --keep price {QUICK}")
    nvjax("order policy.json later.csv --out short.csv")
    monkeypatch.setattr(read, "LONG_LOG_BYTES", 0)
    monkeypatch.setattr(long_log, "MOST_VALUES", 10)
    assert nvjax("order policy.json later.csv --out long.csv").code == 0
    assert read_table("long.csv").equals(read_table("short.csv"))
