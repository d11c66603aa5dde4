"""`nvjax update`, and the options of `order` that a planner uses every day."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nvjax.tables import Policy

# Runs a command, and kills its process at one of the calls with which a file is replaced.
KILLED = """
import os, pathlib, signal, sys
from nvjax.cli.main import main

calls_left = int(sys.argv[1])

def deadly(function):
    def call(*arguments, **keywords):
        global calls_left
        calls_left -= 1
        if calls_left < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments, **keywords)
    return call

os.fsync = deadly(os.fsync)
pathlib.Path.unlink = deadly(pathlib.Path.unlink)
sys.exit(main(sys.argv[2:]))
"""


@pytest.fixture
def days(sales, fit):
    """A policy, and a file for each later day."""
    assert fit("sales.csv --holdout 0 --drop heat,sky --out policy.json").code == 0
    for day in range(10):
        sales[60 + day : 61 + day].to_csv(f"day{day}.csv", index=False)
    return sales[60:]


def printed(result):
    assert result.code == 0, result.err
    return pd.read_csv(io.StringIO(result.out))


def test_updates_give_the_orders_of_histories_and_say_how_they_did(nvjax, days):
    whole = nvjax("order policy.json --next 1 --history later.csv").out
    each = " ".join(f"--history day{day}.csv" for day in reversed(range(10)))
    assert nvjax(f"order policy.json --next 1 {each}").out == whole
    score = json.loads(nvjax("evaluate policy.json later.csv --json").out)

    assert "The history ends on 2024-03-02." in nvjax("update policy.json day0.csv day1.csv").out
    result = nvjax("update policy.json later.csv")
    assert "in later.csv, 2 rows had been given before, and the demand of 0 changes" in result.err
    assert "Since the fit (10 rows)" in result.out
    assert "A new fit is due on 2024-03-14" in result.out
    assert nvjax("order policy.json --next 1").out == whole
    for command in ("update policy.json day9.csv", "show policy.json"):
        shown = json.loads(nvjax(f"{command} --json").out)
        assert shown["since_fit"]["cost"] == pytest.approx(score["cost"])
        assert (shown["last_date"], shown["refit_reason"]) == ("2024-03-10T00:00:00", None)


def test_the_sales_in_the_file_to_order_for_replace_saved_ones(nvjax, days):
    days[:2].assign(demand=[70, 120]).to_csv("corrected.csv", index=False)
    expected = nvjax("order policy.json --next 1 --history corrected.csv").out
    assert nvjax("update policy.json day0.csv day1.csv").code == 0
    assert nvjax("order policy.json corrected.csv --next 1").out == expected


def test_a_refused_update_leaves_the_file_as_it_was(nvjax, days):
    before = Path("policy.json").read_bytes()
    result = nvjax("update policy.json day0.csv day2.csv")
    assert (result.code, Path("policy.json").read_bytes()) == (1, before)
    assert "there is no row for 2024-03-02 (1 day)" in result.err
    assert nvjax("order policy.json --next 1 --history day0.csv --history day2.csv").code == 1
    assert "no such policy" in nvjax("update other.json day0.csv").err
    assert nvjax("update policy.json").code == 2
    assert nvjax("update policy.json day0.csv day2.csv --absent unknown").code == 0


def test_a_quiet_day_counts_once_it_is_called_complete(nvjax, fit):
    times = pd.date_range("2024-01-01", "2024-03-01 23:00", freq="h")
    log = pd.DataFrame({"date": times[(times.hour >= 8) & (times.hour < 19)]})
    log["demand"] = np.random.default_rng(0).poisson(5, len(log))
    log[:-11].to_csv("log.csv", index=False)
    log[-11:-5].to_csv("quiet.csv", index=False)
    assert fit("log.csv --per day --holdout 0 --out policy.json").code == 0
    assert "only a part of the day of 2024-03-01" in nvjax("update policy.json quiet.csv").err
    assert "ends on 2024-03-01" in nvjax("update policy.json quiet.csv --complete").out


def test_two_updates_at_once_lose_nothing(nvjax, days):
    script = "import sys; from nvjax.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", script, "update", "policy.json", "--absent", "unknown"]
    expected = nvjax(
        "order policy.json --next 1 " + " ".join(f"--history day{n}.csv" for n in range(3))
    )
    running = [subprocess.Popen([*command, f"day{day}.csv"]) for day in range(3)]
    assert [process.wait() for process in running] == [0, 0, 0]
    assert_allclose(printed(nvjax("order policy.json --next 1")).order, printed(expected).order)


@pytest.mark.skipif(os.name != "posix", reason="it needs SIGKILL")
def test_a_killed_update_leaves_a_whole_policy(nvjax, days):
    Policy.load("policy.json").save("first/")
    change = ["update", "policy", "day0.csv", "--ignore", "2024-02-28"]
    old = nvjax("order first --next 1").out
    outcomes = []
    for calls in range(20):
        shutil.rmtree("policy", ignore_errors=True)
        shutil.copytree("first", "policy")
        code = subprocess.run(
            [sys.executable, "-c", KILLED, str(calls), *change], check=False
        ).returncode
        outcomes.append(nvjax("order policy --next 1").out)
        # The dead process holds no lock, and the update can be sent again.
        assert nvjax(" ".join(change)).code == 0
        new = nvjax("order policy --next 1").out
        if code != -signal.SIGKILL:
            break
    assert code == 0
    assert set(outcomes) == {old, new}
    assert outcomes == sorted(outcomes, key=lambda outcome: outcome == new)


def test_details_are_readable_and_a_program_gets_all_digits(nvjax, days, sales):
    plain = printed(nvjax("order policy.json --next 1"))
    shown = printed(nvjax("order policy.json --next 1 --details"))
    assert list(shown) == ["date", "expected demand", "recent sales", "service level", "order"]
    assert shown.order[0] == round(plain.order[0], 1) != plain.order[0]
    assert shown["recent sales"][0] == pytest.approx(sales.demand[32:60:7].mean(), abs=0.051)
    assert shown["service level"][0] == 0.667
    assert shown["expected demand"][0] == pytest.approx(sales.demand.mean(), rel=0.2)


def test_costs_packs_and_a_capacity_come_from_a_side_table(nvjax, sales):
    pd.concat([sales.assign(item="bun"), sales.assign(item="cake")]).to_csv("two.csv", index=False)
    Path("items.csv").write_text("item;margin;box;trays\nbun;0,5;6;1\ncake;9;4;2\n")
    options = (
        "--target demand --date date --by item --drop heat,sky,trays --max-features 2 --pool all"
    )
    costs = "--join items.csv --shortage-cost margin --holding-cost 1 --pack box"
    result = nvjax(f"fit two.csv {options} {costs} --out policy.json --report report.html --json")
    assert json.loads(result.out)["cost_columns"]["shortage"] == "margin"
    assert "its shortage cost from" in Path("report.html").read_text()
    bun, cake = printed(nvjax("order policy.json --next 1")).order
    assert (bun % 6, cake % 4) == (0, 0)
    assert cake > bun + 10

    result = nvjax("order policy.json --next 1 --join items.csv --capacity 240 --uses trays")
    assert 234 < printed(result).order @ [1, 2] <= 240
    assert "one more unit of it is worth" in result.err
    Path("items.csv").write_text("item,margin\nbun,2\ncake,\n")
    error = nvjax("order policy.json --next 1 --join items.csv").err
    assert "items.csv: line 3, column 'margin': the shortage cost is empty" in error
