"""The command line, timed as whole processes: one Yaz item, Bakery, many series, and Dask."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from nvjax.datasets import load_yaz
from nvjax.tables import Policy

BAKERY = Path(__file__).parents[1] / "examples" / "data" / "bakery.parquet"
SCRIPTS = Path(sysconfig.get_path("scripts"))
FIT = "fit --target demand --date date --shortage-cost 2 --holding-cost 1 --quiet"
BY = "--by store,product"
REPEATS = 5
ALONE = f"{BY} --pool none"
FEW_SERIES = 10
MANY_SERIES, DAYS = (1_000, 10_000), 730
SAMPLE_SECONDS = 0.02
LOOPBACK = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"


def start(folder, program, line, **streams):
    """Start a command in `folder`, with a compilation cache that is empty at first."""
    environment = os.environ | {"NVJAX_CACHE_DIR": str(folder / "cache")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [SCRIPTS / program, *line.split()]
    return psutil.Popen(
        command, cwd=folder, env=environment, **{"stdout": subprocess.DEVNULL} | streams
    )


def measure(folder, line, meanwhile=lambda: None, code=0, program="nvjax", **streams):
    """The seconds that a command takes, and the peak memory of all its processes together."""
    started, process, peak = time.perf_counter(), start(folder, program, line, **streams), 0
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(each.memory_info().rss for each in family))
        meanwhile()
        # Sampling takes a core from the command, so it slows down as the run gets longer.
        time.sleep(min(0.5, SAMPLE_SECONDS * max(1, (time.perf_counter() - started) / 5)))
    if process.returncode != code:
        sys.exit(f"{program} {line} ended with code {process.returncode}")
    return time.perf_counter() - started, peak


def repeated(folder, line):
    seconds, peaks = zip(*(measure(folder, line) for _ in range(REPEATS)), strict=True)
    return statistics.median(seconds), max(peaks)


def show(name, measured, remark=""):
    print(f"| {name} | {measured[0]:.1f} | {measured[1] / 1e9:.2f} | {remark} |", flush=True)


def one_series(folder):
    steak = load_yaz("steak")
    steak[:-1].to_csv(folder / "sales.csv", index=False)
    steak[-1:].drop(columns="demand").to_csv(folder / "tomorrow.csv", index=False)
    given = f"{FIT} sales.csv --max-features 8 --gamma auto --out policy.json"
    show("`nvjax demo`, empty cache", measure(folder, "demo"))
    show("`nvjax --help`", repeated(folder, "--help"))
    measure(folder, given)
    show("`nvjax fit`, Yaz steak, given settings, repeated", repeated(folder, given))
    show("`nvjax order`", repeated(folder, "order policy.json tomorrow.csv"))


def all_series(folder):
    shutil.rmtree(folder / "cache")
    pd.read_parquet(BAKERY).to_parquet(folder / "all.parquet")
    measured = measure(folder, f"{FIT} all.parquet {BY} --out all.json")
    policy = Policy.load(folder / "all.json")
    rule, saving = policy.rules[0], policy.held_out.formula_saving
    remark = f"{rule.training.kind}, {len(rule.coefficients)} terms, saving {saving:.1%}"
    show(f"Bakery, {len(policy.rules)} series, empty cache", measured, remark)


def daily_routine(folder):
    """The last quarter of Bakery comes as one update, and then its last day."""
    bakery = pd.read_parquet(BAKERY)
    dates = np.unique(bakery["date"])
    cut = dates[len(dates) * 3 // 4]
    bakery[bakery["date"] < cut].to_parquet(folder / "earlier.parquet")
    bakery[bakery["date"].between(cut, dates[-3])].to_parquet(folder / "later.parquet")
    bakery[bakery["date"] == dates[-2]].to_csv(folder / "today.csv", index=False)
    tomorrow = bakery[bakery["date"] == dates[-1]].drop(columns="demand")
    tomorrow.to_csv(folder / "tomorrow.csv", index=False)
    costs = "--target demand --date date --service-level 0.9 --holdout 0 --quiet"
    measure(folder, f"fit earlier.parquet {costs} {BY} --out daily.json")
    measure(folder, "update daily.json later.parquet --quiet --absent unknown")
    since = f"{len(dates) - len(dates) * 3 // 4 - 1} days after the fit"
    show("Bakery, `nvjax update`", repeated(folder, "update daily.json today.csv --quiet"), since)
    order = "order daily.json tomorrow.csv --quiet --pack 1"
    show("Bakery, `nvjax order`", repeated(folder, order), "with a tracked service level")
    show("the same with `--capacity`", repeated(folder, f"{order} --capacity 300 --within store"))


def made_up_sales(count):
    """Daily counts whose levels differ and drift, with a weekly and a yearly pattern."""
    random, day = np.random.default_rng(0), np.arange(DAYS)
    drift = random.normal(0, 0.02, (count, DAYS)).cumsum(axis=1)
    season = random.normal(0, 0.2, (count, 7))[:, day % 7] + 0.2 * np.sin(2 * np.pi * day / 365)
    demand = random.poisson(np.exp(random.normal(2.5, 1, (count, 1)) + drift + season))
    dates = np.tile(pd.date_range("2023-01-01", periods=DAYS), count)
    names = np.repeat([f"item {number}" for number in range(count)], DAYS)
    return pd.DataFrame({"item": names, "date": dates, "demand": demand.ravel()})


def many_series(folder):
    for count in MANY_SERIES:
        made_up_sales(count).to_parquet(folder / "many.parquet")
        measured = measure(folder, f"{FIT} many.parquet --by item --out many.json")
        size = (folder / "many.json").stat().st_size / 1e6
        show(f"{count:,} series of {DAYS} days", measured, f"a policy file of {size:.0f} MB")
        show("their next orders", measure(folder, "order many.json --next 1"))


def few_series(folder):
    bakery = pd.read_parquet(BAKERY)
    few = bakery[bakery.groupby(["store", "product"]).ngroup() < FEW_SERIES]
    few.to_parquet(folder / "few.parquet")
    measured = measure(folder, f"{FIT} few.parquet {ALONE} --out few.json")
    show(f"Bakery, {FEW_SERIES} series with `--pool none`", measured)


@contextmanager
def cluster(folder):
    """A scheduler's address, and its two workers by name; each is a process on loopback."""

    def launch(line):
        process = start(folder, "dask", f"{line} {LOOPBACK}", stderr=subprocess.DEVNULL)
        stack.callback(lambda: process.poll() is None and (process.kill(), process.wait()))
        return process

    with ExitStack() as stack:
        scheduler = launch("scheduler --port 0 --scheduler-file scheduler.json")
        address = None
        while address is None:
            if scheduler.poll() is not None:
                sys.exit("the Dask scheduler did not start")
            time.sleep(0.2)
            with suppress(OSError, ValueError):
                address = json.loads((folder / "scheduler.json").read_text())["address"]
        worker = f"worker {address} --nthreads 1 --no-nanny --name"
        yield address, {name: launch(f"{worker} {name}") for name in ("first", "second")}


def on_cluster(folder):
    from distributed import Client

    def midway(dask_worker):
        state = dask_worker.state
        return dask_worker.name == "first" and state.executed_count > 1 and state.executing_count

    def kill_first():
        if workers["first"].poll() is None and any(client.run(midway).values()):
            workers["first"].kill()
            workers["first"].wait()

    with cluster(folder) as (address, workers), Client(address) as client:
        client.wait_for_workers(2, timeout=60)
        line = f"{FIT} few.parquet {ALONE} --scheduler {address} --out cluster.json"
        measured, killed = measure(folder, line, kill_first), workers["first"].poll() is not None
    few = pd.read_parquet(folder / "few.parquet")
    here, there = (Policy.load(folder / name) for name in ("few.json", "cluster.json"))
    pairs = list(zip(here.rules, there.rules, strict=True))
    same = sum(a.coefficients.keys() == b.coefficients.keys() for a, b in pairs)
    last = few.groupby(["store", "product"]).tail(1)
    difference = np.abs(here.order(last) - there.order(last)).max()
    remark = f"{same} of {len(pairs)} rules have the same features; orders within {difference:.1g}"
    name = f"the same on two Dask workers, {'one' if killed else 'none'} killed"
    show(name, measured, f"{remark}; the memory is the client's")


def run() -> None:
    print("| Command | Seconds | Peak GB | Remark |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        for step in (one_series, all_series, daily_routine, many_series, few_series):
            step(Path(name))
        if find_spec("distributed"):
            on_cluster(Path(name))
        else:
            print("| Dask | | | not measured: install the `dask` extra |")
