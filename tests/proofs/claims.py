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
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import nvjax
from nvjax import exact
from tests.budget.problems import Case
from tests.proofs import oracle
from tests.proofs.hard_problems import FEATURES, hard_problem, limited_problem

# What `converged` promises of the objective, by dtype.
CONVERGED = {np.float64: 2e-3, np.float32: 3e-2}
# The gap of branch and bound's proofs.
PROOF_GAP = 1e-4
# The oracle's own sums are rounded to float64 at the end.
ROUNDING = 1e-14
HEURISTICS = ("greedy", "rounding", "relaxed_greedy", "lasso")


def exact_fit_error(problem, dtype):
    """An exact fit has no relative accuracy, so its cost is judged against the size of demand."""
    p = problem.sample_weight / problem.sample_weight.sum()
    eps = np.finfo(dtype).eps
    spread = p @ np.abs(problem.y - p @ problem.y)
    size = 2 * eps ** (2 / 3) * spread + 4 * eps * p @ np.abs(problem.y)
    return (problem.shortage_cost + problem.holding_cost) * size


def interrupt(_progress):
    """A progress callback that acts like Ctrl-C."""
    raise KeyboardInterrupt


class Warned(NamedTuple):
    """The result of a call, and whether it said that it had not converged."""

    result: object
    has_warned: bool


def warned(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nvjax.ConvergenceWarning)
        result = call()
        return Warned(result, has_warned=bool(caught))


def from_a_poor_start(solve, **settings):
    """Branch and bound from the first columns allowed. Local search would hand it the optimum."""

    def first_columns(_self, task, _support):
        support = list(task.forced)
        for feature in task.free:
            if task.allows([*support, feature]):
                support.append(feature)
        return task.fit(support, task.batching())

    with mock.patch.object(nvjax.LocalSearch, "improve", first_columns):
        return solve("branch_and_bound", **settings)


def eager_calls(seed, solve, formulation, heuristics):
    """The solves to try on this seed, by name."""
    heuristic = heuristics[seed // 8 % len(heuristics)]
    calls = {
        "branch_and_bound": partial(from_a_poor_start, solve),
        heuristic: partial(solve, heuristic),
        "local_search": partial(solve, "local_search"),
    }
    if seed % 3 == 0:
        calls["cut short"] = partial(from_a_poor_start, solve, progress=interrupt)
    if formulation is not None:
        calls["scip"] = partial(solve, formulation("scip", time_limit=10))
    return calls


def judge_bound(bound, best):
    """The verdict on an eager lower bound. NaN is false."""
    return "true bound" if bound <= best * (1 + ROUNDING) else "FALSE bound"


def solution_verdicts(name, solution, has_warned, truth, best):
    """The verdicts on what the solver called `name` says of its `solution`."""
    problem = truth.problem
    floor = exact_fit_error(problem, np.float64)
    true_cost = oracle.cost(problem, solution.coef, solution.intercept)
    yield judge_bound(solution.lower_bound, best)

    allowed_error = 1e-6 * true_cost + floor + oracle.error(problem, solution.coef)
    if abs(solution.objective - true_cost) > allowed_error:
        yield "FALSE objective"
    if name == "local_search":
        yield judge_search(truth, solution, best)
    if solution.status == "optimal":
        yield "proof" if true_cost <= best * (1 + PROOF_GAP) + floor else "FALSE proof"
    elif name in ("branch_and_bound", "scip"):
        yield "no proof"
    if not has_warned:
        promised = truth.on(solution.support) * (1 + CONVERGED[np.float64]) + floor
        if true_cost > promised:
            yield "FALSE fit"


def eager_claims(seed, mip=False, limited=False):
    """Pairs of a name and a verdict. A verdict that starts with "FALSE" is a fault."""
    problem, budget, forced, _, sources = (limited_problem if limited else hard_problem)(seed)
    case = Case(problem, budget, forced, sources)
    truth = oracle.Oracle(problem)
    solve = partial(nvjax.solve, problem, budget, always_include=forced, sources=sources)
    formulation = (
        (exact.Perspective, exact.BigM)[seed // (64 if limited else 8) % 2] if mip else None
    )
    # The Lasso takes neither sources nor limits.
    calls = eager_calls(seed, solve, formulation, HEURISTICS[:-1] if limited else HEURISTICS)
    found = {name: warned(call) for name, call in calls.items()}
    # The solvers' own policies are witnesses too.
    witnesses = [truth.value(each.result.coef) for each in found.values()]
    best = min(truth.within(budget, forced, sources), *witnesses)
    for name, (solution, has_warned) in found.items():
        for verdict in solution_verdicts(name, solution, has_warned, truth, best):
            yield name, verdict
        if not (case.allows(solution.support) and case.keeps_limits(solution.coef)):
            yield name, "FALSE budget"

    limit = {"max_iterations": seed % 7} if seed % 5 == 0 else {}
    relaxed = warned(partial(nvjax.relax, problem, **case.budget, **limit)).result
    yield "relax", judge_bound(relaxed.lower_bound, best)
    if not limit:
        yield "relax", "converged" if relaxed.converged else "not converged"
    if mip:
        relaxed = warned(partial(formulation().relax, problem, **case.budget)).result
        yield "the formulation's relaxation", judge_bound(relaxed.lower_bound, best)

    fit, has_warned = warned(partial(nvjax.fit_support, problem, range(FEATURES)))
    true_cost = oracle.cost(problem, fit.coef, fit.intercept)
    yield "fit_support", judge_fit(truth, true_cost, converged=not has_warned)
    value, has_warned = warned(partial(nvjax.dual_objective, problem, np.ones(FEATURES)))
    yield "dual_objective", judge_fit(truth, value, converged=not has_warned)


def judge_search(truth, solution, best):
    """Whether a heuristic found the optimum. Floats may be too coarse to hold its coefficients."""
    limit = best * (1 + PROOF_GAP) + exact_fit_error(truth.problem, np.float64)
    if oracle.cost(truth.problem, solution.coef, solution.intercept) <= limit:
        return "the optimum"
    return "the best features" if truth.on(solution.support) <= limit else "missed"


def judge_fit(truth, objective, converged, support=range(FEATURES)):
    """The verdict on a fit, by default of all the features."""
    if not converged:
        return "not converged"
    limit = truth.on(support) * (1 + CONVERGED[truth.dtype])
    is_right = objective <= limit + exact_fit_error(truth.problem, truth.dtype)
    return "converged" if is_right else "FALSE convergence"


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


def rounded_to(dtype, problem):
    """`problem` with numbers that `dtype` holds exactly."""
    return replace(jax.tree.map(lambda leaf: np.asarray(leaf, dtype).astype(float), problem))


def traced_claims(seed, dtype, selecting):
    """The same under `jit`, on data that `dtype` holds exactly."""
    name = f"traced {np.dtype(dtype)}"
    problem = rounded_to(dtype, hard_problem(seed).problem)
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
    if np.isinf(problem.gamma):
        bound = unridged
        best = truth.on(range(FEATURES))
    elif problem.gamma <= 1e9:
        bound = ridged
        best = truth.within(2, [])
    else:
        return
    yield f"{name} relax", "FALSE bound" if bound > best * (1 + ROUNDING) else "true bound"


@jax.jit
def traced_within_limits(problem):
    return nvjax.fit_support(problem, np.arange(FEATURES)), nvjax.relax(problem, 2).lower_bound


def traced_limited_claims(seed, dtype):
    """A fit and a bound under `jit`, with limits on the coefficients."""
    name = f"traced {np.dtype(dtype)}"
    problem = rounded_to(dtype, limited_problem(seed).problem)
    if problem.coef_bounds is None:
        return
    with jax.enable_x64(dtype is np.float64):
        fit, bound = jax.device_get(traced_within_limits(problem))
    truth = oracle.Oracle(problem, dtype)
    true_cost = oracle.cost(problem, fit.coef, fit.intercept)
    yield f"{name} fit", judge_fit(truth, true_cost, fit.stats["converged"])
    is_false = bound > truth.within(2, []) * (1 + ROUNDING)
    yield f"{name} relax", "FALSE bound" if is_false else "true bound"


def limited_claims(seed, traced=True):
    """The claims about the problem with sources or limits."""
    claims = list(eager_claims(seed, mip=seed // 64 % 5 == 0, limited=True))
    if traced:
        claims += traced_limited_claims(seed, dtype=(np.float32, np.float64)[seed // 64 % 2])
    return [(f"with sources or limits, {name}", verdict) for name, verdict in claims]


def all_claims(seed, selecting=True):
    """Every problem is solved eagerly. The slower checks take turns."""
    claims = list(eager_claims(seed, mip=seed // 16 % 20 == 0))
    dtype = (np.float32, np.float64)[seed // 8 % 2]
    return claims + list(traced_claims(seed, dtype, selecting and seed // 16 % 2 == 0))


def long_claims(seed):
    """One problem in eight is also solved with sources or limits."""
    return all_claims(seed) + (limited_claims(seed) if seed // 8 % 8 == 0 else [])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given = parser.parse_args()
    tally = Counter()
    seeds = range(given.first, given.first + given.count)
    with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
        for seed, claims in zip(seeds, pool.imap(long_claims, seeds, 16), strict=True):
            tally.update(claims)
            for name, verdict in claims:
                if verdict.startswith(("FALSE", "no", "missed")):
                    print(f"seed {seed}: {name}: {verdict} {hard_problem(seed).traits}", flush=True)
    for (name, verdict), count in sorted(tally.items()):
        print(f"{count:6,}  {name}: {verdict}")
    return any(verdict.startswith("FALSE") for _, verdict in tally)


if __name__ == "__main__":
    sys.exit(main())
