"""Solve a list of candidate supports on the device, and keep the best."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.design import EMPTY, Design, Rows, slots_in_use
from nvjax.core.fit.basis import Columns, rotating_if_needed
from nvjax.core.fit.checked import checked_fit, stable_fit
from nvjax.core.fit.interior_point import COLD, Fit, tie_margin
from nvjax.core.fit.near_rows import fit_on_near_rows, worth_merging
from nvjax.core.losses import critical_quantile
from nvjax.core.runtime.batching import Batching, padded_positions
from nvjax.core.runtime.compiling import in_numpy, kernel, portable
from nvjax.core.runtime.portable import cond, for_loop, pick, prepend, while_loop
from nvjax.core.runtime.precision import array_module

# Every list of candidates is padded to this length, so that one compiled kernel takes them all.
LIST_LENGTH = 64
# A candidate is abandoned when a lower bound passes the incumbent by this many such margins.
ABANDON = 100.0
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
    """Supports to solve, most promising first. Only the first `length` are real.

    `hopes` are the lowest objectives that seem within their reach, in rising order. The list ends
    early at the first one that is no better than the incumbent's objective.
    """

    slots: Int[Array, "list slots"]
    keys: Int[Array, " list"]
    length: Int[Array, ""]
    hopes: Float[Array, " list"]

    @classmethod
    def of(cls, slots: Any, keys: Any, length: Any, hopes: Any = -np.inf) -> "Candidates":
        """A list of `LIST_LENGTH` from at most that many. One key or hope may stand for all."""
        xp = array_module(slots, keys, length, hopes)
        rows = padded_positions(len(slots), LIST_LENGTH)
        return cls(
            slots=xp.asarray(slots[rows], np.int32),
            keys=xp.asarray(xp.broadcast_to(keys, len(slots))[rows], np.int32),
            length=xp.asarray(length, np.int32),
            hopes=xp.asarray(xp.broadcast_to(hopes, len(slots))[rows], np.float32),
        )

    @classmethod
    def only(cls, slots: Any) -> "Candidates":
        """A list of one support."""
        return cls.of(slots[None], LAST_KEY, 1)


class LongList(NamedTuple):
    """Any number of supports, with keys as for `Candidates`. Only the first `length` are real."""

    slots: Int[Array, "list slots"]
    keys: Int[Array, " list"]
    length: Int[Array, ""]


class SolveOptions(NamedTuple):
    """How `best_of` works through a list of candidates.

    Attributes:
        barrier: The first barrier parameter of each solve.
        replace: Whether the first candidate replaces the incumbent even if it is no better.
        stop_early: Whether to stop at the first candidate that improves on the incumbent.
        rough: Whether a loose tolerance will do, because the fit only guides the next step.
    """

    barrier: Any = WARM
    replace: Any = True
    stop_early: Any = False
    rough: Any = False


def _before_any_solve(coef: Array, residual: Array, dual: Array, objective: Any) -> Incumbent:
    """An incumbent with empty slots."""
    xp = array_module(residual)
    count, yes, bound = xp.zeros((), np.int32), xp.ones((), bool), xp.zeros((), residual.dtype)
    fit = Fit(coef, residual, dual, bound + objective, yes, iterations=count, lower_bound=bound)
    empty = xp.full(len(coef) - 1, EMPTY, np.int32)
    return Incumbent(empty, fit, count, count, count, reliable=yes, lower_bound=bound)


@portable("slots")
def unfitted(rows: Rows, slots: int) -> Incumbent:
    """An incumbent that any candidate beats, whose policy orders the mean demand."""
    coef = array_module(*rows).zeros(slots + 1, rows.demand.dtype)
    return _before_any_solve(coef, rows.demand, dual=0 * rows.demand, objective=np.inf)


@portable("slots")
def featureless(rows: Rows, slots: int) -> Incumbent:
    """The best policy on no features, which is a quantile and needs no solve."""
    (y, p, b, h), xp = rows, array_module(*rows)
    order = critical_quantile(y, p, b, h)
    residual = y - order
    dual, met = xp.where(residual > 0, b, -h) * (residual != 0), residual == 0
    # The rows that the order meets exactly take the multiplier that makes the weighted sum zero.
    dual = xp.where(met, xp.clip(-xp.sum(p * dual) / xp.sum(p * met), -h, b), dual)
    coef = prepend(order, xp.zeros(slots, y.dtype))
    return _before_any_solve(coef, residual, dual, xp.sum(p * dual * residual))


def _solve_candidate(
    design: Design,
    start: Incumbent,
    options: SolveOptions,
    may_rotate: bool,
    cutoff: Any,
    slots: Any,
) -> Fit:
    """The fit on `slots`, from the coefficients that it shares with `start`."""
    xp, rows = array_module(design.columns), design.rows
    ridge = design.penalties(slots)
    coef = xp.where(prepend(True, slots == start.slots), start.fit.coef, 0.0)

    def on_all_rows(cutoff: Any) -> Fit:
        columns = Columns.in_slots(design, slots)
        expected = xp.minimum(start.fit.objective, rows.cost(rows.demand))
        settings = coef, expected, options.barrier, cutoff, options.rough
        return stable_fit(columns, ridge, rows, *settings, may_rotate=may_rotate)

    if not worth_merging(design.shape[0], len(coef)):
        return on_all_rows(cutoff)
    used = Columns.in_slots(design, slots[: slots_in_use(slots)])
    quick = fit_on_near_rows(used, ridge, rows, coef, cutoff, options.rough)
    # Under vmap both branches run, so a fit that is not needed must give up at once.
    fallback = partial(on_all_rows, xp.where(quick.converged, -np.inf, cutoff))
    return cond(quick.converged, lambda: quick, fallback)


def _best_of(
    design: Design,
    start: Incumbent,
    candidates: Candidates,
    options: SolveOptions,
    batching: Batching,
    check: bool,
    may_rotate: bool,
) -> Incumbent:
    xp, rows = array_module(design.columns), design.rows

    def solve(cutoff: Any, slots: Array) -> Fit:
        if check:
            columns = Columns.in_slots(design, slots)
            return checked_fit(columns, design.penalties(slots), rows, may_rotate)
        return _solve_candidate(design, start, options, may_rotate, cutoff, slots)

    def unfinished(state: tuple[Any, Any, Incumbent]) -> Any:
        position, improved, best = state
        hopeless = candidates.hopes[xp.minimum(position, LIST_LENGTH - 1)] >= best.fit.objective
        return (position < candidates.length) & ~hopeless & ~(improved & options.stop_early)

    def judge(fit: Fit, state: tuple[Any, Any, Incumbent]) -> tuple[Any, Any, Incumbent]:
        position, _, best = state
        slots, key = candidates.slots[position], candidates.keys[position]
        lowest = xp.minimum(fit.objective, best.fit.objective)
        tied = lowest + tie_margin(rows, lowest)
        wins = (fit.objective <= tied) & ((best.fit.objective > tied) | (key < best.key))
        found = Incumbent(
            *pick(wins, (slots, fit, key), best[:3]),
            solves=best.solves + 1,
            iterations=best.iterations + fit.iterations,
            reliable=best.reliable & fit.converged,
            lower_bound=xp.minimum(best.lower_bound, fit.lower_bound),
        )
        return position + 1, wins, found

    def next_batch(state: tuple[Any, Any, Incumbent]) -> tuple[Any, Any, Incumbent]:
        position, objective = state[0], state[2].fit.objective
        limit = objective + ABANDON * tie_margin(rows, objective)
        solve_one = partial(solve, limit)
        if batching.size == 1:
            return judge(solve_one(candidates.slots[position]), state)
        chosen = xp.minimum(position + xp.arange(batching.size), candidates.length - 1)
        fits = batching.vmap(solve_one, candidates.slots[chosen])
        # The fits are judged one by one, so that the winner does not depend on the batch size.
        return while_loop(
            lambda now: unfinished(now) & (now[0] < position + batching.size),
            lambda now: judge(jax.tree.map(itemgetter(now[0] - position), fits), now),
            state,
        )

    replaced = options.replace & (candidates.length > 0)
    objective = xp.where(replaced, np.inf, start.fit.objective)
    bound = xp.where(replaced, np.inf, start.lower_bound)
    first = start._replace(fit=start.fit._replace(objective=objective), lower_bound=bound)
    return while_loop(unfinished, next_batch, (np.int32(0), np.False_, first))[2]


_compiled: Callable[..., Incumbent] = rotating_if_needed(lambda found: found.reliable)(
    kernel("batching", "check", "may_rotate")(_best_of)
)


def best_of(
    design: Design,
    start: Incumbent,
    candidates: Candidates,
    options: SolveOptions,
    batching: Batching,
    *,
    check: bool = False,
) -> Incumbent:
    """The best of `candidates` and `start`. Each is solved from `start`'s policy, in batches.

    With `check`, each is solved to the end and gets a lower bound, whatever the `options` say.
    """
    xp, dtype = array_module(*options), design.columns.dtype
    options = SolveOptions(
        xp.asarray(options.barrier, dtype), *(xp.asarray(flag, bool) for flag in options[1:])
    )
    # With merged rows most of the work is products over all rows, which NumPy does faster.
    merging = worth_merging(design.shape[0], len(start.fit.coef))
    if merging and batching.size == 1 and not check and in_numpy((design, start, candidates)):
        with np.errstate(all="ignore"):
            return _best_of(design, start, candidates, options, batching, check, may_rotate=True)
    return _compiled(design, start, candidates, options, batching, check)


def best_among(
    design: Design,
    start: Incumbent,
    supports: LongList,
    options: SolveOptions,
    batching: Batching,
    check: bool = False,
) -> Incumbent:
    """`best_of` for a list of any length. Called eagerly, it can be interrupted between parts."""
    xp = array_module(supports.slots, supports.length)

    def solve_part(number: Any, best: Incumbent) -> Incumbent:
        first = number * LIST_LENGTH
        chosen = xp.minimum(first + xp.arange(LIST_LENGTH), len(supports.keys) - 1)
        length = xp.minimum(supports.length - first, LIST_LENGTH)
        part = Candidates.of(supports.slots[chosen], supports.keys[chosen], length)
        return best_of(design, best, part, options, batching, check=check)

    return for_loop((supports.length + LIST_LENGTH - 1) // LIST_LENGTH, solve_part, start)


def fit_slots(design: Design, slots: Any, batching: Batching, check: bool = False) -> Incumbent:
    """The best policy on `slots`, from a cold start; with `check`, also a bound on it."""
    start, options = unfitted(design.rows, len(slots)), SolveOptions(COLD)
    return best_of(design, start, Candidates.only(slots), options, batching, check=check)
