"""Try an installed nvjax as a user would. `make versions` runs this on old and on new libraries."""

import json
import os
import subprocess
import sysconfig
import tempfile
from importlib.metadata import version
from pathlib import Path

import distributed
import jax
import numpy as np

import nvjax

PROGRAM = Path(sysconfig.get_path("scripts")) / "nvjax"
FIT = "fit sales.csv --target demand --date date --service-level 0.9 --no-products --quiet"


def command(line, code=0):
    result = subprocess.run([PROGRAM, *line.split()], capture_output=True, text=True)
    assert result.returncode == code, result.stderr
    assert code or not result.stderr, result.stderr
    return result.stdout + result.stderr


def commands():
    # The second run reads its compiled code from the cache, and must be as quiet as the first.
    for _ in range(2):
        assert "against the formula" in command("demo")
    nvjax.datasets.load_yaz("steak")[:60].to_csv("sales.csv", index=False)
    assert "--target" in command("fit sales.csv", code=2)
    assert "--max-features" in command("fit --help")
    assert json.loads(command(f"{FIT} --json --out policy.json --report report.html"))["held_out"]
    for name in ("orders.xlsx", "orders.parquet"):
        command(f"order policy.json sales.csv --quiet --out {name}")
        assert nvjax.tables.read_table(name)["order"].max() > 0


def solves():
    data = nvjax.datasets.make_synthetic(40, 8, 3, snr=30)
    problem = nvjax.Problem(data.X, data.y, 2, 1, 5)
    # The licence inside an old gurobipy has expired. SCIP must then take over from it.
    back_ends = [nvjax.exact.Perspective(name) for name in ("scip", None)]
    for solver in ["local_search", "greedy", "rounding", "branch_and_bound", *back_ends]:
        assert list(nvjax.solve(problem, 3, solver).support) == [0, 1, 2], solver
    assert nvjax.lasso_path(problem, 3).coefs[-1].any()
    best = nvjax.fit_support(problem, [0, 1, 2]).objective
    assert np.isclose(jax.jit(nvjax.fit_support)(problem, np.arange(3)).objective, best, rtol=1e-4)
    assert 0 < nvjax.exact.BigM().relax(problem, 3).lower_bound <= best
    assert nvjax.SparseNewsvendorCV(3, cv=2).fit(data.X, data.y).predict(data.X).shape == (40,)
    assert 0 in nvjax.train_policy(nvjax.LinearPolicy(8, 3), problem, steps=500).support
    local = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, **local) as cluster:
        assert "order =" in command(f"{FIT} --scheduler {cluster.scheduler_address}")


if __name__ == "__main__":
    names = ("jax", "equinox", "numpy", "pandas", "scikit-learn", "typer")
    print(", ".join(f"{name} {version(name)}" for name in names), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["NVJAX_CACHE_DIR"] = str(Path(folder) / "cache")
        commands()
        solves()
    print("All passed.")
