"""A table with its candidate features, which are computed only for the rows that are asked for."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.columns import TypedColumns
from nvjax.tables.demand.grid import SeriesRows, lay_out
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.features.cleaning.cleaned_past import CleanedPast
from nvjax.tables.features.generation import generate_recipe
from nvjax.tables.features.recipe import Recipe, check_cells
from nvjax.tables.features.row_levels import RowLevels
from nvjax.tables.features.sources import FeatureOptions
from nvjax.tables.features.terms.base import TermInputs
from nvjax.tables.messages import Tell, ignore, tell_notes

# A row is fitted once its series has this many earlier periods, or a week of them if that is more.
WARM_UP_PERIODS = 4
# But at most this share of the periods is lost to that.
MAX_WARM_UP_SHARE = 1 / 3


class CandidateFeatures:
    """The `recipe` of a table's candidates, and the positions of those that must be `kept`.

    Attributes:
        follows_level: Whether the first candidate is the usual level, and the others follow it.
        needs: The columns that each candidate needs.
        usable: The rows to fit. The others are closed, or serve only as history.
        usual: Each row's usual level; 1 where the candidates follow none.
        demand: Each row's demand, with one-off sales cut back.
    """

    def __init__(
        self, table: DemandTable, options: FeatureOptions, share: float, tell: Tell
    ) -> None:
        self.table = table
        self.options = options
        self.recipe, self.kept = generate_recipe(table, options, share, tell)
        self.needs = self.recipe.needs
        self._share = share
        tell_notes(tell, self.recipe.notes(table.rows))
        self.follows_level = table.clock is not None and options.past_demand
        self.usable: Flags = ~table.closed
        self.usual = np.ones(len(table.series))
        self.demand = table.demand
        self._off_sale = np.zeros(len(table.series), bool)
        self._past: RowLevels | None = None
        if table.clock is None:
            return
        count = len(table.keys)
        rows = SeriesRows(table.rows, table.series)
        grid, cells = lay_out(self.recipe.layout, [()] * count, [rows], count, table.holidays)
        cleaned = CleanedPast(grid, self.recipe)
        levels = cleaned.levels
        self.demand = cleaned.within_limits(cells, table.demand)
        self._off_sale = cleaned.life.off_sale[cells]
        self._past = RowLevels(levels, cells)
        self.usable &= ~levels.usually_closed[cells] & cleaned.can_teach(cells)
        if self.follows_level:
            self.usual = levels.usual[cells]
            periods_seen = levels.seen[cells]
            warm_up: float = max(WARM_UP_PERIODS, table.clock.per_week)
            warm_up = min(warm_up, MAX_WARM_UP_SHARE * periods_seen.max())
            self.usable &= (self.usual > 0) & (periods_seen >= warm_up)

    @property
    def kept_columns(self) -> list[str]:
        """The columns that the `kept` candidates need."""
        return list(dict.fromkeys(name for feature in self.kept for name in self.needs[feature]))

    def without(self, columns: Collection[str]) -> Self:
        """The candidates that are left if some columns are barred too. They share the levels."""
        fewer = copy(self)
        barred = self.options.barred.union(columns)
        fewer.options = replace(self.options, barred=barred, keep_may_lack=True)
        fewer.recipe, fewer.kept = generate_recipe(self.table, fewer.options, self._share, ignore)
        fewer.needs = fewer.recipe.needs
        return fewer

    def matrix(self, rows: Integers, recipe: Recipe | None = None) -> Floats:
        """The features of some rows: the candidates, or those of a recipe that reads no more."""
        recipe = recipe or self.recipe
        check_cells(len(rows), len(recipe.features), self.options.max_cells)
        columns = TypedColumns(self.table.rows.table.iloc[rows], self.table.rows.date)
        past = None if self._past is None else self._past.where(rows)
        features = recipe.matrix(TermInputs(columns, past))
        features[self._off_sale[rows]] = 0.0
        return features
