"""Levels that sold-out periods do not drag down.

Saved rules depend on this arithmetic and on its constants, as on those of `levels`.
"""

from dataclasses import replace

import numpy as np

from nvjax.core.arrays import Flags, Floats
from nvjax.tables.demand.censoring import lowest_root, tail_moments
from nvjax.tables.demand.grid import DemandGrid, Signal
from nvjax.tables.features.levels import Levels
from nvjax.tables.features.smoothing import ratio

# The estimates raise the level, which raises the next estimates. This many passes settle that.
PASSES = 6


def levels_of(grid: DemandGrid, horizon: int, sold_out: str | None) -> Levels:
    """The levels of a grid, with the expected demand in place of the sales where they sold out."""
    if sold_out is not None:
        censored = (grid.signals[Signal(sold_out)] > 0) & (grid.demand > 0)
        if censored.any():
            grid = _with_expected_demand(grid, censored)
    return Levels(grid, horizon)


def _with_expected_demand(grid: DemandGrid, censored: Flags) -> DemandGrid:
    """The grid with an estimate of demand in each `censored` cell.

    The square root of demand is taken to be normal around that of the level. Its centre and its
    variance come from earlier periods alone. The estimate is the mean demand above the sales.
    """
    sales = grid.demand[censored]
    roots = np.sqrt(np.fmax(grid.demand, 0.0))
    # A root that is only estimated has a variance of its own.
    root_variances = np.zeros(grid.demand.shape)
    for _ in range(PASSES):
        levels = Levels(grid, horizon=1)
        expected = levels.level(levels.spans.medium, levels.cycles)
        variance = _past_variance(levels, expected, roots, root_variances)[censored]
        # The mean of a square is the square of the mean plus the variance.
        centre = np.sqrt(np.maximum(expected[censored] - variance, 0.0))
        tail_mean, tail_variance = tail_moments(lowest_root(sales), centre, np.sqrt(variance))
        roots[censored] = tail_mean
        root_variances[censored] = tail_variance
        demand = grid.demand.copy()
        demand[censored] = np.maximum(tail_mean**2 + tail_variance, sales)
        grid = replace(grid, demand=demand)
    return grid


def _past_variance(
    levels: Levels, expected: Floats, roots: Floats, root_variances: Floats
) -> Floats:
    """The weighted mean squared distance of past `roots` from the root of the `expected` demand."""
    span = levels.spans.slow
    counted = levels.known * (expected > 0)
    squares = ((roots - np.sqrt(expected)) ** 2 + root_variances) * counted
    return ratio(levels.sums(squares, span), levels.sums(counted, span))
