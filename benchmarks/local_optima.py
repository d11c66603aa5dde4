"""How close local search comes to the optimum where local optima are common."""

import warnings
from collections import Counter
from unittest import mock

import numpy as np

import nvjax
from benchmarks import peers
from benchmarks.common import Case, row, table, timed
from nvjax import exact
from nvjax.solvers import local_search
from tests.proofs.claims import judge_search
from tests.proofs.hard_problems import hard_problem
from tests.proofs.oracle import Oracle

CROWDED = [Case(500, 500, 50, noise, seed=k) for noise in ("sigma 1", "snr 10") for k in range(3)]
LIMIT, HARD_PROBLEMS = 20, 500
VERDICTS = ("the optimum", "the best features", "missed")


def crowded():
    solvers = {f"restarts={k}": nvjax.LocalSearch(restarts=k) for k in (0, 16)}
    solvers = {"LocalSearch()": nvjax.LocalSearch(), **solvers}
    figures = []
    for case in CROWDED:
        problem, d = case.problem(), case.budget
        support, theirs, _ = timed(lambda p=problem, d=d: peers.quantes(p.X, p.y, d), 2.0)
        runs = [
            timed(lambda p=problem, d=d, s=s: nvjax.solve(p, d, s), 1.0) for s in solvers.values()
        ]
        best = nvjax.solve(problem, d, exact.BranchAndBound(time_limit=LIMIT)).objective
        found = [(run.seconds, run.result.objective) for run in runs]
        found.append((theirs, nvjax.fit_support(problem, support).objective))
        figures.append([(seconds, seconds / theirs, value / best - 1) for seconds, value in found])
    table(
        f"{len(CROWDED)} problems of 500, 500, 50, against {LIMIT} s of branch and bound.",
        *("method", "seconds", "of quantes' time", "mean excess", "largest excess"),
    )
    for name, own in zip([*solvers, "quantes"], np.swapaxes(figures, 0, 1), strict=True):
        seconds, ratio, excess = own.mean(axis=0)
        row(name, seconds, ratio, f"{excess:.2%}", f"{own[:, 2].max():.2%}")


def hard():
    tallies = {"LocalSearch()": Counter(), "the same, kept from trying every support": Counter()}
    for seed in range(HARD_PROBLEMS):
        problem, budget, forced, *_ = hard_problem(seed)
        truth = Oracle(problem)
        found = [nvjax.solve(problem, budget, always_include=forced)]
        with mock.patch.object(local_search, "_has_few_supports", return_value=False):
            found.append(nvjax.solve(problem, budget, always_include=forced))
        for tally, solution in zip(tallies.values(), found, strict=True):
            tally[judge_search(truth, solution, truth.within(budget, forced))] += 1
    table(f"The first {HARD_PROBLEMS} hard problems of `make proofs`.", "method", *VERDICTS)
    for name, tally in tallies.items():
        row(name, *(tally[verdict] for verdict in VERDICTS))


def run():
    crowded()
    with warnings.catch_warnings(action="ignore", category=nvjax.ConvergenceWarning):
        hard()
