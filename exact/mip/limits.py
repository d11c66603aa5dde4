"""Limits on the coefficients that provably hold for an optimal policy: the paper's M.

Throughout, `X` has centred columns of unit variance, `y` is centred, the row weights `p` are
positive and sum to one, and `cost` is the objective of any policy within the budget.
"""

import numpy as np

from nvjax.core.arrays import Floats

# A singular value below this share of the largest is an exact dependence, blurred by rounding.
DEPENDENT = 1e-13
# Between that and this, columns differ by less than a solver's tolerances let it see.
DISTINCT = 1e-5
# A column takes part in a dependence if this much of its square lies outside the row space.
OUTSIDE = 1e-12
# Limits are widened by this share, which covers rounding in them and in `cost`.
WIDENING = 1e-6


def ridge_limit(cost: float, gamma: float) -> float:
    """`sqrt(2 gamma F)`: a larger coefficient would cost more than `cost` in ridge alone."""
    return float(np.sqrt(2 * gamma * cost)) * (1 + WIDENING)


def loss_limits(X: Floats, y: Floats, p: Floats, cost: float, lower_cost: float) -> Floats:
    """Limits that need no ridge; infinite for a column that the others can stand in for.

    Let `g` be the combination of rows that gives column `j`'s least-squares coefficient, so that
    `(p g) . X = e_j` and `p . g = 0`. A policy with residuals `r` has `w_j = (p g) . (y - r)`. Its
    loss is at least `lower_cost p . |r|`, and at most `cost` if it is optimal. So

        |w_j| <= |(p g) . y| + max|g| cost / lower_cost.
    """
    if len(X) <= X.shape[1]:
        return np.full(X.shape[1], np.inf)
    root = np.sqrt(p)[:, None]
    left, values, right = np.linalg.svd(root * X, full_matrices=False)
    kept = values > DISTINCT * values.max(initial=0.0)
    g = (left[:, kept] / values[kept]) @ right[kept] / root
    limits = np.abs((p * y) @ g) + np.abs(g).max(axis=0) * cost / lower_cost
    alone = 1 - np.square(right[kept]).sum(axis=0) < OUTSIDE
    return np.where(alone & (not _blurred(values)), limits * (1 + WIDENING), np.inf)


def _blurred(values: Floats) -> bool:
    largest = values.max(initial=0.0)
    return bool(np.any((values > DEPENDENT * largest) & (values <= DISTINCT * largest)))


def nearly_dependent(X: Floats, p: Floats) -> bool:
    """Whether columns are almost, but not exactly, dependent.

    Huge coefficients can then draw on a difference that a solver takes for zero. With more columns
    than rows the singular values hide this, so each column is also compared with its nearest.
    """
    Z = np.sqrt(p)[:, None] * X
    if _blurred(np.asarray(np.linalg.svd(Z, compute_uv=False), np.float64)):
        return True
    for j in range(1, Z.shape[1]):
        correlation = Z[:, j] @ Z[:, :j]
        close = np.flatnonzero(np.abs(correlation) > 1 - DISTINCT**2)
        apart = np.linalg.norm(Z[:, close] - np.outer(Z[:, j], np.sign(correlation[close])), axis=0)
        if np.any(apart > DEPENDENT):
            return True
    return False
