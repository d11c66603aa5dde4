"""A grid's demand as a recipe reads it, and what was changed in it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from nvjax.core.arrays import Flags, Floats
from nvjax.tables.demand.grid import Cells, DemandGrid
from nvjax.tables.features.cleaning.life_cycle import LifeCycle, life_cycle
from nvjax.tables.features.cleaning.one_offs import OneOffs, find_one_offs
from nvjax.tables.features.cleaning.uncensored import levels_of
from nvjax.tables.features.cleaning.zero_runs import (
    SHORTEST_PAUSE,
    ZeroRun,
    closure_runs,
    zero_runs,
)
from nvjax.tables.features.levels import Levels
from nvjax.tables.features.recipe import Recipe


def _without(grid: DemandGrid, cells: Flags) -> DemandGrid:
    """The grid with unknown demand in some cells."""
    return replace(grid, demand=np.where(cells, np.nan, grid.demand)) if cells.any() else grid


def _capped(grid: DemandGrid, one_offs: OneOffs) -> DemandGrid:
    """The grid with an ordinary sale in place of each one-off."""
    if not len(one_offs.sold):
        return grid
    demand = grid.demand.copy()
    demand[one_offs.cells] = one_offs.ordinary
    first_sale = np.argmax(grid.demand > 0, axis=0)
    age = one_offs.cells.period - first_sale[one_offs.cells.track]
    early = one_offs.where((age < grid.clock.per_year) & (one_offs.sold > 0))
    first_peaks = np.zeros(demand.shape)
    first_peaks[early.cells] = early.sold - early.ordinary
    return replace(grid, demand=demand, first_peaks=first_peaks)


class CleanedPast:
    """Takes closures, pauses and one-off sales out of a grid, as far as the recipe asks for it.

    Only a closure changes periods before the one that shows it. The rows that it would tell
    about the future are `too_early_for` it.

    Attributes:
        given: The grid as it came.
        closures: The runs in which nothing sold, or just those that start `before` a period.
        in_closure: Their cells.
        life: When each product is not on sale.
        one_offs: The sales that were capped.
        grid: What is left.
    """

    def __init__(self, given: DemandGrid, recipe: Recipe, before: float = np.inf) -> None:
        self.given = given
        self._recipe = recipe
        self.closures: list[ZeroRun] = []
        self.in_closure = np.zeros(given.demand.shape, bool)
        self.life = LifeCycle.always_on_sale(given)
        self.one_offs = OneOffs.none()
        self.grid = given
        if recipe.skips_pauses:
            self.closures = [run for run in closure_runs(given) if run.first < before]
            self._skip_pauses()
        if recipe.caps_one_offs:
            self.one_offs = find_one_offs(self.grid, recipe.peak_signals)
            self.grid = _capped(self.grid, self.one_offs)

    def _skip_pauses(self) -> None:
        given = self.given
        is_zero = given.demand <= 0
        for run in self.closures:
            self.in_closure[run.first : run.end] = is_zero[run.first : run.end]
        while_open = _without(given, self.in_closure)
        pauses = zero_runs(given.demand, given.clock, SHORTEST_PAUSE)
        own_pauses = pauses
        if self.closures and given.compares_series:
            own_pauses = zero_runs(while_open.demand, given.clock, SHORTEST_PAUSE)
        self.life = life_cycle(given, self._recipe.horizon, pauses, own_pauses)
        self.grid = _without(while_open, self.life.not_offered)

    @cached_property
    def levels(self) -> Levels:
        """The levels that the features read."""
        return levels_of(self.grid, self._recipe.horizon, self._recipe.sold_out)

    @cached_property
    def given_levels(self) -> Levels:
        """The levels of the grid as it came, which a spreadsheet's formula would read."""
        if self.grid is self.given:
            return self.levels
        return levels_of(self.given, self._recipe.horizon, self._recipe.sold_out)

    def too_early_for(self, closure: ZeroRun, cells: Cells) -> Flags:
        """The cells that are ordered for after a closure began, but before it can be noticed."""
        newest_known = cells.period - self._recipe.horizon
        return (closure.first <= newest_known) & (newest_known < closure.noticed)

    def can_teach(self, cells: Cells) -> Flags:
        """The cells that a rule can be fitted on."""
        is_left_out = self.in_closure | self.life.off_sale | self.life.not_offered
        usable = ~is_left_out[cells]
        for closure in self.closures:
            usable &= ~self.too_early_for(closure, cells)
        return np.asarray(usable)

    def within_limits(self, cells: Cells, demand: Floats) -> Floats:
        """The demand of some cells, with each one-off cut back to what would have passed.

        It is then still above any sensible order, so a fit's quantiles stay where they were.
        """
        limits = np.full(self.given.demand.shape, np.inf)
        limits[self.one_offs.cells] = self.one_offs.limit
        return np.asarray(np.clip(demand, -limits[cells], limits[cells]))
