"""Gram matrices, their Cholesky factors, and ridge regression. Only upper triangles are used."""

from collections.abc import Callable
from itertools import pairwise

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from nvjax.core.runtime.precision import dot, epsilon

# In machine epsilons: the share added to a diagonal, so that rounding cannot fail a factorisation.
JITTER = 16.0
# From this size on, a product is computed in bands that skip the lower triangle, a third faster.
BANDED_SIZE, BANDS = 640, 4


def upper_product(
    left: Float[Array, "size inner"], right: Float[Array, "size inner"]
) -> Float[Array, "size size"]:
    """The upper triangle of `left @ right.T`, for `factorise`."""
    size = len(left)
    if size < BANDED_SIZE:
        return dot(left, right.T)
    edges = pairwise(size * band // BANDS for band in range(BANDS + 1))
    bands = [jnp.pad(dot(left[a:b], right[a:].T), ((0, 0), (a, 0))) for a, b in edges]
    return jnp.concatenate(bands)


def factorise(
    matrix: Float[Array, "size size"], jitter: Float[Array, ""] | float | None = None
) -> Float[Array, "size size"]:
    """The lower Cholesky factor of a semidefinite matrix whose diagonal is raised by a share."""
    diagonal, jitter = jnp.diagonal(matrix), JITTER * epsilon(matrix) if jitter is None else jitter
    padded = matrix + jnp.diag(jnp.where(diagonal > 0, jitter * diagonal, 1.0))
    # LAPACK stores by columns, so the transpose is the form that needs no copy.
    return jax.lax.linalg.cholesky(padded.T, symmetrize_input=False)


def inverse_factor(matrix: Float[Array, "size size"], jitter: float | None = None) -> Array:
    """The inverse of `factorise`'s factor, which turns later solves into matrix products."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(factorise(matrix, jitter), identity, lower=True)


# For a batch of targets and priors, it gives each `x` that minimises
# `|target - A' x|^2 + |x - prior|^2`, and its misfit `target - A' x`.
RidgeSolver = Callable[[Array, Array], tuple[Array, Array]]


def ridge_by_cholesky(A: Float[Array, "features rows"]) -> RidgeSolver:
    """Ridge regression by the normal equations, on the smaller of the two Gram matrices."""
    wide = len(A) > A.shape[1]
    gram = upper_product(A.T, A.T) if wide else upper_product(A, A)
    factor = factorise(gram + jnp.eye(len(gram), dtype=A.dtype)), True

    def solve(target: Array, prior: Array) -> tuple[Array, Array]:
        if wide:
            misfit = cho_solve(factor, (target - dot(prior, A)).T).T
            return prior + dot(A, misfit.T).T, misfit
        x = cho_solve(factor, dot(A, target.T) + prior.T).T
        return x, target - dot(x, A)

    return solve


def ridge_by_qr(A: Float[Array, "features rows"]) -> RidgeSolver:
    """Ridge regression by QR, which is slower but keeps nearly dependent features apart."""
    wide = len(A) > A.shape[1]
    tall = A if wide else A.T
    Q, R = sorted_qr(jnp.concatenate([tall, jnp.eye(tall.shape[1], dtype=A.dtype)]))
    top, bottom = jnp.split(Q, [len(tall)])

    def solve(target: Array, prior: Array) -> tuple[Array, Array]:
        if wide:
            inner = solve_triangular(R, (target - dot(prior, A)).T, trans=1)
            return prior + dot(top, inner).T, solve_triangular(R, inner).T
        inner = dot(target, top) + dot(prior, bottom)
        return solve_triangular(R, inner.T).T, target - dot(inner, top.T)

    return solve


def sorted_qr(matrix: Float[Array, "rows columns"]) -> tuple[Array, Array]:
    """Householder's QR with the largest rows first, which keeps the small ones accurate."""
    order = jnp.argsort(-jnp.max(jnp.abs(matrix), axis=1))
    Q, R = jnp.linalg.qr(matrix[order])
    return Q[jnp.argsort(order)], R
