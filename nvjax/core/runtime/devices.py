"""Which of JAX's devices the library uses."""

from typing import Any

import jax


def devices_in_use() -> list[Any]:
    """The device that `jax.default_device` names, or else all of this process's devices."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def on_cpu() -> bool:
    """Whether work runs on a CPU, and not on an accelerator."""
    return bool(devices_in_use()[0].platform == "cpu")


def on_device(tree: Any) -> Any:
    """`tree` where the solvers work on it: in NumPy on a CPU, and else on the accelerator."""
    return tree if on_cpu() else jax.device_put(tree)
