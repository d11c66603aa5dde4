"""Levels that sold-out periods do not drag down.

Saved rules depend on this arithmetic and on its constants, as on those of `levels`.
"""

from dataclasses import replace

import numpy as np

from nvjax.tables.demand.censoring import lowest_root, tail_moments
from nvjax.tables.demand.grid import DemandGrid, Signal
from nvjax.tables.features.levels import Levels
from nvjax.tables.features.smoothing import ratio

# The estimates raise the level, which raises the next estimates. This many passes settle that.
PASSES = 6


def levels_of(grid: DemandGrid, horizon: int, sold_out: str | None) -> Levels:
    """The levels of a grid, with the expected demand in place of the sales where they sold out.

    That is the mean above the sales, of a normal distribution around the level's square root. Its
    centre and its spread come from earlier periods alone.
    """
    if sold_out is None:
        return Levels(grid, horizon)
    censored = (grid.signals[Signal(sold_out)] > 0) & (grid.demand > 0)
    sales = grid.demand[censored]
    roots, unexplained = np.sqrt(np.fmax(grid.demand, 0.0)), np.zeros(grid.demand.shape)
    for _ in range(PASSES if censored.any() else 0):
        levels = Levels(grid, 1)
        expected, slow = levels.level(levels.spans.medium, levels.cycles), levels.spans.slow
        counted = levels.known * (expected > 0)
        squares = ((roots - np.sqrt(expected)) ** 2 + unexplained) * counted
        variance = ratio(levels.sums(squares, slow), levels.sums(counted, slow))[censored]
        centre = np.sqrt(np.maximum(expected[censored] - variance, 0.0))
        root, spread = tail_moments(lowest_root(sales), centre, np.sqrt(variance))
        roots[censored], unexplained[censored] = root, spread
        grid = replace(grid, demand=grid.demand.copy())
        grid.demand[censored] = np.maximum(root**2 + spread, sales)
    return Levels(grid, horizon)
