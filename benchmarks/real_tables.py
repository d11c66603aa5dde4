"""The heuristics beside quantes, and branch and bound, on eight public tables."""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

import nvjax
from benchmarks import peers
from benchmarks.common import HOLDING, SHORTAGE, isolated, row, table, timed
from benchmarks.public_tables import TABLES
from nvjax import exact

BUDGETS, GAMMAS = (3, 10), (50, np.inf)
SOLVERS = {
    "LocalSearch": nvjax.LocalSearch(),
    "Greedy(certify=False)": nvjax.Greedy(certify=False),
    "Greedy": nvjax.Greedy(),
}
# The seconds that one call is repeated for.
SECONDS = 1.0
# Branch and bound's time limit at each budget.
TIME_LIMITS = {3: 30, 5: 20}


class Comparison(NamedTuple):
    """A solver's time over quantes', and its objective's excess over two others."""

    time_ratio: float
    over_greedy: float
    over_quantes: float


def solve(X, y, budget, gamma, solver):
    """From arrays, as quantes starts, so that the checks of the input are timed too."""
    return nvjax.solve(nvjax.Problem(X, y, SHORTAGE, HOLDING, gamma), budget, solver)


def quantes_timings(source):
    X, y = source.arrays()
    return {budget: timed(partial(peers.quantes, X, y, budget), SECONDS) for budget in BUDGETS}


def our_timings(source):
    X, y = source.arrays()
    return {
        (budget, gamma, name): timed(partial(solve, X, y, budget, gamma, solver), SECONDS)
        for budget, gamma, (name, solver) in product(BUDGETS, GAMMAS, SOLVERS.items())
    }


def compare(source):
    """Print a row for each budget, and give each solver's name with its comparisons."""
    X, y = source.arrays()
    theirs, ours = isolated(quantes_timings, source), isolated(our_timings, source)
    comparisons = []
    for budget in BUDGETS:
        peer = theirs[budget]
        ratios = {name: [] for name in SOLVERS}
        for gamma, name in product(GAMMAS, SOLVERS):
            problem = nvjax.Problem(X, y, SHORTAGE, HOLDING, gamma)
            timing = ours[budget, gamma, name]
            objective = timing.result.objective
            found = Comparison(
                time_ratio=timing.seconds / peer.seconds,
                over_greedy=objective / ours[budget, gamma, "Greedy"].result.objective - 1,
                over_quantes=objective / nvjax.fit_support(problem, peer.result).objective - 1,
            )
            ratios[name].append(f"{found.time_ratio:.2f}")
            comparisons.append((name, found))
        shape = f"{len(X):,} x {X.shape[1]}"
        row(source.name, shape, budget, peer.seconds, *map(", ".join, ratios.values()))
    return comparisons


def heuristics():
    table(
        "Each solver's time over quantes', at gamma 50 and without a ridge.",
        *("table", "rows x columns", "budget", "quantes, seconds", *SOLVERS),
    )
    comparisons = [each for source in TABLES for each in compare(source)]
    table(
        "Over all of those. Means are geometric.",
        *("solver", "of quantes' time, mean", "least", "most", "most above Greedy"),
        *("objective against quantes', mean", "best", "worst"),
    )
    for name in SOLVERS:
        own = Comparison(*np.array([found for each, found in comparisons if each == name]).T)
        mean_excess = np.expm1(np.log1p(own.over_quantes).mean())
        excesses = own.over_greedy.max(), mean_excess, *np.sort(own.over_quantes)[[0, -1]]
        times = np.exp(np.log(own.time_ratio).mean()), own.time_ratio.min(), own.time_ratio.max()
        row(name, *times, *(f"{excess:+.2%}" for excess in excesses))


def proof(source, budget):
    solver = exact.BranchAndBound(time_limit=TIME_LIMITS[budget])
    solution = solve(*source.arrays(), budget, GAMMAS[0], solver)
    if solution.status == "optimal":
        return f"proved in {solution.stats['seconds']:.0f} s"
    return f"gap {solution.gap:.1%}"


def proofs():
    limits = (f"budget {budget}, {limit} s" for budget, limit in TIME_LIMITS.items())
    table("Branch and bound at gamma 50, compiling included.", "table", *limits)
    for source in TABLES:
        row(source.name, *(isolated(proof, source, budget) for budget in TIME_LIMITS))


def run():
    heuristics()
    proofs()
