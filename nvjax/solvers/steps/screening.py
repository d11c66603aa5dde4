"""Prove that most features cannot be the best addition to a support, without solving for them.

Three bounds take turns, the cheapest first: that of the current multipliers, which needs a ridge;
one that changes them on the rows near zero residual; and one that changes them on all rows. Each
works on many features at once.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nvjax.core.arrays import Array
from nvjax.core.bounds import feasible, gains, linear_term
from nvjax.core.design import EMPTY, Design, padded, slots_in_use
from nvjax.core.fit.basis import Columns, sizes
from nvjax.core.fit.candidates import Incumbent
from nvjax.core.fit.interior_point import tie_margin
from nvjax.core.fit.many_rows.bracketing import Start, bracket
from nvjax.core.fit.many_rows.groups import SharedTerms, Supports
from nvjax.core.runtime.devices import on_cpu
from nvjax.core.runtime.portable import batch_positions, cond, for_loop, put
from nvjax.core.runtime.precision import array_module, dot
from nvjax.solvers.steps.near_screening import not_ruled_out_on_near_rows
from nvjax.solvers.steps.ranking import Shortlist, comparable

# The numbers in a group of features that is bounded on all rows. A CPU keeps them in its cache.
CPU_GROUP = 2**17
# The same on an accelerator, which needs large groups to be busy.
ACCELERATOR_GROUP = 2**22
# The products of all pairs of terms pay for at most this many terms.
MOST_PAIRED_TERMS = 16
# They may take up at most this many numbers.
MOST_PAIR_NUMBERS = 2**22
# Bounds stop at this share of what the best feature gains, or of what one gains from noise alone if
# that is less. A feature that is closer to the best is solved.
PRECISION = 0.01


def _not_ruled_out_as_they_are(
    design: Design, current: Incumbent, ranked: Shortlist, rival: Array
) -> Bool[Array, " features"]:
    """The features that the multipliers of `current` do not prove to stay above `rival`."""
    xp = array_module(design.columns)
    rows = design.rows
    a = feasible(current.fit.dual, rows)
    # Making the multipliers feasible moves each slope by at most this.
    shift = sizes((a - current.fit.dual)[None], rows.weight) * xp.sqrt(design.variance)
    gain = gains(design, a, ranked.slope, doubt=shift)
    in_support = xp.sum(xp.where(current.slots == EMPTY, 0.0, gain[current.slots]))
    lower_bound = linear_term(a, rows) - in_support - gain
    return ~(lower_bound > rival)


def _not_ruled_out_on_all_rows(
    design: Design, current: Incumbent, ranked: Shortlist, alive: Array, rival: Array
) -> Bool[Array, " features"]:
    """Those of `alive` that `bracket` does not prove to stay above `rival`."""
    xp = array_module(design.columns)
    rows = design.rows
    fit = current.fit
    slots = current.slots[: slots_in_use(current.slots)]
    columns = Columns.in_slots(design, slots)
    ridge = design.penalties(slots)
    terms, length = columns.A.shape
    with_pairs = terms <= MOST_PAIRED_TERMS and length * terms**2 / 2 <= MOST_PAIR_NUMBERS
    shared = SharedTerms(columns.A)
    if with_pairs:
        shared = shared.with_pairs()

    # Every support starts from the current policy, with a coefficient of 0 for its new feature.
    coef = padded(fit.coef[:terms], terms + 1)
    start = Start.at(coef, fit.residual, padded(ridge, terms + 1), rows, rival)
    share_from_noise = dot(rows.weight, rows.weight)
    share_of_rival = 1 - rival / fit.objective
    precision = PRECISION * xp.minimum(share_from_noise, abs(share_of_rival))

    # Features with similar predicted gains need similar numbers of steps, so they share a group.
    order = xp.argsort(xp.where(alive, -comparable(ranked.gain, fit.objective), np.inf))
    count = alive.sum()
    numbers = CPU_GROUP if on_cpu() else ACCELERATOR_GROUP
    numbers_each = length if with_pairs else length * terms
    size = min(max(numbers // numbers_each, 1), len(alive))

    def screen(number: Any, alive: Array) -> Array:
        group = order[batch_positions(number * size, size, count)]
        own = design.columns[group]
        variance = design.variance[group]
        shared_ridge = xp.broadcast_to(ridge, (len(group), terms))
        ridges = xp.concatenate([shared_ridge, design.ridge[group, None]], axis=1)
        leverage = own * own / variance[:, None]
        supports = Supports.of(
            shared=shared,
            shared_size=columns.size,
            own=own,
            own_size=xp.sqrt(variance),
            ridge=ridges,
            leverage=leverage,
            weight=rows.weight,
        )
        found = bracket(supports, rows, start, rival, precision)
        return put(alive, group, ~(found.lower_bound > rival))

    group_count = (count + size - 1) // size
    return for_loop(group_count, screen, alive)


class Survivors(NamedTuple):
    """The features that are still `alive`, and a bound on the objective with any other added."""

    alive: Bool[Array, " features"]
    lower_bound: Float[Array, ""]


def survivors(
    design: Design, current: Incumbent, ranked: Shortlist, best: Incumbent, ceiling: Any = np.inf
) -> Survivors:
    """The unlisted features that, added to `current`, may beat or tie `best` and `ceiling`.

    The lower bound holds for every other feature, listed or not.
    """
    xp = array_module(design.columns)
    features = np.arange(len(design.usable))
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

    screens = [_not_ruled_out_on_all_rows]
    if design.box is None:  # This one takes the current fit to be optimal without limits.
        screens.insert(0, not_ruled_out_on_near_rows)
    for not_ruled_out in screens:
        screen = partial(not_ruled_out, design, current, ranked, alive, cutoff)
        alive = cond(alive.any(), screen, partial(xp.zeros_like, alive))
    bound = xp.minimum(xp.minimum(rival, cutoff), best.lower_bound)
    return Survivors(alive=alive | wins_the_tie, lower_bound=xp.where(exact, 0.0, bound))
