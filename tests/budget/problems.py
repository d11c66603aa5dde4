"""Small seeded problems with sources and limits, and their optima by enumeration with cvxpy."""

from itertools import combinations
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import nvjax
from tests.oracles import TIGHT, cvxpy_loss, random_problem, with_64_rows

FEATURES = 10
SOURCES = 6


class Case(NamedTuple):
    """A problem and its budget. `needs` and `prices` are those of `sources`, as plain arrays."""

    problem: nvjax.Problem
    max_features: int | None
    forced: list[int]
    sources: nvjax.Sources | None

    @property
    def budget(self):
        """The keyword arguments of `solve` and `relax`."""
        return {
            "max_features": self.max_features,
            "always_include": self.forced,
            "sources": self.sources,
        }

    def price(self, support):
        needed = np.asarray(self.sources.needs)[list(support)].any(axis=0)
        return self.sources.prices @ needed

    def allows(self, support):
        is_affordable = self.sources is None or self.price(support) <= self.sources.limit + 1e-12
        is_short = self.max_features is None or len(support) <= self.max_features
        return is_affordable and is_short and set(self.forced) <= set(support)

    def keeps_limits(self, coef):
        if self.problem.coef_bounds is None:
            return True
        lower, upper = self.problem.coef_bounds
        return bool(np.all((lower <= coef) & (coef <= upper)))


def random_limits(rng, features, size=1.0):
    """Each coefficient has a sign, a box, one side of a box, no room at all, or no limit."""
    lower = -size * rng.choice([0, 0, 0.1, 0.5, np.inf, np.inf], features)
    upper = size * rng.choice([0, 0.1, 0.5, np.inf, np.inf, np.inf], features)
    return (0, None) if rng.random() < 0.25 else (lower, upper)


def random_sources(rng, features, count, forced):
    """Disjoint or overlapping sources, with equal or unequal prices, that can afford `forced`."""
    needs = rng.integers(count, size=features)[:, None] == np.arange(count)
    if rng.random() < 0.5:
        needs |= rng.random(needs.shape) < 0.15
    needs[rng.random(features) < 0.08] = False
    if rng.random() < 0.3:
        prices = np.ones(count)
        limit = rng.integers(1, count - 1)
    else:
        prices = rng.uniform(0.2, 3, count).round(1) * (rng.random(count) > 0.08)
        limit = (rng.uniform(0.15, 0.7) * prices.sum()).round(1)
    return nvjax.Sources(needs, max(limit, prices @ needs[forced].any(axis=0)), prices)


def random_case(seed, gamma=None):
    """All have one shape, so that each kernel compiles once. Zero weights make them shorter."""
    rng = np.random.default_rng([seed, 1])
    if gamma is None and rng.random() < 0.25:
        gamma = np.inf
    plain = with_64_rows(random_problem(seed, gamma=gamma, features=FEATURES))
    limits = random_limits(rng, FEATURES) if seed % 2 else None
    problem = nvjax.Problem(**vars(plain) | {"coef_bounds": limits})
    forced = [int(rng.integers(FEATURES))] if rng.random() < 0.2 else []
    if limits is not None and rng.random() < 0.2:
        return Case(problem, int(rng.integers(2, 5)), forced, sources=None)
    max_features = None if rng.random() < 0.5 else int(rng.integers(1, 5))
    return Case(problem, max_features, forced, random_sources(rng, FEATURES, SOURCES, forced))


def within_limits(problem, w, share=1.0):
    """cvxpy's constraints for the limits of `problem`, each multiplied by its `share`."""
    if problem.coef_bounds is None:
        return []
    share = share * np.ones(problem.n_features) if np.isscalar(share) else share
    lower, upper = problem.coef_bounds
    constraints = [w[j] >= lower[j] * share[j] for j in np.flatnonzero(np.isfinite(lower))]
    return constraints + [w[j] <= upper[j] * share[j] for j in np.flatnonzero(np.isfinite(upper))]


class BoxedFits:
    """The lowest objective on any support of one problem. cvxpy compiles the program once."""

    def __init__(self, problem):
        self.is_out = cp.Parameter(problem.n_features)
        w = cp.Variable(problem.n_features)
        value = cvxpy_loss(problem, problem.X @ w + cp.Variable())
        if np.isfinite(problem.gamma):
            value += cp.sum_squares(w) / (2 * problem.gamma)
        constraints = [cp.multiply(self.is_out, w) == 0, *within_limits(problem, w)]
        self.program = cp.Problem(cp.Minimize(value), constraints)

    def on(self, support):
        self.is_out.value = 1.0 - np.isin(np.arange(self.is_out.size), list(support))
        return self.program.solve(solver="CLARABEL", **TIGHT)


def largest_supports(case):
    """Every support within the budget to which no feature can be added."""
    features = range(case.problem.n_features)
    sizes = range(len(features) + 1)
    allowed = {
        frozenset(support)
        for size in sizes
        for support in combinations(features, size)
        if case.allows(support)
    }
    return [
        sorted(support)
        for support in allowed
        if not any(support | {j} in allowed for j in features if j not in support)
    ]


def optimum(case):
    fits = BoxedFits(case.problem)
    return min(map(fits.on, largest_supports(case)))


def relaxed_optimum(case):
    """The perspective relaxation, without the features that pass the limit on their own."""
    problem = case.problem
    w = cp.Variable(problem.n_features)
    s = cp.Variable(problem.n_features)
    penalty = sum(cp.quad_over_lin(w[j], s[j]) for j in range(problem.n_features))
    value = cvxpy_loss(problem, problem.X @ w + cp.Variable()) + penalty / (2 * problem.gamma)
    constraints = [s <= 1, *(s[j] == 1 for j in case.forced), *within_limits(problem, w, s)]
    if case.max_features is not None:
        constraints.append(cp.sum(s) <= case.max_features)
    if case.sources is not None:
        z = cp.Variable(len(case.sources.names), nonneg=True)
        constraints += [s[j] <= z[g] for j, g in np.argwhere(case.sources.needs)]
        constraints.append(case.sources.prices @ z <= case.sources.limit + 1e-9)
        any_count = case._replace(max_features=None)
        features = range(problem.n_features)
        constraints += [w[j] == 0 for j in features if not any_count.allows([j, *case.forced])]
    return cp.Problem(cp.Minimize(value), constraints).solve(solver="CLARABEL")
