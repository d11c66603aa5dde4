"""A task as a mixed-integer program, in units that suit a solver's absolute tolerances.

With coefficients `v`, selectors `s`, intercept `c` and one variable `u` a row, the program is

    minimise    level c + tail . u + sum(mu)
    subject to  u >= y - X v - c,   u >= 0,   sum(s) <= budget,   |v| <= limit s,
                ridge v^2 <= mu s  (perspective)   or   ridge v^2 <= mu  (Big-M).

The loss of a residual `r` is `(b + h) max(r, 0) - h r`, and on centred data the mean of `-h r` is
`h c`. If `h > b` the data are negated and the costs exchanged, so that the two terms do not cancel.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nvjax.core.arrays import Floats, Indices
from nvjax.core.problem import costs_of, weights_of
from nvjax.core.scaling import Scaling, centred_demand
from nvjax.core.solution import Solution
from nvjax.solvers.task import Task

from .limits import loss_limits, nearly_dependent, ridge_limit

# The start's objective in the program's units: absolute tolerances near 1e-6 are then harmless.
START_VALUE = 100.0
# The unit of demand is a typical residual, but no less than this share of demand's own spread.
FINEST_UNIT = 1e-4
# A larger M, times the integrality tolerance, would let an unselected feature into the policy.
LARGEST_LIMIT = 1e4
# Solvers take smaller numbers for zero. Leaving out such a ridge can only lower a bound.
SMALLEST_RIDGE = 1e-8
# An entry this small is what centring leaves of a zero.
SMALLEST_ENTRY = 1e-13


class ProgramPoint(NamedTuple):
    """A value for each variable of the program."""

    v: Floats
    s: Floats
    c: Floats
    u: Floats
    mu: Floats


class Program(NamedTuple):
    """The numbers of the program, and what turns its answers back into the caller's units.

    Attributes:
        columns: The problem's column number for each column of `X`.
        limit: The M that the program uses, infinite where it has none.
        valid_limit: An M that is proved to keep an optimal policy.
        coef_unit: A coefficient is `coef_unit * v`.
        cost_unit: The problem's objective is this times the program's.
        limit_is_valid: Whether the caller's M, if there is one, is proved to keep the optimum.
        resolvable: Whether a solver's tolerances are fine enough for its bound to be believed.
        coarseness: How much larger the unit of demand is than a typical residual; at least 1.
    """

    X: Floats
    y: Floats
    level: float
    tail: Floats
    ridge: Floats
    forced: NDArray[np.bool_]
    budget: int
    perspective: bool
    columns: Indices
    limit: Floats
    valid_limit: Floats
    coef_unit: Floats
    cost_unit: float
    limit_is_valid: bool
    resolvable: bool
    coarseness: float

    @property
    def limited(self) -> Indices:
        """The columns that have an M."""
        return np.flatnonzero(np.isfinite(self.limit))

    @property
    def switched(self) -> Indices:
        """The columns that need the rule "`v = 0` if `s = 0`" as an indicator constraint.

        A perspective cone says as much, but a tolerance of 1e-6 on `v^2` leaves `v` 1e-3 of play.
        """
        return np.flatnonzero(np.isinf(self.limit) & ~self.forced)

    @property
    def penalised(self) -> Indices:
        """The columns that have a ridge, and so an entry of `mu`."""
        return np.flatnonzero(self.ridge)

    def point(self, policy: Solution) -> ProgramPoint:
        """The variables that stand for `policy`."""
        v = policy.coef[self.columns] / self.coef_unit
        remainder = self.y - self.X @ v
        order = np.argsort(-remainder)
        c = remainder[order[np.searchsorted(np.cumsum(self.tail[order]), self.level)]]
        s = np.isin(self.columns, policy.support).astype(np.float64)
        mu = (self.ridge * v**2)[self.penalised]
        return ProgramPoint(v, s, np.array([c]), np.maximum(remainder - c, 0.0), mu)


def build_program(
    task: Task, start: Solution, big_m: Floats | Literal["auto"] | None, perspective: bool
) -> Program:
    """Scale `task` around `start`, a policy within the budget whose objective is positive."""
    problem, cost = task.problem, start.objective
    forced = task.forced[np.asarray(task.design.usable)[task.forced]]
    columns = np.union1d(forced, task.free if task.free_slots else task.free[:0])
    p = weights_of(problem)
    rows, p = np.flatnonzero(p), p[p > 0]
    # Subtracting a row first is exact for a column like a timestamp, whose mean dwarfs its spread.
    X = problem.X[np.ix_(rows, columns)] - problem.X[rows[p.argmax()], columns]
    scaling = Scaling.of(X, p)
    X, spread = scaling.apply(X), 1 / scaling.factor
    y = centred_demand(problem.y[rows], p)
    low, high = sorted(costs_of(problem))
    sign = 1.0 if problem.shortage_cost >= problem.holding_cost else -1.0

    valid = np.minimum(ridge_limit(cost, problem.gamma), loss_limits(X, y, p, cost, low) / spread)
    if big_m is None:
        limit = np.full(len(columns), np.inf)
    else:
        limit = valid if isinstance(big_m, str) else big_m[columns]

    typical = cost / np.sqrt(low * high)
    demand_unit = max(typical, FINEST_UNIT * float(p @ np.abs(y)))
    coef_unit, cost_unit = np.minimum(demand_unit / spread, valid), cost / START_VALUE
    ridge = coef_unit**2 / (2 * problem.gamma * cost_unit)
    entries = X * (sign * spread * coef_unit / demand_unit)
    entries[np.abs(entries) < SMALLEST_ENTRY] = 0.0
    return Program(
        X=entries,
        y=sign * y / demand_unit,
        level=low * demand_unit / cost_unit,
        tail=p * (low + high) * demand_unit / cost_unit,
        ridge=np.where(ridge < SMALLEST_RIDGE, 0.0, ridge),
        forced=np.isin(columns, forced),
        budget=len(forced) + task.free_slots,
        perspective=perspective,
        columns=columns,
        limit=np.where(limit > LARGEST_LIMIT * coef_unit, np.inf, limit / coef_unit),
        valid_limit=valid / coef_unit,
        coef_unit=coef_unit,
        cost_unit=cost_unit,
        coarseness=demand_unit / typical,
        limit_is_valid=bool(np.all(limit >= valid)),
        resolvable=not nearly_dependent(X[:, valid > LARGEST_LIMIT * coef_unit], p),
    )
