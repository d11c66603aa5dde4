"""How far the heuristics miss on problems that look like real tables, and whether promises hold.

`python -m tests.quality.misses COUNT` checks that many problems, and `make quality` runs it. It
uses only the public interface, so it can judge any release.
"""

import argparse
import multiprocessing
import os
import sys
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import nvjax
from tests.oracles import enumerate_optimum, refit
from tests.quality.problems import table_like

# An excess above this is a miss.
MISS = 0.01
# The default solver may miss on this share of the problems.
MOST_MISSES = 0.01
# Objectives this close are the same.
SAME = 1e-7
# Up to this many features, the reference is the optimum.
FEW_FEATURES = 6


class Outcome(NamedTuple):
    """The excess of two heuristics over the reference, and the promises that were broken."""

    default: float
    uncertified: float
    broken: list[str]


def shuffled(problem, seed):
    order = np.random.default_rng(seed).permutation(problem.n_rows)
    return replace(problem, X=problem.X[order], y=problem.y[order])


def broken_promises(problem, budget, default, certified, seed):
    """The slower checks take turns. Three is prime to the number of kinds, so each meets all."""
    if default.objective > refit(problem, default.support) * (1 + SAME):
        yield "the fit is not the best on its support"
    if seed % 3 == 0:
        other = nvjax.solve(shuffled(problem, seed), budget)
        if not np.isclose(other.objective, default.objective, rtol=SAME, atol=0):
            yield "the order of the rows matters"
    if seed % 3 == 1:
        started = nvjax.solve(problem, budget, start=certified.support)
        if started.objective > certified.objective * (1 + SAME):
            yield "a warm start got worse"
    if seed % 3 == 2:
        smaller = (np.setdiff1d(default.support, feature) for feature in default.support)
        if any(refit(problem, each) <= default.objective * (1 + 1e-11) for each in smaller):
            yield "a feature does nothing"


def outcome(seed, shape=None):
    problem, budget, _ = table_like(seed, shape)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nvjax.ConvergenceWarning)
        certified = nvjax.solve(problem, budget, "greedy")
        default = nvjax.solve(problem, budget)
        uncertified = nvjax.solve(problem, budget, nvjax.Greedy(certify=False))
        broken = list(broken_promises(problem, budget, default, certified, seed))
        reference = certified.objective
        if problem.n_features <= FEW_FEATURES:
            reference = enumerate_optimum(problem, budget)
            if default.objective > reference * (1 + SAME):
                broken.append("few supports were not all tried")
    if any(each.category is nvjax.ConvergenceWarning for each in caught):
        broken.append("a fit did not converge")
    return Outcome(
        default=default.objective / reference - 1,
        uncertified=uncertified.objective / certified.objective - 1,
        broken=broken,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.count)
    outcomes = []
    with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
        for seed, found in zip(seeds, pool.imap(outcome, seeds, 4), strict=True):
            outcomes.append(found)
            if max(found.default, found.uncertified) > MISS or found.broken:
                problem, budget, traits = table_like(seed)
                setting = problem.X.shape, budget, problem.shortage_cost, problem.gamma
                print(f"seed {seed}: {setting} {traits}: {found}", flush=True)
    for name in ("default", "uncertified"):
        excess = np.array([getattr(each, name) for each in outcomes])
        counts = f"{np.sum(excess > MISS)} over 1%, {np.sum(excess > 0.03)} over 3%"
        print(f"{name}: {counts}, at worst {excess.max():.1%}")
    broken = sum(bool(each.broken) for each in outcomes)
    print(f"{broken} of {len(outcomes)} problems with a broken promise")
    misses = sum(each.default > MISS for each in outcomes)
    return broken > 0 or misses >= MOST_MISSES * len(outcomes)


if __name__ == "__main__":
    sys.exit(main())
