"""Floating-point policy: float64 for eager calls, the caller's dtype under a transformation."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

P = ParamSpec("P")
T = TypeVar("T")


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with 64-bit arrays, leaving JAX's global configuration as it is.

    The function runs eagerly even inside a caller's jit, so its arguments must be concrete.
    """

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True), jax.core.eval_context():
            return function(*args, **kwargs)

    return wrapped


def is_traced(tree: Any) -> bool:
    """Whether any leaf of `tree` belongs to a running jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array and otherwise NumPy, for code that serves both."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def dot(left: Array, right: Array) -> Array:
    """A matrix product at full precision; a GPU would otherwise round float32 to TF32."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def epsilon(like: Array) -> float:
    """The machine epsilon of an array's dtype."""
    return float(np.finfo(like.dtype).eps)
