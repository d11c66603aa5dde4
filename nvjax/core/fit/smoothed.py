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
# by this whenever the policy is near the optimum at the present bandwidth.
NARROWING = 0.4
# The policy is that near once a step's predicted gain falls below this times `(b + h) w`.
CENTRED = 1e-3
# A step is taken if it gains this share of what its slope promised.
SUFFICIENT_GAIN = 0.1
# The damping is multiplied by this after a step that is taken.
RELAX = 0.2
# It is multiplied by this after a step that is refused.
TIGHTEN = 20.0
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
        b = self.rows.shortage
        h = self.rows.holding
        z = self.residual(u) / self.width
        # Two tails, since `1 - Phi` would round the smaller cost away.
        tail = (b + h) * norm.cdf(jnp.where(z > 0, -z, z))
        return jnp.where(z > 0, b - tail, tail - h)

    def value(self, u: Array) -> Array:
        rows = self.rows
        loss = smoothed_pinball_loss(self.residual(u), rows.shortage, rows.holding, self.width)
        return dot(rows.weight, loss) + dot(u, dot(self.ridge, u)) / 2

    def gradient(self, u: Array) -> Array:
        return dot(self.ridge, u) - dot(self.A, self.rows.weight * self.multipliers(u))

    def rounding_gain(self, u: Array) -> Array:
        """The gain that rounding in the residuals makes a Newton step promise at the optimum."""
        total = self.rows.shortage + self.rows.holding
        bend = total * norm.pdf(self.residual(u) / self.width) / self.width
        term_size = jnp.abs(self.rows.demand) + dot(jnp.abs(u), jnp.abs(self.A))
        error = RESIDUAL_ROUNDING * epsilon(u) * term_size
        return dot(self.rows.weight, bend * error**2)

    def factor(self, u: Array, damping: Array | float) -> Array:
        """The Hessian's Cholesky factor. At a damping of 1 the quadratic lies above the loss."""
        r = self.residual(u)
        bend = norm.pdf(r / self.width) / self.width + damping / (jnp.abs(r) + self.width)
        curvature = (self.rows.shortage + self.rows.holding) * self.rows.weight * bend
        hessian = dot(self.A * curvature[None, :], self.A.T) + self.ridge
        factor: Array = factorise(hessian)
        return factor


class _NewtonState(NamedTuple):
    """An iterate. `polished` counts the steps in a row that have found it optimal."""

    u: Array
    width: Array
    damping: Array
    polished: Array
    steps: Array


def _basis(A: Array, floor: Array, ridge: Array, rows: Rows, width: Array) -> Array:
    """A basis in which the Hessian is near the identity, with zeros for absent directions."""
    bend = (rows.shortage + rows.holding) / width
    loss_root = A * jnp.sqrt(bend * rows.weight)[None, :]
    root = jnp.concatenate([loss_root, jnp.diag(ridge**0.5)], axis=1)
    # In these units, two columns that differ by their resolution have a singular value of 0.7.
    noise = floor * jnp.sqrt(bend) + resolution(ridge**0.5, 0 * ridge)
    unit = jnp.where(noise > 0, 1 / noise, 0.0)[:, None]
    left, singular, _ = thin_svd(unit * root)
    is_present = singular > 0.5**0.5
    basis: Array = unit * left * jnp.where(is_present, 1 / singular, 0.0)[None, :]
    return basis


def _newton(target: _SmoothedObjective, first_width: Array) -> _NewtonState:
    """Damped Newton steps, along a narrowing bandwidth."""
    eps = epsilon(target.A)
    total = target.rows.shortage + target.rows.holding

    def step(state: _NewtonState) -> _NewtonState:
        model = target._replace(width=state.width)
        value = model.value(state.u)
        gradient = model.gradient(state.u)
        move = -solve_factorised(model.factor(state.u, state.damping), gradient)
        promised = -dot(gradient, move)
        moved = state.u + move

        gained = value - model.value(moved)
        noise = UNSEEN_GAIN * eps * value + model.rows.roundoff()
        # A gain that is lost in the objective's rounding still shows in the slopes at both ends.
        by_slopes = (promised - dot(model.gradient(moved), move)) / 2
        measured_gain = jnp.where(jnp.abs(gained) > noise, gained, by_slopes)
        is_taken = measured_gain >= SUFFICIENT_GAIN * promised
        is_stationary = promised <= model.rounding_gain(state.u) + eps**1.5 * value
        is_taken |= is_stationary & (gained >= -noise)

        is_centred = promised <= CENTRED * total * state.width + noise
        narrower = jnp.maximum(NARROWING * state.width, target.width)
        # A damped step promises little anywhere, so only one with little damping shows the optimum.
        is_optimal = (state.width <= target.width) & is_stationary & (state.damping <= eps**0.5)
        return _NewtonState(
            u=jnp.where(is_taken, moved, state.u),
            width=jnp.where(is_centred, narrower, state.width),
            damping=jnp.maximum(state.damping * jnp.where(is_taken, RELAX, TIGHTEN), eps),
            polished=jnp.where(is_optimal, state.polished + 1, 0),
            steps=state.steps + 1,
        )

    def unfinished(state: _NewtonState) -> Array:
        return (state.polished < POLISH_STEPS) & (state.steps < MAX_STEPS)

    zero_count = jnp.zeros((), jnp.int32)
    first = _NewtonState(
        u=jnp.zeros(len(target.A), target.A.dtype),
        width=first_width,
        damping=jnp.full_like(first_width, RELAX),
        polished=zero_count,
        steps=zero_count,
    )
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
    spread = dot(rows.weight, jnp.abs(rows.demand))
    first_width = stop_gradient(jnp.maximum(spread, bandwidth))
    basis = _basis(
        A=stop_gradient(A),
        floor=stop_gradient(floor),
        ridge=stop_gradient(ridge),
        rows=stop_gradient(rows),
        width=first_width,
    )
    penalty = dot(basis.T * ridge[None, :], basis)
    model = _SmoothedObjective(A=dot(basis.T, A), ridge=penalty, rows=rows, width=bandwidth)
    fixed_model = stop_gradient(model)
    last = _newton(fixed_model, first_width)
    # The least damping keeps the derivative finite where no row is within reach of the smoothing.
    factor = fixed_model.factor(last.u, damping=epsilon(A))

    def tangent_solve(hessian: Callable[[Array], Array], right: Array) -> Any:
        return jax.lax.custom_linear_solve(
            hessian, right, lambda _, vector: solve_factorised(factor, vector), symmetric=True
        )

    # The root is known already, so this only gives it its derivatives.
    u = jax.lax.custom_root(
        model.gradient, last.u, solve=lambda _, root: root, tangent_solve=tangent_solve
    )
    t = dot(basis, u)
    residual = model.residual(u)
    objective = rows.cost(residual) + dot(ridge, t * t) / 2
    converged = (last.polished >= POLISH_STEPS) & (bandwidth > 0)
    return Fit(
        coef=t,
        residual=residual,
        dual=model.multipliers(u),
        objective=objective,
        converged=converged,
        iterations=last.steps,
        lower_bound=jnp.zeros_like(objective),
    )
