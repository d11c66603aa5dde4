"""Gram matrices, their Cholesky factors, and ridge regression. Only upper triangles are used."""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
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


class Ridge(NamedTuple):
    """Solves `minimise |target - A' x|^2 + |x - prior|^2` by the smaller of its Gram matrices."""

    A: Float[Array, "features rows"]
    factor: Float[Array, "smaller smaller"]

    @classmethod
    def of(cls, A: Float[Array, "features rows"]) -> "Ridge":
        """Factorise for `A`."""
        gram = upper_product(A.T, A.T) if len(A) > A.shape[1] else upper_product(A, A)
        return cls(A, factorise(gram + jnp.eye(len(gram), dtype=A.dtype)))

    def solve(
        self, target: Float[Array, "batch rows"], prior: Float[Array, "batch features"]
    ) -> tuple[Float[Array, "batch features"], Float[Array, "batch rows"]]:
        """The minimisers `x`, and their misfits `target - A' x`."""
        A = self.A
        if len(A) > A.shape[1]:
            misfit = cho_solve((self.factor, True), (target - dot(prior, A)).T).T
            return prior + dot(A, misfit.T).T, misfit
        x = cho_solve((self.factor, True), dot(A, target.T) + prior.T).T
        return x, target - dot(x, A)
