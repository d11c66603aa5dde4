"""Look first at only the steepest of many features, so that a round costs one pass over `X`.

A feature that nearly repeats the support has a small slope, and is overlooked here. So a search
never ends on such a round: it looks at all features first.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Int

from nvjax.core.arrays import Array
from nvjax.core.design import EMPTY, Design, padded_shape, slot_count, slots_in_use
from nvjax.core.fit.candidates import Candidates, Incumbent
from nvjax.core.runtime.precision import array_module, tiny
from nvjax.solvers.steps.ranking import best_scores, curvature

# Besides the support, a round looks at this many features, plus one for each slot.
EXTRA_FEATURES = 64
# That saves time only if they are at most this share of the features.
LARGEST_SHARE = 0.25
# Nor does it save time if `X` has fewer numbers than this.
SMALLEST_MATRIX = 2**19


def _width(slots: int) -> int:
    return EXTRA_FEATURES + slot_count(slots)


def is_wide(design: Design, slots: int) -> bool:
    """Whether `among_steepest` saves time. Padding changes nothing, so traced calls agree."""
    rows, features = padded_shape(*design.shape)
    few_of_them = _width(slots) + slot_count(slots) <= LARGEST_SHARE * features
    return few_of_them and rows * features >= SMALLEST_MATRIX


def slopes_rank_well(design: Design) -> Any:
    """Whether there is no indicator, whose slope says too little of its gain."""
    return ~design.is_indicator.any()


def _steepest(design: Design, current: Incumbent) -> Int[Array, " width"]:
    """The outside features whose slopes are steepest for their size, followed by empty slots."""
    xp = array_module(design.columns)
    slope = design.slopes(current.fit.dual)
    bend = curvature(design.rows, current.fit.residual).sum() * design.variance
    score = slope**2 / (bend + design.ridge + tiny(bend))
    score = xp.where(design.outside(current.slots), score, -np.inf)
    best, available = best_scores(score, current.fit.objective, _width(len(current.slots)))
    # In the order of the columns, so that ties still go to the lowest.
    behind = len(slope)
    in_order = xp.sort(xp.where(np.arange(len(best)) < available, best, behind))
    return xp.where(in_order < behind, in_order, EMPTY)


def among_steepest(
    propose: Callable[[Design, Incumbent], Candidates], design: Design, current: Incumbent
) -> Candidates:
    """Call `propose` on just the features whose slopes are steepest for their size."""
    xp = array_module(design.columns)
    in_support = current.slots[: slots_in_use(current.slots)]
    features = xp.concatenate([in_support, _steepest(design, current)])
    narrow = design.of_features(features)
    narrow = narrow._replace(usable=narrow.usable & (features != EMPTY))

    # In the narrow design, the support's features come first.
    positions = np.arange(len(current.slots), dtype=np.int32)
    narrow_slots = xp.where(current.slots == EMPTY, EMPTY, positions)
    found = propose(narrow, current._replace(slots=narrow_slots))
    return found._replace(slots=xp.where(found.slots == EMPTY, EMPTY, features[found.slots]))
