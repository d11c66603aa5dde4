"""Local search and greedy selection beside quantes, skscope and cvxpy."""

from functools import partial

import numpy as np

import nvjax
from benchmarks import peers
from benchmarks.common import (
    HOLDING,
    SHORTAGE,
    Case,
    compilations,
    isolated,
    once,
    peak_gigabytes,
    row,
    table,
    timed,
)

SHAPES = [
    Case(200, 500, 10),
    Case(500, 100, 10),
    Case(1000, 1000, 10, "snr 1"),
    Case(5000, 2000, 10),
    Case(5000, 2000, 50, "sigma 1"),
]
# Six seeds of each of these make the thirty problems on which objectives are compared.
VARIED = [*SHAPES[:3], Case(300, 300, 20, "snr 3"), Case(2500, 1000, 15, "snr 2")]
LONG = Case(100_000, 500, 20)
# Objectives this close are the same.
SAME = 1e-7


def ours(solver, X, y, budget):
    """From arrays, as the peers start, so that the checks of the input are timed too."""
    return nvjax.solve(nvjax.Problem(X, y, SHORTAGE, HOLDING, 50), budget, solver).support


METHODS = {
    "LocalSearch": partial(ours, "local_search"),
    "Greedy": partial(ours, "greedy"),
    "Greedy(certify=False)": partial(ours, nvjax.Greedy(certify=False)),
    "quantes": peers.quantes,
    "skscope": peers.skscope,
}
AT_EVERY_SHAPE = ("LocalSearch", "Greedy", "quantes", "skscope")


def measure(method, case):
    problem = case.problem()
    call = partial(METHODS[method], problem.X, problem.y, case.budget)
    # skscope compiles on every call, so a second one would show nothing new.
    timing = (*once(call), None) if method == "skscope" else tuple(timed(call))
    return *timing, peak_gigabytes()


def supports(method, cases):
    problems = ((case.problem(), case.budget) for case in cases)
    return [METHODS[method](problem.X, problem.y, budget) for problem, budget in problems]


def shapes():
    table(
        "Each method in its own process. The objective is that of a refit on its support.",
        *("n, D, d, noise", "method", "seconds", "of quantes' time", "compiling", "peak GB"),
        "objective",
    )
    for case in [*SHAPES, LONG]:
        methods = (
            ("Greedy(certify=False)", "LocalSearch", "quantes") if case is LONG else AT_EVERY_SHAPE
        )
        found = {method: isolated(measure, method, case) for method in methods}
        problem = case.problem()
        for method, (support, seconds, compiling, peak) in found.items():
            objective = nvjax.fit_support(problem, support).objective
            compiled = "" if method in ("quantes", "skscope") else compiling
            ratio = seconds / found["quantes"][1]
            row(case, method, seconds, ratio, compiled, peak, f"{objective:.5f}")


def quality():
    cases = [case._replace(seed=seed) for case in VARIED for seed in range(1, 7)]
    found = [isolated(supports, method, cases) for method in ("LocalSearch", "quantes", "skscope")]
    objectives = np.array(
        [
            [nvjax.fit_support(problem, support).objective for support in three]
            for problem, *three in zip(map(Case.problem, cases), *found, strict=True)
        ]
    )
    table(
        f"LocalSearch's objective on {len(cases)} problems.", "against", "lower", "same", "higher"
    )
    rivals = {"quantes": [1], "skscope": [2], "the better of the two": [1, 2]}
    for name, columns in rivals.items():
        excess = objectives[:, 0] / objectives[:, columns].min(axis=1) - 1
        row(name, np.sum(excess < -SAME), np.sum(abs(excess) <= SAME), np.sum(excess > SAME))


def against_cvxpy():
    case, rng = SHAPES[2], np.random.default_rng(0)
    problem = case.problem()
    greedy = timed(lambda: nvjax.solve(problem, case.budget, "greedy"))
    order, total, sample = list(greedy.result.path.order), 0.0, 4
    peers.cvxpy_fit(problem, [0])
    for size in range(case.budget):
        candidates = np.setdiff1d(np.arange(case.features), order[:size])
        for feature in rng.choice(candidates, sample, replace=False):
            seconds = once(partial(peers.cvxpy_fit, problem, [*order[:size], feature]))[1]
            total += seconds * len(candidates) / sample
    table(
        f"Greedy beside Algorithm 2 in cvxpy, scaled up from {sample} timed solves at each step.",
        *("n, D, d, noise", "Greedy, seconds", "cvxpy, seconds", "times faster"),
    )
    row(case, greedy.seconds, total, total / greedy.seconds)


def growth():
    base = Case(1000, 500, 10)
    cases = [base, base._replace(rows=10_000), base._replace(features=5000)]
    table(
        f"Time as the problem grows from {base}.", "method", "seconds", "10 x rows", "10 x columns"
    )
    for method in ("LocalSearch", "Greedy"):
        first, *larger = (measure(method, case)[1] for case in cases)
        row(method, first, *(f"{seconds / first:.1f} x" for seconds in larger))
    with compilations() as compiled:
        other = base._replace(seed=1).problem()
        for solver in ("local_search", "greedy"):
            nvjax.solve(nvjax.Problem(other.X, other.y, 9, 4, 0.7), base.budget, solver)
    print(f"\nKernels compiled by a fit with other data, costs and gamma: {len(compiled)}.")


def run():
    shapes()
    quality()
    against_cvxpy()
    growth()
