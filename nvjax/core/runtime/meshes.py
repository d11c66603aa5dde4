"""Working under a caller's mesh, such as that of `jax.set_mesh`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, PartitionSpec

T = TypeVar("T")

NO_MESH = AbstractMesh((), ())


@contextmanager
def eagerly() -> Iterator[None]:
    """Run JAX at once and on this process's own devices, whatever the caller's jit or mesh."""
    with ExitStack() as stack:
        stack.enter_context(jax.core.eval_context())
        if not jax.sharding.get_abstract_mesh().empty:
            # Inside a vmap or a shard_map, JAX lets only the abstract mesh be changed.
            with suppress(ValueError):
                stack.enter_context(jax.set_mesh(None))
            stack.enter_context(jax.sharding.use_abstract_mesh(NO_MESH))
        yield


def _explicit_mesh(arguments: Any) -> AbstractMesh | None:
    """The mesh that is set, or else that of an argument, if it has explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh()]
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array):
            meshes.append(jax.typeof(leaf).sharding.mesh)
    mesh = next((each for each in meshes if not each.empty), NO_MESH)
    return mesh if mesh.explicit_axes else None


def partitioned(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` on JAX's arrays, and let the compiler spread its work as they are sharded.

    Under explicit axes, every gather, sort and product would have to name its result's sharding.
    The result is on every device, but for an axis that a caller's `vmap` has sharded.
    """
    mesh = _explicit_mesh(arguments)
    if mesh is None:
        return function(*arguments)
    automatic = jax.sharding.auto_axes(
        function, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
    )
    with jax.sharding.use_abstract_mesh(mesh):
        result: T = automatic(*arguments)
    return result
