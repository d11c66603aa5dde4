"""One order, from the stock and the forecasts. It runs on NumPy's arrays and on JAX's alike."""

from typing import Any, NamedTuple


class PackSteps(NamedTuple):
    """Packs of `size`, which may be an array with one for each order.

    `lift` is added to a number of packs before it is rounded down.
    """

    size: Any
    lift: float

    def round(self, orders: Any) -> Any:
        """The orders in whole packs."""
        return (orders / self.size + self.lift) // 1 * self.size


def stock_at_arrival(on_hand: Any, arriving: Any, expected: Any) -> Any:
    """What is left when the order arrives, if each period before has its `expected` demand.

    `arriving` and `expected` have a row for each of those periods. Demand that the stock does not
    meet is lost, so the stock never falls below zero.
    """
    stock = on_hand
    for delivery, demand in zip(arriving, expected, strict=True):
        stock = (stock + delivery - demand).clip(min=0)
    return stock


def order_up_to(target: Any, stock: Any) -> Any:
    """The order that brings the stock up to the target."""
    return (target - stock).clip(min=0)
