"""A well-conditioned basis for nearly dependent columns, and the tolerance for dependence.

The interior point method solves normal equations, which square the condition number. They lose a
direction below about 1e-7 of the largest in float64, and 1e-3 in float32. Such columns are first
rotated into nearly orthogonal ones. A rotation leaves the ridge as it is, so only `A` changes.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nvjax.core.box import Box
from nvjax.core.design import Design, weighted_squares
from nvjax.core.fit.linear_algebra import inverse_factor, upper_product
from nvjax.core.runtime.portable import cond, for_loop, prepend
from nvjax.core.runtime.precision import array_module, dot, epsilon, is_traced

T = TypeVar("T")

# What is left of a column beside the others counts as absent if it is below the sum of two errors.
# The rounding of the data is this many machine epsilons of the column's mean.
MEAN_ROUNDING = 4.0
# That of our own arithmetic is this many of its standard deviation, times the root of the number
# of terms.
SPREAD_ROUNDING = 16.0
# Columns are used as they are while every variance inflation factor is below the machine epsilon
# to this power: 160,000 in float64 and 200 in float32.
LARGEST_INFLATION_POWER = -1 / 3


class Columns(NamedTuple):
    """The intercept's ones and centred columns, with what is known of their rounding error.

    Attributes:
        size: Each column's rounding error is a few machine epsilons of this.
        floor: Its `resolution`.
        box: The limits on each column's coefficient.
    """

    A: Float[Array, "terms rows"]
    size: Float[Array, " terms"]
    floor: Float[Array, " terms"]
    box: Box | None = None

    @classmethod
    def of(
        cls, A: Array, mean: Float[Array, " terms"], weight: Array, box: Box | None = None
    ) -> "Columns":
        """Columns that had the means `mean` before they were centred."""
        size = sizes(A, weight)
        return cls(A, size, resolution(size, mean), box)

    @classmethod
    def in_slots(cls, design: Design, slots: Int[Array, " slots"]) -> "Columns":
        """The columns of `design.terms(slots)`."""
        size = design.sizes(slots)
        mean = prepend(0.0, design.mean[slots] * (size[1:] > 0))
        return cls(design.terms(slots), size, resolution(size, mean), design.limits(slots))

    def without(self, left_out: Bool[Array, " terms"]) -> "Columns":
        """The columns with zeros for those that are `left_out`, and without any limits."""
        return Columns(
            A=jnp.where(left_out[:, None], 0.0, self.A),
            size=jnp.where(left_out, 0.0, self.size),
            floor=jnp.where(left_out, 0.0, self.floor),
        )


class Basis(NamedTuple):
    """Columns that give the same orders as the given ones, and are well conditioned.

    Attributes:
        terms: The intercept's ones, then the new columns. Zeros stand for absent directions.
        back: Turns coefficients of `terms` into coefficients of the given columns.
        ill: Whether the given columns needed a rotation.
    """

    terms: Float[Array, "terms rows"]
    back: Float[Array, "terms terms"]
    ill: Bool[Array, ""]


def sizes(A: Float[Array, "terms rows"], weight: Float[Array, " rows"]) -> Float[Array, " terms"]:
    """The weighted root mean square of each row of `A`."""
    size: Array = array_module(A).sqrt(weighted_squares(A, weight))
    return size


def resolution(size: Float[Array, " terms"], mean: Float[Array, " terms"]) -> Array:
    """For centred columns that had the means `mean`: the size below which a part is absent."""
    count = (size > 0).sum(dtype=size.dtype)
    return epsilon(size) * (MEAN_ROUNDING * abs(mean) + SPREAD_ROUNDING * count**0.5 * size)


class _GramSchmidt(NamedTuple):
    """Orthonormal rows `Q`, coefficients `R`, and the `rest` of the vectors beside `R' Q`."""

    rest: Array
    Q: Array
    R: Array


def _pivoted_qr(
    vectors: Array, *, weight: Array, floor: Array, unit: Array, steps: Any
) -> _GramSchmidt:
    """Orthonormal rows `Q` and coefficients `R` with `vectors = R' Q`, by Gram-Schmidt.

    Each step takes the vector of which most is left, in multiples of its `unit`. What is left of a
    vector is dropped once it is below its `floor`. JAX's own pivoted QR has no such rule, and on a
    GPU it needs the host or the MAGMA library.
    """

    def step(row: Array, old: _GramSchmidt) -> _GramSchmidt:
        size = sizes(old.rest, weight)
        present = size > floor
        pivot = jnp.argmax(jnp.where(present, size / unit, 0.0))
        rest = jnp.where(present[:, None], old.rest, 0.0)

        # Every projection is made twice, since the first leaves its own rounding error behind.
        earlier = dot(old.Q, weight * rest[pivot])
        q = rest[pivot] - dot(earlier, old.Q)
        length = sizes(q[None], weight)[0]
        # On many rows, what seemed to be left can be the rounding of the sums in earlier steps.
        length = jnp.where(length > floor[pivot], length, 0.0)
        q = jnp.where(length > 0, q / length, 0.0)

        rest = rest.at[pivot].set(0.0)
        first = dot(rest, weight * q)
        rest -= jnp.outer(first, q)
        second = dot(rest, weight * q)
        R = old.R.at[:, pivot].add(earlier)
        R = R.at[row].set((first + second).at[pivot].set(length))
        return _GramSchmidt(rest=rest - jnp.outer(second, q), Q=old.Q.at[row].set(q), R=R)

    count = len(vectors)
    start = _GramSchmidt(
        rest=vectors, Q=jnp.zeros_like(vectors), R=jnp.zeros((count, count), vectors.dtype)
    )
    return for_loop(steps, step, start)


class Rotation(NamedTuple):
    """New columns, and the way back from their coefficients. Both are as in `Basis`."""

    terms: Float[Array, "terms rows"]
    back: Float[Array, "terms terms"]


def _completed(Q: Float[Array, "size size"], steps: Any) -> Float[Array, "size size"]:
    """An orthogonal matrix, from one whose first rows are orthonormal and whose others are zero."""
    ones = jnp.ones_like(Q[0])
    projector = jnp.diag(ones) - dot(Q.T, Q)
    # A projector that is not zero has a row of twice this length.
    floor = ones / (2 * len(Q) ** 0.5)
    others = _pivoted_qr(projector, weight=ones, floor=floor, unit=ones, steps=steps).Q
    return Q + others[::-1]


def rotate(columns: Columns, weight: Array, ridge: Array, steps: Any) -> Rotation:
    """Nearly orthogonal columns, by Stewart's QLP decomposition in up to `steps` steps.

    The first QR finds the rank, taking the most precise columns first and the intercept before all.
    The second gives the rotation that makes the columns nearly orthogonal.
    """
    A = columns.A
    scale = column_scale(columns.size, ridge)
    unit = columns.floor.at[0].multiply(epsilon(A))
    first = _pivoted_qr(A, weight=weight, floor=columns.floor, unit=unit, steps=steps)

    ones = jnp.ones_like(scale[1:])
    triangle = first.R[1:, 1:] * scale[None, 1:]
    second = _pivoted_qr(triangle, weight=ones, floor=0 * ones, unit=ones, steps=steps - 1)

    rotation = second.Q
    if columns.box is not None:
        # An absent direction changes no order, but it can lead back within the limits.
        rotation = _completed(rotation, steps=steps - 1)
    features_back = scale[1:, None] * rotation.T
    back = jnp.pad(features_back, ((1, 0), (1, 0))).at[0, 0].set(1.0)
    # The intercept makes up for the part of each column that is constant.
    back = back.at[0, 1:].set(-dot(first.R[0, 1:], features_back))
    terms = jnp.concatenate([A[:1], dot(second.R, first.Q[1:])])
    return Rotation(terms, back)


def column_scale(size: Float[Array, " terms"], ridge: Array) -> Float[Array, " terms"]:
    """Factors that give the columns unit size. Under a ridge they must stay as they are."""
    return jnp.where(jnp.any(ridge > 0) | (size == 0), 1.0, 1 / size)


def gram_root(A: Array, weight: Array, ridge: Array) -> Float[Array, "terms terms"]:
    """The inverse Cholesky factor of the Gram matrix of `A`, with `ridge` on its diagonal."""
    root: Array = inverse_factor(upper_product(A * weight[None, :], A) + jnp.diag(ridge))
    return root


def well_conditioned(columns: Columns, weight: Array, ridge: Array) -> Bool[Array, ""]:
    """Whether the normal equations will do. `ridge` is relative to the curvature of the loss."""
    largest_inflation = epsilon(columns.A) ** LARGEST_INFLATION_POWER
    # The least mean square that each column must have left beside the others.
    least = (columns.size**2 + ridge) / largest_inflation
    # A column whose remainder is near its floor is never left to the normal equations.
    least = jnp.maximum(least, 4 * columns.floor**2)

    def by_inflation() -> Array:
        inverse_diagonal = jnp.sum(gram_root(columns.A, weight, ridge) ** 2, axis=0)
        return jnp.all(inverse_diagonal * least <= 1)

    # A strong enough ridge keeps the matrix well conditioned, whatever the columns are.
    by_ridge = jnp.all(ridge[1:] >= least[1:]) & (ridge[-1] > 0)
    return cond(by_ridge, lambda: by_ridge, by_inflation)


def choose_basis(
    columns: Columns, weight: Array, ridge: Array, may_rotate: bool, force: Any = False
) -> Basis:
    """The columns' rotation if they are not `well_conditioned`, or if `force`; else themselves."""
    A = columns.A
    ill = force | ~well_conditioned(columns, weight, ridge)
    unchanged = Rotation(terms=A, back=jnp.eye(len(A), dtype=A.dtype))

    def rotated() -> Rotation:
        # Under vmap both branches run, so a well-conditioned batch must take no steps.
        return rotate(columns, weight, ridge, steps=jnp.where(ill, len(A), 0))

    chosen = unchanged
    if may_rotate and len(A) > 1:
        chosen = cond(ill, rotated, lambda: unchanged)
    return Basis(terms=chosen.terms, back=chosen.back, ill=ill)


def rotating_if_needed(
    succeeded: Callable[[Any], Any],
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Put off a kernel's static `may_rotate`, so that few problems wait for it to compile.

    An eager call first tries without it, and repeats with it unless the result has `succeeded`.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @wraps(function)
        def call(*args: Any, may_rotate: bool = True, **kwargs: Any) -> T:
            if may_rotate and not is_traced((args, kwargs)):
                result = function(*args, **kwargs, may_rotate=False)
                if np.all(np.asarray(succeeded(result))):
                    return result
            return function(*args, **kwargs, may_rotate=may_rotate)

        return call

    return decorate
