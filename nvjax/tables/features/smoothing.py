"""Sums over earlier periods, for matrices with a row for each period."""

from itertools import pairwise

import numpy as np

from nvjax.core.arrays import Floats, rounded_up

# The periods of a block are summed by one matrix product, and only the blocks need a loop.
BLOCK_PERIODS = 16


def earlier(values: Floats, periods: int) -> Floats:
    """Each period's value from so many periods before it, and zeros where that is too early."""
    shifted = np.zeros_like(values)
    shifted[periods:] = values[: max(len(values) - periods, 0)]
    return shifted


def discounted_sums(values: Floats, decay: float, lag: int, every: int = 1) -> Floats:
    """For each period, the values `lag`, `lag + every`, ... periods earlier, weighted and summed.

    The weights are 1, `decay`, `decay ** 2` and so on. The values must be finite.
    """
    length, width = values.shape
    padded_length = rounded_up(length, BLOCK_PERIODS * every)
    shifted = np.zeros((padded_length, width))
    shifted[lag:length] = values[: max(length - lag, 0)]

    # Each run of `every` periods becomes one step, so that a sum goes over consecutive steps.
    steps = np.arange(BLOCK_PERIODS)
    ages = np.abs(steps[:, None] - steps)
    weights = np.tril(decay**ages)
    blocks = weights @ shifted.reshape(-1, BLOCK_PERIODS, every * width)

    # The last sum of a block holds all that came before the next block.
    carried_weights = decay ** (steps[:, None] + 1.0)
    for previous, block in pairwise(blocks):
        block += carried_weights * previous[-1]
    return np.asarray(blocks.reshape(-1, width)[:length])


def window_sums(values: Floats, first: int, last: int) -> Floats:
    """For each period, the sum from `first` to `last` periods after it. Either may be negative."""
    length, width = values.shape
    totals_before = np.zeros((length + 1, width))
    np.cumsum(values, axis=0, out=totals_before[1:])
    periods = np.arange(length)
    start = np.clip(periods + first, 0, length)
    stop = np.clip(periods + last + 1, 0, length)
    return np.asarray(totals_before[stop] - totals_before[start])


def ratio(top: Floats, bottom: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """`top / bottom` where `bottom` is positive, and `otherwise` elsewhere."""
    with np.errstate(all="ignore"):
        return np.where(bottom > 0, top / bottom, otherwise)
