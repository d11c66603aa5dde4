"""Independent reference values, from cvxpy, HiGHS and enumeration, and problems to try them on."""

from dataclasses import replace
from itertools import combinations

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse
from scipy.optimize import linprog

import nvjax

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
KINDS = ("normal", "ties", "indicators", "duplicates", "wide")


def weights(problem):
    given = np.ones(problem.n_rows) if problem.sample_weight is None else problem.sample_weight
    return given / given.sum()


def objective(problem, coef, intercept):
    """The paper's F, written out."""
    residual = problem.y - problem.X @ coef - intercept
    cost = np.where(residual > 0, problem.shortage_cost, -problem.holding_cost) * residual
    return weights(problem) @ cost + coef @ coef / (2 * problem.gamma)


def cvxpy_loss(problem, orders):
    residual = problem.y - orders
    b, h = problem.shortage_cost, problem.holding_cost
    return weights(problem) @ cp.maximum(b * residual, -h * residual)


def clarabel(problem, support, s=None):
    """The lowest objective on `support`; feature j's ridge is divided by `s[j]`."""
    support = list(support)
    c = cp.Variable()
    value = cvxpy_loss(problem, c)
    if support:
        w = cp.Variable(len(support))
        share = np.ones(len(support)) if s is None else s[support]
        value = cvxpy_loss(problem, problem.X[:, support] @ w + c)
        if np.isfinite(problem.gamma):
            value += cp.sum_squares(cp.multiply(w, share**-0.5)) / (2 * problem.gamma)
    return cp.Problem(cp.Minimize(value)).solve(solver="CLARABEL", **TIGHT)


def highs(problem, support):
    """The lowest objective on `support` without a ridge, from the dual of a rescaled program."""
    columns = problem.X[:, list(support)]
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    columns = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    scale = problem.y.std() or 1.0
    p = weights(problem) * problem.n_rows
    result = linprog(
        -p * (problem.y - problem.y.mean()) / scale,
        A_eq=scipy.sparse.csr_array(np.vstack([p, columns.T * p])),
        b_eq=np.zeros(columns.shape[1] + 1),
        bounds=(-problem.holding_cost, problem.shortage_cost),
    )
    assert result.success
    return -result.fun * scale / problem.n_rows


def refit(problem, support):
    """`fit_support`'s objective, which the tests of `tests/core` tie to Clarabel and HiGHS."""
    return nvjax.fit_support(problem, list(support)).objective


def set_function(problem, support):
    """The paper's G(S). It is `refit` in half the time, since it makes no policy."""
    return nvjax.dual_objective(problem, np.isin(np.arange(problem.n_features), list(support)))


def enumerate_optimum(problem, budget, forced=(), value=refit):
    """The best objective over every support of `budget` features that holds `forced`."""
    free = [j for j in range(problem.n_features) if j not in forced]
    size = min(budget - len(forced), len(free))
    supports = [[*forced, *more] for more in combinations(free, size)]
    if value is refit:
        # Only the supports that tie for the best need the slower fit.
        quick = np.array([set_function(problem, support) for support in supports])
        is_tied = quick <= quick.min() * (1 + 1e-7) + 1e-10
        supports = [support for support, tied in zip(supports, is_tied, strict=True) if tied]
    return min(value(problem, support) for support in supports)


def random_problem(seed, kind=None, gamma=None, features=10):
    """A small seeded problem. All have at most 64 rows and 32 columns, so they compile once."""
    rng = np.random.default_rng(seed)
    kind = kind or KINDS[seed % len(KINDS)]
    rows = int(rng.integers(6, features)) if kind == "wide" else int(rng.integers(25, 65))
    X = rng.standard_normal((rows, features))
    X[:, 1:] += 0.7 * X[:, :-1]
    if kind == "ties":
        X = np.round(X)
    if kind == "indicators":
        X[:, :4] = np.eye(4)[rng.permutation(rows) % 4]
        X[:, 4] = np.arange(rows) == rng.integers(rows)
        X[:, 5] = rng.permutation(rows) % 5 == 0
    if kind == "duplicates":
        X[:, 5], X[:, 6] = X[:, 0], 1 - X[:, 2]
    y = X @ (rng.standard_normal(features) * (rng.random(features) < 0.5))
    y += 4 + rng.standard_normal(rows)
    if kind in ("ties", "indicators"):
        y = np.maximum(np.round(y / 2), 0)
    shortage, holding = rng.uniform(0.3, 4, 2)
    gamma = 10 ** rng.uniform(-1, 4) if gamma is None else gamma
    weight = rng.integers(1, 4, rows) if rng.random() < 0.3 else None
    return nvjax.Problem(X, y, shortage, holding, gamma, weight)


def with_64_rows(problem):
    """The same problem, filled up with rows of weight zero, so that it stacks with others."""
    spare = (0, 64 - problem.n_rows)
    X, y = np.pad(problem.X, (spare, (0, 0))), np.pad(problem.y, spare)
    return replace(problem, X=X, y=y, sample_weight=np.pad(weights(problem), spare))


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def remark_3():
    """The paper's four points, whose best one-feature objective is 0.875."""
    return nvjax.Problem([[1, 0], [-1, 0], [0, 1], [0, -1]], [1, -1, 1, -1], 1, 1, gamma=1)
