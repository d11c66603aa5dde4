"""From a policy of version 1 or 2 to one of version 3, which gives the same orders."""

import json
from typing import Any

from nvjax.tables.demand.public_holidays import HolidayCalendar
from nvjax.tables.policy.contents import PolicyContents, TrainedSeries
from nvjax.tables.policy.costs import Costs
from nvjax.tables.policy.history import SalesHistory, SeriesHistory
from nvjax.tables.policy.rules import LeadTimeRules, OrderRule, QuantileFit
from nvjax.tables.policy.schema import TableSchema, closures_of
from nvjax.tables.policy.version2.layout import (
    LeadTime,
    LinearRule,
    SharedRule,
    Version2File,
    Version2Policy,
)

MEDIAN = 0.5


def upgraded_rule(rule: LinearRule, share: float) -> OrderRule:
    """The rule, which orders the quantile `share`."""
    fit = QuantileFit(share=share, intercept=rule.intercept, coefficients=rule.in_recipe_order)
    return OrderRule(
        share=share,
        quantiles=(fit,),
        recipe=rule.recipe,
        is_shared=isinstance(rule, SharedRule),
        compared=rule.compared if isinstance(rule, SharedRule) else (),
        training=rule.training,
        notes=rule.notes,
        warnings=rule.warnings,
        ranges=rule.ranges,
    )


def _lead_time(old: LeadTime) -> LeadTimeRules:
    earlier = tuple(upgraded_rule(rule, MEDIAN) for rule in old.earlier)
    return LeadTimeRules(**old.field_values() | {"earlier": earlier})


def _schema(old: Version2Policy, rules: list[OrderRule]) -> TableSchema:
    """Version 2 saved no holidays, so they still come from the installed calendar."""
    recipe = rules[0].recipe
    return TableSchema(
        target=old.target,
        date=old.date,
        by=old.by,
        clock=recipe.clock,
        closures=closures_of(rule.recipe for rule in rules),
        holidays=None if recipe.holidays is None else HolidayCalendar(region=recipe.holidays),
        conventions=old.conventions,
        shape=old.shape,
    )


def upgraded(old: Version2Policy) -> PolicyContents:
    """The policy in today's parts. Its history ends where its training did."""
    costs = Costs(shortage=old.shortage_cost, holding=old.holding_cost)
    share = costs.share if old.lead_time is None else old.lead_time.quantile
    rules = [upgraded_rule(rule, share) for rule in old.shared]
    series = []
    histories = []
    for joined in old.rules:
        position = joined.shared
        if position is None:
            position = len(rules)
            rules.append(upgraded_rule(joined, share))
        trained = TrainedSeries(
            key=joined.key,
            rule=position,
            featureless_order=joined.featureless_order,
            held_out=joined.held_out,
        )
        history = SeriesHistory(
            key=joined.key,
            last_date=joined.training.last_date,
            tracks=joined.past,
            lags=joined.history,
        )
        series.append(trained)
        histories.append(history)
    return PolicyContents(
        table_schema=_schema(old, rules),
        costs=costs,
        rules=tuple(rules),
        lead_time=None if old.lead_time is None else _lead_time(old.lead_time),
        first_order=old.first_order,
        total=old.total,
        series=tuple(series),
        failures=old.failures,
        history=SalesHistory(series=tuple(histories)),
    )


def upgraded_document(document: dict[str, Any]) -> dict[str, Any]:
    """The JSON document of version 3, from that of version 2."""
    old = Version2File.model_validate_json(json.dumps(document))
    return upgraded(old.joined()).model_dump(mode="json")


def upgraded_pickle(state: dict[Any, Any]) -> PolicyContents:
    """The policy whose pickled `state` is of version 1 or 2."""
    old = Version2Policy.__new__(Version2Policy)
    old.__setstate__(state)
    return upgraded(old)
