"""Record a release: `python -m tests.releases.record COMMIT`, with that commit installed.

It writes the interface, and one of each kind of saved file with the orders that it gives, into a
folder named for the commit. Once that folder is committed it never changes.
"""

import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import nvjax
from nvjax import exact
from nvjax.tables import Policy
from tests.releases import interface, samples


def shop(dates, seed):
    """Sales that depend on every kind of term."""
    random, count = np.random.default_rng(seed), len(dates)
    heat, sky = random.normal(10, 5, count).round(1), random.choice(["Sun", "Rain", "Fog"], count)
    demand = 40 + 2 * heat * (sky == "Sun") + 15 * (dates.day_of_week == 5) + np.arange(count) / 9
    demand += np.convolve(random.normal(0, 2, count), np.ones(5), "same")
    heat[::11] = np.nan
    return pd.DataFrame({"date": dates, "heat": heat, "sky": sky, "demand": np.round(demand)})


def tables():
    """For each policy file: the sales, the first date that is not trained on, and the options."""
    days = pd.date_range("2023-01-02", periods=400)
    stores = [shop(days[:70], seed).assign(store=name) for seed, name in enumerate(["007", "Süd"])]
    stores.append(stores[0].assign(store="Closed", demand=np.nan))
    hours = [shop(days[:50], hour).assign(hour=hour) for hour in (8, 12, 17)]
    every_kind = (
        "heat,heat is missing,heat * sky = Sun,weekday is Saturday,month is May,"
        "years since 2023-01-02,demand 1 day earlier,mean demand 1 to 28 days earlier"
    )
    given = ["--gamma", "auto", "--max-features"]
    return {
        "one-series": (shop(days, 0), days[390], ["--date=date", *given, 9, "--keep", every_kind]),
        "many-series": (pd.concat(stores), days[63], ["--date=date", "--by=store"]),
        "hourly": (
            pd.concat(hours),
            days[47],
            ["--date=date", "--horizon=2", *given, 4, "--keep=demand 7 days earlier"],
        ),
        "undated": (shop(days[:70], 3), days[63], ["--drop=date", "--gamma=inf", *given[2:], 3]),
    }


def record_tables(folder):
    found = {}
    for name, (sales, cut, options) in tables().items():
        policy, later = folder / f"{name}.json", folder / f"{name}.csv"
        sales[sales["date"] >= cut].to_csv(later, index=False)
        with tempfile.TemporaryDirectory() as scratch:
            sales[sales["date"] < cut].to_csv(past := Path(scratch) / "past.csv", index=False)
            samples.run("fit", past, *samples.COSTS, *options, "--out", policy)
        code, text = samples.run("order", policy, later)
        orders = [float(line.rpartition(",")[2] or "nan") for line in text.splitlines()[1:]]
        shown = json.loads(samples.run("show", policy, "--json")[1])
        found[name] = {"exit_code": code, "orders": orders, "shown": shown}
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(Policy.load(policy)))
    sales = tables()["many-series"][0]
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
