"""The program in cvxpy, from which SCIP and the continuous relaxation both take it."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import multiply
from cvxpy.atoms.affine.vstack import vstack

from .program import Program


class Conic(NamedTuple):
    """A cvxpy problem, its variables (named as in `ProgramPoint`), and two of its constraints."""

    problem: Any
    variables: dict[str, Any]
    row_constraint: Any
    budget_constraint: Any


def conic_form(program: Program, *, integer: bool) -> Conic:
    """State `program`, less its indicator constraints, for which cvxpy has no form.

    The variables are the coefficients `v`, the selectors `s`, the intercept `c`, each row's
    shortage `u`, and each ridge penalty `mu`. No atom is used that would add variables of its own,
    so a `ProgramPoint` is a complete start.
    """
    rows, features = program.X.shape
    v = cp.Variable(features)
    s = cp.Variable(features, boolean=integer)
    c = cp.Variable(1)
    u = cp.Variable(rows)
    variables = {"v": v, "s": s, "c": c, "u": u}
    objective = program.intercept_cost * c.sum() + program.row_cost @ u
    row_constraint = u + program.X @ v + c >= program.y
    budget_constraint = s.sum() <= program.budget
    constraints = [
        row_constraint,
        budget_constraint,
        u >= 0,
        s >= program.forced.astype(np.float64),
        s <= 1,
    ]

    limited = program.limited
    if len(limited):
        reach = multiply(program.limit[limited], s[limited])
        constraints += [v[limited] <= reach, -v[limited] <= reach]

    penalised = program.penalised
    if len(penalised):
        mu = cp.Variable(len(penalised))
        variables["mu"] = mu
        share = s[penalised] if program.perspective else 1.0
        # `ridge v^2 <= mu share` is the cone `|(2 sqrt(ridge) v, mu - share)| <= mu + share`.
        scaled = multiply(2 * np.sqrt(program.ridge[penalised]), v[penalised])
        constraints += [mu >= 0, cp.SOC(mu + share, vstack([scaled, mu - share]), axis=0)]
        objective += mu.sum()

    return Conic(
        problem=cp.Problem(cp.Minimize(objective), constraints),
        variables=variables,
        row_constraint=row_constraint,
        budget_constraint=budget_constraint,
    )
