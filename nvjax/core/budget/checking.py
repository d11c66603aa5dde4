"""A caller's whole budget, checked against the problem and within itself."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nvjax.core.arrays import Indices
from nvjax.core.budget.price_list import PriceList
from nvjax.core.budget.purchase import Purchase
from nvjax.core.budget.sources import Sources
from nvjax.core.checks import checked_budget
from nvjax.core.runtime.precision import is_traced


class Budget(NamedTuple):
    """At most `max_features` features, `forced` among them, from `sources` within their limit."""

    max_features: int
    forced: Indices
    sources: Sources | None

    @classmethod
    def checked(
        cls, features: int, max_features: Any, always_include: Any, sources: Any = None
    ) -> "Budget":
        """The budget for a problem with so many `features`."""
        if max_features is None:
            if sources is None:
                raise ValueError("There is no budget. Give max_features, sources, or both.")
            max_features = features
        max_features, forced = checked_budget(features, max_features, always_include)
        return cls(max_features, forced, checked_sources(sources, features, forced))


def checked_sources(sources: object, features: int, forced: Indices) -> Sources | None:
    """`sources`, if they describe these features and can pay for the `forced` ones."""
    if sources is None:
        return None
    if not isinstance(sources, Sources):
        raise TypeError(f"sources must be an nvjax.Sources, not {type(sources).__name__}.")
    described = len(sources.needs.matrix)
    if described != features:
        raise ValueError(f"sources has the needs of {described} features, but X has {features}.")
    if is_traced(sources):
        return sources
    # Leaves that have passed through a jit or a tree map were never checked.
    sources = replace(sources)
    if not PriceList.of(sources, features, np, np.float64).allows(forced):
        needed = Purchase.of(sources, forced)
        raise ValueError(
            f"always_include needs the sources {needed.sources.tolist()}, which cost "
            f"{needed.price:g}, but the limit is {sources.limit:g}."
        )
    return sources
