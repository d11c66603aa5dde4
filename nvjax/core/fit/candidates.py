"""Solve a list of candidate supports on the device, and keep the best."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.design import EMPTY, Design, Rows, coarse_slot_count, padded, slots_in_use
from nvjax.core.fit.basis import Columns, rotating_if_needed
from nvjax.core.fit.checked import checked_fit, stable_fit
from nvjax.core.fit.interior_point import COLD, Fit, tie_margin
from nvjax.core.fit.many_rows.near_rows import fit_on_near_rows, worth_approaching, worth_merging
from nvjax.core.losses import critical_quantile
from nvjax.core.runtime.batching import Batching, padded_positions, taken_from
from nvjax.core.runtime.compiling import in_numpy, kernel, portable
from nvjax.core.runtime.portable import cond, for_loop, pick, prepend, while_loop
from nvjax.core.runtime.precision import array_module, dot

# Every list of candidates is padded to this length, so that one compiled kernel takes them all.
LIST_LENGTH = 64
# A candidate is abandoned when a lower bound passes the incumbent by this many margins for ties.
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
        positions = padded_positions(len(slots), LIST_LENGTH)
        return cls(
            slots=xp.asarray(slots[positions], np.int32),
            keys=xp.asarray(xp.broadcast_to(keys, len(slots))[positions], np.int32),
            length=xp.asarray(length, np.int32),
            hopes=xp.asarray(xp.broadcast_to(hopes, len(slots))[positions], np.float32),
        )

    @classmethod
    def only(cls, slots: Any) -> "Candidates":
        """A list of one support."""
        return cls.of(slots[None], keys=LAST_KEY, length=1)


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

    def as_arrays(self, dtype: Any) -> "SolveOptions":
        """The options with fixed types, so that one compiled kernel takes them all."""
        xp = array_module(*self)
        return SolveOptions(
            barrier=xp.asarray(self.barrier, dtype),
            replace=xp.asarray(self.replace, bool),
            stop_early=xp.asarray(self.stop_early, bool),
            rough=xp.asarray(self.rough, bool),
        )


def _before_any_solve(coef: Array, residual: Array, dual: Array, objective: Any) -> Incumbent:
    """An incumbent with empty slots."""
    xp = array_module(residual)
    zero_count = xp.zeros((), np.int32)
    true = xp.ones((), bool)
    zero = xp.zeros((), residual.dtype)
    fit = Fit(
        coef=coef,
        residual=residual,
        dual=dual,
        objective=zero + objective,
        converged=true,
        iterations=zero_count,
        lower_bound=zero,
    )
    return Incumbent(
        slots=xp.full(len(coef) - 1, EMPTY, np.int32),
        fit=fit,
        key=zero_count,
        solves=zero_count,
        iterations=zero_count,
        reliable=true,
        lower_bound=zero,
    )


@portable("slots")
def unfitted(rows: Rows, slots: int) -> Incumbent:
    """An incumbent that any candidate beats, whose policy orders the mean demand."""
    coef = array_module(*rows).zeros(slots + 1, rows.demand.dtype)
    return _before_any_solve(coef, rows.demand, dual=0 * rows.demand, objective=np.inf)


@portable("slots")
def featureless(rows: Rows, slots: int) -> Incumbent:
    """The best policy on no features, which is a quantile and needs no solve."""
    xp = array_module(*rows)
    order = critical_quantile(rows.demand, rows.weight, rows.shortage, rows.holding)
    residual = rows.demand - order
    dual = xp.where(residual > 0, rows.shortage, -rows.holding) * (residual != 0)
    # The rows that the order meets exactly take the multiplier that makes the weighted sum zero.
    is_met = residual == 0
    balancing = -xp.sum(rows.weight * dual) / xp.sum(rows.weight * is_met)
    dual = xp.where(is_met, xp.clip(balancing, -rows.holding, rows.shortage), dual)
    coef = prepend(order, xp.zeros(slots, rows.demand.dtype))
    return _before_any_solve(coef, residual, dual, objective=xp.sum(rows.weight * dual * residual))


def _solve_candidate(
    design: Design,
    start: Incumbent,
    options: SolveOptions,
    may_rotate: bool,
    cutoff: Any,
    slots: Any,
) -> Fit:
    """The fit on `slots`, from the coefficients that it shares with `start`."""
    xp = array_module(design.columns)
    rows = design.rows
    ridge = design.penalties(slots)
    is_shared = prepend(True, slots == start.slots)
    coef = xp.where(is_shared, start.fit.coef, 0.0)

    def on_all_rows(cutoff: Any) -> Fit:
        return stable_fit(
            Columns.in_slots(design, slots),
            ridge,
            rows,
            start=coef,
            expected=xp.minimum(start.fit.objective, rows.cost(rows.demand)),
            barrier=options.barrier,
            cutoff=cutoff,
            rough=options.rough,
            may_rotate=may_rotate,
        )

    if not worth_approaching(design, slots):
        return on_all_rows(cutoff)
    quick = fit_on_near_rows(design, slots, start=coef, cutoff=cutoff, rough=options.rough)
    box = design.limits(slots)
    if box is not None:
        # That fit knew no limits. It stands if it keeps to them, or misses the cutoff all the same.
        stands = xp.isinf(quick.objective) | (box.clip(quick.coef) == quick.coef).all()
        quick = quick._replace(converged=quick.converged & stands)
    # Under vmap both branches run, so a fit that is not needed must give up at once.
    fallback = partial(on_all_rows, xp.where(quick.converged, -np.inf, cutoff))
    return cond(quick.converged, lambda: quick, fallback)


def _solve_ragged(
    design: Design,
    start: Incumbent,
    options: SolveOptions,
    may_rotate: bool,
    cutoff: Any,
    slots: Any,
) -> Fit:
    """`_solve_candidate` where a shared feature may be in any slot, and most slots may be empty."""
    used = slots
    if array_module(slots) is np:
        used = slots[: coarse_slot_count(slots_in_use(slots))]
    is_same = used[:, None] == start.slots[None, :]
    shared_coef = dot(is_same.astype(start.fit.coef.dtype), start.fit.coef[1:])
    aligned_fit = start.fit._replace(coef=prepend(start.fit.coef[0], shared_coef))
    aligned = start._replace(slots=used, fit=aligned_fit)
    fit = _solve_candidate(design, aligned, options, may_rotate, cutoff, used)
    return fit._replace(coef=padded(fit.coef, len(slots) + 1))


class _ListState(NamedTuple):
    """The `position` of the next candidate, whether the last one `improved`, and the `best`."""

    position: Any
    improved: Any
    best: Incumbent


def _judge(rows: Rows, candidates: Candidates, fit: Fit, state: _ListState) -> _ListState:
    """Move past the next candidate, whose fit is `fit`, and keep it if it beats the best."""
    xp = array_module(rows.demand)
    best = state.best
    slots = candidates.slots[state.position]
    key = candidates.keys[state.position]
    lowest = xp.minimum(fit.objective, best.fit.objective)
    highest_tied = lowest + tie_margin(rows, lowest)
    is_as_good = fit.objective <= highest_tied
    is_better = best.fit.objective > highest_tied
    wins = is_as_good & (is_better | (key < best.key))
    found = Incumbent(
        slots=pick(wins, slots, best.slots),
        fit=pick(wins, fit, best.fit),
        key=pick(wins, key, best.key),
        solves=best.solves + 1,
        iterations=best.iterations + fit.iterations,
        reliable=best.reliable & fit.converged,
        lower_bound=xp.minimum(best.lower_bound, fit.lower_bound),
    )
    return _ListState(position=state.position + 1, improved=wins, best=found)


# For a loop over candidates that is not itself compiled.
_compiled_checked_fit: Callable[..., Fit] = rotating_if_needed(lambda fit: fit.converged)(
    kernel("may_rotate")(checked_fit)
)


def _best_of(
    design: Design,
    start: Incumbent,
    candidates: Candidates,
    options: SolveOptions,
    batching: Batching,
    check: bool,
    ragged: bool,
    may_rotate: bool,
) -> Incumbent:
    xp = array_module(design.columns)
    rows = design.rows

    def solve(cutoff: Any, slots: Array) -> Fit:
        if check:
            columns = Columns.in_slots(design, slots)
            fit = _compiled_checked_fit if design.is_stored else checked_fit
            return fit(columns, design.penalties(slots), rows, may_rotate=may_rotate)
        solve_one = _solve_ragged if ragged else _solve_candidate
        return solve_one(design, start, options, may_rotate, cutoff, slots)

    def unfinished(state: _ListState) -> Any:
        hope = candidates.hopes[xp.minimum(state.position, LIST_LENGTH - 1)]
        is_hopeless = hope >= state.best.fit.objective
        has_more = state.position < candidates.length
        stops_early = state.improved & options.stop_early
        return has_more & ~is_hopeless & ~stops_early

    def next_batch(state: _ListState) -> _ListState:
        first = state.position
        objective = state.best.fit.objective
        cutoff = objective + ABANDON * tie_margin(rows, objective)
        if batching.size == 1:
            return _judge(rows, candidates, solve(cutoff, candidates.slots[first]), state)
        chosen = xp.minimum(first + xp.arange(batching.size), candidates.length - 1)
        fits = batching.vmap(partial(solve, cutoff), candidates.slots[chosen])

        def is_in_batch(now: _ListState) -> Any:
            return unfinished(now) & (now.position < first + batching.size)

        def judge_next(now: _ListState) -> _ListState:
            return _judge(rows, candidates, taken_from(fits, now.position - first), now)

        # The fits are judged one by one, so that the winner does not depend on the batch size.
        return while_loop(is_in_batch, judge_next, state)

    is_replaced = options.replace & (candidates.length > 0)
    to_beat = start._replace(
        fit=start.fit._replace(objective=xp.where(is_replaced, np.inf, start.fit.objective)),
        lower_bound=xp.where(is_replaced, np.inf, start.lower_bound),
    )
    at_start = _ListState(position=np.int32(0), improved=np.False_, best=to_beat)
    return while_loop(unfinished, next_batch, at_start).best


_kernel: Callable[..., Incumbent] = kernel("batching", "check", "ragged", "may_rotate")(_best_of)
_compiled: Callable[..., Incumbent] = rotating_if_needed(lambda found: found.reliable)(_kernel)


def best_of(
    design: Design,
    start: Incumbent,
    candidates: Candidates,
    options: SolveOptions,
    batching: Batching,
    *,
    check: bool = False,
    ragged: bool = False,
) -> Incumbent:
    """The best of `candidates` and `start`. Each is solved from `start`'s policy, in batches.

    With `check`, each is solved to the end and gets a lower bound, whatever the `options` say.
    `ragged` says that they may differ much in size, and hold a shared feature in different slots.
    """
    options = options.as_arrays(design.columns.dtype)
    # With merged rows most of the work is products over all rows, which NumPy does faster.
    merges_rows = not check and worth_merging(len(design.rows.demand), terms=len(start.fit.coef))
    # Only from Python can each ragged support be fitted at its own size.
    arguments = (design, start, candidates, options, batching, check, ragged)
    prefers_numpy = (merges_rows or ragged) and batching.size == 1 and in_numpy(arguments)
    if prefers_numpy or design.is_stored:
        with np.errstate(all="ignore"):
            return _best_of(*arguments, may_rotate=True)
    return _compiled(*arguments)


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

    part_count = (supports.length + LIST_LENGTH - 1) // LIST_LENGTH
    return for_loop(part_count, solve_part, start)


def fit_slots(design: Design, slots: Any, batching: Batching, check: bool = False) -> Incumbent:
    """The best policy on `slots`, from a cold start; with `check`, also a bound on it."""
    start = unfitted(design.rows, len(slots))
    options = SolveOptions(barrier=COLD)
    return best_of(design, start, Candidates.only(slots), options, batching, check=check)
