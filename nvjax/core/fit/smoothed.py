"""The policy that minimises the smoothed loss on fixed columns, with derivatives of every order.

With the symbols of `interior_point` and the bandwidth `w`, the optimum is the root of

    ridge t - A (p a),    a = (b + h) Phi((y - A' t) / w) - h.

Newton's method finds the root, and the implicit function theorem differentiates it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from nvjax.core.design import Rows
from nvjax.core.fit.basis import resolution
from nvjax.core.fit.interior_point import Fit
from nvjax.core.fit.linear_algebra import factorise, solve_factorised, thin_svd
from nvjax.core.losses import smoothed_pinball_loss
from nvjax.core.runtime.portable import while_loop
from nvjax.core.runtime.precision import dot, epsilon

# A usual bandwidth takes 10 to 40 steps, and one a million times narrower up to about 250.
MAX_STEPS = 400
# The bandwidth starts at the spread of demand, where the loss is nearly quadratic. It is multiplied
# by `NARROWING` whenever a step's predicted gain falls below `CENTRED` times `(b + h) w`.
NARROWING = 0.4
CENTRED = 1e-3
# A step is taken if it gains this share of what its slope promised.
SUFFICIENT_GAIN = 0.1
# The damping is multiplied by these after a step that is taken, and after one that is refused.
RELAX, TIGHTEN = 0.2, 20.0
# A gain below this many machine epsilons of the objective cannot be told from zero.
UNSEEN_GAIN = 16.0
# A residual is wrong by at most this many machine epsilons of the terms that it sums.
RESIDUAL_ROUNDING = 2.0
# The method ends after this many nearly undamped steps in a row that promise only rounding error.
POLISH_STEPS = 3


class _SmoothedObjective(NamedTuple):
    """The smoothed objective as a function of `u`, where `t = basis u`."""

    A: Float[Array, "terms rows"]
    ridge: Float[Array, "terms terms"]
    rows: Rows
    width: Float[Array, ""]

    def residual(self, u: Array) -> Array:
        return self.rows.demand - dot(u, self.A)

    def multipliers(self, u: Array) -> Array:
        _, _, b, h = self.rows
        z = self.residual(u) / self.width
        # Two tails, since `1 - Phi` would round the smaller cost away.
        tail = (b + h) * norm.cdf(jnp.where(z > 0, -z, z))
        return jnp.where(z > 0, b - tail, tail - h)

    def value(self, u: Array) -> Array:
        _, p, b, h = self.rows
        loss = smoothed_pinball_loss(self.residual(u), b, h, self.width)
        return dot(p, loss) + dot(u, dot(self.ridge, u)) / 2

    def gradient(self, u: Array) -> Array:
        return dot(self.ridge, u) - dot(self.A, self.rows.weight * self.multipliers(u))

    def rounding_gain(self, u: Array) -> Array:
        """The gain that rounding in the residuals makes a Newton step promise at the optimum."""
        y, p, b, h = self.rows
        bend = (b + h) * norm.pdf(self.residual(u) / self.width) / self.width
        error = RESIDUAL_ROUNDING * epsilon(u) * (jnp.abs(y) + dot(jnp.abs(u), jnp.abs(self.A)))
        return dot(p, bend * error**2)

    def factor(self, u: Array, damping: Array | float) -> Array:
        """The Hessian's Cholesky factor. At a damping of 1 the quadratic lies above the loss."""
        _, p, b, h = self.rows
        r = self.residual(u)
        bend = norm.pdf(r / self.width) / self.width + damping / (jnp.abs(r) + self.width)
        hessian = dot(self.A * ((b + h) * p * bend)[None, :], self.A.T) + self.ridge
        factor: Array = factorise(hessian)
        return factor


class _NewtonState(NamedTuple):
    u: Array
    width: Array
    damping: Array
    polished: Array
    steps: Array


def _basis(A: Array, floor: Array, ridge: Array, rows: Rows, width: Array) -> Array:
    """A basis in which the Hessian is near the identity, with zeros for absent directions."""
    bend = (rows.shortage + rows.holding) / width
    root = jnp.concatenate([A * jnp.sqrt(bend * rows.weight)[None, :], jnp.diag(ridge**0.5)], 1)
    # In these units, two columns that differ by their resolution have a singular value of 0.7.
    noise = floor * jnp.sqrt(bend) + resolution(ridge**0.5, 0 * ridge)
    unit = jnp.where(noise > 0, 1 / noise, 0.0)[:, None]
    left, singular, _ = thin_svd(unit * root)
    basis: Array = unit * left * jnp.where(singular > 0.5**0.5, 1 / singular, 0.0)[None, :]
    return basis


def _newton(target: _SmoothedObjective, first_width: Array) -> _NewtonState:
    """Damped Newton steps, along a narrowing bandwidth."""
    eps = epsilon(target.A)
    total = target.rows.shortage + target.rows.holding

    def step(state: _NewtonState) -> _NewtonState:
        model = target._replace(width=state.width)
        value, gradient = model.value(state.u), model.gradient(state.u)
        move = -solve_factorised(model.factor(state.u, state.damping), gradient)
        promised, gained = -dot(gradient, move), value - model.value(state.u + move)
        noise = UNSEEN_GAIN * eps * value + model.rows.roundoff()
        # A gain that is lost in the objective's rounding still shows in the slopes at both ends.
        by_slopes = (promised - dot(model.gradient(state.u + move), move)) / 2
        taken = jnp.where(jnp.abs(gained) > noise, gained, by_slopes) >= SUFFICIENT_GAIN * promised
        stationary = promised <= model.rounding_gain(state.u) + eps**1.5 * value
        taken |= stationary & (gained >= -noise)
        centred = promised <= CENTRED * total * state.width + noise
        # A damped step promises little anywhere, so only one with little damping shows the optimum.
        finished = (state.width <= target.width) & stationary & (state.damping <= eps**0.5)
        return _NewtonState(
            jnp.where(taken, state.u + move, state.u),
            jnp.where(centred, jnp.maximum(NARROWING * state.width, target.width), state.width),
            jnp.maximum(state.damping * jnp.where(taken, RELAX, TIGHTEN), eps),
            jnp.where(finished, state.polished + 1, 0),
            state.steps + 1,
        )

    def unfinished(state: _NewtonState) -> Array:
        return (state.polished < POLISH_STEPS) & (state.steps < MAX_STEPS)

    zero = jnp.zeros((), jnp.int32)
    start = jnp.zeros(len(target.A), target.A.dtype)
    first = _NewtonState(start, first_width, jnp.full_like(first_width, RELAX), zero, zero)
    return while_loop(unfinished, step, first)


def smoothed_fit(
    A: Float[Array, "terms rows"],
    floor: Float[Array, " terms"],
    ridge: Float[Array, " terms"],
    rows: Rows,
    bandwidth: Float[Array, ""],
) -> Fit:
    """Minimise the smoothed objective. The result's `objective` is the true, unsmoothed one.

    Args:
        A: The intercept's ones, then centred feature columns.
        floor: The `resolution` of each.
        ridge: The penalty of each coefficient; 0 for the intercept.
        rows: Centred demand, weights and costs.
        bandwidth: The standard deviation of the smoothing noise.
    """
    first_width = stop_gradient(jnp.maximum(dot(rows.weight, jnp.abs(rows.demand)), bandwidth))
    basis = _basis(*stop_gradient((A, floor, ridge, rows)), first_width)
    penalty = dot(basis.T * ridge[None, :], basis)
    model = _SmoothedObjective(dot(basis.T, A), penalty, rows, bandwidth)
    still = stop_gradient(model)
    last = _newton(still, first_width)
    # The least damping keeps the derivative finite where no row is within reach of the kernel.
    factor = still.factor(last.u, epsilon(A))

    def tangent(hessian: Callable[[Array], Array], right: Array) -> Any:
        return jax.lax.custom_linear_solve(
            hessian, right, lambda _, vector: solve_factorised(factor, vector), symmetric=True
        )

    u = jax.lax.custom_root(model.gradient, last.u, lambda _, root: root, tangent)
    t, residual = dot(basis, u), model.residual(u)
    objective = rows.cost(residual) + dot(ridge, t * t) / 2
    converged = (last.polished >= POLISH_STEPS) & (bandwidth > 0)
    a = model.multipliers(u)
    return Fit(t, residual, a, objective, converged, last.steps, jnp.zeros_like(objective))
