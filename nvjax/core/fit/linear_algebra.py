"""Gram matrices, their Cholesky factors, and ridge regression. Only upper triangles are used."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jaxtyping import Float

from nvjax.core.arrays import Array
from nvjax.core.runtime.factorisations import call_in_parts
from nvjax.core.runtime.precision import array_module, dot, epsilon

# In machine epsilons: the share added to a diagonal, so that rounding cannot fail a factorisation.
JITTER = 16.0
# From this size on, a product is computed in bands that skip the lower triangle, a third faster.
BANDED_SIZE = 640
# The number of those bands.
BANDS = 4
# A QR or an SVD takes at most this many operations for each entry, times the shorter side.
DECOMPOSITION_WORK = 32


def upper_product(
    left: Float[Array, "size inner"], right: Float[Array, "size inner"]
) -> Float[Array, "size size"]:
    """The upper triangle of `left @ right.T`, for `factorise`."""
    size = len(left)
    # NumPy itself computes only one triangle of a matrix times its own transpose.
    if size < BANDED_SIZE or array_module(left) is np:
        return dot(left, right.T)
    edges = [size * band // BANDS for band in range(BANDS + 1)]
    bands = []
    for first, end in pairwise(edges):
        from_diagonal_on = dot(left[first:end], right[first:].T)
        bands.append(jnp.pad(from_diagonal_on, ((0, 0), (first, 0))))
    return jnp.concatenate(bands)


def _raise_diagonal(matrix: Float[Array, "size size"], amount: Any) -> Float[Array, "size size"]:
    """`matrix` with `amount` added to its diagonal. A NumPy array is changed in place."""
    if array_module(matrix) is jnp:
        return matrix + amount * jnp.eye(len(matrix), dtype=matrix.dtype)
    matrix.flat[:: len(matrix) + 1] += amount
    return matrix


def factorise(
    matrix: Float[Array, "size size"], jitter: Float[Array, ""] | float | None = None
) -> Float[Array, "size size"]:
    """The lower Cholesky factor of a semidefinite matrix whose diagonal is raised by a share."""
    xp = array_module(matrix)
    if jitter is None:
        jitter = JITTER * epsilon(matrix)
    # XLA would gather the diagonal in a kernel of its own, so there every entry is computed.
    entries = matrix if xp is jnp else matrix.diagonal()
    raised = _raise_diagonal(xp.array(matrix), xp.where(entries > 0, jitter * entries, 1.0))
    # LAPACK stores by columns, so the transpose is the form that needs no copy.
    if xp is jnp:
        cholesky = partial(jax.lax.linalg.cholesky, symmetrize_input=False)
        operations = len(matrix) ** 3
        return call_in_parts(cholesky, operations, raised.T)
    try:
        return xp.linalg.cholesky(raised.T)
    except np.linalg.LinAlgError:
        return xp.full_like(raised, np.nan)  # As in JAX, which cannot raise.


def solve_triangular(factor: Array, right: Array, *, lower: bool, trans: int = 0) -> Array:
    """Solve a triangular system, or its transpose, for each of a few columns of `right`."""
    if array_module(factor, right) is jnp:
        solve = partial(jax.scipy.linalg.solve_triangular, trans=trans, lower=lower)
        operations = 2 * len(factor) * right.size
        return call_in_parts(solve, operations, factor, right)
    # For several columns at once SciPy starts its own threads, which then compete with NumPy's.
    solve_one = partial(scipy.linalg.blas.dtrsv, factor.T, lower=not lower, trans=1 - trans)
    return np.stack([solve_one(column) for column in right.T], axis=1)


def solve_factorised(factor: Array, right: Array) -> Array:
    """Solve a system whose matrix has the lower Cholesky factor `factor`."""
    halfway = solve_triangular(factor, right, lower=True)
    return solve_triangular(factor, halfway, lower=True, trans=1)


def inverse_factor(matrix: Float[Array, "size size"], jitter: float | None = None) -> Array:
    """The inverse of `factorise`'s factor, which turns later solves into matrix products."""
    factor = factorise(matrix, jitter)
    if array_module(factor) is np:
        inverse, _ = scipy.linalg.lapack.dtrtri(factor, lower=True)
        return inverse
    return solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


def inverses(matrices: Float[Array, "count size size"]) -> Float[Array, "count size size"]:
    """The inverse of each semidefinite matrix, with its diagonal raised as by `factorise`."""
    if array_module(matrices) is jnp:
        roots = jax.vmap(inverse_factor)(matrices)
        return dot(roots.mT, roots)
    # At unit diagonal, pivoting cannot be misled by the columns' units.
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    unit = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    units = unit[:, :, None] * unit[:, None, :]
    scaled = matrices * units
    index = np.arange(matrices.shape[1])
    scaled[:, index, index] = 1 + JITTER * epsilon(matrices)
    try:
        return np.linalg.inv(scaled) * units
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)  # As in JAX, which cannot raise.


class RidgeRegression(NamedTuple):
    """Each `x` that minimises `|target - A' x|^2 + |x - prior|^2`, and its `target - A' x`."""

    x: Float[Array, "batch features"]
    misfit: Float[Array, "batch rows"]


# It takes a batch of targets and one of priors.
RidgeSolver = Callable[[Array, Array], RidgeRegression]


def ridge_by_cholesky(A: Float[Array, "features rows"]) -> RidgeSolver:
    """Ridge regression by the normal equations, on the smaller of the two Gram matrices."""
    wide = len(A) > A.shape[1]
    gram = upper_product(A.T, A.T) if wide else upper_product(A, A)
    factor = factorise(_raise_diagonal(gram, 1.0))

    def solve(target: Array, prior: Array) -> RidgeRegression:
        if wide:
            misfit = solve_factorised(factor, (target - dot(prior, A)).T).T
            return RidgeRegression(x=prior + dot(A, misfit.T).T, misfit=misfit)
        x = solve_factorised(factor, dot(A, target.T) + prior.T).T
        return RidgeRegression(x=x, misfit=target - dot(x, A))

    return solve


def ridge_by_qr(A: Float[Array, "features rows"]) -> RidgeSolver:
    """Ridge regression by QR, which is slower but keeps nearly dependent features apart."""
    wide = len(A) > A.shape[1]
    xp = array_module(A)
    tall = A if wide else A.T
    Q, R = sorted_qr(xp.concatenate([tall, xp.eye(tall.shape[1], dtype=A.dtype)]))
    top, bottom = xp.split(Q, [len(tall)])
    divide = partial(solve_triangular, R, lower=False)

    def solve(target: Array, prior: Array) -> RidgeRegression:
        if wide:
            inner = divide((target - dot(prior, A)).T, trans=1)
            return RidgeRegression(x=prior + dot(top, inner).T, misfit=divide(inner).T)
        inner = dot(target, top) + dot(prior, bottom)
        return RidgeRegression(x=divide(inner.T).T, misfit=target - dot(inner, top.T))

    return solve


def _decomposed(decompose: Callable[[Array], Any], matrix: Array) -> Any:
    if array_module(matrix) is np:
        return decompose(matrix)
    operations = DECOMPOSITION_WORK * matrix.size * min(matrix.shape)
    return call_in_parts(decompose, operations, matrix)


def thin_svd(matrix: Float[Array, "rows columns"]) -> tuple[Array, Array, Array]:
    """The singular value decomposition of a matrix that has no derivatives."""
    left, singular, right = _decomposed(partial(jnp.linalg.svd, full_matrices=False), matrix)
    return left, singular, right


def sorted_qr(matrix: Float[Array, "rows columns"]) -> tuple[Array, Array]:
    """Householder's QR with the largest rows first, which keeps the small ones accurate."""
    xp = array_module(matrix)
    order = xp.argsort(-abs(matrix).max(axis=1))
    Q, R = _decomposed(xp.linalg.qr, matrix[order])
    return Q[xp.argsort(order)], R
