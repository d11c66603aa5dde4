"""A well-conditioned basis for nearly dependent columns, and the tolerance for dependence.

The interior point method solves normal equations, which square the condition number. They lose a
direction below about 1e-7 of the largest in float64, and 1e-3 in float32. Such columns are first
rotated into nearly orthogonal ones. A rotation leaves the ridge as it is, so only `A` changes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nvjax.core.fit.linear_algebra import inverse_factor, upper_product
from nvjax.core.runtime.precision import dot, epsilon

# What is left of a column beside the others counts as absent if it is below this many machine
# epsilons of the column's mean, which covers the rounding of the data, plus this many of its
# standard deviation times the root of the number of terms, which covers our own arithmetic.
MEAN_ROUNDING, SPREAD_ROUNDING = 4.0, 16.0
# Columns are used as they are while every variance inflation factor is below the machine epsilon
# to this power: 160,000 in float64 and 200 in float32.
LARGEST_INFLATION_POWER = -1 / 3


class Basis(NamedTuple):
    """Columns that give the same orders as the given ones, and are well conditioned.

    Attributes:
        terms: The intercept's ones, then the new columns. Zeros stand for absent directions.
        back: Turns coefficients of `terms` into coefficients of the given columns.
        root: The inverse Cholesky factor of the Gram matrix of `terms`, with the ridge added.
        rotated: Whether `terms` differ from the given columns.
    """

    terms: Float[Array, "terms rows"]
    back: Float[Array, "terms terms"]
    root: Float[Array, "terms terms"]
    rotated: Bool[Array, ""]


def sizes(A: Float[Array, "terms rows"], weight: Float[Array, " rows"]) -> Float[Array, " terms"]:
    """The weighted root mean square of each row of `A`."""
    return jnp.sqrt(jnp.sum(A * A * weight[None, :], axis=1))


def resolution(size: Float[Array, " terms"], mean: Float[Array, " terms"]) -> Array:
    """For centred columns that had the means `mean`: the size below which a part is absent."""
    count = jnp.sum(size > 0, dtype=size.dtype)
    return epsilon(size) * (MEAN_ROUNDING * jnp.abs(mean) + SPREAD_ROUNDING * count**0.5 * size)


def _pivoted_qr(vectors: Array, weight: Array, floor: Array, unit: Array, steps: Any) -> Any:
    """Orthonormal rows `Q` and coefficients `R` with `vectors = R' Q`, by Gram-Schmidt.

    Each step takes the vector of which most is left, in multiples of its `unit`. What is left of a
    vector is dropped once it is below its `floor`. JAX's own pivoted QR has no such rule, and does
    not run on the device of a GPU alone.
    """

    def step(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, Q, R = state
        size = sizes(rest, weight)
        present = size > floor
        j = jnp.argmax(jnp.where(present, size / unit, 0.0))
        rest = jnp.where(present[:, None], rest, 0.0)
        # Every projection is made twice, since the first leaves its own rounding error behind.
        earlier = dot(Q, weight * rest[j])
        q = rest[j] - dot(earlier, Q)
        length = sizes(q[None], weight)[0]
        q, rest = jnp.where(length > 0, q / length, 0.0), rest.at[j].set(0.0)
        first = dot(rest, weight * q)
        rest -= jnp.outer(first, q)
        second = dot(rest, weight * q)
        R = R.at[:, j].add(earlier).at[i].set((first + second).at[j].set(length))
        return rest - jnp.outer(second, q), Q.at[i].set(q), R

    empty = jnp.zeros_like(vectors), jnp.zeros((len(vectors),) * 2, vectors.dtype)
    return jax.lax.fori_loop(0, steps, step, (vectors, *empty))[1:]


def rotate(A: Array, weight: Array, floor: Array, scale: Array, steps: Any) -> tuple[Array, Array]:
    """`Basis.terms` and `Basis.back`, by Stewart's QLP decomposition of the columns times `scale`.

    The first QR finds the rank, taking the most precise columns first and the intercept before all.
    The second gives the rotation that makes the columns nearly orthogonal.
    """
    Q, R = _pivoted_qr(A, weight, floor, floor.at[0].multiply(0.5), steps)
    ones = jnp.ones_like(scale[1:])
    Z, L = _pivoted_qr(R[1:, 1:] * scale[None, 1:], ones, 0 * ones, ones, steps - 1)
    slopes = scale[1:, None] * Z.T
    back = jnp.pad(slopes, ((1, 0), (1, 0))).at[0, 0].set(1.0).at[0, 1:].set(-dot(R[0, 1:], slopes))
    return jnp.concatenate([A[:1], dot(L, Q[1:])]), back


def column_scale(size: Float[Array, " terms"], ridge: Array) -> Float[Array, " terms"]:
    """Factors that give the columns unit size. Under a ridge they must stay as they are."""
    return jnp.where(jnp.any(ridge > 0) | (size == 0), 1.0, 1 / size)


def choose_basis(A: Array, weight: Array, floor: Array, ridge: Array, force: Any = False) -> Basis:
    """The columns `A` themselves if they are well conditioned, and otherwise their rotation.

    Args:
        A: The intercept's ones, then centred columns.
        weight: The weights of the rows.
        floor: The `resolution` of each column.
        ridge: The penalties, relative to the curvature of the loss. They are the same for all
            columns but the intercept.
        force: Whether to rotate in any case.
    """

    def gram(terms: Array) -> Array:
        return upper_product(terms * weight[None, :], terms) + jnp.diag(ridge)

    root = inverse_factor(matrix := gram(A))
    # A column whose remainder is near its floor is never left to the normal equations.
    limit = jnp.maximum(jnp.diagonal(matrix) / epsilon(A) ** LARGEST_INFLATION_POWER, 4 * floor**2)
    ill = force | ~jnp.all(jnp.sum(root**2, axis=0) * limit <= 1)

    def rotated() -> tuple[Array, Array, Array]:
        # Under vmap both branches run, so a well-conditioned batch must take no steps.
        steps = jnp.where(ill, len(A), 0)
        terms, back = rotate(A, weight, floor, column_scale(sizes(A, weight), ridge), steps)
        return terms, back, inverse_factor(gram(terms))

    unchanged = A, jnp.eye(len(A), dtype=A.dtype), root
    terms, back, root = jax.lax.cond(ill, rotated, lambda: unchanged)
    return Basis(terms, back, root, ill)
