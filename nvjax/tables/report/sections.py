"""What the report says about one rule, and about one series."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.tables.demand.keys import Key, series_name
from nvjax.tables.demand.periods import date_text
from nvjax.tables.fitting.cross_validation import CrossValidation
from nvjax.tables.fitting.table_fit import TableFit
from nvjax.tables.policy.orders.placing import PlacedOrders
from nvjax.tables.policy.rule import LinearRule, Rule
from nvjax.tables.report import charts

# Features that folds chose and the rule does not use are listed up to this number.
MOST_OTHERS = 6


class WordedTerm(NamedTuple):
    """One term of a rule in words, such as: add 3 for each unit of rain when weekday is Friday."""

    coefficient: float
    amounts: list[str]
    conditions: list[str]


class RuleSection(NamedTuple):
    """A rule in words, and how it came about. `stability` counts the folds that chose a feature."""

    rule: LinearRule
    steps: list[WordedTerm]
    stability: list[tuple[str, int, bool]]
    folds: int
    cost_chart: str | None


class WorkedOrder(NamedTuple):
    """One order as the sum of its terms, each with its name, its coefficient and its value."""

    date: str | None
    terms: list[tuple[str, float, float]]
    order: float
    demand: float


class SeriesSection(NamedTuple):
    """One series. `own` is None if its rule is shared."""

    name: str
    rule: Rule
    own: RuleSection | None
    order_chart: str | None
    worked: WorkedOrder | None


def _steps(rule: LinearRule) -> list[WordedTerm]:
    recipe, steps = rule.recipe, []
    for name, feature in zip(recipe.names, recipe.features, strict=True):
        step = WordedTerm(rule.coefficients[name], [], [])
        for term in (recipe.terms[index] for index in feature):
            (step.conditions if term.is_indicator else step.amounts).append(recipe.term_name(term))
        steps.append(step)
    return steps


def rule_section(rule: LinearRule, seen: CrossValidation | None, charted: bool) -> RuleSection:
    """The section of a rule, with what its cross-validation has `seen`."""
    if seen is None:
        return RuleSection(rule, _steps(rule), [], 0, None)
    folds, stability = seen.cost.shape[1], []
    counts = {feature: round(share * folds) for feature, share in seen.frequency.items()}
    others = [f for f in counts if f not in rule.coefficients and counts[f] > 1]
    for group in (list(rule.coefficients), others):
        ranked = sorted(group, key=lambda feature: -counts.get(feature, 0))
        listed = ranked[:MOST_OTHERS] if group is others else ranked
        stability += [(f, counts.get(f, 0), group is not others) for f in listed]
    chart = charts.cost_against_size(seen, rule.training.max_features) if charted else None
    return RuleSection(rule, _steps(rule), stability, folds, chart)


def _last_rows(fitted: TableFit, keys: set[Key]) -> pd.DataFrame:
    """For each of the series, its last row with a sale, or else its last."""
    parts = []
    for table in fitted.tables:
        for number in (n for n, key in enumerate(table.keys) if key in keys):
            rows = table.rows_of([number])[::-1]
            parts.append(table.rows.table.iloc[[rows[np.argmax(table.demand[rows] > 0)]]])
    return pd.concat(parts)


def series_sections(fitted: TableFit, rules: list[Rule], charted: int) -> list[SeriesSection]:
    """A section for each of `rules`. The first `charted` have charts and a worked order."""
    policy, trials, shown = fitted.policy, fitted.trials, {rule.key for rule in rules[:charted]}
    last = _last_rows(fitted, shown)
    placed = PlacedOrders(policy, last, None)

    def worked(rule: Rule) -> WorkedOrder | None:
        if rule.key not in placed.last_features:
            return None
        (row,), names = placed.rows[rule.key], rule.recipe.names
        values = zip(names, placed.last_features[rule.key].tolist(), strict=True)
        terms = [(name, rule.coefficients[name], value) for name, value in values]
        date = policy.date and date_text(last[policy.date].iloc[row])
        return WorkedOrder(date, terms, placed.orders[row], last[policy.target].iloc[row])

    def section(rule: Rule) -> SeriesSection:
        key, own, chart = rule.key, None, None
        if rule.shared is None:
            own = rule_section(rule, fitted.validations[key], key in shown)
        if trials and rule.held_out and key in shown:
            rows = trials.rows.where(trials.series == trials.keys.index(key))
            chart = charts.orders_against_demand(rows, policy.date is not None)
        return SeriesSection(series_name(policy.by, key), rule, own, chart, worked(rule))

    return list(map(section, rules))
