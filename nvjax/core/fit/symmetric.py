"""Products and Cholesky factors of symmetric matrices. Only the upper triangle is used."""

from itertools import pairwise

import jax
import jax.numpy as jnp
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
