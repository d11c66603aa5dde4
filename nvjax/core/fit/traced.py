"""A problem and its policy under `jit`, `vmap` or `grad`, where no error can be raised.

Input that an eager call would refuse makes all demand NaN. The solvers then stop at once, and every
number that they return is NaN.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from nvjax.core.box import Box
from nvjax.core.design import EMPTY, ColumnSummary, Design, Rows, weighted_squares
from nvjax.core.fit.basis import MEAN_ROUNDING
from nvjax.core.fit.interior_point import Fit
from nvjax.core.problem import Problem, costs_of, densified
from nvjax.core.runtime.portable import prepend, varying_alike
from nvjax.core.runtime.precision import dot, epsilon, is_traced, nan_unless, traced_dtype
from nvjax.core.scaling import centred_demand, on_heaviest_row
from nvjax.core.solution import Solution


def in_traced_dtype(problem: Problem, *others: Any) -> Problem:
    """`problem` with JAX arrays of the dtype that it, or the other values, are traced in."""
    if not isinstance(problem.X, jax.Array):
        problem = densified(problem, who="A traced call")
    dtype = traced_dtype(problem, others)

    def convert(leaf: Any) -> Any:
        array = jnp.asarray(leaf, dtype)
        # XLA would spend seconds on folding constant data into the kernels.
        return array if is_traced(leaf) else jax.lax.optimization_barrier(array)

    weight = np.ones(problem.n_rows) if problem.sample_weight is None else problem.sample_weight
    weighted = eqx.tree_at(lambda p: p.sample_weight, problem, weight, is_leaf=lambda x: x is None)
    converted: Problem = jax.tree.map(convert, weighted)
    return converted


class TracedParts(NamedTuple):
    """A problem's features, ridge, rows and limits, with their derivatives. Nothing is centred."""

    X: Float[Array, "rows features"]
    ridge: Float[Array, ""]
    rows: Rows
    box: Box | None


def traced_parts(problem: Problem, possible: Any = True) -> TracedParts:
    """The parts of an `in_traced_dtype` problem. Demand is NaN unless all of it is `possible`."""
    weight = problem.sample_weight
    costs = jnp.stack(costs_of(problem))
    possible &= jnp.isfinite(problem.X).all() & jnp.isfinite(problem.y).all() & (problem.gamma > 0)
    possible &= ((costs > 0) & jnp.isfinite(costs)).all()
    possible &= ((weight >= 0) & jnp.isfinite(weight)).all() & (weight > 0).any()
    box = problem.coef_bounds
    if box is not None:
        possible &= ((box.lower <= 0) & (box.upper >= 0)).all()
    shortage, holding = costs
    rows = Rows(
        demand=nan_unless(possible, problem.y),
        weight=weight / jnp.sum(weight),
        shortage=shortage,
        holding=holding,
    )
    return varying_alike(TracedParts(X=problem.X, ridge=1 / problem.gamma, rows=rows, box=box))


def is_possible(rows: Rows) -> Bool[Array, ""]:
    """Whether `traced_parts` accepted the input."""
    return ~jnp.isnan(rows.demand[0])


def names_columns(support: Int[Array, " slots"], features: int) -> Bool[Array, ""]:
    """Whether every entry of a traced support is a column number or padding."""
    support = support.astype(jnp.result_type(int))
    return ((support >= EMPTY) & (support < features)).all()


def sorted_support(slots: Int[Array, " slots"], features: int) -> Int[Array, " slots"]:
    """The distinct features in `slots` in increasing order, followed by the padding."""
    slots = slots.astype(jnp.result_type(int))
    # Padding and repeats are replaced by a number that sorts behind every feature.
    behind = features
    ranked = jnp.sort(jnp.where(slots < 0, behind, slots))
    is_repeat = ranked == prepend(EMPTY, ranked)[:-1]
    ranked = jnp.sort(jnp.where(is_repeat, behind, ranked))
    return jnp.where(ranked < behind, ranked, EMPTY)


def columns_in(X: Float[Array, "rows features"], slots: Array) -> Float[Array, "rows slots"]:
    """The column in each slot, and zeros for an empty one."""
    return jnp.where((slots != EMPTY)[None, :], X[:, slots], 0.0)


def traced_design(parts: TracedParts) -> Design:
    """What `prepare` gives, without padding and without derivatives."""
    X, ridge, rows, box = stop_gradient(parts)
    columns = centred_terms(X, rows.weight)[1:]
    variance = weighted_squares(columns, rows.weight)
    rows = rows._replace(demand=centred_demand(rows.demand, rows.weight))
    variance = jnp.where(is_possible(rows), variance, 0.0)
    summary = ColumnSummary(
        mean=dot(rows.weight, X),
        variance=variance,
        lowest=columns.min(axis=1),
        highest=columns.max(axis=1),
    )
    return Design.of(columns, summary, ridge, rows, box)


def traced_solution(fit: Fit, slots: Array, features: int, rows: Rows) -> Solution:
    """The policy of `fit`, whose intercept is for the data as given."""
    possible = is_possible(rows)
    values = jnp.where(slots != EMPTY, fit.coef[1:], 0.0)
    coef = nan_unless(possible, jnp.zeros(features, values.dtype).at[slots].add(values))
    return Solution(
        support=jnp.where(possible, sorted_support(slots, features), EMPTY),
        coef=coef,
        intercept=nan_unless(possible, fit.coef[0]),
        objective=nan_unless(possible & fit.converged, fit.objective),
        lower_bound=nan_unless(possible, jnp.zeros_like(fit.objective)),
        status="feasible",
        stats={"iterations": fit.iterations, "converged": possible & fit.converged},
    )


def centred_terms(
    columns: Float[Array, "rows features"], weight: Float[Array, " rows"]
) -> Float[Array, "terms rows"]:
    """The intercept's ones, then each column centred. A constant column becomes exactly zero."""
    reference = on_heaviest_row(columns, weight)[None, :]
    moves = jnp.abs(columns - reference) > MEAN_ROUNDING * epsilon(columns) * jnp.abs(reference)
    varies = jnp.any(moves & (weight > 0)[:, None], axis=0, keepdims=True)
    centre_each = jax.vmap(centred_demand, in_axes=(1, None), out_axes=1)
    centred = jnp.where(varies, centre_each(columns, weight), 0.0)
    return jnp.concatenate([jnp.ones_like(weight)[None], centred.T])
