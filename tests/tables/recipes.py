"""The first stages of a fit, for tests of the features alone."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from nvjax.tables.demand.grid import SeriesRows, lay_out
from nvjax.tables.demand.roles import ColumnRoles
from nvjax.tables.demand.splitting import split_demand
from nvjax.tables.features.candidates import CandidateFeatures
from nvjax.tables.features.cleaning.cleaned_past import CleanedPast
from nvjax.tables.features.generation import generate_recipe
from nvjax.tables.features.sources import FeatureOptions
from nvjax.tables.messages import ignore


def learn_recipe(table, target, *, date=None, drop=(), by=(), holidays=None, **options):
    """The candidates of a table: their `recipe`, the `notes`, and `frame()` with their values."""
    said = []
    roles = ColumnRoles(target=target, date=date, by=by)
    (demand,), _ = split_demand(table, roles, said.append, drop=drop, holidays=holidays)
    candidates = CandidateFeatures(demand, FeatureOptions(**options), 2 / 3, said.append)

    def frame():
        matrix = candidates.matrix(np.arange(len(demand.series)))
        index, names = demand.rows.table.index, candidates.recipe.names
        return pd.DataFrame(matrix, index, names).loc[table.index.intersection(index, sort=False)]

    notes = tuple(message.text for message in said)
    return SimpleNamespace(recipe=candidates.recipe, notes=notes, frame=frame)


def cleaned_past(sales):
    """The past of a table like that of `tidy_sales`, as its candidates read it."""
    roles = ColumnRoles(target="demand", date="date", by=("sku",))
    (table,), _ = split_demand(sales, roles, ignore)
    recipe, _ = generate_recipe(table, FeatureOptions(), 2 / 3, ignore)
    count = len(table.keys)
    grid, _ = lay_out(recipe.layout, [()] * count, [SeriesRows(table.rows, table.series)], count)
    return CleanedPast(grid, recipe)
