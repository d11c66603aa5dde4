"""Prove that most features cannot be the best addition to a support, without solving for them.

Three bounds take turns, the cheapest first: that of the current multipliers, which needs a ridge;
one that changes them on the rows near zero residual; and one that changes them on all rows. Each
works on many features at once.
"""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from nvjax.core.arrays import Array
from nvjax.core.bounds import feasible, gains, linear_term
from nvjax.core.design import EMPTY, Design, padded, slots_in_use
from nvjax.core.fit.basis import Columns, sizes
from nvjax.core.fit.bracketing import Start, bracket
from nvjax.core.fit.candidates import Incumbent
from nvjax.core.fit.groups import SharedTerms, Supports
from nvjax.core.fit.interior_point import tie_margin
from nvjax.core.runtime.devices import on_cpu
from nvjax.core.runtime.portable import batch_positions, cond, for_loop, put
from nvjax.core.runtime.precision import array_module, dot
from nvjax.solvers.steps.near_screening import not_ruled_out_on_near_rows
from nvjax.solvers.steps.ranking import Shortlist, comparable

# The numbers in a group of features that is bounded on all rows. A CPU keeps them in its cache.
CPU_GROUP, ACCELERATOR_GROUP = 2**17, 2**22
# The products of all pairs of terms pay for at most this many terms, and this many numbers.
MOST_PAIRED_TERMS, MOST_PAIR_NUMBERS = 16, 2**22
# Bounds stop at this share of what the best feature gains, or of what one gains from noise alone if
# that is less. A feature that is closer to the best is solved.
PRECISION = 0.01


def _not_ruled_out_as_they_are(
    design: Design, current: Incumbent, ranked: Shortlist, rival: Array
) -> Bool[Array, " features"]:
    """The features that the multipliers of `current` do not prove to stay above `rival`."""
    xp, rows, dual = array_module(design.columns), design.rows, current.fit.dual
    a = feasible(dual, rows)
    # Making the multipliers feasible moves each slope by at most this.
    shift = sizes((a - dual)[None], rows.weight) * xp.sqrt(design.variance)
    gain = gains(design, a, xp.abs(ranked.slope) + shift)
    in_support = xp.sum(xp.where(current.slots == EMPTY, 0.0, gain[current.slots]))
    return ~(linear_term(a, rows) - in_support - gain > rival)


def _not_ruled_out_on_all_rows(
    design: Design, current: Incumbent, ranked: Shortlist, alive: Array, rival: Array
) -> Bool[Array, " features"]:
    """Those of `alive` that `bracket` does not prove to stay above `rival`."""
    xp, rows, fit = array_module(design.columns), design.rows, current.fit
    slots = current.slots[: slots_in_use(current.slots)]
    columns, ridge = Columns.in_slots(design, slots), design.penalties(slots)
    terms, length = columns.A.shape
    with_pairs = terms <= MOST_PAIRED_TERMS and length * terms**2 / 2 <= MOST_PAIR_NUMBERS
    shared = SharedTerms(columns.A, columns.size)
    if with_pairs:
        shared = shared.with_pairs()
    coef = padded(fit.coef[:terms], terms + 1)
    start = Start.at(coef, fit.residual, padded(ridge, terms + 1), rows, rival)
    noise, slack = dot(rows.weight, rows.weight), 1 - rival / fit.objective
    precision = PRECISION * xp.minimum(noise, abs(slack))

    # Features with similar predicted gains need similar numbers of steps, so they share a group.
    order = xp.argsort(xp.where(alive, -comparable(ranked.gain, fit.objective), np.inf))
    count = alive.sum()
    numbers = CPU_GROUP if on_cpu() else ACCELERATOR_GROUP
    size = min(max(numbers // (length if with_pairs else length * terms), 1), len(alive))

    def screen(number: Any, alive: Array) -> Array:
        group = order[batch_positions(number * size, size, count)]
        own, variance = design.columns[group], design.variance[group]
        shared_ridge = xp.broadcast_to(ridge, (len(group), terms))
        ridges = xp.concatenate([shared_ridge, design.ridge[group, None]], axis=1)
        leverage = own * own / variance[:, None]
        supports = Supports.of(shared, own, xp.sqrt(variance), ridges, leverage, rows.weight)
        found = bracket(supports, rows, start, rival, precision)
        return put(alive, group, ~(found.lower_bound > rival))

    return for_loop((count + size - 1) // size, screen, alive)


def survivors(
    design: Design, current: Incumbent, ranked: Shortlist, best: Incumbent, ceiling: Any = np.inf
) -> tuple[Bool[Array, " features"], Float[Array, ""]]:
    """The unlisted features that, added to `current`, may beat or tie `best` and `ceiling`.

    Also gives a lower bound on the objective with any other feature added, listed or not.
    """
    xp, features = array_module(design.columns), np.arange(len(design.usable))
    is_listed = np.arange(len(ranked.candidates.keys)) < ranked.candidates.length
    listed = xp.where(is_listed, ranked.candidates.keys, EMPTY)
    alive = design.outside(current.slots) & design.outside(listed)

    margin = tie_margin(design.rows, best.fit.objective)
    rival = xp.minimum(best.fit.objective, ceiling)
    # If the best gains nothing, every feature ties with it. Only the lowest wins by that.
    all_tie = rival >= current.fit.objective - margin
    wins_the_tie = all_tie & alive & (features == xp.argmax(alive))
    cutoff = xp.where(all_tie, rival - margin, rival + margin)
    alive &= _not_ruled_out_as_they_are(design, current, ranked, cutoff)
    # Nothing beats an exact fit by more than a tie, so only a lower index can take its place.
    exact = best.fit.objective <= margin
    alive &= ~exact | ((features < best.key) & ~all_tie)

    for not_ruled_out in (not_ruled_out_on_near_rows, _not_ruled_out_on_all_rows):
        screen = partial(not_ruled_out, design, current, ranked, alive, cutoff)
        alive = cond(alive.any(), screen, partial(xp.zeros_like, alive))
    bound = xp.minimum(xp.minimum(rival, cutoff), best.lower_bound)
    return alive | wins_the_tie, xp.where(exact, 0.0, bound)
