"""What an indicator gains by moving the orders of its own rows, and nothing else.

A quadratic model often misjudges an indicator, which is any feature with just two values. Its rows
may be few, far from zero residual, or tied, and under lopsided costs its gain depends on the sign.
But the gain from shifting its rows by a given amount is linear in the indicator. So one product
with `X` gives the true gain of every indicator at each of several shifts.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nvjax.core.arrays import Array
from nvjax.core.design import Design, Rows
from nvjax.core.losses import pinball
from nvjax.core.runtime.precision import array_module, dot, tiny

# The shifts of each sign rise in this many geometric steps, up to its largest residual.
SHIFTS_EACH_SIGN = 6
# The smallest shift, as a share of the mean absolute residual.
SMALLEST_SHIFT = 0.1


class Shifts(NamedTuple):
    """Amounts to add to an order, and each row's weighted `saving` if its order moves by them."""

    amount: Float[Array, " shifts"]
    saving: Float[Array, "shifts rows"]

    @classmethod
    def around(cls, residual: Float[Array, " rows"], rows: Rows) -> "Shifts":
        """The shifts for a policy with this `residual`."""
        xp = array_module(residual)
        typical = dot(rows.weight, abs(residual)) + tiny(residual)
        counted = xp.where(rows.weight > 0, residual, 0.0)
        largest = xp.maximum(xp.stack([counted.max(), -counted.min()]), typical)
        smallest = SMALLEST_SHIFT * typical
        powers = np.linspace(0, 1, SHIFTS_EACH_SIGN, dtype=residual.dtype)
        up, down = smallest * (largest[:, None] / smallest) ** powers[None, :]
        amount = xp.concatenate([up, -down])
        shifted_cost = pinball(residual[None, :] - amount[:, None], rows.shortage, rows.holding)
        saving = pinball(residual, rows.shortage, rows.holding)[None, :] - shifted_cost
        saving *= rows.weight[None, :]
        return cls(amount, saving)

    def gains(self, design: Design, products: Float[Array, "shifts features"]) -> Array:
        """Each indicator's gain at its best shift, from the `products` of `saving` and `X`."""
        xp = array_module(products)
        step = xp.where(design.is_indicator, design.highest - design.lowest, 1.0)[None, :]
        total = self.saving.sum(axis=1)[:, None]
        on_high_rows = (products - design.lowest[None, :] * total) / step
        # With the intercept, an indicator can just as well move the rows on which it is low.
        saved = xp.maximum(on_high_rows, total - on_high_rows)
        penalty = design.ridge[None, :] * (self.amount[:, None] / step) ** 2 / 2
        return xp.maximum((saved - penalty).max(axis=0), 0.0)
