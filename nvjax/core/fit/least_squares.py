"""Ridge regression with one factorisation, of the smaller of its two Gram matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from nvjax.core.fit.symmetric import factorise, upper_product
from nvjax.core.runtime.precision import dot


class Ridge(NamedTuple):
    """Solves `minimise |target - A' x|^2 + |x - prior|^2` for many targets and priors."""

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
