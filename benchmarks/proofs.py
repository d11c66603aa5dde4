"""Branch and bound beside SCIP. Both start from the same local search, whose time counts."""

import numpy as np

import nvjax
from benchmarks.common import Case, isolated, once, peak_gigabytes, row, table, timed
from nvjax import exact

PROVEN = [
    Case(100, 30, 5),
    Case(500, 100, 10, gamma=1),
    Case(500, 100, 10),
    Case(1000, 500, 10, gamma=5),
]
OPEN = [Case(500, 100, 50, "sigma 10"), Case(500, 100, 50, "sigma 1")]
LARGE = [Case(5000, 2000, 50, "sigma 1"), Case(5000, 2000, 50, "sigma 10", gamma=5)]
LIMIT, LONG_LIMIT = 60, 120


def scip(problem, budget):
    """The seconds and the solution of the formulation that ends sooner, or with the smaller gap."""
    runs, limit = [], LIMIT
    for formulation in (exact.Perspective, exact.BigM):
        solver = formulation(backend="scip", time_limit=limit)
        solution, seconds = once(lambda solver=solver: nvjax.solve(problem, budget, solver))
        proved = solution.status == "optimal"
        runs.append((min(seconds, LIMIT) if proved else LIMIT, solution.gap, len(runs), solution))
        limit = runs[0][0]
    seconds, *_, solution = min(runs)
    return float(seconds), solution


def anytime(case, limit):
    solution = nvjax.solve(case.problem(), case.budget, exact.BranchAndBound(time_limit=limit))
    return solution, peak_gigabytes()


def proofs():
    table(
        f"Proofs to a gap of 1e-4. SCIP's time-outs count as its limit of {LIMIT} s.",
        *("n, D, d, noise", "objective", "seconds", "compiling", "nodes", "SCIP, seconds"),
        *("SCIP's better formulation", "SCIP's gap", "times faster"),
    )
    ratios = []
    for case in PROVEN:
        problem = case.problem()
        ours = timed(lambda p=problem, d=case.budget: nvjax.solve(p, d, "branch_and_bound"))
        assert ours.result.status == "optimal"
        seconds, theirs = scip(problem, case.budget)
        ratios.append(seconds / ours.seconds)
        figures = f"{ours.result.objective:.5f}", *ours[1:], ours.result.stats["nodes"], seconds
        row(case, *figures, theirs.stats["solver"], f"{theirs.gap:.2%}", ratios[-1])
    print(f"\nGeometric mean: {np.exp(np.mean(np.log(ratios))):.0f} times faster.")


def time_limits():
    table(
        "At a time limit, compiling included.",
        *("n, D, d, noise", "seconds", "objective", "gap", "nodes", "peak GB"),
        *("SCIP's objective", "SCIP's gap"),
    )
    for case in OPEN + LARGE:
        ours, peak = isolated(anytime, case, LIMIT if case in OPEN else LONG_LIMIT)
        beside = ("", "")
        if case in OPEN:
            theirs = scip(case.problem(), case.budget)[1]
            beside = f"{theirs.objective:.5f}", f"{theirs.gap:.2%}"
        figures = f"{ours.objective:.5f}", f"{ours.gap:.3%}", f"{ours.stats['nodes']:,}", peak
        row(case, ours.stats["seconds"], *figures, *beside)


def run():
    proofs()
    time_limits()
