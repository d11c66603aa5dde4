"""The commands on sales as planners have them, from the file to the orders."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.tables.sales_files import as_log, as_wide, tidy_sales

QUICK = "--holdout 0 --out policy.json"


def printed(result):
    assert result.code == 0, result.err
    return pd.read_csv(io.StringIO(result.out), dtype={"sku": str})


def test_a_log_is_summed_for_the_fit_the_history_and_the_orders(nvjax, fit):
    sales = tidy_sales((40, 1), 30)
    log, cut = as_log(sales), "2024-01-27"
    log[log.date < cut].to_csv("log.csv.gz", index=False)
    log[log.date >= cut].to_csv("later.csv", index=False)
    sales[sales.date >= cut].to_csv("tidy.csv", index=False)
    assert "sum them with --per day" in fit("log.csv.gz --by sku").err

    said = fit(f"log.csv.gz --by sku --per day {QUICK}").err
    total = sales.demand[sales.date < cut].sum()
    understood = "understood 2 series by sku and 26 days from 2024-01-01 to 2024-01-26"
    assert f"note: {understood}, with a total demand of {total:,}\n" in said
    assert (
        "rows are summed by day; a period without a row sold nothing"
        in nvjax("show policy.json").out
    )
    orders = printed(nvjax("order policy.json --next 1 --history tidy.csv"))
    assert orders.date.tolist() == ["2024-01-31"] * 2
    assert 35 < orders.order[0] < 55
    for line in ("--next 1 --history later.csv", "later.csv --next 1"):
        assert printed(nvjax(f"order policy.json {line}")).equals(orders)
    past = nvjax("order policy.json later.csv")
    assert printed(past).demand.tolist() == sales.demand[sales.date >= cut].tolist()
    assert "--next 1 orders for the next" in past.err
    assert "Scored (8 rows)" in nvjax("evaluate policy.json later.csv").out
    assert "refitted for" in fit("log.csv.gz --by sku --per day --refits 1", "backtest").out


def test_counted_lines_need_no_target_and_dates_to_come_are_no_sales(nvjax):
    log = as_log(tidy_sales((30,), 30))
    log[["date"]].to_csv("visits.csv", index=False)
    line = "fit visits.csv --date date --per day --service-level 0.5 --max-features 1 --gamma auto"
    assert nvjax(line).code == 2
    assert f"with a total count of {len(log):,}" in nvjax(f"{line} --count {QUICK}").err
    Path("week.csv").write_text("date\n" + "".join(f"2024-02-0{day}\n" for day in range(1, 8)))
    assert_allclose(printed(nvjax("order policy.json week.csv")).order, len(log) / 30, rtol=0.2)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_wide_sales_with_wide_flags_and_a_side_table(nvjax, fit, suffix):
    sales = tidy_sales((20, 40), 30, frequency="7D").assign(stocked=np.arange(60) % 5 != 2)
    tables = {
        "sales": as_wide(sales.assign(demand=sales.demand * sales.stocked)),
        "in_stock": as_wide(sales, "stocked"),
        "master": pd.DataFrame({"SKU": [1, 11], "size": [0.5, 1.5]}),
    }
    with pd.ExcelWriter("book.xlsx", engine="openpyxl") as book:
        for name, table in tables.items():
            table.to_csv(f"{name}.csv", index=False)
            table.to_excel(book, sheet_name=name, index=False)
    files = "sales.csv --join in_stock.csv --join master.csv"
    if suffix == "xlsx":
        files = "book.xlsx --sheet sales --join book.xlsx#in_stock --join book.xlsx#master"
    result = fit(f"{files} --by sku --in-stock in_stock --keep size {QUICK}")
    assert "nothing was in stock in 12 rows" in result.err
    assert "warning" not in result.err
    orders = printed(nvjax("order policy.json --next 1 --join master.csv"))
    assert_allclose(orders.order, [22, 43], rtol=0.15)
    assert printed(nvjax("order policy.json --next 1")).equals(orders)

    week = "sku,2024-07-29\n001,{}\n011,{}\n"
    Path("week.csv").write_text(week.format(0, 40))
    Path("flags.csv").write_text(week.format(False, True))
    line = "order policy.json --next 1 --join master.csv --history week.csv"
    later = printed(nvjax(f"{line} --join in_stock=flags.csv"))
    assert later.date.tolist() == ["2024-08-05"] * 2
    assert later.order[0] == pytest.approx(orders.order[0], rel=0.02)
    assert "warning: in the history, there is no column 'in_stock'" in nvjax(line).err
    assert "would overwrite master.csv" in nvjax(f"{line} --out master.csv").err


def test_lists_of_columns_and_names_with_commas(nvjax, fit):
    months = pd.date_range("2021-01-01", periods=36, freq="MS")
    demand = np.random.default_rng(0).poisson([100, 10], (36, 2)).T
    columns = {
        "year": months.year,
        "month": months.month,
        "bread": demand[0],
        "cake, iced": demand[1],
    }
    pd.DataFrame(columns).to_csv("sales.csv", index=False)
    Path("next.csv").write_text("year,month\n2024,1\n")
    result = fit(rf"sales.csv --date year,month --target 'bread,cake\, iced' {QUICK}")
    assert "2 series by product and 36 months from 2021-01-01 to 2023-12-01" in result.err
    orders = printed(nvjax("order policy.json next.csv"))
    assert orders.columns.tolist() == ["year", "month", "product", "order"]
    assert_allclose(orders.order, [104, 11], rtol=0.2)
    assert "total cake, iced of" in fit("sales.csv --date year,month --target 'cake, iced'").err


def test_keys_are_text_and_survive_a_spreadsheet(nvjax, fit):
    sales = tidy_sales((500, 10, 80, 30, 200), 12)
    codes = ["1.1", "1.10", "007", "7", "0071"]
    sales.assign(sku=np.repeat(codes, 12)).to_csv("sales.csv", index=False)
    assert fit(f"sales.csv --by sku --max-features 1 {QUICK}").code == 0
    Path("next.csv").write_text(
        "sku,date\n" + "".join(f"{c},2024-01-13\n" for c in [*codes[:4], 71])
    )
    result = nvjax("order policy.json next.csv")
    assert printed(result).sku.tolist() == [*codes[:4], "71"]
    assert_allclose(printed(result).order, [500, 10, 80, 30, 200], rtol=0.25)
    assert "warning: 'sku' '71' is taken for '0071'" in result.err


def test_a_series_without_a_row_on_the_last_day_gets_its_order(nvjax, fit):
    tidy_sales((100, 9), 30)[:-1].to_csv("sales.csv", index=False)
    assert "there is no row for 1 of 60 days" in fit(f"sales.csv --by sku --pool none {QUICK}").err
    assert_allclose(printed(nvjax("order policy.json --next 1")).order, [104, 10], rtol=0.25)


@pytest.mark.parametrize("options", ["--keep heat", "--no-past-demand"])
def test_inputs_and_orders_far_outside_the_training_range_get_warnings(nvjax, fit, sales, options):
    assert fit(f"sales.csv --max-features 3 {options} {QUICK}").code == 0
    Path("next.csv").write_text("date,heat,sky\n2024-03-01,18.2,Sun\n2024-03-01,182,Sun\n")
    result, heat = nvjax("order policy.json next.csv"), sales.heat[:60]
    inputs, orders = result.err.splitlines()
    assert inputs.startswith(
        "warning: line 3, column 'heat': 182 is far outside the training range"
    )
    assert f"{heat.min()} to {heat.max()};" in inputs
    assert orders.startswith("warning: line 3: the order of")
    assert f"past demand, {sales.demand[:60].min()} to {sales.demand[:60].max()};" in orders
    assert nvjax("order policy.json later.csv").err == ""


def test_a_last_month_that_looks_partial_gets_a_warning(fit):
    sales = tidy_sales((1000,), 40, frequency="MS").drop(columns="sku")
    sales.to_csv("whole.csv", index=False)
    sales.assign(demand=sales.demand.mask(sales.index == 39, 260)).to_csv("cut.csv", index=False)
    assert "warning: the last month, 2027-04-01, has only 26%" in fit(f"cut.csv {QUICK}").err
    assert "warning" not in fit(f"whole.csv {QUICK}").err


def test_a_constant_demand_gives_a_plain_order_with_no_features_and_no_warning(nvjax):
    noise = np.random.default_rng(0).random(40).round(4)
    tidy_sales((1,), 40).assign(demand=1, noise=noise).to_csv("sales.csv", index=False)
    for options in ("--date date", "--drop date --max-features 1"):
        result = nvjax(f"fit sales.csv --target demand --service-level 0.7 {options} --out p.json")
        assert "warning" not in result.err
        assert result.out.count("noise") == 1
        assert re.search("Can be dropped .*noise", result.out)
        assert nvjax("order p.json sales.csv").out.endswith(",1\n")


def test_numbered_periods_are_written_as_numbers(nvjax, fit):
    tidy_sales((50,), 36).assign(date=range(1, 37)).to_csv("sales.csv", index=False)
    assert "up to 36 (" in fit(f"sales.csv {QUICK}").out
    assert printed(nvjax("order policy.json --next 2")).date.tolist() == [37, 38]
    assert fit("sales.csv --refits 1 --out orders.csv --report page.html", "backtest").code == 0
    assert pd.read_csv("orders.csv").date.tolist() == [*range(28, 37)]


def test_a_lead_time_from_the_fit_to_the_orders(nvjax, fit):
    tidy_sales((20, 60), 64, frequency="7D").to_csv("sales.csv", index=False)
    line = "sales.csv --by sku --pool all --lead-time 2"
    fitted = fit(f"{line} --out policy.json --report page.html")
    for words in (
        "arrives 2 weeks later",
        "holding cost",
        "lost sales",
        "mean stock",
        "order-up-to",
    ):
        assert words in fitted.out
        assert words in Path("page.html").read_text()
    assert "Stock over time" in Path("page.html").read_text()
    shown = nvjax("show policy.json").out
    assert "== demand 1 week after the order ==\nmedian =" in shown
    assert json.loads(nvjax("show policy.json --json").out)["lead_time"]["periods"] == 2
    assert "formula_lost_sales" in json.loads(nvjax("evaluate policy.json sales.csv --json").out)
    plain = json.loads(fit("sales.csv --by sku --pool all --json").out)
    assert not {"lead_time", "stock", "lost_sales"} & {*plain, *plain["held_out"]}

    # The column of last week's sales is named like the demand, and is none of the arrival's.
    Path("stock.csv").write_text("sku,Demand,now,a,b\n001,0,0,0,0\n011,0,200,60,60\n")
    order = "order policy.json stock.csv --on-hand now --arriving a,b --pack 1"
    result = nvjax(order)
    orders = printed(result)
    assert (result.err, orders.columns[5:].tolist()) == (
        "",
        ["date", "expected stock", "target", "order"],
    )
    assert orders.date.tolist() == ["2025-04-07"] * 2
    assert orders.order.tolist() == [round(orders.target[0]), 0]
    assert 15 < orders.order[0] < 30
    assert nvjax(f"{order} --next 1").out == result.out
    assert "--next can only be 1" in nvjax(f"{order} --next 2").err
    Path("stock.csv").write_text("sku,now,a,b\n001,0,0,0\n011,200,60\n")
    assert "error: line 3, column 'b': the delivery is missing" in nvjax(order).err
