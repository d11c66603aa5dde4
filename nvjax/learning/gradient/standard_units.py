"""A problem in standard units, in which one learning rate and one penalty suit any data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from nvjax.core.arrays import Floats
from nvjax.core.losses import critical_quantile
from nvjax.core.problem import Problem, costs_of
from nvjax.core.scaling import Scaling, centred_demand
from nvjax.learning.gradient.policies import Units


class StandardData(NamedTuple):
    """Training data in standard units, with costs scaled so that the featureless order costs 1.

    Attributes:
        ridge: The ridge on each feature's slope; `None` if there is none.
        noise: The standard error of the gradient in a standardised feature that demand does not
            depend on.
    """

    X: Float[Any, "rows features"]
    y: Float[Any, " rows"]
    shortage: Float[Any, ""]
    holding: Float[Any, ""]
    ridge: Float[Any, " features"] | None
    noise: Float[Any, ""]


def standard_units(problem: Problem, weight: Floats) -> Units:
    """Features get mean 0 and variance 1; the output 0 is the featureless order."""
    shortage, holding = costs_of(problem)
    scaling = Scaling.of(problem.X, weight)
    featureless_order = critical_quantile(problem.y, weight, shortage, holding)
    mean_deviation = weight @ np.abs(centred_demand(problem.y, weight))
    return Units(
        mean=scaling.mean,
        factor=scaling.factor,
        level=np.asarray(featureless_order),
        scale=np.asarray(mean_deviation),
    )


def standard_data(
    problem: Problem, weight: Floats, units: Units, featureless_cost: float
) -> StandardData:
    """`problem` in `units`, on the device and in JAX's default precision."""
    shortage, holding = costs_of(problem)
    scale = units.positive_scale()
    cost_factor = scale / featureless_cost if featureless_cost > 0 else 1 / (shortage + holding)
    ridge = cost_factor * scale * units.factor**2 / problem.gamma
    on_host = StandardData(
        X=Scaling(units.mean, units.factor).apply(problem.X),
        y=(problem.y - units.level) / scale,
        shortage=shortage * cost_factor,
        holding=holding * cost_factor,
        ridge=ridge if ridge.any() else None,
        noise=cost_factor * np.sqrt((shortage * holding * weight) @ weight),
    )
    data: StandardData = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), on_host)
    return data
