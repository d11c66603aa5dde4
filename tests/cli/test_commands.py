import io
import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from nvjax.cli.cache import use_compilation_cache
from nvjax.cli.option_groups import split_names
from nvjax.tables import Policy

SATURDAY = "date;store;heat;sky\n02/03/2024;North;10;Rain\n"


def test_fit_order_show_and_evaluate_agree(nvjax, fit, sales):
    fitted = fit("sales.csv --max-features 4 --out policy.json")
    assert fitted.code == 0
    assert (
        "Ordering needs the columns date, heat, sky, and demand up to 1 day earlier." in fitted.out
    )
    assert "adding features" in fitted.err
    assert nvjax("show policy.json").out == fitted.out

    sales[60:][["sky", "demand", "date", "heat"]][::-1].to_csv("tomorrow.csv", index=False)
    printed = pd.read_csv(io.StringIO(nvjax("order policy.json tomorrow.csv").out))[::-1]
    assert list(printed.columns) == ["sky", "demand", "date", "heat", "order"]
    np.testing.assert_allclose(printed.order, Policy.load("policy.json").order(sales[60:]))

    assert nvjax("order policy.json later.csv --pack 6 --round up --out orders.xlsx").out == ""
    packed = pd.read_excel("orders.xlsx", engine="openpyxl")
    np.testing.assert_array_equal(packed.order, 6 * np.ceil(printed.order / 6))
    scores = json.loads(nvjax("evaluate policy.json later.csv --pack 6 --round up --json").out)
    short = packed.demand - packed.order
    assert scores["cost"] == pytest.approx(np.maximum(2 * short, -short).mean())
    assert scores["service_level"] == pytest.approx((short <= 0).mean())


def test_json_is_all_that_a_script_sees(nvjax, fit, sales):
    fitted = fit("sales.csv --json --quiet --no-past-demand --out policy.json")
    result = json.loads(fitted.out)
    assert fitted.err == ""
    assert result["series"][0]["coefficients"]["heat"] == pytest.approx(3, abs=0.3)
    assert min(result["held_out"]["saving"], result["held_out"]["formula_saving_low"]) > 0.5
    assert json.loads(nvjax("show policy.json --json").out)["series"] == result["series"]


def test_a_european_export_gives_the_clean_files_policy(fit, sales):
    export = sales[:60].rename(columns={"demand": " Demand", "date": "DATE"})
    text = export.to_csv(sep=";", decimal=",", date_format="%d/%m/%Y", index=False)
    Path("export.csv").write_bytes(f"Café sales\n\n{text}".encode("cp1252"))
    clean, saved = (json.loads(fit(f"{name}.csv --json").out) for name in ("sales", "export"))
    assert saved["series"] == [clean["series"][0] | {"columns": ["DATE", "heat", "sky"]}]


def test_one_row_is_read_and_written_like_the_training_file(nvjax, saved_policy, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(SATURDAY.encode())))
    lines = nvjax("order policy.json -").out.splitlines()
    assert lines == ["date;store;heat;sky;order", "02/03/2024;North;10;Rain;132,5"]


def test_history_comes_from_a_file_of_any_layout(nvjax, saved_policy):
    Path("sunday.csv").write_text(SATURDAY.replace("02/03", "03/03"))
    stale = nvjax("order policy.json sunday.csv --quiet")
    assert (stale.code, stale.out) == (1, "")
    assert "the history ends on 2024-03-01; give it with --history" in stale.err
    with pd.ExcelWriter("past.xlsx") as book:
        for name, demand in (("plan", 0), ("sold", 70)):
            row = {"date": ["2024-03-02"], "store": "North", "demand": demand}
            pd.DataFrame(row).to_excel(book, sheet_name=name, index=False)
    line = "order policy.json sunday.csv --delimiter ';' --history past.xlsx --history-sheet sold"
    assert nvjax(line).out.endswith(";132,5\n")


def test_a_failed_series_is_named_and_the_others_are_written(nvjax, fit, sales):
    stores = [sales[:60].assign(store="A"), sales[:60].assign(store="B", demand=None)]
    pd.concat(stores).to_csv("stores.csv", index=False)
    fitted = fit("stores.csv --by store --out policy.json")
    assert fitted.code == 3
    assert "warning: 'store B': no rule: 'demand' is empty" in fitted.err
    assert "== store A ==" in nvjax("show policy.json").out
    ordered = nvjax("order policy.json stores.csv")
    assert "warning: 'store B': no earlier demand is known" in ordered.err
    assert (pd.read_csv(io.StringIO(ordered.out)).order > 0).all()
    scored = nvjax("evaluate policy.json stores.csv")
    assert scored.code == 3
    assert re.search(r"store A +60 ", scored.out)


def test_the_next_periods_need_a_file_only_for_the_rules_columns(nvjax, fit, sales):
    stores = pd.concat([sales.assign(store="A"), sales.assign(store="B", demand=2 * sales.demand)])
    stores[stores.index < 60].to_csv("stores.csv", index=False)
    fit("stores.csv --by store --pool all --drop heat,sky --out bare.json")
    week = nvjax("order bare.json --next 7 --pack 1")
    assert "note: some rows lie more than 1 day after" in week.err
    rows = pd.read_csv(io.StringIO(week.out))
    assert list(rows.columns) == ["store", "date", "order"]
    assert rows.date.tolist() == 2 * sales.date[60:67].astype(str).tolist()
    assert nvjax("order bare.json --next 2 --out next.xlsx").code == 0
    assert len(pd.read_excel("next.xlsx", engine="openpyxl")) == 4

    shared = fit("stores.csv --by store --pool all --out policy.json --json")
    assert [each["training"]["kind"] for each in json.loads(shared.out)["series"]] == ["shared"] * 2
    assert nvjax("show policy.json").out.count("order =") == 1
    assert "the rule needs 'heat', 'sky'" in nvjax("order policy.json --next 2").err
    sales[60:63].drop(columns="demand").to_csv("weather.csv", index=False)
    rows = pd.read_csv(io.StringIO(nvjax("order policy.json weather.csv --next 2").out))
    assert rows.heat.tolist() == 2 * sales.heat[60:62].tolist()
    assert rows.order.tolist() == pytest.approx(stores.demand[stores.index.isin([60, 61])], rel=0.3)
    assert "no row for 'A, 2024-03-04" in nvjax("order policy.json weather.csv --next 4").err


def test_the_next_periods_are_open_unless_a_file_says_otherwise(nvjax, fit, sales):
    table = sales[["date", "demand"]].assign(shut=sales.index % 10 == 1)
    table.assign(demand=table.demand * ~table.shut)[:60].to_csv("shop.csv", index=False)
    fit("shop.csv --closed shut --out policy.json")
    bare = nvjax("order policy.json --next 2")
    assert "every period is open" in bare.err
    table[["date", "shut"]].to_csv("plan.csv", index=False)
    told = nvjax("order policy.json plan.csv --next 2")
    first, second = pd.read_csv(io.StringIO(bare.out)).order
    assert second > 0
    assert pd.read_csv(io.StringIO(told.out)).order.tolist() == [first, 0]


def test_a_backtest_prints_and_writes_the_same_orders(fit, sales):
    line = "sales.csv --refits 2"
    result = json.loads(fit(f"{line} --json --out orders.csv", "backtest").out)
    orders = pd.read_csv("orders.csv")
    assert list(orders.columns) == ["date", "demand", "order", "formula order"]
    short = orders.demand - orders.order
    assert [each["cost"] for each in result["dates"]] == pytest.approx(
        np.maximum(2 * short, -short)
    )
    assert [each["date"][:10] for each in result["refits"]] == ["2024-02-15", "2024-02-23"]
    text = fit(line, "backtest").out
    assert f"{result['formula_saving']:.1%} against the formula" in text.splitlines()[1]
    assert re.search(r"2024-02-23 +7 ", text)


def test_the_time_limit_reaches_an_exact_solver(fit, sales):
    line = "sales.csv --solver perspective --time-limit 1e-9 --holdout 0 --json"
    assert json.loads(fit(line).out)["series"][0]["training"]["status"] == "time_limit"


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("fit sales.csv", 2, "--target"),
        ("fit sales.csv --target demand --horizon soon", 2, "--horizon"),
        ("fits", 2, "No such command"),
        ("fit sales.csv --target demand", 1, "--shortage-cost and --holding-cost"),
        ("fit sales.csv --target demnd --service-level .9 --quiet", 1, "did you mean 'demand'"),
        ("fit sales.csv --target sky --service-level .9 --quiet", 1, "line 2, column 'sky'"),
        ("fit nothing.csv --target demand", 1, "nothing.csv: cannot be read"),
        ("fit sales.csv --target demand --max-file-mb 0.0001", 1, "raise it with --max-file-mb"),
        ("fit sales.csv --target demand --out sales.csv", 1, "would overwrite sales.csv"),
        ("fit sales.csv --target demand --out a --report ./a", 1, "--report would overwrite"),
        ("fit sales.csv --target demand --out no/policy.json", 1, "folder does not exist"),
        ("order policy.json", 2, "or --next N"),
        ("backtest sales.csv --target demand --out a.json", 1, "cannot write '.json'"),
        ("order policy.json later.csv", 1, "no column 'store'"),
        ("order policy.json later.csv --pack 0", 1, "--pack must be"),
        ("order policy.json later.csv --round half", 1, "--round is"),
        ("order policy.json later.csv --out policy.json", 1, "cannot write '.json'"),
        ("order later.csv policy.json", 1, "later.csv: this is not a policy file"),
        ("show missing.json", 1, "missing.json: cannot be read"),
        ("demo --item pizza", 1, "one of calamari"),
    ],
)
def test_a_mistake_is_one_line_and_changes_no_file(nvjax, sales, saved_policy, line, code, message):
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    result = nvjax(line)
    assert (result.code, result.out) == (code, "")
    assert re.fullmatch(f"error: .*{re.escape(message)}.*\n", result.err)
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_help_order_and_show_load_neither_jax_nor_scikit_learn(saved_policy):
    Path("tomorrow.csv").write_text(SATURDAY)
    script = """
import sys
from nvjax.cli.main import main
assert main(["fit", "--help"]) == 0 and "numpy" not in sys.modules
assert main(["order", "policy.json", "tomorrow.csv"]) == main(["show", "policy.json"]) == 0
assert not {"jax", "sklearn", "matplotlib"} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(("folder", "cached"), [("cache", True), ("a-file/cache", False)])
@pytest.mark.usefixtures("no_shared_cache")
def test_compiled_code_is_cached_where_the_folder_can_be_written(monkeypatch, folder, cached):
    Path("a-file").touch()
    monkeypatch.setenv("NVJAX_CACHE_DIR", folder)
    use_compilation_cache()
    assert jax.jit(lambda x: x + 1)(1) == 2
    assert any(Path(folder).glob("*")) == cached


def test_names_can_be_listed_repeated_and_hold_commas():
    assert split_names(["a, b", r"price\, net,"]) == ("a", "b", "price, net")


def test_the_demo_beats_both_plain_orders(nvjax):
    out = nvjax("demo").out
    costs = re.search(
        r"([\d.]+) a row, against ([\d.]+) for the formula and ([\d.]+)", out
    ).groups()
    assert float(costs[0]) < float(costs[1]) < float(costs[2])
    assert re.search(r"(?s)order = .*Took [\d.]+ s", out)


def test_a_policy_can_be_a_folder(nvjax, fit, sales):
    assert fit("sales.csv --out policy.json").code == 0
    assert fit("sales.csv --out policy/").code == 0
    assert nvjax("order policy later.csv").out == nvjax("order policy.json later.csv").out
    assert "there is a file of that name" in fit("sales.csv --out later.csv/").err
    assert "its folder does not exist" in fit("sales.csv --out nowhere/policy/").err
    Path("empty").mkdir()
    assert "has no policy.json" in nvjax("show empty").err
