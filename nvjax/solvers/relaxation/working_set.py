"""The relaxation of a stored design, solved on a growing set of its columns.

A point on the working set is a point of the whole relaxation, and its multipliers give a bound over
all columns for one product with `X`. The columns that lower that bound most enter next.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nvjax.core.arrays import Floats, Indices
from nvjax.core.bounds import dual_bound, feasible, gains
from nvjax.core.budget.region import Region
from nvjax.core.design import Design
from nvjax.core.fit.candidates import featureless
from nvjax.core.runtime.devices import on_device
from nvjax.solvers.relaxation.conic_solver import Relaxed

# The first working set has this many free features, and one more for each that may be chosen.
FIRST_EXTRA = 16
# Each later one is this many times as large. All before the last then cost about as much as it.
GROWTH = 1.5
# Its dense columns hold at most this many numbers, of which a solve makes about five copies. The
# limit is the same on every machine, so that results are too, and several processes stay in step.
MOST_NUMBERS = 2**25
# The working set is solved to this share of the tolerance. The rest is left for the other columns.
INNER_SHARE = 0.5

# Solves a dense design's relaxation to a tolerance.
DenseSolver = Callable[[Design, Region, float], Relaxed]


def largest_working_set(design: Design, region: Region) -> int:
    """The most free features that are ever held densely."""
    rows, _ = design.shape
    return max(MOST_NUMBERS // rows, _first_size(region))


def _first_size(region: Region) -> int:
    # Under sources there may be a slot for every feature.
    return FIRST_EXTRA + (int(region.free_slots) if region.price_list is None else 0)


def _grown(design: Design, region: Region, working: Indices, dual: Floats, size: int) -> Indices:
    """`working`, filled up to `size` free features with those that gain most under `dual`."""
    a = feasible(dual, design.rows)
    with np.errstate(all="ignore"):
        gain = gains(design, a, design.slopes(a))
    outside = np.setdiff1d(np.flatnonzero(region.free), working)
    best_first = outside[np.argsort(-gain[outside], stable=True)]
    return np.union1d(working, best_first[: size - region.free[working].sum()])


def _narrowed(region: Region, working: Indices) -> Region:
    price_list = region.price_list
    return region._replace(
        inside=region.inside[working],
        free=region.free[working],
        price_list=None if price_list is None else price_list.of_features(working),
    )


def _widened(found: Relaxed, working: Indices, features: int) -> Relaxed:
    """`found` on all the features. Those outside `working` have no share."""
    s = np.zeros(features)
    s[working] = found.s
    coef = np.zeros(features)
    coef[working] = found.coef
    return found._replace(s=s, coef=coef, marginals=None)


def relax_on_working_set(design: Design, region: Region, tol: float, solve: DenseSolver) -> Relaxed:
    """Grow the working set until the gap over all columns is within `tol`, or it may not grow."""
    free_count = int(region.free.sum())
    largest = min(largest_working_set(design, region), free_count)
    size = min(_first_size(region), largest)
    working = np.flatnonzero(region.inside)
    dual: Any = featureless(design.rows, 0).fit.dual
    bound = 0.0
    iterations = 0
    while True:
        working = _grown(design, region, working, dual, size)
        narrow = on_device(design.of_features(working))
        found: Relaxed = jax.device_get(
            solve(narrow, _narrowed(region, working), INNER_SHARE * tol)
        )
        dual = found.dual
        iterations += int(found.iterations)
        # The solver's own bound holds only for the columns that it saw.
        is_complete = size == free_count
        bound = max(
            bound, float(found.lower_bound if is_complete else dual_bound(design, dual, region))
        )
        result = _widened(found, working, len(region.free))
        result = result._replace(lower_bound=np.float64(bound), iterations=np.int32(iterations))
        if result.within(tol, design) or size == largest:
            return result
        size = min(math.ceil(GROWTH * size), largest)
