"""Solve a list of candidate supports on the device, and keep the best."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nvjax.core.design import EMPTY, Design, Rows, to_slots
from nvjax.core.fit.basis import Columns, rotating_if_needed
from nvjax.core.fit.checked import EXACT, checked_fit, stable_fit
from nvjax.core.fit.interior_point import COLD, Fit
from nvjax.core.fit.near_rows import Merged, worth_merging
from nvjax.core.losses import critical_quantile
from nvjax.core.runtime.batching import Batching, padded_positions
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.precision import array_module

# Every list of candidates is padded to this length, so that one compiled kernel takes them all.
LIST_LENGTH = 64
# Objectives within this share of each other are tied. It is a hundred times the solver's error.
TIE = 1e-9
# A candidate is abandoned when its dual estimate passes the incumbent by this share.
ABANDON = 1e-7
# The key of a candidate that loses every tie.
LAST_KEY = 2**30
# The first barrier parameter for a warm start, which is one feature away from the candidate.
WARM = 0.1


class Incumbent(NamedTuple):
    """The best candidate so far.

    `key` settles ties: the lowest wins. `solves` and `iterations` count all work so far, and
    `reliable` says that all of it converged. `lower_bound` holds for every support that was solved
    since the incumbent was last replaced; it is 0 unless their fits were checked.
    """

    slots: Int[Array, " slots"]
    fit: Fit
    key: Int[Array, ""]
    solves: Int[Array, ""]
    iterations: Int[Array, ""]
    reliable: Bool[Array, ""]
    lower_bound: Float[Array, ""]


class Candidates(NamedTuple):
    """Supports to solve, most promising first. Only the first `length` are real."""

    slots: Int[Array, "list slots"]
    keys: Int[Array, " list"]
    length: Int[Array, ""]


class SolveOptions(NamedTuple):
    """How `best_of` works through a list of candidates.

    Attributes:
        barrier: The first barrier parameter of each solve.
        replace: Whether the first candidate replaces the incumbent even if it is no better.
        abandon: Whether a solve may stop once it seems unable to win.
        stop_early: Whether to stop at the first batch that improves on the incumbent.
        rough: Whether a loose tolerance will do, because the fit only guides the next step.
        nearby: Whether the candidates are likely to order much as the incumbent does.
    """

    barrier: Any = WARM
    replace: Any = True
    abandon: Any = True
    stop_early: Any = False
    rough: Any = False
    nearby: Any = False


def unfitted(rows: int, slots: int) -> Incumbent:
    """An incumbent that any candidate beats, whose policy orders the mean demand."""
    zero: Any = np.int32(0)
    empty: Any = np.full(slots, EMPTY, np.int32)
    fit: dict[str, Any] = {
        "coef": np.zeros(slots + 1),
        "residual": np.zeros(rows),
        "dual": np.zeros(rows),
        "objective": np.float64(np.inf),
        "converged": np.True_,
        "iterations": zero,
        "lower_bound": np.float64(0),
    }
    counts = {"key": zero, "solves": zero, "iterations": zero}
    return Incumbent(
        empty, Fit(**fit), **counts, reliable=fit["converged"], lower_bound=fit["lower_bound"]
    )


def featureless(rows: Rows, slots: int) -> Incumbent:
    """The best policy on no features, which is a quantile and needs no solve. NumPy or JAX."""
    (y, p, b, h), xp = rows, array_module(*rows)
    order = critical_quantile(y, p, b, h)
    residual = y - order
    dual, met = xp.where(residual > 0, b, -h) * (residual != 0), residual == 0
    # The rows that the order meets exactly take the multiplier that makes the weighted sum zero.
    dual = xp.where(met, xp.clip(-xp.sum(p * dual) / xp.sum(p * met), -h, b), dual)
    start, coef = unfitted(len(y), slots), xp.pad(order[None], (0, slots))
    fit = start.fit._replace(coef=coef, residual=residual, dual=dual)
    return start._replace(fit=fit._replace(objective=xp.sum(p * dual * residual)))


def listed(slots: Any, keys: Any = None) -> Candidates:
    """Up to `LIST_LENGTH` supports, given on the host. Without keys, the first of a tie wins."""
    count = len(slots)
    rows = padded_positions(count, LIST_LENGTH)
    parts = (np.asarray(slots)[rows], rows if keys is None else np.asarray(keys)[rows], count)
    fields: list[Any] = [np.asarray(part, np.int32) for part in parts]
    return Candidates(*fields)


def tie_margin(design: Design, objective: Float[Array, ""]) -> Float[Array, ""]:
    """How far another objective may lie from `objective` and still be tied with it."""
    return TIE * objective + EXACT * design.rows.roundoff()


@rotating_if_needed(lambda found: found.reliable)
@kernel("batching", "check", "may_rotate")
def best_of(
    design: Design,
    start: Incumbent,
    candidates: Candidates,
    options: SolveOptions,
    batching: Batching,
    *,
    check: bool,
    may_rotate: bool,
) -> Incumbent:
    """The best of `candidates` and `start`. Each is solved from `start`'s policy, in batches.

    With `check`, each is solved to the end and gets a lower bound, whatever the `options` say.
    """
    # Merging rows saves nothing in a vmapped batch, where both branches of a `cond` run.
    merging = batching.size == batching.devices and not check
    merging &= worth_merging(design.shape[0], len(start.fit.coef))
    merged = Merged.around(design.rows, start.fit) if merging else None
    expected = jnp.minimum(start.fit.objective, design.rows.cost(design.rows.demand))

    def solve(slots: Array, cutoff: Array) -> Fit:
        columns, ridge = Columns.in_slots(design, slots), design.penalties(slots)
        if check:
            return checked_fit(columns, ridge, design.rows, may_rotate)
        kept = jnp.pad(slots == start.slots, (1, 0), constant_values=True)
        coef = jnp.where(kept, start.fit.coef, 0.0)
        settings = coef, expected, options.barrier, cutoff, options.rough
        on_all_rows = partial(stable_fit, columns, ridge, design.rows, *settings, may_rotate)
        if merged is None:
            return on_all_rows()

        def on_merged_rows(A: Array, rows: Rows) -> Fit:
            return stable_fit(columns._replace(A=A), ridge, rows, *settings, may_rotate=False)

        attempt = partial(merged.solve, columns.A, design.rows, on_merged_rows)
        quick, settled = jax.lax.cond(options.nearby, attempt, lambda: (start.fit, False))
        fit: Fit = jax.lax.cond(settled, lambda: quick, on_all_rows)
        return fit

    def next_batch(state: tuple[Array, Array, Incumbent]) -> tuple[Array, Array, Incumbent]:
        position, _, best = state
        chosen = position + jnp.arange(batching.size, dtype=jnp.int32)
        real = chosen < candidates.length
        chosen = jnp.minimum(chosen, candidates.length - 1)
        slots, keys = candidates.slots[chosen], candidates.keys[chosen]
        limit = best.fit.objective * (1 + ABANDON) + tie_margin(design, best.fit.objective)
        cutoff = jnp.where(options.abandon, limit, jnp.inf)
        fits = batching.vmap(partial(solve, cutoff=cutoff), slots)

        lowest = jnp.minimum(jnp.min(fits.objective), best.fit.objective)
        tied = lowest + tie_margin(design, lowest)
        pick = jnp.argmin(jnp.where(fits.objective <= tied, keys, LAST_KEY + 1))
        beats_incumbent = (best.fit.objective > tied) | (keys[pick] < best.key)
        wins = (fits.objective[pick] <= tied) & beats_incumbent
        slots, fit, key = jax.tree.map(
            lambda new, old: jnp.where(wins, new[pick], old), (slots, fits, keys), best[:3]
        )
        solves = best.solves + jnp.sum(real, dtype=jnp.int32)
        iterations = best.iterations + jnp.sum(jnp.where(real, fits.iterations, 0), dtype=jnp.int32)
        reliable = best.reliable & jnp.all(fits.converged)
        bound = jnp.minimum(best.lower_bound, jnp.min(fits.lower_bound))
        found = Incumbent(slots, fit, key, solves, iterations, reliable, bound)
        return position + batching.size, wins, found

    def unfinished(state: tuple[Array, Array, Incumbent]) -> Array:
        position, improved, _ = state
        return (position < candidates.length) & ~jnp.logical_and(improved, options.stop_early)

    replaced = options.replace & (candidates.length > 0)
    objective = jnp.where(replaced, jnp.inf, start.fit.objective)
    bound = jnp.where(replaced, jnp.inf, start.lower_bound)
    first = start._replace(fit=start.fit._replace(objective=objective), lower_bound=bound)
    state = (jnp.zeros((), jnp.int32), jnp.array(False), first)
    return jax.lax.while_loop(unfinished, next_batch, state)[2]


def best_among(
    design: Design,
    start: Incumbent,
    supports: Any,
    keys: Any,
    options: SolveOptions,
    batching: Batching,
    check: bool = False,
) -> Incumbent:
    """`best_of` for any number of supports, given on the host."""
    for first in range(0, len(supports), LIST_LENGTH):
        part = slice(first, first + LIST_LENGTH)
        slots = [to_slots(support, len(start.slots)) for support in supports[part]]
        start = best_of(design, start, listed(slots, keys[part]), options, batching, check=check)
        jax.block_until_ready(start)  # Waiting for each list lets Ctrl-C through.
    return start


def fit_slots(design: Design, slots: Any, batching: Batching, check: bool = False) -> Incumbent:
    """The best policy on `slots`, from a cold start; with `check`, also a bound on it."""
    start = unfitted(len(design.rows.weight), len(slots))
    return best_of(design, start, listed([slots]), SolveOptions(COLD), batching, check=check)
