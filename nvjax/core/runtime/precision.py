"""Floating-point policy: float64 for eager calls, the caller's dtype under a transformation."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nvjax.core.runtime.meshes import eagerly

P = ParamSpec("P")
T = TypeVar("T")

# A sum is rounding error if it is within this many machine epsilons of the size of its terms.
CANCELLED = 16.0


def in_standard_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` under JAX's standard rules for mixing dtypes, whatever the caller's are.

    The kernels mix flags and counts with floats on purpose, as NumPy does.
    """

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with 64-bit arrays, leaving JAX's global configuration as it is.

    The function runs eagerly even inside a caller's jit or mesh, so its arguments must be concrete.
    """

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True), eagerly():
            return function(*args, **kwargs)

    return in_standard_promotion(wrapped)


def is_traced(tree: Any) -> bool:
    """Whether any leaf of `tree` belongs to a running jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array and otherwise NumPy, for code that serves both."""
    for value in values:
        # The first test is only there for speed.
        if type(value) is not np.ndarray and isinstance(value, jax.Array):
            return jnp
    return np


def dot(left: Array, right: Array) -> Array:
    """A matrix product at full precision; a GPU would otherwise round float32 to TF32."""
    if array_module(left, right) is np:
        return left @ right
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def epsilon(like: Array) -> float:
    """The machine epsilon of an array's dtype."""
    return float(np.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    """A number that keeps a denominator of this dtype above zero, and changes no other."""
    return float(np.finfo(like.dtype).tiny / np.finfo(like.dtype).eps)


def zero_if_rounding(total: Any, size: Any) -> Any:
    """`total`, or exactly 0 if it is only the rounding error of terms whose sizes add up to `size`.

    An order of 1e-16 would be rounded up to a whole unit. Derivatives stay those of `total`.
    """
    xp = array_module(total, size)
    total = xp.asarray(total)
    error = xp.where(abs(total) < CANCELLED * epsilon(total) * size, total, 0.0)
    if xp is jnp:
        error = jax.lax.stop_gradient(error)
    return total - error


def nan_unless(condition: Any, value: Array) -> Array:
    """`value`, but NaN and with NaN derivatives where `condition` fails."""
    return value * jnp.where(condition, 1.0, jnp.nan).astype(value.dtype)


def traced_dtype(*trees: Any) -> Any:
    """The floating-point dtype that the traced leaves have together; at least float32."""
    traced = [leaf for leaf in jax.tree.leaves(trees) if is_traced(leaf)]
    dtype = jnp.result_type(float, *traced)
    return jnp.promote_types(dtype, jnp.float32)
