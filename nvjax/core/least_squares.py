"""Ridge regression with one factorisation, of the smaller of its two Gram matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from nvjax.core.interior_point import factorise
from nvjax.core.precision import dot, epsilon

# In roundoffs. It only keeps the factorisation from failing, and is too small to slow a method.
JITTER = 16.0


class Ridge(NamedTuple):
    """Solves `minimise |target - B x|^2 + |x - prior|^2` for many targets and priors."""

    B: Float[Array, "rows features"]
    factor: Float[Array, "smaller smaller"]

    @classmethod
    def of(cls, B: Float[Array, "rows features"]) -> "Ridge":
        """Factorise for `B`."""
        gram = dot(B, B.T) if B.shape[1] > B.shape[0] else dot(B.T, B)
        identity = jnp.eye(len(gram), dtype=B.dtype)
        return cls(B, factorise(gram + identity, JITTER * epsilon(B)))

    def solve(
        self, target: Float[Array, "batch rows"], prior: Float[Array, "batch features"]
    ) -> tuple[Float[Array, "batch features"], Float[Array, "batch rows"]]:
        """The minimisers `x`, and their misfits `target - B x`."""
        B = self.B
        if B.shape[1] > B.shape[0]:
            misfit = cho_solve((self.factor, True), (target - dot(prior, B.T)).T).T
            return prior + dot(misfit, B), misfit
        x = cho_solve((self.factor, True), (dot(target, B) + prior).T).T
        return x, target - dot(x, B.T)
