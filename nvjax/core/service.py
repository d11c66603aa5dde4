"""When an order meets its demand. This module loads no JAX, and takes its arrays all the same."""

from typing import Any

# A shortfall below this share of the demand is rounding error.
ROUNDING = 1e-9


def is_met(demand: Any, orders: Any, typical_demand: Any = None) -> Any:
    """Whether each order covers its demand. An unknown demand is not met.

    Rounding error is measured against `typical_demand`, by default each row's own.
    """
    size = abs(demand) if typical_demand is None else typical_demand
    return orders >= demand - ROUNDING * size
