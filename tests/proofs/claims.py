"""Check every claim that nvjax makes about a hard problem against the oracle.

`python -m tests.proofs.claims COUNT` checks that many problems, and `make proofs` runs it.
"""

import argparse
import multiprocessing
import os
import sys
import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from unittest import mock

import jax
import numpy as np

import nvjax
from nvjax import exact
from tests.proofs import oracle
from tests.proofs.hard_problems import FEATURES, hard_problem

# What `converged` promises of the objective, by dtype, and the gap of branch and bound's proofs.
CONVERGED = {np.float64: 2e-3, np.float32: 3e-2}
PROOF_GAP = 1e-4
# The oracle's own sums are rounded to float64 at the end.
ROUNDING = 1e-14
HEURISTICS = ("greedy", "rounding", "relaxed_greedy", "lasso")


def exact_fit_error(problem, dtype):
    """An exact fit has no relative accuracy, so its cost is judged against the size of demand."""
    p, eps = problem.sample_weight / problem.sample_weight.sum(), np.finfo(dtype).eps
    spread = p @ np.abs(problem.y - p @ problem.y)
    size = 2 * eps ** (2 / 3) * spread + 4 * eps * p @ np.abs(problem.y)
    return (problem.shortage_cost + problem.holding_cost) * size


def stop_at_report(number):
    left = iter(range(number))

    def report(_):
        if next(left, None) is None:
            raise KeyboardInterrupt

    return report


def warned(call):
    """The result of a call, and whether it said that it had not converged."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nvjax.ConvergenceWarning)
        return call(), bool(caught)


def from_a_poor_start(solve, **settings):
    """Branch and bound from the first columns. Local search would hand it the optimum."""

    def first_columns(_self, task, _support):
        return task.fit([*task.forced, *task.free[: task.free_slots]], task.batching())

    with mock.patch.object(nvjax.LocalSearch, "improve", first_columns):
        return solve("branch_and_bound", **settings)


def eager_claims(seed, mip=False):
    """Pairs of a name and a verdict. A verdict that starts with "FALSE" is a fault."""
    problem, budget, forced, _ = hard_problem(seed)
    truth, solve = (
        oracle.Oracle(problem),
        partial(nvjax.solve, problem, budget, always_include=forced),
    )
    heuristic = HEURISTICS[seed // 8 % len(HEURISTICS)]
    calls = {
        "branch_and_bound": partial(from_a_poor_start, solve),
        heuristic: partial(solve, heuristic),
    }
    calls |= {"local_search": partial(solve, "local_search")}
    if seed % 3 == 0:
        calls["cut short"] = partial(from_a_poor_start, solve, progress=stop_at_report(0))
    if mip:
        form = (exact.Perspective, exact.BigM)[seed // 8 % 2]
        calls["scip"] = partial(solve, form("scip", time_limit=10))
    found = {name: warned(call) for name, call in calls.items()}
    best = min(truth.within(budget, forced), *(truth.value(s.coef) for s, _ in found.values()))
    floor = exact_fit_error(problem, np.float64)

    def judge(bound, limit):
        return "FALSE bound" if not bound <= limit * (1 + ROUNDING) else "true bound"

    for name, (solution, warning) in found.items():
        true_cost = oracle.cost(problem, solution.coef, solution.intercept)
        yield name, judge(solution.lower_bound, best)
        if abs(solution.objective - true_cost) > 1e-6 * true_cost + floor + oracle.error(
            problem, solution.coef
        ):
            yield name, "FALSE objective"
        if name == "local_search":
            yield name, judge_search(truth, solution, best)
        if solution.status == "optimal":
            yield name, "proof" if true_cost <= best * (1 + PROOF_GAP) + floor else "FALSE proof"
        elif name in ("branch_and_bound", "scip"):
            yield name, "no proof"
        if (
            not warning
            and true_cost > truth.on(solution.support) * (1 + CONVERGED[np.float64]) + floor
        ):
            yield name, "FALSE fit"

    limit = {"max_iterations": seed % 7} if seed % 5 == 0 else {}
    relaxed, _ = warned(partial(nvjax.relax, problem, budget, always_include=forced, **limit))
    yield "relax", judge(relaxed.lower_bound, best)
    if not limit:
        yield "relax", "converged" if relaxed.converged else "not converged"
    if mip:
        relaxed, _ = warned(partial(form().relax, problem, budget, forced))
        yield "the formulation's relaxation", judge(relaxed.lower_bound, best)

    fit, warning = warned(partial(nvjax.fit_support, problem, range(FEATURES)))
    true_cost = oracle.cost(problem, fit.coef, fit.intercept)
    yield "fit_support", judge_fit(truth, true_cost, not warning)
    value, warning = warned(partial(nvjax.dual_objective, problem, np.ones(FEATURES)))
    yield "dual_objective", judge_fit(truth, value, not warning)


def judge_search(truth, solution, best):
    """Whether a heuristic found the optimum. Floats may be too coarse to hold its coefficients."""
    limit = best * (1 + PROOF_GAP) + exact_fit_error(truth.problem, np.float64)
    if oracle.cost(truth.problem, solution.coef, solution.intercept) <= limit:
        return "the optimum"
    return "the best features" if truth.on(solution.support) <= limit else "missed"


def judge_fit(truth, objective, converged, support=range(FEATURES)):
    """The verdict on a fit, by default of all the features."""
    limit = truth.on(support) * (1 + CONVERGED[truth.dtype])
    right = objective <= limit + exact_fit_error(truth.problem, truth.dtype)
    return "not converged" if not converged else "converged" if right else "FALSE convergence"


@jax.jit
def traced(problem, finite_gamma):
    ridged = replace(problem, gamma=finite_gamma)
    unridged = replace(problem, gamma=np.inf)
    fit = nvjax.fit_support(problem, np.arange(FEATURES))
    return fit, nvjax.relax(ridged, 2).lower_bound, nvjax.relax(unridged, 2).lower_bound


@jax.jit
def traced_solves(problem):
    """A certified choice of one feature, which claims a bound on all; and an unchecked search."""
    proved = nvjax.solve(problem, 2, "greedy", always_include=[0])
    return proved, nvjax.solve(problem, 4, nvjax.Greedy(certify=False))


def traced_claims(seed, dtype, selecting):
    """The same under `jit`, on data that `dtype` holds exactly."""
    problem, name = hard_problem(seed).problem, f"traced {np.dtype(dtype)}"
    problem = nvjax.Problem(
        **{k: np.asarray(v, dtype).astype(float) for k, v in vars(problem).items()}
    )
    with jax.enable_x64(dtype is np.float64):
        fit, ridged, unridged = jax.device_get(traced(problem, min(problem.gamma, 1e9)))
        solved = jax.device_get(traced_solves(problem)) if selecting else ()
    truth = oracle.Oracle(problem, dtype)
    true_cost = oracle.cost(problem, fit.coef, fit.intercept)
    yield f"{name} fit", judge_fit(truth, true_cost, fit.stats["converged"])
    for chosen, forced in zip(solved, ([0], []), strict=False):
        limit = truth.within(len(chosen.support), forced) * (1 + ROUNDING)
        yield f"{name} solve", "FALSE bound" if chosen.lower_bound > limit else "true bound"
        true_cost = oracle.cost(problem, chosen.coef, chosen.intercept)
        support = chosen.support[chosen.support >= 0]
        yield f"{name} solve", judge_fit(truth, true_cost, chosen.stats["converged"], support)
    bound = unridged if np.isinf(problem.gamma) else ridged
    if np.isinf(problem.gamma) or problem.gamma <= 1e9:
        best = truth.on(range(FEATURES)) if np.isinf(problem.gamma) else truth.within(2, [])
        yield f"{name} relax", "FALSE bound" if bound > best * (1 + ROUNDING) else "true bound"


def all_claims(seed, selecting=True):
    """Every problem is solved eagerly. The slower checks take turns."""
    claims = list(eager_claims(seed, mip=seed // 16 % 20 == 0))
    dtype = (np.float32, np.float64)[seed // 8 % 2]
    return claims + list(traced_claims(seed, dtype, selecting and seed // 16 % 2 == 0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given, tally = parser.parse_args(), Counter()
    seeds = range(given.first, given.first + given.count)
    with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
        for seed, claims in zip(seeds, pool.imap(all_claims, seeds, 16), strict=True):
            tally.update(claims)
            for name, verdict in claims:
                if verdict.startswith(("FALSE", "no", "missed")):
                    print(f"seed {seed}: {name}: {verdict} {hard_problem(seed).traits}", flush=True)
    for (name, verdict), count in sorted(tally.items()):
        print(f"{count:6,}  {name}: {verdict}")
    return any(verdict.startswith("FALSE") for _, verdict in tally)


if __name__ == "__main__":
    sys.exit(main())
