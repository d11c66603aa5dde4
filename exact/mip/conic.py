"""The program in cvxpy, from which SCIP and the continuous relaxation both take it."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import multiply
from cvxpy.atoms.affine.vstack import vstack

from .program import LARGEST_LIMIT, Program

# A solver would take a limit this large for infinite. Leaving it out can only lower a bound.
NO_LIMIT = 1e12


class Conic(NamedTuple):
    """A cvxpy problem, its variables (named as in `ProgramPoint`), and some of its constraints."""

    problem: Any
    variables: dict[str, Any]
    row_constraint: Any
    budget_constraint: Any
    need_constraint: Any


def conic_form(program: Program, *, integer: bool) -> Conic:
    """State `program`, less its indicator constraints, for which cvxpy has no form.

    The variables are the coefficients `v`, the selectors `s`, the intercept `c`, each row's
    shortage `u`, each ridge penalty `mu`, and the sources' selectors `z`. No atom is used that
    would add variables of its own, so a `ProgramPoint` is a complete start.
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

    for sign, columns, size in program.reaches:
        constraints.append(sign * v[columns] <= multiply(size, s[columns]))
    # A limit can be too large to be multiplied by a selector.
    for sign, size in ((1.0, program.box.upper), (-1.0, -program.box.lower)):
        columns = np.flatnonzero((size > LARGEST_LIMIT) & (size < NO_LIMIT))
        if len(columns):
            constraints.append(sign * v[columns] <= size[columns])

    need_constraint = None
    if program.price_list is not None:
        z = cp.Variable(len(program.price_list.prices), boolean=integer)
        variables["z"] = z
        feature, source = np.nonzero(program.price_list.needs)
        need_constraint = s[feature] <= z[source]
        constraints += [need_constraint, z <= 1, program.price_list.prices @ z <= 1]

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
        need_constraint=need_constraint,
    )
