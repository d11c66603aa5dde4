"""The sources of the features, their prices, and the most that may be spent on them."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import numpy as np

from nvjax.core.budget.needs import Needs, read_needs
from nvjax.core.checks import numbers_or_traced
from nvjax.core.runtime.precision import array_module, is_traced


class Sources(eqx.Module):
    """A budget on the data behind the features, such as a weather feed or a price survey.

    A policy pays once for each source that any of its features needs, and may pay at most `limit`.
    It is a pytree whose leaves are `limit` and `prices`, so those can be traced.

    Args:
        needs: A label for each feature, with `None` for one that needs no source. Or a boolean
            matrix of features by sources, since a product of two columns needs both. A DataFrame's
            columns name its sources.
        limit: The most that a policy's sources may cost together.
        prices: One price for all sources, one for each in the order of `names`, or a dictionary or
            Series by name. A source that is given none costs 1, and a price of 0 makes it free.

    Raises:
        ValueError: If an argument is invalid. The message names it, and the source or feature.

    Examples:
        >>> sources = nvjax.Sources(["weather", "weather", "survey"], 2, prices={"survey": 1.5})
        >>> sources.names, sources.prices
        (('survey', 'weather'), array([1.5, 1. ]))
    """

    needs: Needs = eqx.field(static=True)
    limit: Any
    prices: Any

    def __init__(self, needs: Any, limit: Any, prices: Any = None) -> None:
        self.needs = read_needs(needs)
        self.limit = _checked_limit(limit)
        self.prices = _checked_prices(prices, self.needs.names)

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The sources: their labels in sorted order, or the columns of the matrix."""
        return self.needs.names


def _checked_limit(given: Any) -> Any:
    limit = numbers_or_traced("limit", given)
    if limit.ndim:
        raise ValueError(
            f"limit must be one number, but its shape is {limit.shape}. To try several, make the "
            "Sources inside a function of the limit, and vmap that."
        )
    if is_traced(limit):
        return limit
    if not limit >= 0:
        raise ValueError(f"limit must be 0 or more, but is {given!r}.")
    return float(limit)


def _in_order(by_name: dict[Hashable, Any], names: tuple[Hashable, ...]) -> list[Any]:
    """The price of each of `names`."""
    for name in by_name:
        if name not in names:
            raise ValueError(f"prices names {name!r}, but the sources are {list(names)}.")
    return [by_name.get(name, 1.0) for name in names]


def _checked_prices(given: Any, names: tuple[Hashable, ...]) -> Any:
    if given is None:
        given = 1.0
    elif hasattr(given, "items"):
        given = _in_order(dict(given.items()), names)
    prices = numbers_or_traced("prices", given)
    if prices.shape not in ((), (len(names),)):
        raise ValueError(
            f"prices must be one number, or one for each of the {len(names)} sources, "
            f"but its shape is {prices.shape}."
        )
    prices = array_module(prices).broadcast_to(prices, (len(names),))
    if is_traced(prices):
        return prices
    for name, price in zip(names, prices, strict=True):
        if not 0 <= price < np.inf:
            raise ValueError(
                f"The price of the source {name!r} is {price}, but must be finite and 0 or more."
            )
    return prices.copy()
