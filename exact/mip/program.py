"""A task as a mixed-integer program, in units that suit a solver's absolute tolerances.

With coefficients `v`, selectors `s`, intercept `c` and one variable `u` a row, the program is

    minimise    intercept_cost c + row_cost . u + sum(mu)
    subject to  u >= y - X v - c,   u >= 0,   sum(s) <= budget,   |v| <= limit s,
                ridge v^2 <= mu s  (perspective)   or   ridge v^2 <= mu  (Big-M).

A limit on a coefficient narrows its side of `|v| <= limit s`. Each source has a selector `z`, which
is at least the `s` of each feature that needs it, and `prices . z <= money`.

With shortage cost `b` and holding cost `h`, the loss of a residual `r` is
`(b + h) max(r, 0) - h r`, and on centred data the mean of `-h r` is `h c`. If `h > b` the data are
negated and the costs exchanged, so that the two terms do not cancel.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nvjax.core.arrays import Floats, Indices
from nvjax.core.box import Box, some_of
from nvjax.core.budget.price_list import PriceList, listed_needs
from nvjax.core.problem import Problem, costs_of, weights_of
from nvjax.core.scaling import Scaling, centred_demand
from nvjax.core.solution import Solution
from nvjax.solvers.task import Task

from .limits import WIDENING, loss_limits, nearly_dependent, ridge_limit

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
    """A value for each variable of the program.

    Attributes:
        v: The coefficients.
        s: The selectors, 1 for a feature in the support.
        c: The intercept.
        u: How far each row's demand exceeds its order.
        mu: The ridge penalty of each column that has one.
        z: The sources' selectors.
    """

    v: Floats
    s: Floats
    c: Floats
    u: Floats
    mu: Floats
    z: Floats


class Reach(NamedTuple):
    """For some `columns`, the constraints `sign v <= size s`."""

    sign: float
    columns: Indices
    size: Floats


class Program(NamedTuple):
    """The numbers of the program, and what turns its answers back into the caller's units.

    Attributes:
        columns: The problem's column number for each column of `X`.
        box: The caller's limits on `v`.
        price_list: That of the columns and of the sources that they need, in units of the limit.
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
    intercept_cost: float
    row_cost: Floats
    ridge: Floats
    forced: NDArray[np.bool_]
    budget: int
    perspective: bool
    columns: Indices
    box: Box
    price_list: PriceList | None
    limit: Floats
    valid_limit: Floats
    coef_unit: Floats
    cost_unit: float
    limit_is_valid: bool
    resolvable: bool
    coarseness: float

    def within(self, limit: Floats) -> Box:
        """The limits on `v` of a selected column, if the M is `limit`."""
        return Box(np.maximum(self.box.lower, -limit), np.minimum(self.box.upper, limit))

    @property
    def reaches(self) -> list[Reach]:
        """The constraints `sign v <= size s`, for each side of zero."""
        lower, upper = self.within(self.limit)
        sides = []
        for sign, size in ((1.0, upper), (-1.0, -lower)):
            columns = np.flatnonzero(size <= LARGEST_LIMIT * (1 + WIDENING))
            if len(columns):
                sides.append(Reach(sign, columns, size[columns]))
        return sides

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
        # The best intercept is where the rows above it cost as much as the intercept itself.
        descending = np.argsort(-remainder)
        place = np.searchsorted(np.cumsum(self.row_cost[descending]), self.intercept_cost)
        intercept = remainder[descending[place]]
        s = np.isin(self.columns, policy.support)
        z = np.zeros(0) if self.price_list is None else self.price_list.needed_by(s | self.forced)
        return ProgramPoint(
            v=v,
            s=s.astype(np.float64),
            z=z.astype(np.float64),
            c=np.array([intercept]),
            u=np.maximum(remainder - intercept, 0.0),
            mu=(self.ridge * v**2)[self.penalised],
        )


class _CentredData(NamedTuple):
    """The rows that have weight: standardised features, their former spread, and centred demand."""

    X: Floats
    spread: Floats
    y: Floats
    weight: Floats


def _centred_data(problem: Problem, columns: Indices) -> _CentredData:
    all_weights = weights_of(problem)
    rows = np.flatnonzero(all_weights)
    weight = all_weights[rows]
    # Subtracting a row first is exact for a column like a timestamp, whose mean dwarfs its spread.
    heaviest_row = rows[weight.argmax()]
    shifted = problem.X[np.ix_(rows, columns)] - problem.X[heaviest_row, columns]
    scaling = Scaling.of(shifted, weight)
    return _CentredData(
        X=scaling.apply(shifted),
        spread=1 / scaling.factor,
        y=centred_demand(problem.y[rows], weight),
        weight=weight,
    )


def _price_list(task: Task, columns: Indices) -> PriceList | None:
    """What `columns` cost beside the forced features, in units of the money that is left."""
    if task.price_list is None:
        return None
    paid = task.region.paid
    prices = task.price_list.prices_outside(paid)
    needs = task.price_list.needs[columns]
    is_open = (prices > 0) & needs.any(axis=0)
    if not is_open.any():
        return None
    money = task.price_list.money_left(paid)
    needs = needs[:, is_open]
    return PriceList(
        needs=needs,
        listed=listed_needs(needs > 0),
        bundles=needs,
        prices=prices[is_open] / money,
        limit=np.float64(1),
    )


def build_program(
    task: Task, start: Solution, big_m: Floats | Literal["auto"] | None, perspective: bool
) -> Program:
    """Scale `task` around `start`, a policy within the budget whose objective is positive."""
    problem = task.problem
    cost = start.objective
    forced = task.forced[np.asarray(task.design.usable)[task.forced]]
    free = task.free if task.free_slots else task.free[:0]
    columns = np.union1d(forced, free)
    data = _centred_data(problem, columns)
    lower_cost, higher_cost = sorted(costs_of(problem))
    sign = 1.0 if problem.shortage_cost >= problem.holding_cost else -1.0

    # The limits on the coefficients, in the caller's units.
    by_loss = loss_limits(data.X, data.y, data.weight, cost, lower_cost) / data.spread
    valid_limit = np.minimum(ridge_limit(cost, problem.gamma), by_loss)
    infinite = np.full(len(columns), np.inf)
    box = some_of(problem.coef_bounds, columns) or Box(-infinite, infinite)
    valid_limit = np.minimum(valid_limit, np.maximum(-box.lower, box.upper))
    if big_m is None:
        limit = infinite
    elif isinstance(big_m, str):
        limit = valid_limit
    else:
        limit = big_m[columns]

    # The program's units.
    typical_residual = cost / np.sqrt(lower_cost * higher_cost)
    demand_spread = float(data.weight @ np.abs(data.y))
    demand_unit = max(typical_residual, FINEST_UNIT * demand_spread)
    coef_unit = np.minimum(demand_unit / data.spread, valid_limit)
    cost_unit = cost / START_VALUE

    ridge = coef_unit**2 / (2 * problem.gamma * cost_unit)
    entries = data.X * (sign * data.spread * coef_unit / demand_unit)
    entries[np.abs(entries) < SMALLEST_ENTRY] = 0.0
    largest_limit = LARGEST_LIMIT * coef_unit
    may_be_huge = valid_limit > largest_limit
    return Program(
        X=entries,
        y=sign * data.y / demand_unit,
        intercept_cost=lower_cost * demand_unit / cost_unit,
        row_cost=data.weight * (lower_cost + higher_cost) * demand_unit / cost_unit,
        ridge=np.where(ridge < SMALLEST_RIDGE, 0.0, ridge),
        forced=np.isin(columns, forced),
        budget=len(forced) + task.free_slots,
        perspective=perspective,
        columns=columns,
        box=box.times(1 / coef_unit),
        price_list=_price_list(task, columns),
        limit=np.where(limit > largest_limit, np.inf, limit / coef_unit),
        valid_limit=valid_limit / coef_unit,
        coef_unit=coef_unit,
        cost_unit=cost_unit,
        coarseness=demand_unit / typical_residual,
        limit_is_valid=bool(np.all(limit >= valid_limit)),
        resolvable=not nearly_dependent(data.X[:, may_be_huge], data.weight),
    )
