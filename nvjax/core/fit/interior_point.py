"""The best policy on fixed columns, by a Mehrotra predictor-corrector interior point method.

With `A` holding one column of the design in each row (the intercept's first), row weights `p` that
sum to one, costs `b` and `h`, and penalties `ridge`, the method solves

    minimise  p . (b u + h v) + t . (ridge t) / 2    subject to  A' t + u - v = y,  u, v >= 0.

The multipliers `a` lie in `[-h, b]` and satisfy `A (p a) = ridge t` at the optimum. The barrier is
weighted by `p`, so a small integer weight gives the iterates of a repeated row, and a zero weight
those of a deleted one. Shapes are static, so the method can be jitted and vmapped.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nvjax.core.design import Rows
from nvjax.core.fit.basis import sizes
from nvjax.core.fit.linear_algebra import factorise, solve_factorised, upper_product
from nvjax.core.runtime.portable import while_loop
from nvjax.core.runtime.precision import dot, epsilon, tiny

# Well-posed fits take 10 to 20 iterations; extreme cost ratios on millions of rows take about 100.
MAX_ITERATIONS = 250
# Relative duality gap to aim for, by bytes per number: far below the tolerance for ties.
TARGET_GAP = {8: 1e-11, 4: 2e-6}
# When rounding stops progress before the target, a gap below this still counts as converged.
ACCEPTED_GAP = {8: 1e-8, 4: 1e-3}
# Objectives are tied within this many times the solver's error, by bytes per number. In float64
# that is a share of 1e-9.
TIED_ERRORS = {8: 100.0, 4: 4.0}
# A fit to this gap takes a third of the iterations, and ranks further features just as well.
ROUGH_GAP = 2e-2
# Once the gap is acceptable, stop after this many iterations that do not improve it.
PATIENCE = 3
# The dual residual's weight in the error. It stands for the distance to the optimum, near the end.
RESIDUAL_WEIGHT = 1e-2
# The share of the way to the boundary that a step may go.
STEP_SHARE = 0.9995
# A predictor shorter than this says little about curvature, so its correction is damped.
SHORT_STEP = 0.3
# Added to the diagonal so that collinear columns factorise, in machine epsilons times sqrt(rows).
JITTER = 4.0
# The jitter grows by this factor whenever a factorisation fails all the same.
JITTER_GROWTH = 30.0
# The first barrier parameter as a share of the starting loss, for a start far from the optimum.
COLD = 1.0


class Fit(NamedTuple):
    """A policy on fixed columns. `coef` starts with the intercept; `dual` is `a`.

    No policy on these columns beats `lower_bound`, which only `checked_fit` raises above 0.
    """

    coef: Float[Array, " terms"]
    residual: Float[Array, " rows"]
    dual: Float[Array, " rows"]
    objective: Float[Array, ""]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    lower_bound: Float[Array, ""]


def tie_margin(rows: Rows, objective: Any) -> Any:
    """How far another objective may lie from `objective` and still be tied with it."""
    itemsize = rows.demand.dtype.itemsize
    return TIED_ERRORS[itemsize] * (TARGET_GAP[itemsize] * objective + rows.roundoff())


class _Matrix(NamedTuple):
    """`A`, followed by the columns `diag(kink)` and `-diag(kink)` if there is an l1 penalty.

    Each such pair is two observations of zero demand, whose costs add up to a multiple of `|t_j|`.
    """

    dense: Float[Array, "terms rows"]
    kink: Float[Array, " terms"] | None

    def _split(self, values: Array) -> list[Array]:
        """The values of the dense columns, those of `diag(kink)`, and those of `-diag(kink)`."""
        terms, rows = self.dense.shape
        return jnp.split(values, [rows, rows + terms])

    def gram(self, weight: Array) -> Array:
        """The upper triangle of `A diag(weight) A'`."""
        if self.kink is None:
            gram: Array = upper_product(self.dense * weight[None, :], self.dense)
            return gram
        own, plus, minus = self._split(weight)
        dense_gram = _Matrix(self.dense, kink=None).gram(own)
        return dense_gram + jnp.diag(self.kink**2 * (plus + minus))

    def times(self, values: Array) -> Array:
        """`A values`."""
        if self.kink is None:
            return dot(self.dense, values)
        own, plus, minus = self._split(values)
        return dot(self.dense, own) + self.kink * (plus - minus)

    def orders(self, t: Array) -> Array:
        """`A' t`."""
        own = dot(t, self.dense)
        if self.kink is None:
            return own
        return jnp.concatenate([own, self.kink * t, -self.kink * t])


def _with_l1(A: Array, rows: Rows, l1: Array | None) -> tuple[_Matrix, Rows]:
    """The matrix and the rows, with the observations that stand for an l1 penalty."""
    if l1 is None:
        return _Matrix(A, kink=None), rows
    weight_each = 1 / len(rows.weight)
    extra_weight = jnp.tile(jnp.where(l1 > 0, weight_each, 0.0), 2)
    longer = rows._replace(
        demand=jnp.pad(rows.demand, (0, len(extra_weight))),
        weight=jnp.concatenate([rows.weight, extra_weight]),
    )
    kink = l1 / (weight_each * (rows.shortage + rows.holding))
    return _Matrix(A, kink), longer


class Walls(NamedTuple):
    """Further observations that cost nothing if the order is too high, and so stand for limits.

    Attributes:
        size: For a term that changes no order, the size by which to judge its slope; else 0.
        damping: Each term's step is damped by a curvature of this times the duality gap.
    """

    A: Float[Array, "terms walls"]
    demand: Float[Array, " walls"]
    weight: Float[Array, " walls"]
    size: Float[Array, " terms"]
    damping: Float[Array, " terms"]

    def after(self, rows: Rows) -> Rows:
        """`rows` followed by the walls. Each has a holding cost of its own."""
        holding = jnp.broadcast_to(rows.holding, rows.demand.shape)
        return rows._replace(
            demand=jnp.concatenate([rows.demand, self.demand]),
            weight=jnp.concatenate([rows.weight, self.weight]),
            holding=jnp.pad(holding, (0, len(self.demand))),
        )


class _Variables(NamedTuple):
    """What a step changes. Pairs are stacked, which leaves fewer operations to compile and run.

    Attributes:
        parts: `u` and `v`, the residual's positive and negative parts.
        slacks: `b - a` and `a + h`. Both are kept, since either may round to nothing.
    """

    t: Float[Array, " terms"]
    parts: Float[Array, "2 rows"]
    slacks: Float[Array, "2 rows"]


class _PrimalDual(NamedTuple):
    """An iterate, and how far it is from optimal.

    Attributes:
        gap: The duality gap, which is the weighted sum of `parts * slacks`.
        imbalance: The dual residual, `A (p a) - ridge t`.
    """

    variables: _Variables
    gap: Float[Array, ""]
    imbalance: Float[Array, " terms"]


class _QuadraticProgram(NamedTuple):
    """The quadratic program, and the scales by which its iterates are judged.

    Attributes:
        per_size: One over the size of each term, and 0 for a term of zeros.
        roundoff: The cost below which a policy fits exactly.
        centring: The central path keeps each row's `parts * slacks` in proportion to this.
        damping: That of any `Walls`.
    """

    A: _Matrix
    ridge: Float[Array, " terms"]
    rows: Rows
    per_size: Float[Array, " terms"]
    roundoff: Float[Array, ""]
    centring: Float[Array, " rows"]
    damping: Float[Array, " terms"] | None

    @classmethod
    def of(
        cls, A: Array, ridge: Array, rows: Rows, l1: Array | None, walls: Walls | None
    ) -> "_QuadraticProgram":
        roundoff = rows.roundoff()
        size = sizes(A, rows.weight)
        if l1 is not None:
            size += l1 / (rows.shortage + rows.holding)
        if walls is not None:
            size += walls.size
            A = jnp.concatenate([A, walls.A], axis=1)
            rows = walls.after(rows)
        matrix, rows = _with_l1(A, rows, l1)
        per_size = jnp.where(size > 0, 1 / size, 0.0)
        centring = rows.barrier_factor()
        centring /= jnp.sum(rows.weight * centring) / jnp.sum(rows.weight)
        return cls(
            A=matrix,
            ridge=ridge,
            rows=rows,
            per_size=per_size,
            roundoff=roundoff,
            centring=centring,
            damping=None if walls is None else walls.damping,
        )

    def residual(self, t: Array) -> Array:
        """Demand minus order."""
        return self.rows.demand - self.A.orders(t)

    def multipliers(self, variables: _Variables) -> Array:
        """`a`, from the smaller of each row's two slacks, which is the more precise."""
        below_b = variables.slacks[0]
        above_h = variables.slacks[1]
        is_nearer_b = below_b < above_h
        return jnp.where(is_nearer_b, self.rows.shortage - below_b, above_h - self.rows.holding)

    def assessed(self, variables: _Variables, a: Array) -> _PrimalDual:
        """The iterate with these variables, whose multipliers are `a`."""
        t, parts, slacks = variables
        p = self.rows.weight
        gap = jnp.sum(p * (parts[0] * slacks[0] + parts[1] * slacks[1]))
        imbalance = self.A.times(p * a) - self.ridge * t
        return _PrimalDual(variables, gap, imbalance)

    def value(self, variables: _Variables) -> Array:
        """The program's objective."""
        u, v = variables.parts
        loss = jnp.sum(self.rows.weight * (self.rows.shortage * u + self.rows.holding * v))
        return loss + jnp.sum(self.ridge * variables.t * variables.t) / 2

    def norm(self, imbalance: Array) -> Array:
        """The norm of a dual residual, whatever the units of the terms."""
        return jnp.sqrt(jnp.sum((imbalance * self.per_size) ** 2))


class _LoopState(NamedTuple):
    """The latest iterate, and the best one so far.

    Attributes:
        jitter: The share that is added to the diagonal of the normal equations.
        stalled: How many iterations in a row have failed to improve on an acceptable error.
        beaten: Whether a lower bound has passed the cutoff.
    """

    point: _PrimalDual
    best_t: Array
    best_a: Array
    best_error: Array
    jitter: Array
    stalled: Array
    beaten: Array
    iteration: Array


class _NewtonDirection(NamedTuple):
    """A change of the variables.

    Attributes:
        rate: One over the multiple of the change that reaches the boundary.
        bend: The gap's second-order change.
    """

    change: _Variables
    rate: Float[Array, ""]
    bend: Float[Array, ""]


def _signs(like: Array) -> Float[Array, "2 1"]:
    """The signs with which `u` and `v` enter the residual."""
    return 1 - 2 * jax.lax.broadcasted_iota(like.dtype, (2, 1), 0)


def _first_point(
    program: _QuadraticProgram, start: Array, barrier: Any, is_trivial: Array
) -> _PrimalDual:
    """The iterate at `t = start` whose `u - v` is the residual.

    Its products `parts * slacks` equal `mu`, which is each row's barrier parameter.
    """
    rows = program.rows
    residual = program.residual(start)
    start_objective = rows.cost(residual) + jnp.sum(program.ridge * start * start) / 2
    # The barrier parameter must be positive even if the start already fits exactly.
    least = program.roundoff / TARGET_GAP[program.A.dense.dtype.itemsize] ** 0.5
    mu = program.centring * jnp.where(is_trivial, 1.0, barrier * start_objective + least)

    total = rows.shortage + rows.holding
    scaled = _signs(residual) * (total * residual / (2 * mu))[None, :]
    far = jnp.sqrt(1 + scaled**2) + jnp.abs(scaled)
    ratio = 1 + jnp.where(scaled > 0, far, 1 / far)
    total = jnp.reshape(total, (1, -1))
    variables = _Variables(t=start, parts=mu[None, :] / total * ratio, slacks=total / ratio)
    return program.assessed(variables, program.multipliers(variables))


def _step(
    program: _QuadraticProgram, point: _PrimalDual, jitter: Array
) -> tuple[_Variables, Array]:
    """One predictor-corrector step, and whether it failed and so changed nothing."""
    A = program.A
    p = program.rows.weight
    t, parts, slacks = point.variables
    has_weight = (p > 0)[None, :]
    signs = _signs(p)
    ratios = parts / slacks
    W = 1 / (ratios[0] + ratios[1])
    curvature = program.ridge
    if program.damping is not None:
        curvature += program.damping * point.gap
    factor = factorise(A.gram(p * W) + jnp.diag(curvature), jitter)

    def direction(aim: Array) -> _NewtonDirection:
        """The direction that changes the products `parts * slacks` by `aim * slacks`."""
        pull = aim[1] - aim[0]
        dt = solve_factorised(factor, A.times(p * W * pull) + point.imbalance)
        slack_fall = signs * (W * (pull - A.orders(dt)))[None, :]
        part_rise = aim + ratios * slack_fall
        rates = jnp.maximum(-part_rise / parts, slack_fall / slacks)
        rate = jnp.max(jnp.where(has_weight, rates, 0.0))
        change = _Variables(t=dt, parts=part_rise, slacks=-slack_fall)
        bend = jnp.sum(dt * (curvature * dt - point.imbalance))
        return _NewtonDirection(change, rate, bend)

    # The predictor aims at products of zero. How far it gets sets the corrector's target.
    predictor = direction(-parts)
    reach = 1 / jnp.maximum(predictor.rate, 1.0)
    gap_share_left = jnp.clip(1 - reach + reach**2 * predictor.bend / point.gap, 0.0, 1.0)
    target = point.gap / 2 * gap_share_left**3
    trust = jnp.minimum(reach / SHORT_STEP, 1.0)
    decrease = point.gap - 2 * target * jnp.sum(p) + trust * predictor.bend

    second_order = trust * predictor.change.parts * predictor.change.slacks
    products = target * program.centring[None, :] - second_order
    change, rate, bend = direction(products / slacks - parts)

    longest = 1 / jnp.maximum(rate / STEP_SHARE, 1.0)
    # With a ridge the gap is a parabola along the step. Passing its lowest point can cycle.
    lowest_point = jnp.where((decrease > 0) & (bend > 0), decrease / (2 * bend), 1.0)
    length = jnp.clip(lowest_point, SHORT_STEP * longest, longest)
    is_sound = jnp.isfinite(rate + bend + length)
    moved = _Variables(
        parts=jnp.where(has_weight & is_sound, parts + length * change.parts, parts),
        slacks=jnp.where(has_weight & is_sound, slacks + length * change.slacks, slacks),
        t=jnp.where(is_sound, t + length * change.t, t),
    )
    return moved, ~is_sound


def interior_point(
    A: Float[Array, "terms rows"],
    ridge: Float[Array, " terms"],
    rows: Rows,
    start: Float[Array, " terms"],
    barrier: Float[Array, ""] | float = COLD,
    cutoff: Float[Array, ""] | float = jnp.inf,
    l1: Float[Array, " terms"] | None = None,
    rough: Bool[Array, ""] | bool = False,
    walls: Walls | None = None,
) -> Fit:
    """Minimise the objective over the coefficients of `A`'s rows.

    Args:
        A: The intercept's ones, then centred feature columns. A row of zeros gets coefficient 0.
        ridge: The penalty of each coefficient; 0 for the intercept.
        rows: Centred demand, weights and costs.
        start: The coefficients to start from.
        barrier: The first barrier parameter, as a share of the loss at `start`.
        cutoff: The fit is abandoned, with an infinite objective, once a lower bound passes this.
            That bound makes no allowance for rounding, so certificates leave the cutoff infinite.
        l1: Adds `l1 . |t|` to the objective.
        rough: Whether to stop at `ROUGH_GAP`, for a fit that only guides the next step.
        walls: Limits on the coefficients, which exclude `l1`. The lower bound does not hold with
            them, so only a `cutoff` of `-inf` then abandons the fit.
    """
    program = _QuadraticProgram.of(A, ridge, rows, l1, walls)
    if walls is not None:
        cutoff = jnp.where(cutoff == -jnp.inf, -jnp.inf, jnp.inf)
    row_count = A.shape[1]
    b = rows.shortage
    h = rows.holding
    target_gap = TARGET_GAP[A.dtype.itemsize]
    accepted_gap = ACCEPTED_GAP[A.dtype.itemsize]
    wanted_gap = jnp.where(rough, ROUGH_GAP, target_gap)

    # There is nothing to do if demand is constant, or NaN.
    is_trivial = ~(program.roundoff > 0)
    first_point = _first_point(program, start, barrier, is_trivial)
    first_imbalance = program.norm(first_point.imbalance)
    start_norm = jnp.sqrt(jnp.sum(ridge * start * start))

    def error_of(point: _PrimalDual, value: Array) -> Array:
        infeasibility = program.norm(point.imbalance) / jnp.minimum(b, h)
        relative_gap = point.gap / (value + program.roundoff / target_gap)
        return relative_gap + RESIDUAL_WEIGHT * infeasibility

    def lower_bound_of(point: _PrimalDual, value: Array) -> Array:
        # Each step only shrinks the dual residual, so it is a share of the first. The first is that
        # of multipliers within their interval, which limits its effect; see docs/derivations.md.
        share = program.norm(point.imbalance) / (first_imbalance + tiny(point.variables.t))
        most_effect = (b + h) / jnp.minimum(b, h) * value + 2 * jnp.sqrt(2 * value) * start_norm
        return value - point.gap - share * most_effect

    def iterate(state: _LoopState) -> _LoopState:
        variables, failed = _step(program, state.point, state.jitter)
        a = program.multipliers(variables)
        point = program.assessed(variables, a)
        value = program.value(variables)
        error = error_of(point, value)
        is_better = error < state.best_error
        lower_bound = lower_bound_of(point, value)
        return _LoopState(
            point=point,
            best_t=jnp.where(is_better, variables.t, state.best_t),
            best_a=jnp.where(is_better, a, state.best_a),
            best_error=jnp.where(is_better, error, state.best_error),
            jitter=jnp.where(failed, JITTER_GROWTH * state.jitter, state.jitter),
            stalled=jnp.where(is_better | (state.best_error > accepted_gap), 0, state.stalled + 1),
            beaten=lower_bound > cutoff,
            iteration=state.iteration + 1,
        )

    def unfinished(state: _LoopState) -> Array:
        may_improve = (state.best_error > wanted_gap) & (state.stalled < PATIENCE)
        return may_improve & ~state.beaten & (state.iteration < MAX_ITERATIONS)

    zero_count = jnp.zeros((), jnp.int32)
    first = _LoopState(
        point=first_point,
        best_t=jnp.zeros_like(start),
        best_a=jnp.zeros_like(program.rows.weight),
        best_error=jnp.where(is_trivial, 0.0, jnp.inf).astype(A.dtype),
        jitter=jnp.asarray(JITTER * epsilon(A) * row_count**0.5, A.dtype),
        stalled=zero_count,
        beaten=jnp.array(False),
        iteration=zero_count,
    )
    last = while_loop(unfinished, iterate, first)

    residual = program.residual(last.best_t)
    objective = program.rows.cost(residual) + jnp.sum(ridge * last.best_t**2) / 2
    return Fit(
        coef=last.best_t,
        residual=residual[:row_count],
        dual=last.best_a[:row_count],
        objective=jnp.where(last.beaten, jnp.inf, objective),
        converged=last.beaten | (last.best_error <= jnp.where(rough, ROUGH_GAP, accepted_gap)),
        iterations=last.iteration,
        lower_bound=jnp.zeros_like(objective),
    )
