"""The first stages of a fit, for tests of the features alone."""

from nvjax.tables.demand.series import DemandSeries, split_demand
from nvjax.tables.features.generation import generate_recipe
from nvjax.tables.features.sources import FeatureOptions


def learn_recipe(table, target, *, date=None, drop=(), **options):
    """The recipe of a table's rows as they stand, also of those that have no demand."""
    demand = split_demand(table, target, date, (), drop)
    series = DemandSeries(demand.rows[()], demand.target, demand.date)
    return generate_recipe(series, FeatureOptions(**options))
