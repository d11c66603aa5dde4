"""Good policies from Clarabel on an orthonormal basis, and their costs in extended precision.

None of this uses our solvers. Each policy is a witness: no true lower bound lies above its cost.
"""

import clarabel
import numpy as np
import scipy.sparse

from tests.budget.problems import Case, largest_supports

WIDE = np.longdouble


def _centred(problem):
    """The weights, which sum to one; and the features and demand less their weighted means."""
    p = problem.sample_weight.astype(WIDE) / problem.sample_weight.sum()
    X = problem.X.astype(WIDE)
    y = problem.y.astype(WIDE)
    return p, X - p @ X, y - p @ y


def resolution(problem, dtype):
    """The tolerance that docs/python.md states for each column."""
    p, X, _ = _centred(problem)
    spread = np.sqrt(p @ X**2)
    terms = problem.n_features + 1
    return np.finfo(dtype).eps * (4 * np.abs(p @ problem.X) + 16 * np.sqrt(terms) * spread)


def cost(problem, coef, intercept=None):
    """The objective of a policy; by default with the best intercept."""
    p, X, y = _centred(problem)
    coef = np.asarray(coef, WIDE)
    if intercept is None:
        # The best intercept meets some row exactly, so each row's is tried.
        remainder = y - X @ coef
        residual = remainder[None, :] - remainder[:, None]
    else:
        residual = (problem.y - problem.X.astype(WIDE) @ coef - WIDE(intercept))[None]
    loss = np.maximum(problem.shortage_cost * residual, -problem.holding_cost * residual) @ p
    return float(loss.min() + coef @ coef / (2 * problem.gamma))


def error(problem, coef):
    """The rounding error of `cost` itself, for a policy with a given intercept."""
    terms = np.abs(problem.X).max(axis=0) @ np.abs(coef)
    return float(np.finfo(WIDE).eps * terms * (problem.shortage_cost + problem.holding_cost))


def _orthonormal(columns, floors):
    """Gram-Schmidt, twice: the combinations of `columns` that are orthonormal."""
    basis = np.zeros((columns.shape[1], 0), WIDE)
    for unit, floor in zip(np.eye(columns.shape[1], dtype=WIDE), floors, strict=True):
        for _ in range(2):
            unit = unit - basis @ ((columns @ basis).T @ (columns @ unit))
        length = np.sqrt(np.sum((columns @ unit) ** 2))
        if length > floor:
            basis = np.column_stack([basis, unit / length])
    return basis


def _quadratic_program(p, Q, y, penalty, b, h, walls, room):
    """Minimise the loss of `y - Q u - c` plus `u' penalty u / 2`, over `u`, `c` and row costs.

    It is subject to `walls u <= room`.
    """
    rows, count = Q.shape
    orders = np.column_stack([Q, np.ones(rows)])
    A = np.block([[-b * orders, -np.eye(rows)], [h * orders, -np.eye(rows)]])
    A = np.vstack([A, np.pad(walls, ((0, 0), (0, rows + 1)))])
    P = np.pad(np.triu(penalty), (0, rows + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    q = np.r_[np.zeros(count + 1), p]
    limits = np.r_[-b * y, h * y, room]
    cones = [clarabel.NonnegativeConeT(len(limits))]
    sparse = scipy.sparse.csc_matrix
    found = clarabel.DefaultSolver(sparse(P), q, sparse(A), limits, cones, settings).solve()
    return np.nan_to_num(found.x[:count])


def limits_of(problem):
    """The lower and the upper limit of each coefficient."""
    if problem.coef_bounds is None:
        return np.full(problem.n_features, -np.inf), np.full(problem.n_features, np.inf)
    return problem.coef_bounds


def best_coefficients(problem, support, dtype=np.float64):
    """A policy on `support` that is optimal as far as Clarabel can tell."""
    p, X, y = _centred(problem)
    support = list(support)
    lower, upper = (limit[support] for limit in limits_of(problem))
    scale = float(p @ np.abs(y)) or 1.0
    ridge = scale / problem.gamma
    total_cost = problem.shortage_cost + problem.holding_cost
    penalty_rows = np.sqrt(ridge / total_cost) * np.eye(len(support))
    # With a row of its own, a limited column is independent of the others.
    size = np.sqrt(p @ X[:, support] ** 2)
    limit_rows = np.diag(size * (np.isfinite(lower) | np.isfinite(upper)))
    stacked = np.vstack([np.sqrt(p)[:, None] * X[:, support], penalty_rows, limit_rows])
    basis = _orthonormal(stacked, resolution(problem, dtype)[support])

    walls = np.vstack([size[:, None] * basis, -size[:, None] * basis])
    with np.errstate(invalid="ignore"):
        room = np.r_[size * upper, -size * lower] / scale
    # Clarabel fails on a wall that is far away. Its policy is clipped to the limits in any case.
    is_near = room < 1e6
    has_weight = p > 0
    on_basis = _quadratic_program(
        p=p[has_weight].astype(float),
        Q=(X[:, support] @ basis)[has_weight].astype(float),
        y=(y[has_weight] / scale).astype(float),
        penalty=(ridge * basis.T @ basis).astype(float),
        b=problem.shortage_cost,
        h=problem.holding_cost,
        walls=walls[is_near].astype(float),
        room=room[is_near].astype(float),
    )
    coef = np.zeros(problem.n_features, WIDE)
    coef[support] = np.clip(scale * basis @ on_basis, lower, upper)
    return coef


def allowance(problem, dtype):
    """What each unit of a coefficient may gain from a direction that counts as absent.

    It is zero unless some column lies within its tolerance of a combination of the others.
    """
    p, X, _ = _centred(problem)
    floors = resolution(problem, dtype)
    weighted = np.sqrt(p)[:, None] * X
    columns = np.arange(problem.n_features)
    for last in columns:
        order = np.append(np.delete(columns, last), last)
        if _orthonormal(weighted[:, order], floors[order]).shape[1] < len(order):
            return max(problem.shortage_cost, problem.holding_cost) * floors
    return 0 * floors


class Oracle:
    """The lowest cost of any witness on a support, or within a budget."""

    def __init__(self, problem, dtype=np.float64):
        self.problem = problem
        self.dtype = dtype
        self.allowed = allowance(problem, dtype)
        self.solved = {}

    def value(self, coef):
        return cost(self.problem, coef) + float(self.allowed @ np.abs(coef))

    def on(self, support):
        key = tuple(sorted(support))
        if key not in self.solved:
            self.solved[key] = self.value(best_coefficients(self.problem, key, self.dtype))
        return self.solved[key]

    def within(self, budget, forced, sources=None):
        return min(map(self.on, largest_supports(Case(self.problem, budget, forced, sources))))
