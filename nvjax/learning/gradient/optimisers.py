"""Taking steps with any optax optimiser."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import optax


@lru_cache
def _adam(first_step: float, steps: int, **settings: float) -> Any:
    """Cached, since a new optimiser would make its caller compile again."""
    return optax.adam(optax.cosine_decay_schedule(first_step, steps), **settings)


def optimizer_or_adam(optimizer: Any, first_step: float, steps: int, **settings: float) -> Any:
    """`optimizer` checked; by default Adam, whose step size falls to zero along a cosine."""
    if optimizer is None:
        return _adam(first_step, steps, **settings)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.01), but is {optimizer!r}."
        )
    return optimizer


class DescentStep(NamedTuple):
    """The parameters and the optimiser's state after a step, and the loss's extra before it."""

    parameters: Any
    optimizer_state: Any
    extra: Any


def descend(optimizer: Any, loss: Any, parameters: Any, optimizer_state: Any) -> DescentStep:
    """One step on `loss`, which returns its value and one extra result."""

    def value_only(parameters: Any) -> Any:
        value, _extra = loss(parameters)
        return value

    (value, extra), gradient = jax.value_and_grad(loss, has_aux=True)(parameters)
    # Line searches and plateau schedules ask for the keywords; other optimisers ignore them.
    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        gradient, optimizer_state, parameters, value=value, grad=gradient, value_fn=value_only
    )
    return DescentStep(optax.apply_updates(parameters, updates), optimizer_state, extra)
