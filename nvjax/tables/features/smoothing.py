"""Sums over earlier periods, for matrices with a row for each period."""

from itertools import pairwise

import numpy as np

from nvjax.core.arrays import Floats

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
    (length, width), size = values.shape, BLOCK_PERIODS * every
    shifted = np.zeros((length + -length % size, width))
    shifted[lag:length] = values[: max(length - lag, 0)]
    steps = np.arange(BLOCK_PERIODS)
    weights = np.tril(decay ** np.abs(steps[:, None] - steps))
    blocks = weights @ shifted.reshape(-1, BLOCK_PERIODS, every * width)
    carried = decay ** (steps[:, None] + 1.0)
    for before, block in pairwise(blocks):
        block += carried * before[-1]
    return np.asarray(blocks.reshape(-1, width)[:length])


def window_sums(values: Floats, first: int, last: int) -> Floats:
    """For each period, the sum from `first` to `last` periods after it. Either may be negative."""
    totals = np.zeros((len(values) + 1, values.shape[1]))
    np.cumsum(values, axis=0, out=totals[1:])
    stop, start = (np.clip(np.arange(len(values)) + k, 0, len(values)) for k in (last + 1, first))
    return np.asarray(totals[stop] - totals[start])


def ratio(top: Floats, bottom: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """`top / bottom` where `bottom` is positive."""
    with np.errstate(all="ignore"):
        return np.where(bottom > 0, top / bottom, otherwise)
