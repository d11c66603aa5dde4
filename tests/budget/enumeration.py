"""Check the solvers, with sources and limits, against enumeration with cvxpy.

`python -m tests.budget.enumeration COUNT` checks that many problems, and `make budgets` runs it.
"""

import argparse
import sys
import warnings
from collections import Counter
from functools import partial

import nvjax
from nvjax import exact
from tests import oracles
from tests.budget.problems import optimum, random_case
from tests.proofs.claims import PROOF_GAP, from_a_poor_start

# Clarabel's optimum is good to about this share, and to this amount.
ORACLE_ERROR = 1e-7
ORACLE_FLOOR = 1e-9
# A policy is near if it is within this share of the optimum.
NEAR = 0.01
# The default solver must be near on this share of the problems.
LEAST_NEAR = 0.98
HEURISTICS = ("local_search", "greedy", "rounding", "relaxed_greedy")
FORMULATIONS = (exact.Perspective, exact.BigM)


def verdicts(case, solution, best):
    """What holds of `solution`. A verdict that starts with "FALSE" is a fault."""
    true_cost = oracles.objective(case.problem, solution.coef, solution.intercept)
    error = ORACLE_ERROR * best + ORACLE_FLOOR
    if not case.allows(solution.support) or not case.keeps_limits(solution.coef):
        yield "FALSE budget"
    if case.sources is not None and abs(solution.price - case.price(solution.support)) > 1e-12:
        yield "FALSE price"
    if abs(solution.objective - true_cost) > error or true_cost < best - error:
        yield "FALSE objective"
    if solution.lower_bound > best + error:
        yield "FALSE bound"
    if solution.status == "optimal":
        yield "proof" if true_cost <= best * (1 + PROOF_GAP) + error else "FALSE proof"
    yield "near" if true_cost <= best * (1 + NEAR) + error else "far"


def claims(seed):
    """Pairs of a solver's name and a verdict."""
    case = random_case(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        best = optimum(case)

    def solve(solver):
        return nvjax.solve(case.problem, solver=solver, **case.budget)

    calls = {name: partial(solve, name) for name in HEURISTICS}
    calls["branch_and_bound"] = partial(from_a_poor_start, solve)
    if seed % 10 < 4:
        formulation = FORMULATIONS[seed % 10 // 2]
        calls[formulation.name] = partial(solve, formulation("scip"))
    for name, call in calls.items():
        for verdict in verdicts(case, call(), best):
            yield name, verdict
    bound = nvjax.relax(case.problem, **case.budget).lower_bound
    yield (
        "relax",
        "FALSE bound" if bound > best * (1 + ORACLE_ERROR) + ORACLE_FLOOR else "true bound",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given = parser.parse_args()
    tally = Counter()
    for seed in range(given.first, given.first + given.count):
        for name, verdict in claims(seed):
            tally[name, verdict] += 1
            if verdict.startswith("FALSE") or (name, verdict) == ("local_search", "far"):
                print(f"seed {seed}: {name}: {verdict}", flush=True)
    for (name, verdict), count in sorted(tally.items()):
        print(f"{count:6,}  {name}: {verdict}")
    has_fault = any(verdict.startswith("FALSE") for _, verdict in tally)
    return has_fault or tally["local_search", "near"] < LEAST_NEAR * given.count


if __name__ == "__main__":
    sys.exit(main())
