"""Whole greedy paths as one kernel, vmapped over designs and over settings."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nvjax.core.candidates import WARM, Candidates, Incumbent, Rules, best_of, listed, unfitted
from nvjax.core.compiling import kernel
from nvjax.core.design import EMPTY, Design
from nvjax.core.devices import Lanes
from nvjax.core.interior_point import COLD, Rows
from nvjax.solvers.ranking import shortlist


class Path(NamedTuple):
    """The features in order of entry, and in row `k` of `coefs` the fit on the first `k`."""

    order: Int[Array, " slots"]
    coefs: Float[Array, "slots+1 slots"]
    reliable: Bool[Array, ""]


def greedy_path(design: Design, forced: Int[Array, " slots"], size: int, length: int) -> Path:
    """What `Greedy(certify=False, shortlist=length)` does, up to `size` features."""
    start = unfitted(design.shape[0], len(forced))
    single = listed([start.slots])

    def given(step: Array, _: Incumbent) -> Candidates:
        slots = jnp.where(jnp.arange(len(forced)) < step, forced, EMPTY)
        return single._replace(slots=jnp.broadcast_to(slots, single.slots.shape))

    def ranked(_: Array, current: Incumbent) -> Candidates:
        return shortlist(design, current, length).candidates

    def grow(step: Array, state: tuple[Incumbent, Array]) -> tuple[Incumbent, Array]:
        current, coefs = state
        candidates = jax.lax.cond(step <= jnp.sum(forced != EMPTY), given, ranked, step, current)
        rules = Rules(barrier=jnp.where(step == 0, COLD, WARM))
        current = best_of(design, current, candidates, rules, Lanes())
        return current, coefs.at[step].set(current.fit.coef[1:])

    first = (start, jnp.zeros((len(forced) + 1, len(forced))))
    last, coefs = jax.lax.fori_loop(0, size + 1, grow, first)
    return Path(last.slots, coefs, last.reliable)


@kernel("lanes")
def greedy_paths(
    columns: Float[Array, "designs features rows"],
    usable: Bool[Array, "designs features"],
    ridge: Float[Array, "settings designs"],
    rows: Rows,
    forced: Int[Array, " slots"],
    size: int,
    length: int,
    lanes: Lanes,
) -> Path:
    """One path for each setting and design. `rows` has the same two first axes as `ridge`.

    The settings share each design, so ranking its features for all of them is one matrix product.
    """

    def one(columns: Array, usable: Array, ridge: Array, rows: Rows) -> Path:
        design = Design(columns, jnp.full(len(usable), ridge), usable, rows)
        return greedy_path(design, forced, size, length)

    paths: Path = lanes.vmap(partial(Lanes(len(columns)).vmap, one, columns, usable), ridge, rows)
    return paths
