"""The same problems, solved by other libraries."""

import numpy as np

from benchmarks.common import HOLDING, QUANTILE, SHORTAGE


def quantes(X, y, budget):
    from quantes.linear import high_dim

    fit = high_dim(X, y, intercept=True).l0(tau=QUANTILE, sparsity=budget, exp_size=5)
    return np.flatnonzero(fit["beta"][1:])


def quantes_path(X, y, sizes):
    from quantes.linear import high_dim

    return high_dim(X, y, intercept=True).l0_path(tau=QUANTILE, sparsity_seq=sizes, exp_size=5)


def skscope(X, y, budget):
    """It changes JAX's global configuration, so it needs a process of its own."""
    return skscope_groups(X, y, np.arange(X.shape[1]), budget)


def skscope_groups(X, y, groups, limit):
    """The features of at most `limit` groups. Those are numbered from 0, in the columns' order."""
    import jax.numpy as jnp
    from skscope import ScopeSolver

    design = np.column_stack([np.ones(len(X)), X])

    def loss(coef):
        residual = y - design @ coef
        return jnp.mean(jnp.maximum(SHORTAGE * residual, -HOLDING * residual))

    with_intercept = np.append(0, groups + 1)
    solver = ScopeSolver(design.shape[1], sparsity=limit + 1, preselect=[0], group=with_intercept)
    return np.flatnonzero(solver.solve(loss, jit=True)[1:])


def _cvxpy_loss(problem, orders):
    import cvxpy as cp

    residual = problem.y - orders
    return cp.sum(cp.maximum(SHORTAGE * residual, -HOLDING * residual)) / problem.n_rows


def cvxpy_fit(problem, support):
    """One of the solves of Algorithm 2."""
    import cvxpy as cp

    w = cp.Variable(len(support))
    value = _cvxpy_loss(problem, problem.X[:, support] @ w + cp.Variable())
    return cp.Problem(cp.Minimize(value + cp.sum_squares(w) / (2 * problem.gamma))).solve(
        "CLARABEL"
    )


def clarabel_relaxation(problem, budget, tol):
    """The perspective relaxation's optimum, and Clarabel's own seconds, without cvxpy's."""
    import cvxpy as cp

    w, s, m, e = (cp.Variable(size) for size in (*[problem.n_features] * 3, problem.n_rows))
    constraints = [cp.SOC(m + s, cp.vstack([2 * w, m - s]), axis=0), s <= 1, cp.sum(s) <= budget]
    # With a variable for the orders, the dense matrix enters the program once and not twice.
    constraints.append(e == problem.X @ w + cp.Variable())
    value = _cvxpy_loss(problem, e) + cp.sum(m) / (2 * problem.gamma)
    program = cp.Problem(cp.Minimize(value), constraints)
    program.solve("CLARABEL", tol_gap_rel=tol, tol_gap_abs=tol / 10)
    return program.value, program.solver_stats.solve_time


def sklearn_lasso(problem, penalty):
    """The l1-penalised objective at scikit-learn's solution."""
    from sklearn.linear_model import QuantileRegressor

    model = QuantileRegressor(quantile=QUANTILE, alpha=penalty / (SHORTAGE + HOLDING))
    residual = problem.y - model.fit(problem.X, problem.y).predict(problem.X)
    loss = np.maximum(SHORTAGE * residual, -HOLDING * residual).mean()
    return loss + penalty * np.abs(model.coef_).sum()
