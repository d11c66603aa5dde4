"""Whole greedy paths as one kernel, vmapped over designs and over settings."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nvjax.core.design import Design
from nvjax.core.fit.candidates import (
    Incumbent,
    featureless,
)
from nvjax.core.rows import Rows
from nvjax.core.runtime.batching import Batching
from nvjax.core.runtime.compiling import kernel
from nvjax.solvers.steps.growth import add_best, forced_or_shortlisted


class PathArrays(NamedTuple):
    """The features in order of entry, and in row `k` of `coefs` the fit on the first `k`."""

    order: Int[Array, " slots"]
    coefs: Float[Array, "slots+1 slots"]
    reliable: Bool[Array, ""]


def greedy_path(design: Design, forced: Int[Array, " slots"], size: int, length: int) -> PathArrays:
    """What `Greedy(certify=False, shortlist=length)` does, up to `size` features."""

    def grow(step: Array, state: tuple[Incumbent, Array]) -> tuple[Incumbent, Array]:
        current, coefs = state
        current = add_best(design, current, forced_or_shortlisted(forced, step, length), Batching())
        return current, coefs.at[step].set(current.fit.coef[1:])

    first = (featureless(design.rows, len(forced)), jnp.zeros((len(forced) + 1, len(forced))))
    last, coefs = jax.lax.fori_loop(1, size + 1, grow, first)
    return PathArrays(last.slots, coefs, last.reliable)


@kernel("batching")
def greedy_paths(
    columns: Float[Array, "designs features rows"],
    usable: Bool[Array, "designs features"],
    ridge: Float[Array, "settings designs"],
    rows: Rows,
    forced: Int[Array, " slots"],
    size: int,
    length: int,
    batching: Batching,
) -> PathArrays:
    """One path for each setting and design. `rows` has the same two first axes as `ridge`.

    The settings share each design, so ranking its features for all of them is one matrix product.
    """

    def one(columns: Array, usable: Array, ridge: Array, rows: Rows) -> PathArrays:
        design = Design(columns, jnp.full(len(usable), ridge), usable, rows)
        return greedy_path(design, forced, size, length)

    each_design = partial(Batching(len(columns)).vmap, one, columns, usable)
    paths: PathArrays = batching.vmap(each_design, ridge, rows)
    return paths
