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
    size = rows.demand.dtype.itemsize
    return TIED_ERRORS[size] * (TARGET_GAP[size] * objective + rows.roundoff())


class _Matrix(NamedTuple):
    """`A`, followed by the columns `diag(kink)` and `-diag(kink)` if there is an l1 penalty.

    Each such pair is two observations of zero demand, whose costs add up to a multiple of `|t_j|`.
    """

    dense: Float[Array, "terms rows"]
    kink: Float[Array, " terms"] | None

    def _split(self, values: Array) -> list[Array]:
        terms, rows = self.dense.shape
        return jnp.split(values, [rows, rows + terms])

    def gram(self, weight: Array) -> Array:
        """The upper triangle of `A diag(weight) A'`."""
        if self.kink is None:
            gram: Array = upper_product(self.dense * weight[None, :], self.dense)
            return gram
        own, plus, minus = self._split(weight)
        return _Matrix(self.dense, None).gram(own) + jnp.diag(self.kink**2 * (plus + minus))

    def times(self, values: Array) -> Array:
        """`A values`."""
        if self.kink is None:
            return dot(self.dense, values)
        own, plus, minus = self._split(values)
        return dot(self.dense, own) + self.kink * (plus - minus)

    def orders(self, t: Array) -> Array:
        """`A' t`."""
        own = dot(t, self.dense)
        return own if self.kink is None else jnp.concatenate([own, self.kink * t, -self.kink * t])


def _with_l1(A: Array, rows: Rows, l1: Array | None) -> tuple[_Matrix, Rows]:
    if l1 is None:
        return _Matrix(A, None), rows
    share = 1 / len(rows.weight)
    extra = jnp.tile(jnp.where(l1 > 0, share, 0.0), 2)
    demand, weight = jnp.pad(rows.demand, (0, len(extra))), jnp.concatenate([rows.weight, extra])
    longer = rows._replace(demand=demand, weight=weight)
    return _Matrix(A, l1 / (share * (rows.shortage + rows.holding))), longer


class _PrimalDual(NamedTuple):
    """An iterate. Pairs of vectors are stacked, which leaves fewer operations to compile and run.

    Attributes:
        parts: `u` and `v`, the residual's positive and negative parts.
        slacks: `b - a` and `a + h`. Both are kept, since either may round to nothing.
        gap: The duality gap, which is the weighted sum of `parts * slacks`.
        imbalance: The dual residual, `A (p a) - ridge t`.
    """

    t: Float[Array, " terms"]
    parts: Float[Array, "2 rows"]
    slacks: Float[Array, "2 rows"]
    gap: Float[Array, ""]
    imbalance: Float[Array, " terms"]


class _LoopState(NamedTuple):
    point: _PrimalDual
    best_t: Array
    best_a: Array
    best_error: Array
    jitter: Array
    stalled: Array
    beaten: Array
    iteration: Array


def _signs(like: Array) -> Float[Array, "2 1"]:
    """The signs with which `u` and `v` enter the residual."""
    return 1 - 2 * jax.lax.broadcasted_iota(like.dtype, (2, 1), 0)


def _central_point(residual: Array, mu: Array, total: Array) -> tuple[Array, Array]:
    """The parts and slacks with `u - v = residual` whose products all equal `mu`."""
    scaled = _signs(residual) * (total * residual / (2 * mu))[None, :]
    far = jnp.sqrt(1 + scaled**2) + jnp.abs(scaled)
    ratio = 1 + jnp.where(scaled > 0, far, 1 / far)
    return mu[None, :] / total * ratio, total / ratio


def _step(
    A: _Matrix, ridge: Array, p: Array, point: _PrimalDual, jitter: Array, centring: Array
) -> tuple[tuple[Array, Array, Array], Bool[Array, ""]]:
    """One predictor-corrector step, toward products in proportion to `centring`.

    It gives the new `t`, parts and slacks, and whether it failed and so left them as they were.
    """
    t, parts, slacks, gap, imbalance = point
    live, signs, ratios = (p > 0)[None, :], _signs(p), parts / slacks
    W = 1 / (ratios[0] + ratios[1])
    factor = factorise(A.gram(p * W) + jnp.diag(ridge), jitter)

    def direction(aim: Array) -> tuple[tuple[Array, Array, Array], Array, Array]:
        """The step that changes the products by `aim * slacks`, its rate, and its curvature.

        One over the rate reaches the boundary. The curvature is the gap's second-order change.
        """
        pull = aim[1] - aim[0]
        dt = solve_factorised(factor, A.times(p * W * pull) + imbalance)
        fall = signs * (W * (pull - A.orders(dt)))[None, :]
        rise = aim + ratios * fall
        rate = jnp.max(jnp.where(live, jnp.maximum(-rise / parts, fall / slacks), 0.0))
        return (dt, rise, -fall), rate, jnp.sum(dt * (ridge * dt - imbalance))

    (_, part_change, slack_change), rate, bend = direction(-parts)
    length = 1 / jnp.maximum(rate, 1.0)
    target = gap / 2 * jnp.clip(1 - length + length**2 * bend / gap, 0.0, 1.0) ** 3
    trust = jnp.minimum(length / SHORT_STEP, 1.0)
    decrease = gap - 2 * target * jnp.sum(p) + trust * bend
    products = target * centring[None, :] - trust * part_change * slack_change
    (dt, *changes), rate, bend = direction(products / slacks - parts)
    length = 1 / jnp.maximum(rate / STEP_SHARE, 1.0)
    # With a ridge the gap is a parabola along the step. Passing its lowest point can cycle.
    lowest = jnp.where((decrease > 0) & (bend > 0), decrease / (2 * bend), 1.0)
    length = jnp.clip(lowest, SHORT_STEP * length, length)
    sound = jnp.isfinite(rate + bend + length)
    parts, slacks = (
        jnp.where(live & sound, x + length * dx, x)
        for x, dx in zip((parts, slacks), changes, strict=True)
    )
    return (jnp.where(sound, t + length * dt, t), parts, slacks), ~sound


def interior_point(
    A: Float[Array, "terms rows"],
    ridge: Float[Array, " terms"],
    rows: Rows,
    start: Float[Array, " terms"],
    barrier: Float[Array, ""] | float = COLD,
    cutoff: Float[Array, ""] | float = jnp.inf,
    l1: Float[Array, " terms"] | None = None,
    rough: Bool[Array, ""] | bool = False,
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
    """
    size = sizes(A, rows.weight)
    if l1 is not None:
        size += l1 / (rows.shortage + rows.holding)
    matrix, rows = _with_l1(A, rows, l1)
    p, b, h = rows.weight, rows.shortage, rows.holding
    per_size = jnp.where(size > 0, 1 / size, 0.0)
    floor, centring = rows.roundoff(), rows.barrier_factor()
    centring /= jnp.sum(p * centring) / jnp.sum(p)
    target, accepted = TARGET_GAP[A.dtype.itemsize], ACCEPTED_GAP[A.dtype.itemsize]
    wanted = jnp.where(rough, ROUGH_GAP, target)

    def assessed(t: Array, parts: Array, slacks: Array) -> tuple[_PrimalDual, Array]:
        """The iterate, and its multipliers."""
        a = jnp.where(slacks[0] < slacks[1], b - slacks[0], slacks[1] - h)
        gap = jnp.sum(p * (parts[0] * slacks[0] + parts[1] * slacks[1]))
        return _PrimalDual(t, parts, slacks, gap, matrix.times(p * a) - ridge * t), a

    def norm(imbalance: Array) -> Array:
        return jnp.sqrt(jnp.sum((imbalance * per_size) ** 2))

    def iterate(state: _LoopState) -> _LoopState:
        moved, failed = _step(matrix, ridge, p, state.point, state.jitter, centring)
        point, a = assessed(*moved)
        t, (u, v), _, gap, imbalance = point
        value = jnp.sum(p * (b * u + h * v)) + jnp.sum(ridge * t * t) / 2
        infeasible = norm(imbalance) / jnp.minimum(b, h)
        error = gap / (value + floor / target) + RESIDUAL_WEIGHT * infeasible
        better = error < state.best_error
        # Each step only shrinks the dual residual, so it is a share of the first. The first is that
        # of multipliers within their interval, which limits its effect; see docs/derivations.md.
        share = norm(imbalance) / (first_norm + tiny(t))
        most_effect = (b + h) / jnp.minimum(b, h) * value + 2 * jnp.sqrt(2 * value) * start_norm
        lower_bound = value - gap - share * most_effect
        return _LoopState(
            point,
            jnp.where(better, t, state.best_t),
            jnp.where(better, a, state.best_a),
            jnp.where(better, error, state.best_error),
            jnp.where(failed, JITTER_GROWTH * state.jitter, state.jitter),
            jnp.where(better | (state.best_error > accepted), 0, state.stalled + 1),
            lower_bound > cutoff,
            state.iteration + 1,
        )

    def unfinished(state: _LoopState) -> Array:
        going = (state.best_error > wanted) & (state.stalled < PATIENCE)
        return going & ~state.beaten & (state.iteration < MAX_ITERATIONS)

    residual = rows.demand - matrix.orders(start)
    # There is nothing to do if demand is constant, or NaN.
    constant = ~(floor > 0)
    # The barrier parameter must be positive even if the start already fits exactly.
    mu = barrier * (rows.cost(residual) + jnp.sum(ridge * start * start) / 2) + floor / target**0.5
    mu = centring * jnp.where(constant, 1.0, mu)
    point, _ = assessed(start, *_central_point(residual, mu, b + h))
    first_norm = norm(point.imbalance)
    start_norm = jnp.sqrt(jnp.sum(ridge * start * start))
    zero = jnp.zeros((), jnp.int32)
    error = jnp.where(constant, 0.0, jnp.inf).astype(A.dtype)
    jitter = jnp.asarray(JITTER * epsilon(A) * A.shape[1] ** 0.5, A.dtype)
    best = jnp.zeros_like(start), jnp.zeros_like(p), error
    first = _LoopState(point, *best, jitter, zero, jnp.array(False), zero)
    last = while_loop(unfinished, iterate, first)

    residual = rows.demand - matrix.orders(last.best_t)
    objective = rows.cost(residual) + jnp.sum(ridge * last.best_t**2) / 2
    return Fit(
        last.best_t,
        residual[: A.shape[1]],
        last.best_a[: A.shape[1]],
        jnp.where(last.beaten, jnp.inf, objective),
        last.beaten | (last.best_error <= jnp.where(rough, ROUGH_GAP, accepted)),
        last.iteration,
        jnp.zeros_like(objective),
    )
