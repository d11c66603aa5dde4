"""Look at only the steepest of many features, so that a step costs one pass over `X`."""

from collections.abc import Callable

import jax.numpy as jnp

from nvjax.core.design import EMPTY, Design, bucket
from nvjax.core.fit.candidates import Candidates, Incumbent
from nvjax.solvers.steps.ranking import TINY, best_scores, curvature

# Besides the support, a step looks at this many features, plus this many for each slot.
EXTRA_FEATURES, FEATURES_PER_SLOT = 64, 2
# That saves time if they are at most this share of the features, and `X` has this many numbers.
LARGEST_SHARE, SMALLEST_MATRIX = 0.25, 2**19


def among_steepest(
    propose: Callable[[Design, Incumbent], Candidates], design: Design, current: Incumbent
) -> Candidates:
    """Call `propose` on just the features whose slopes are steepest for their size.

    A feature that nearly repeats one of the support has a small slope, and can be overlooked.
    """
    count = len(current.slots)
    width = bucket(EXTRA_FEATURES + (FEATURES_PER_SLOT + 1) * count, 8)
    if design.columns.size < SMALLEST_MATRIX or width > LARGEST_SHARE * design.shape[1]:
        return propose(design, current)
    slope = design.slopes(current.fit.dual)
    bend = jnp.sum(curvature(design.rows, current.fit.residual)) * design.variance + design.ridge
    score = jnp.where(design.outside(current.slots), slope**2 / (bend + TINY), -jnp.inf)
    best, available = best_scores(score, current.fit.objective, width - count)
    # In the order of the columns, so that ties still go to the lowest.
    best = jnp.sort(jnp.where(jnp.arange(len(best)) < available, best, len(slope)))
    columns = jnp.concatenate([current.slots, jnp.where(best < len(slope), best, EMPTY)])
    part = design.of_features(columns)
    part = part._replace(usable=part.usable & (columns != EMPTY))
    slots = jnp.where(current.slots == EMPTY, EMPTY, jnp.arange(count, dtype=jnp.int32))
    found = propose(part, current._replace(slots=slots))
    return found._replace(slots=jnp.where(found.slots == EMPTY, EMPTY, columns[found.slots]))
