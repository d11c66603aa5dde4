"""`jax.jit` for the library's own kernels, with compiler options that shorten compiling."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

from nvjax.core.runtime.devices import on_cpu
from nvjax.core.runtime.precision import is_traced

T = TypeVar("T")

# XLA's older code generator for CPUs compiles in half the time, and most kernels run as fast.
CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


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


def kernel(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Compile the decorated function, once for each value of the arguments named `static`."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @cache
        def jitted(with_options: bool) -> Callable[..., T]:
            options = _options() if with_options else None
            return jax.jit(function, static_argnames=static, compiler_options=options)

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> T:
            if is_traced((args, kwargs)):  # Only the outermost jit may set options.
                return jitted(False)(*args, **kwargs)
            with jax.core.eval_context():
                return jitted(on_cpu())(*args, **kwargs)

        return call

    return decorate
