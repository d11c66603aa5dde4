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
    rows: Any
    budget: Any


def conic_form(program: Program, *, integer: bool) -> Conic:
    """State `program`, less its indicator constraints, for which cvxpy has no form.

    No atom is used that would add variables of its own, so a `ProgramPoint` is a complete start.
    """
    count, size = program.X.shape
    v, s = cp.Variable(size), cp.Variable(size, boolean=integer)
    c, u = cp.Variable(1), cp.Variable(count)
    variables = {"v": v, "s": s, "c": c, "u": u}
    value = program.level * c.sum() + program.tail @ u
    rows, budget = u + program.X @ v + c >= program.y, s.sum() <= program.budget
    constraints = [rows, budget, u >= 0, s >= program.forced.astype(np.float64), s <= 1]
    if len(limited := program.limited):
        reach = multiply(program.limit[limited], s[limited])
        constraints += [v[limited] <= reach, -v[limited] <= reach]
    if len(penalised := program.penalised):
        mu = variables["mu"] = cp.Variable(len(penalised))
        share = s[penalised] if program.perspective else 1.0
        twice = multiply(2 * np.sqrt(program.ridge[penalised]), v[penalised])
        constraints += [mu >= 0, cp.SOC(mu + share, vstack([twice, mu - share]), axis=0)]
        value += mu.sum()
    return Conic(cp.Problem(cp.Minimize(value), constraints), variables, rows, budget)
