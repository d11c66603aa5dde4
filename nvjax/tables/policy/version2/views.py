"""Showing today's policy in the classes of version 2, for the attributes of `Policy`."""

from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.rules import LeadTimeRules, OrderRule
from nvjax.tables.policy.version2.layout import LeadTime, Rule, SeriesRecord, SharedRule


def shown_rule(rule: OrderRule) -> SharedRule:
    """The rule at the quantile that it orders."""
    return SharedRule(
        intercept=rule.intercept,
        coefficients=rule.coefficients,
        training=rule.training,
        notes=rule.notes,
        warnings=rule.warnings,
        recipe=rule.recipe,
        ranges=rule.ranges,
        compared=rule.compared,
    )


def shown_lead_time(lead_time: LeadTimeRules) -> LeadTime:
    """The lead time, with its rules shown likewise."""
    earlier = tuple(map(shown_rule, lead_time.earlier))
    return LeadTime(**lead_time.field_values() | {"earlier": earlier})


def shown_series(policy: PolicyContents) -> tuple[Rule, ...]:
    """Each series, joined with its rule and its past."""
    rules = list(map(shown_rule, policy.rules))
    joined = []
    for series, history in zip(policy.series, policy.history.series, strict=True):
        record = SeriesRecord(
            key=series.key,
            shared=series.rule if policy.rule_of(series).is_shared else None,
            featureless_order=series.featureless_order,
            held_out=series.held_out,
            past=history.tracks,
        )
        joined.append(Rule.of(rules[series.rule], record, history=history.lags))
    return tuple(joined)
