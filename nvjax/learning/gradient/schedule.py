"""What changes from one training step to the next: the rows, the bandwidth and the features."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nvjax.core.arrays import Floats, Indices
from nvjax.core.checks import positive_values
from nvjax.learning.gradient.policies import SparsePolicy

# The first bandwidth, in mean absolute deviations of demand.
FIRST_BANDWIDTH = 0.5
# The last is well below the noise of any real demand, so that smoothing does not move the quantile.
LAST_BANDWIDTH = 0.002
# Features begin to be dropped after this share of training, once the policy has learnt something.
PRUNING_START = 0.15
# The budget is met at this share, which leaves the rest for fitting the features that stay.
PRUNING_END = 0.6


class Schedule(NamedTuple):
    """The settings of one training step, or of several along a first axis.

    Attributes:
        rows: The rows of the minibatch.
        bandwidth: The bandwidth of the smoothed cost, in standard units.
        size: How many features a sparse policy keeps after the step.
        selection_penalty: The weight of the group lasso while features are being dropped.
    """

    rows: Int[Any, "... batch"]
    bandwidth: Float[Any, "..."]
    size: Int[Any, "..."]
    selection_penalty: Float[Any, "..."]


def bandwidths(given: Any, spread: float, steps: int) -> Floats:
    """The bandwidth of each step, in units of demand."""
    if given is None:
        ends = spread * np.array([FIRST_BANDWIDTH, LAST_BANDWIDTH])
    else:
        ends = positive_values("bandwidth", given)
    if ends.shape not in ((), (2,)):
        raise ValueError(f"bandwidth must be one number or (first, last), but is {given!r}.")
    first, last = np.broadcast_to(ends, 2)
    return np.geomspace(first, last, steps)


def pruning_sizes(policy: SparsePolicy, candidates: int, steps: int) -> Indices:
    """How many features `policy` keeps after each step, of the `candidates` that vary.

    Features are dropped gradually, since one that matters only through a curve or a product shows
    it only once the policy has learnt something. A policy that fills its budget stays within it.
    """
    budget = policy.max_features
    used = np.count_nonzero((policy._squares() > 0) | policy._forced())
    first_size = budget if used == budget else max(candidates, budget)
    share_trained = np.arange(1, steps + 1) / steps
    share_pruned = np.interp(share_trained, (PRUNING_START, PRUNING_END), (0.0, 1.0))
    # Geometric, so that the last few features, where the choice is close, get the most steps.
    spare = np.rint((first_size - budget + 1) ** (1 - share_pruned)) - 1
    sizes: Indices = budget + spare.astype(np.intp)
    return sizes


class Minibatches:
    """Draws rows in proportion to their weights. Systematic sampling covers them evenly."""

    def __init__(self, weight: Floats, batch_size: int, seed: int) -> None:
        self._cumulative_weight = np.cumsum(weight)
        self._batch_size = batch_size
        self._generator = np.random.default_rng(seed)

    def draw(self, steps: int) -> Int[Any, "steps batch"]:
        """The rows of the next `steps` minibatches."""
        count = steps * self._batch_size
        offset = self._generator.random()
        total_weight = self._cumulative_weight[-1]
        places = (np.arange(count) + offset) / count * total_weight
        rows = np.searchsorted(self._cumulative_weight, places)
        return self._generator.permutation(rows).reshape(steps, self._batch_size)
