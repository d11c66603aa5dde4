"""Small seeded problems on which floating-point solvers are known to prove false things."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import nvjax
from tests.budget.problems import random_limits, random_sources

ROWS = 40
FEATURES = 6
SOURCES = 4


class HardProblem(NamedTuple):
    """A problem, a budget and forced features, and the difficulties that were put into it."""

    problem: nvjax.Problem
    budget: int
    forced: list[int]
    traits: list[str]
    sources: nvjax.Sources | None = None


def _duplicates(X, rng):
    X[:, 1] = rng.choice([1, 1, -1, 2, 0.3]) * X[:, 0]
    return X[:, 0] - X[:, 4]


def _near_copies(X, rng):
    hidden = rng.standard_normal((2, ROWS))
    X[:, 1] = X[:, 0] + 10.0 ** -rng.integers(2, 13) * hidden[0]
    if rng.random() < 0.3:
        X[:, 2] = X[:, 0] + 10.0 ** -rng.integers(2, 13) * hidden[1]
    if rng.random() < 0.3:
        return 3 * hidden[0] + hidden[1]
    return 3 * hidden[0]


def _sums(X, rng):
    hidden = rng.standard_normal(ROWS)
    X[:, 2] = X[:, 0] + X[:, 1] + rng.choice([0, 0, 1e-4, 1e-7, 1e-10]) * hidden
    return X[:, 0] - 2 * X[:, 1] + hidden


def _indicators(X, rng):
    X[:, :4] = np.eye(4)[rng.permutation(ROWS) % 4]
    X[:, 4] = np.arange(ROWS) == rng.integers(ROWS)
    return X[:, :5] @ rng.normal(0, 3, 5)


def _powers(X, rng):
    time = np.linspace(-1, 1, ROWS)
    X[:, :4] = (rng.choice([10, 100, 2016]) + 6 * time)[:, None] ** np.arange(1, 5)
    return 5 * np.polynomial.chebyshev.chebval(time, np.eye(5)[rng.integers(2, 5)])


def _timestamps(X, rng):
    duration = rng.uniform(0, 5, ROWS)
    X[:, 0] = 1.6e9 + rng.uniform(0, 10.0 ** rng.integers(3, 9), ROWS)
    X[:, 1] = X[:, 0] + duration
    if rng.random() < 0.3:
        X[:, 2] = duration
    return 2 * duration


def _plain(X, rng):
    return X[:, :3] @ rng.standard_normal(3)


# Each changes some columns, and returns what demand depends on.
STRUCTURES = (
    _duplicates,
    _near_copies,
    _near_copies,
    _sums,
    _indicators,
    _powers,
    _timestamps,
    _plain,
)


def hard_problem(seed):
    """All have one shape, so that each kernel compiles once. Zero weights make some shorter."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((ROWS, FEATURES))
    structure = STRUCTURES[seed % len(STRUCTURES)]
    y = structure(X, rng)
    weight = np.ones(ROWS)
    traits = [structure.__name__.lstrip("_")]

    def has(trait, chance):
        drawn = rng.random() < chance
        if drawn:
            traits.append(trait)
        return drawn

    y = 10 + y
    if not has("exact fit", 0.2):
        y += rng.standard_normal(ROWS)
    if has("offsets", 0.2):
        X += 10.0 ** rng.integers(1, 10, FEATURES) * (rng.random(FEATURES) < 0.5)
        demand_offset = 10.0 ** rng.integers(1, 10)
        if rng.random() < 0.3:
            y += demand_offset
    if has("units", 0.2):
        X *= 10.0 ** rng.integers(-4, 7, FEATURES)
    if has("outliers", 0.15):
        y[rng.integers(ROWS, size=2)] += 10.0 ** rng.integers(2, 9) * rng.standard_normal(2)
        X[rng.integers(ROWS), 5] *= 10.0 ** rng.integers(0, 7)
    if has("weights", 0.2):
        weight = 10 ** rng.uniform(-16, 0, ROWS)
    if has("few rows", 0.1):
        weight[rng.integers(4, 12) :] = 0
    shortage, holding = rng.permutation([rng.choice([1, 2, 9, 99, 999]), 1])
    gamma = rng.choice([1e-3, 1, 50, 1e3, 1e6, 1e9, 1e15, np.inf, np.inf, np.inf, np.inf])
    order = rng.permutation(FEATURES)
    budget = int(rng.integers(1, 5))
    forced = [int(rng.integers(FEATURES))] if has("forced", 0.15) else []
    problem = nvjax.Problem(X[:, order], y, shortage, holding, gamma, sample_weight=weight)
    return HardProblem(problem, budget, forced, traits)


def limited_problem(seed):
    """`hard_problem` with sources, with limits on its coefficients, or with both."""
    problem, budget, forced, traits, _ = hard_problem(seed)
    rng = np.random.default_rng([seed, 2])
    kind = rng.choice(["sources", "limits", "sources and limits"])
    sources = None
    if "sources" in kind:
        sources = random_sources(rng, FEATURES, SOURCES, forced)
        budget = int(rng.choice([budget, FEATURES]))
    if "limits" in kind:
        # Near copies want huge coefficients, so some limits are far beyond the usual size.
        usual = np.median(np.abs(problem.y - np.median(problem.y))) / problem.X.std(axis=0)
        size = (usual + 1e-3) * 10.0 ** rng.choice([0, 0, 0, 3, 8])
        problem = replace(problem, coef_bounds=random_limits(rng, FEATURES, size))
    return HardProblem(problem, budget, forced, [*traits, str(kind)], sources)
