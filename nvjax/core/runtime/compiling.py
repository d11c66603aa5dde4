"""Which of the library's functions are compiled, and how.

Compiling takes far longer than most solves, and on a CPU NumPy's matrix products are several times
faster than XLA's. So on a CPU the data stay in NumPy arrays, and only loops of many small
operations are compiled: these are `kernel`s. A `portable` function runs in NumPy there, and is
compiled on an accelerator and under a caller's transformation.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np

from nvjax.core.runtime.devices import on_cpu
from nvjax.core.runtime.meshes import eagerly
from nvjax.core.runtime.precision import array_module, is_traced

T = TypeVar("T")

# XLA's older code generator for CPUs compiles in half the time, and most kernels run as fast.
CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
# By default, JAX's persistent cache keeps only what took this many seconds to compile.
JAX_CACHE_THRESHOLD = 1.0


@cache
def _options() -> dict[str, Any]:
    """The options for a CPU. XLA refuses one that it no longer has."""

    def option_check() -> None:
        """An empty kernel."""

    try:
        jax.jit(option_check, compiler_options=CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return CPU_OPTIONS


@contextmanager
def _caching_quick_kernels() -> Iterator[None]:
    """Let JAX's persistent cache, if it is on, keep kernels that compile in under a second too."""
    name = "jax_persistent_cache_min_compile_time_secs"
    threshold = getattr(jax.config, name)
    cache_folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if threshold != JAX_CACHE_THRESHOLD or not cache_folder:
        yield
        return
    jax.config.update(name, 0.0)
    try:
        yield
    finally:
        jax.config.update(name, threshold)


def in_numpy(tree: Any) -> bool:
    """Whether no leaf of `tree` is a JAX array."""
    return array_module(*jax.tree.leaves(tree)) is np


def kernel(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Compile the decorated function, once for each value of the arguments named `static`.

    If it is given only NumPy arrays, it returns NumPy arrays.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @cache
        def jitted(with_options: bool) -> Callable[..., T]:
            options = _options() if with_options else None
            return jax.jit(function, static_argnames=static, compiler_options=options)

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> T:
            from_host = in_numpy((args, kwargs))
            if not from_host and is_traced((args, kwargs)):
                # Only the outermost jit may set options.
                return jitted(with_options=False)(*args, **kwargs)
            with eagerly(), _caching_quick_kernels():
                result = jitted(with_options=on_cpu())(*args, **kwargs)
            return jax.tree.map(np.asarray, result) if from_host else result

        return call

    return decorate


def portable(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Run the decorated function as it is on NumPy arrays, and as a `kernel` on JAX's."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        compiled: Callable[..., T] = kernel(*static)(function)

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> T:
            if not in_numpy((args, kwargs)):
                return compiled(*args, **kwargs)
            # Steps compute both sides of a `where`, and JAX does not warn of the unused one.
            with np.errstate(all="ignore"):
                return function(*args, **kwargs)

        return call

    return decorate
