"""The sources that a policy needs, as a part of its `Solution`."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int

from nvjax.core.budget.sources import Sources
from nvjax.core.design import EMPTY
from nvjax.core.runtime.precision import array_module, dot


class Purchase(eqx.Module):
    """Which of the sources called `names` are `bought`, and their `price`."""

    bought: Bool[Any, "*batch sources"]
    price: Any
    names: tuple[Hashable, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, sources: Sources, support: Int[Any, " slots"]) -> "Purchase":
        """What `support` needs. It may be padded."""
        xp = array_module(support)
        needs = xp.asarray(sources.needs.matrix)[support]
        bought = (needs & (support != EMPTY)[:, None]).any(axis=0)
        prices = xp.asarray(sources.prices)
        price = dot(prices, bought.astype(prices.dtype))
        return cls(bought, price=float(price) if xp is np else price, names=sources.names)

    @property
    def sources(self) -> Any:
        """See `Solution.sources`."""
        xp = array_module(self.bought)
        if xp is np and self.bought.ndim == 1:
            return np.array(self.names)[self.bought]
        positions = xp.argsort(~self.bought, axis=-1, stable=True)
        return xp.where(xp.take_along_axis(self.bought, positions, axis=-1), positions, EMPTY)
