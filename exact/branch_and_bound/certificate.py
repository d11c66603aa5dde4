"""What a batch of multipliers proves, whether or not they are feasible."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nvjax.core.bounds import feasible, gains, linear_term
from nvjax.core.design import Design
from nvjax.core.runtime.precision import epsilon


def certificate(
    design: Design, multipliers: Float[Array, "nodes rows"]
) -> tuple[Float[Array, " nodes"], Float[Array, "nodes features"]]:
    """The linear term and each feature's gain, both rounded toward a lower bound."""
    rows = design.rows
    a = jax.vmap(feasible, (0, None))(jnp.nan_to_num(multipliers), rows)
    slope = design.slopes(a)
    assert design.variance is not None
    # A column in huge units has a slope that is mostly rounding, which a weak ridge magnifies.
    doubt = epsilon(a) * jnp.maximum(rows.shortage, rows.holding) * jnp.sqrt(design.variance)
    gain = jax.vmap(gains, (None, 0))(design, jnp.abs(slope) + doubt[None, :])
    return jax.vmap(linear_term, (0, None))(a, rows), gain
