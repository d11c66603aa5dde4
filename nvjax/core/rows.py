"""The part of a problem that does not depend on its features, as the kernels read it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nvjax.core.losses import pinball
from nvjax.core.runtime.precision import epsilon

# A cost below this many machine epsilons of the featureless cost is rounding error.
ZERO_COST = 8.0


class Rows(NamedTuple):
    """Each row's demand and weight, and the two costs. The weights sum to one."""

    demand: Float[Array, " rows"]
    weight: Float[Array, " rows"]
    shortage: Float[Array, ""]
    holding: Float[Array, ""]

    def cost(self, residual: Float[Array, " rows"]) -> Float[Array, ""]:
        """The weighted mean newsvendor cost of `residual`, demand minus order."""
        return jnp.sum(self.weight * pinball(residual, self.shortage, self.holding))

    def roundoff(self) -> Float[Array, ""]:
        """The cost below which a policy fits exactly, to working precision."""
        spread = jnp.sum(self.weight * jnp.abs(self.demand))
        return ZERO_COST * epsilon(spread) * (self.shortage + self.holding) * spread
