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
    rows, features = X.shape
    if rows <= features:
        return np.full(features, np.inf)
    root_weight = np.sqrt(p)[:, None]
    left, singular_values, right = np.linalg.svd(root_weight * X, full_matrices=False)
    if _blurred(singular_values):
        return np.full(features, np.inf)
    kept = singular_values > DISTINCT * singular_values.max(initial=0.0)
    g = (left[:, kept] / singular_values[kept]) @ right[kept] / root_weight
    limits = np.abs((p * y) @ g) + np.abs(g).max(axis=0) * cost / lower_cost
    outside_row_space = 1 - np.square(right[kept]).sum(axis=0)
    return np.where(outside_row_space < OUTSIDE, limits * (1 + WIDENING), np.inf)


def _blurred(singular_values: Floats) -> bool:
    """Whether a singular value is too large to be rounding, yet too small for a solver to see."""
    largest = singular_values.max(initial=0.0)
    is_real = singular_values > DEPENDENT * largest
    is_unseen = singular_values <= DISTINCT * largest
    return bool(np.any(is_real & is_unseen))


def nearly_dependent(X: Floats, p: Floats) -> bool:
    """Whether columns are almost, but not exactly, dependent.

    Huge coefficients can then draw on a difference that a solver takes for zero. With more columns
    than rows the singular values hide this, so each column is also compared with its nearest.
    """
    weighted = np.sqrt(p)[:, None] * X
    singular_values = np.asarray(np.linalg.svd(weighted, compute_uv=False), np.float64)
    if _blurred(singular_values):
        return True
    for j in range(1, weighted.shape[1]):
        column = weighted[:, j]
        correlation = column @ weighted[:, :j]
        close = np.flatnonzero(np.abs(correlation) > 1 - DISTINCT**2)
        exact_copies = np.outer(column, np.sign(correlation[close]))
        distance = np.linalg.norm(weighted[:, close] - exact_copies, axis=0)
        if np.any(distance > DEPENDENT):
            return True
    return False
