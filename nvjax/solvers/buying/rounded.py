"""Baskets of sources within the limit, from the shares of a relaxation."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from nvjax.core.arrays import Array
from nvjax.core.budget.price_list import PriceList
from nvjax.core.design import padded
from nvjax.core.runtime.precision import array_module, dot, tiny
from nvjax.core.solution import Relaxation
from nvjax.solvers.task import Task


def _in_each_bundle(price_list: PriceList, values: Array) -> Float[Array, "features bundles"]:
    """Each feature's value under the bundle that it needs, and 0 under the others."""
    needs = price_list.needs
    bundles = price_list.bundles
    differences = dot(needs, 1 - bundles.T) + dot(1 - needs, bundles.T)
    return (differences == 0) * padded(values, len(needs))[:, None]


def _effect_for_price(task: Task, relaxation: Relaxation) -> Float[Array, " bundles"]:
    """How much each bundle's features move the relaxation's orders, for what it costs."""
    price_list = task.price_list
    assert price_list is not None
    effect = _in_each_bundle(price_list, abs(relaxation.coef) * task.spread)
    price = dot(price_list.bundles, price_list.prices_outside(task.region.paid))
    return (effect**2).sum(axis=0) ** 0.5 / (price + tiny(effect))


def _covered(task: Task, appeal: Float[Array, "draws bundles"]) -> Bool[Array, "draws features"]:
    """The features that can be had if bundles are bought in the order of their `appeal`."""
    price_list = task.price_list
    assert price_list is not None
    paid = task.region.paid
    baskets = array_module(appeal).broadcast_to(paid, (len(appeal), len(paid)))
    return price_list.covered(price_list.filled(baskets, appeal))


def covered_by_effect(task: Task, relaxation: Relaxation) -> Bool[Array, " features"]:
    """The features of the sources that the relaxation uses most for their price."""
    return _covered(task, _effect_for_price(task, relaxation)[None])[0]


def covered_in_draws(
    task: Task, relaxation: Relaxation, generator: Any, draws: int, by_effect_too: bool
) -> Bool[Array, "draws features"]:
    """For each draw, the features of sources that are bought at random; then `covered_by_effect`.

    A bundle's share is the largest of its features'. Bundles come in the order of a uniform number
    over that share.
    """
    assert task.price_list is not None
    xp = array_module(relaxation.s)
    share = _in_each_bundle(task.price_list, relaxation.s).max(axis=0)
    uniform = 1 - generator.random((draws, len(share)))
    appeal = share[None, :] / uniform.astype(np.dtype(share.dtype))
    if by_effect_too:
        appeal = xp.concatenate([appeal, _effect_for_price(task, relaxation)[None]])
    return _covered(task, appeal)
