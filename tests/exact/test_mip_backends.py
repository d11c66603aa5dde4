"""Choosing a back end, its settings, and what is said when it cannot be used."""

import sys

import gurobipy
import numpy as np
import pytest

from nvjax import Problem, solve
from nvjax.exact import BigM, Perspective
from nvjax.exact.mip.backend import BackendUnavailableError
from tests.exact.formulations import each_backend, start_badly
from tests.oracles import enumerate_optimum, random_problem

PROBLEM = random_problem(0, gamma=1, features=6)


def missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    monkeypatch.delitem(sys.modules, "nvjax.exact.mip.gurobi", raising=False)


def expired(monkeypatch):
    class Expired(gurobipy.Env):
        def start(self):
            raise gurobipy.GurobiError(gurobipy.GRB.Error.NO_LICENSE, "License expired 2020-01-01")

    monkeypatch.setattr(gurobipy, "Env", Expired)


def assert_falls_back(problem, cause):
    with pytest.raises(BackendUnavailableError, match=f'{cause}.*"scip".*BranchAndBound'):
        solve(problem, 2, Perspective(backend="gurobi"))
    solution = solve(problem, 2, "perspective")
    assert (solution.stats["backend"], solution.status) == ("scip", "optimal")
    assert cause in solution.stats["gurobi_unavailable"]
    assert solution.objective == pytest.approx(enumerate_optimum(problem, 2))


@pytest.mark.parametrize(
    ("spoil", "cause"), [(missing, "pip install 'nvjax"), (expired, "License expired")]
)
def test_without_a_working_gurobi(monkeypatch, spoil, cause):
    spoil(monkeypatch)
    assert_falls_back(PROBLEM, cause)


def test_a_model_too_large_for_the_licence(monkeypatch):
    start_badly(monkeypatch)
    X = np.random.default_rng(0).standard_normal((200, 4))
    problem = Problem(X[:, 1:], X.sum(axis=1), 2, 1, 1)
    if solve(problem, 2, "perspective").stats["backend"] == "gurobi":
        pytest.skip("Gurobi has a full licence here.")
    assert_falls_back(problem, "too large for Gurobi's size-limited licence")


def test_gurobi_out_of_memory_keeps_the_policy_in_hand(monkeypatch):
    class Exhausted(gurobipy.Model):
        def optimize(self, callback):
            super().optimize(callback)
            raise gurobipy.GurobiError(gurobipy.GRB.Error.OUT_OF_MEMORY, "Out of memory")

    start_badly(monkeypatch)
    monkeypatch.setattr(gurobipy, "Model", Exhausted)
    solution = solve(PROBLEM, 2, BigM(backend="gurobi"))
    best = enumerate_optimum(PROBLEM, 2)
    assert solution.stats["stopped"] == "memory_limit"
    assert solution.lower_bound <= best == pytest.approx(solution.objective)
    assert solution.stats["start_objective"] > 1.01 * best


def test_a_model_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setenv("NVJAX_MEMORY_LIMIT", "100MB")
    X = np.random.default_rng(0).standard_normal((20_000, 4))
    with pytest.raises(MemoryError, match=r"mixed-integer model of 20,000 rows.*BranchAndBound"):
        Perspective().relax(Problem(X, X.sum(axis=1), 2, 1), 2)


def test_gurobi_comes_first_where_it_can_take_the_model():
    stats = solve(PROBLEM, 2, "big_m").stats
    assert (stats["solver"], stats["backend"]) == ("big_m", "gurobi")
    assert "gurobi_unavailable" not in stats


@pytest.mark.parametrize(
    ("backend", "start"), [("gurobi", "Loaded user MIP start"), ("scip", "1/1 feasible solution")]
)
@pytest.mark.parametrize("big_m", ["auto", None])
def test_the_log_is_silent_unless_asked_for_and_shows_the_start(capfd, backend, start, big_m):
    solve(PROBLEM, 2, Perspective(backend=backend, big_m=big_m))
    assert capfd.readouterr() == ("", "")
    solve(PROBLEM, 2, Perspective(backend=backend, big_m=big_m, log=True, threads=1))
    log = capfd.readouterr().out
    assert start in log
    assert backend == "scip" or "using up to 1 threads" in log


@each_backend
def test_an_unknown_parameter_is_named(backend):
    with pytest.raises(ValueError, match="does not accept the parameter 'Speed'"):
        solve(PROBLEM, 2, Perspective(backend=backend, parameters={"Speed": 11}))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"backend": "cplex"}, "backend must be"),
        ({"time_limit": 0}, "time_limit"),
        ({"gap": -0.1}, "gap must be"),
        ({"gap": np.nan}, "gap must be"),
        ({"threads": 0}, "threads"),
        ({"log": "yes"}, "log must be"),
        ({"parameters": {"Seed": 1}}, "belong to one back end"),
        ({"parameters": ["Seed"], "backend": "gurobi"}, "must be a dictionary"),
        ({"big_m": None}, "BigM needs a big_m"),
        ({"big_m": "large"}, 'must be "auto"'),
        ({"big_m": [1, -1]}, "big_m"),
        ({"big_m": [[1.0]]}, "one number"),
        ({"big_m": [1, 2]}, "2 values, but X has 6 columns"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        solve(PROBLEM, 2, BigM(**settings))
