"""The values of a series that needs no grid: one without dates, of version 1, or without a rule."""

import numpy as np

from nvjax.tables.columns import TypedColumns
from nvjax.tables.demand.closures import closed_rows
from nvjax.tables.demand.keys import folded
from nvjax.tables.demand.past import unpacked
from nvjax.tables.errors import TableError
from nvjax.tables.features.terms.base import TermInputs
from nvjax.tables.messages import Message
from nvjax.tables.policy.forecast.routing import RoutedSeries, Routing
from nvjax.tables.policy.forecast.row_values import BatchValues, RowValues, Wanted
from nvjax.tables.policy.rules import OrderRule
from nvjax.tables.version1.lags import lagged_rows, rows_without_lags


def values_off_grid(
    routing: Routing, rule: OrderRule, series: RoutedSeries, wanted: Wanted
) -> BatchValues:
    """The rule's values. A past row of version 1 gets NaN if the demand before it is not known."""
    recipe = rule.recipe
    rows = routing.table_of([series]).rows
    said = []
    past = None
    lacks_lags = np.zeros(len(series.rows), bool)
    if recipe.reads_demand:
        history = routing.history_of([series])
        later: list[TypedColumns] = [] if history is None else [history.rows]
        past = lagged_rows(recipe, routing.policy.history.of(series.key).lags, later, rows)
        lacks_lags = rows_without_lags(recipe, rows, past)
    if lacks_lags.any():
        text = f"{lacks_lags.sum()} past rows get no order: the demand before them is not known"
        said.append(Message("note", text))
    features = recipe.matrix(TermInputs(rows, past))
    said += [Message("note", text) for text in recipe.notes(rows)]

    values = RowValues.of_rule(rule, features, wanted)
    values.override(lacks_lags, quantile=np.nan, ladder=np.nan)
    values.closed = closed_rows(rows, recipe.closures)
    values.override(values.closed, quantile=0.0, ladder=0.0)
    if recipe.target in rule.ranges:
        lowest, highest = rule.ranges[recipe.target]
        values.lowest_demand[~values.closed] = lowest
        values.highest_demand[~values.closed] = highest
    return BatchValues(series.rows, values, {series.key: features[-1]}, {series.key: said})


def values_without_rule(routing: Routing, series: RoutedSeries, wanted: Wanted) -> BatchValues:
    """The order of a typical series, if the policy has one."""
    policy = routing.policy
    if policy.first_order is None:
        has_failed = folded(series.key) in {folded(failure.key) for failure in policy.failures}
        cause = "its fit failed" if has_failed else "it was not in training"
        raise TableError(f"the policy has no rule for it, because {cause}")
    rows = routing.table_of([series]).rows
    values = RowValues.blank(len(series.rows), len(policy.shares) if wanted.ladder else 0)
    values.closed = policy.table_schema.closed_in(rows)
    values.override(~values.closed, policy.first_order, unpacked(policy.first_ladder))
    values.override(values.closed, quantile=0.0, ladder=0.0)
    text = "it has no rule, so its order is that of a typical series; check the key"
    return BatchValues(series.rows, values, {}, {series.key: [Message("warning", text)]})
