"""Short texts as arrays, so that a solution's status can be stacked and pass through `jit`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nvjax.core.runtime.precision import array_module, is_traced

# Texts are padded to a multiple of this many bytes, so that different ones have the same shape.
WIDTH = 32


def _encoded(text: str) -> Any:
    data = text.encode()
    length = WIDTH * max(1, math.ceil(len(data) / WIDTH))
    return np.frombuffer(data.ljust(length, b"\0"), np.uint8)


@jax.tree_util.register_pytree_node_class
class Text:
    """One text or a batch of them. Compare it with a string, or convert it with `str`."""

    def __init__(self, codes: Any) -> None:
        self.codes = codes

    @classmethod
    def either(cls, condition: Any, if_true: str, if_false: str) -> Any:
        """One of two texts, by a condition that may be traced."""
        xp = array_module(condition)
        return cls(xp.where(condition, _encoded(if_true), _encoded(if_false)))

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.codes,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any]) -> "Text":
        return cls(*leaves)

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, str | Text):
            return NotImplemented
        theirs = other.codes if isinstance(other, Text) else _encoded(other)
        xp = jnp if is_traced((self, other)) else np
        if theirs.shape[-1] != self.codes.shape[-1]:
            return xp.zeros(self.codes.shape[:-1], bool)
        return xp.equal(*xp.broadcast_arrays(self.codes, theirs)).all(axis=-1)

    def __ne__(self, other: object) -> Any:
        same = self.__eq__(other)
        return same if same is NotImplemented else ~same

    def __hash__(self) -> int:
        return hash(str(self))

    def __getitem__(self, index: Any) -> Any:
        return as_string(Text(np.asarray(self.codes)[index]))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        codes = np.ascontiguousarray(self.codes, np.uint8)
        byte_strings = codes.view(f"S{codes.shape[-1]}")[..., 0]
        texts = np.char.decode(byte_strings, errors="replace")
        return np.asarray(texts, dtype)

    def __str__(self) -> str:
        readable = isinstance(self.codes, np.ndarray | jax.Array) and not is_traced(self)
        return str(np.asarray(self)) if readable else "<text>"

    def __repr__(self) -> str:
        return f"Text({self})"


def as_array(value: Any) -> Any:
    """A string as a `Text`; any other value as it is."""
    return Text(_encoded(value)) if isinstance(value, str) else value


def as_string(value: Any) -> Any:
    """A single `Text` that is held in NumPy as a string; any other value as it is."""
    is_numpy_text = isinstance(value, Text) and isinstance(value.codes, np.ndarray)
    return str(value) if is_numpy_text and value.codes.ndim == 1 else value
