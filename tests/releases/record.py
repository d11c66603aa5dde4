"""Record a release: `python -m tests.releases.record COMMIT`, with that commit installed.

It writes the interface, and one of each kind of saved file with the orders that it gives, into a
folder named for the commit. Once that folder is committed it never changes.
"""

import io
import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import holidays
import jax
import numpy as np
import pandas as pd

import nvjax
from nvjax import exact
from nvjax.tables import Policy
from tests.releases import interface, samples

DAYS = pd.date_range("2023-01-02", periods=400)


def shop(dates, seed):
    """Sales that depend on every kind of term."""
    random, count = np.random.default_rng(seed), len(dates)
    heat, sky = random.normal(10, 5, count).round(1), random.choice(["Sun", "Rain", "Fog"], count)
    demand = 40 + 2 * heat * (sky == "Sun") + 15 * (dates.day_of_week == 5) + np.arange(count) / 9
    demand += np.convolve(random.normal(0, 2, count), np.ones(5), "same")
    heat[::11] = np.nan
    return pd.DataFrame({"date": dates, "heat": heat, "sky": sky, "demand": np.round(demand)})


class Table(NamedTuple):
    """A policy to record: the sales that it learns from, and the rows that it then orders for."""

    past: pd.DataFrame
    later: pd.DataFrame
    fit_options: list
    order_options: tuple = ()


def cut_at(sales, first_later_date, *fit_options):
    is_later = sales["date"] >= first_later_date
    return Table(sales[~is_later], sales[is_later], list(fit_options))


def three_stores():
    """Two stores with awkward names, and one whose demand is unknown."""
    stores = [shop(DAYS[:70], seed).assign(store=name) for seed, name in enumerate(["007", "Süd"])]
    return pd.concat([*stores, stores[0].assign(store="Closed", demand=np.nan)])


def chain(days):
    """Three stores of different sizes."""
    stores = []
    for size, name in enumerate(["North", "South", "West"], 1):
        sales = shop(DAYS[:days], seed=10 + size)
        stores.append(sales.assign(store=name, demand=size * sales["demand"]))
    return pd.concat(stores)


def receipts():
    """A log with a line for each sale, and no line on a day without one."""
    random, lines = np.random.default_rng(0), []
    for product, sales_a_day in (("Rye", 2), ("Roll", 5)):
        dates = DAYS[:70].repeat(random.poisson(sales_a_day, 70))
        times = dates + pd.to_timedelta(random.integers(480, 1080, len(dates)), unit="min")
        amounts = random.integers(1, 4, len(dates))
        lines.append(pd.DataFrame({"date": times, "product": product, "demand": amounts}))
    return pd.concat(lines).sort_values("date")


def with_holidays():
    """A shop that sells far more on the public holidays of Baden-Württemberg."""
    sales = shop(pd.date_range("2023-01-02", "2024-04-03"), seed=4)
    calendar = holidays.country_holidays("DE", subdiv="BW")
    is_holiday = np.array([date in calendar for date in sales["date"]])
    return sales.assign(demand=sales["demand"] + 60 * is_holiday)


def with_stock_outs():
    sales = shop(DAYS[:150], seed=5)
    return sales.assign(empty=sales["demand"] >= 65, demand=sales["demand"].clip(upper=65))


def with_lead_time():
    past = chain(120)[["date", "store", "demand"]]
    stock = pd.DataFrame({"store": ["North", "South", "West"], "stock": [70, 0, 400]})
    stock = stock.assign(first=[40, 150, 0], second=[55, 90, 100])
    fit_options = ["--date=date", "--by=store", "--lead-time=2"]
    return Table(past, stock, fit_options, ("--on-hand=stock", "--arriving=first,second"))


def tables():
    """Each policy to record, by the name of its files."""
    hours = pd.concat([shop(DAYS[:50], hour).assign(hour=hour) for hour in (8, 12, 17)])
    dated = ["--date=date", "--gamma=auto"]
    stores = ["--date=date", "--by=store"]
    return {
        "one-series": cut_at(shop(DAYS, 0), DAYS[390], *dated, "--max-features=9", "--keep=heat"),
        "many-series": cut_at(three_stores(), DAYS[63], *stores),
        "hourly": cut_at(hours, DAYS[47], *dated, "--horizon=2", "--max-features=4"),
        "undated": cut_at(
            shop(DAYS[:70], 3), DAYS[63], "--drop=date", "--gamma=inf", "--max-features=3"
        ),
        "shared-rule": cut_at(chain(120), DAYS[113], *stores, "--pool=all"),
        "own-rules": cut_at(chain(120), DAYS[113], *stores, "--pool=none"),
        "log": cut_at(
            receipts(), DAYS[63], "--date=date", "--by=product", "--per=day", "--absent=zero"
        ),
        "holidays": cut_at(with_holidays(), "2024-03-27", "--date=date", "--holidays=DE-BW"),
        "sold-out": cut_at(with_stock_outs(), DAYS[140], "--date=date", "--sold-out=empty"),
        "lead-time": with_lead_time(),
    }


def record_tables(folder):
    found = {}
    for name, table in tables().items():
        policy, later = folder / f"{name}.json", folder / f"{name}.csv"
        table.later.to_csv(later, index=False)
        with tempfile.TemporaryDirectory() as scratch:
            past = Path(scratch) / "past.csv"
            table.past.to_csv(past, index=False)
            samples.run("fit", past, *samples.COSTS, *table.fit_options, "--out", policy)
        code, text = samples.run("order", policy, later, *table.order_options)
        found[name] = {
            "order_options": table.order_options,
            "exit_code": code,
            "orders": pd.read_csv(io.StringIO(text))["order"].tolist(),
            "shown": json.loads(samples.run("show", policy, "--json")[1]),
        }
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(Policy.load(policy)))
    sales = three_stores()
    sales[sales["store"] != "Süd"].to_csv(folder / "json-keys.csv", index=False)
    return found


def fitted_objects(X, y):
    problem = nvjax.Problem(X, y, 2, 1, 20.0)
    own = eqx.nn.Linear(6, "scalar", key=jax.random.key(0))
    solvers = [nvjax.LocalSearch(2), nvjax.Rounding(3), nvjax.RelaxedGreedy(), nvjax.Lasso(0.1)]
    return {
        "estimator": nvjax.SparseNewsvendor(3, always_include=["f"]).fit(X, y),
        "estimator-exact": nvjax.SparseNewsvendor(2, solver=exact.BranchAndBound(30)).fit(X, y),
        "estimator-two-demands": nvjax.SparseNewsvendor(2, [2, 9]).fit(X, np.c_[y, y + X["e"]]),
        "estimator-cv": nvjax.SparseNewsvendorCV(3, cv=2, solver=nvjax.Greedy()).fit(X, y),
        "estimator-cv-lasso": nvjax.SparseNewsvendorCV(3, cv=2, solver="lasso").fit(X, y),
        "solution": nvjax.solve(problem, 3, "greedy", bound=True),
        "linear-policy": nvjax.LinearPolicy.from_solution(nvjax.solve(problem, 3)),
        "scaled-policy": nvjax.train_policy(own, problem, steps=200),
        "problem": problem,
        "relaxation": nvjax.relax(problem, 3),
        "lasso-path": nvjax.lasso_path(problem, 3),
        "tuning": nvjax.tune_gamma(problem, [0, 1], X, y, steps=2, restarts=0),
        "best-setting": nvjax.sweep(problem, [1, 10], 2, 2).best,
        "solvers": [*solvers, exact.Perspective("scip"), exact.BigM(big_m=3.0)],
    }


def record_objects(folder):
    data = nvjax.datasets.make_synthetic(40, 6, 3, snr=10)
    pd.DataFrame(data.X.round(3), columns=list("abcdef")).to_csv(
        folder / "features.csv", index=False
    )
    X, pickles, modules = samples.features(folder), {}, {}
    for name, value in fitted_objects(X, data.y).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
        orders = value.predict(X).tolist() if hasattr(value, "predict") else None
        pickles[name] = {"orders": orders, "contents": samples.contents(value)}
    for name, policy in samples.untrained_policies().items():
        trained = nvjax.train_policy(policy, nvjax.Problem(X, data.y, 2, 1), steps=300)
        eqx.tree_serialise_leaves(folder / f"{name}.eqx", trained)
        modules[name] = trained.predict(X).tolist()
    return {"pickles": pickles, "equinox": modules}


def main(commit):
    folder = Path(__file__).parent / commit
    folder.mkdir()
    warnings.simplefilter("ignore")
    results = {"tables": record_tables(folder), **record_objects(folder)}
    described = {
        "names": interface.public_names(),
        "flags": interface.command_line(),
        "json_keys": samples.keys_of_each_command(folder),
    }
    (folder / "results.json").write_text(json.dumps(results) + "\n")
    (folder / "interface.json").write_text(json.dumps(described, indent=1) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
