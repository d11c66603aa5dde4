"""What the report says about one rule, and about one series."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.tables.demand.keys import Key, series_name
from nvjax.tables.demand.periods import date_text
from nvjax.tables.fitting.rule.cross_validation import CrossValidation
from nvjax.tables.fitting.table_fit import TableFit
from nvjax.tables.policy.contents import TrainedSeries
from nvjax.tables.policy.forecast.forecasting import TableForecast, forecast
from nvjax.tables.policy.rules import OrderRule
from nvjax.tables.policy.scores import Score
from nvjax.tables.policy.wording.rule_parts import parts_of
from nvjax.tables.report import charts

# Features that folds chose and the rule does not use are listed up to this number.
MOST_OTHERS = 6


class WordedTerm(NamedTuple):
    """One term of a rule in words, such as: add 3 for each unit of rain when weekday is Friday."""

    coefficient: float
    amounts: list[str]
    conditions: list[str]


class WordedPart(NamedTuple):
    """The terms under one heading, such as the calendar."""

    heading: str
    steps: list[WordedTerm]


class FoldCount(NamedTuple):
    """How many folds chose a feature, and whether the rule uses it."""

    name: str
    folds: int
    is_used: bool


class RuleSection(NamedTuple):
    """A rule in words, and how it came about."""

    rule: OrderRule
    parts: list[WordedPart]
    stability: list[FoldCount]
    folds: int
    cost_chart: str | None


class WorkedTerm(NamedTuple):
    """One term of a worked order."""

    name: str
    coefficient: float
    value: float


class WorkedOrder(NamedTuple):
    """One order as the sum of its terms."""

    date: str | None
    terms: list[WorkedTerm]
    order: float
    demand: float


class SeriesSection(NamedTuple):
    """One series. `own` is None if its rule is shared."""

    name: str
    rule: OrderRule
    held_out: Score | None
    own: RuleSection | None
    order_chart: str | None = None
    worked: WorkedOrder | None = None


def _parts(rule: OrderRule) -> list[WordedPart]:
    recipe = rule.recipe
    coefficients = list(rule.coefficients.values())

    def worded(feature: int) -> WordedTerm:
        terms = recipe.terms_of(feature)
        amounts = [recipe.short_term_name(term) for term in terms if not term.is_indicator]
        conditions = [recipe.short_term_name(term) for term in terms if term.is_indicator]
        return WordedTerm(coefficients[feature], amounts, conditions)

    return [WordedPart(part.heading, list(map(worded, part.features))) for part in parts_of(rule)]


def _stability(rule: OrderRule, validation: CrossValidation) -> list[FoldCount]:
    """The rule's features, and then others that several folds chose; the most chosen first."""
    folds = len(validation.windows)
    counts = {name: round(share * folds) for name, share in validation.frequency.items()}
    names = rule.recipe.short_names
    used = [FoldCount(name, counts.get(name, 0), is_used=True) for name in names]
    others = [
        FoldCount(name, count, is_used=False)
        for name, count in counts.items()
        if name not in names and count > 1
    ]
    used.sort(key=lambda each: -each.folds)
    others.sort(key=lambda each: -each.folds)
    return used + others[:MOST_OTHERS]


def rule_section(rule: OrderRule, validation: CrossValidation | None, charted: bool) -> RuleSection:
    """The section of a rule, with what its cross-validation has seen."""
    if validation is None:
        return RuleSection(rule, _parts(rule), stability=[], folds=0, cost_chart=None)
    chart = charts.cost_against_size(validation, rule.training.max_features) if charted else None
    return RuleSection(
        rule=rule,
        parts=_parts(rule),
        stability=_stability(rule, validation),
        folds=len(validation.windows),
        cost_chart=chart,
    )


def _last_rows(fitted: TableFit, keys: set[Key]) -> pd.DataFrame:
    """For each of the series, its last row with a sale, or else its last."""
    parts = []
    for table in fitted.tables:
        for number, key in enumerate(table.keys):
            if key in keys:
                latest_first = table.rows_of([number])[::-1]
                row = latest_first[np.argmax(table.demand[latest_first] > 0)]
                parts.append(table.rows.table.iloc[[row]])
    return pd.concat(parts)


def _worked_order(placed: TableForecast, series: TrainedSeries) -> WorkedOrder | None:
    """That of the series' one row in `placed`."""
    if series.key not in placed.last_features:
        return None
    policy = placed.routing.policy
    table = placed.routing.table
    (row,) = placed.rows[series.key]
    rule = policy.rule_of(series)
    values = placed.last_features[series.key].tolist()
    terms = list(map(WorkedTerm, rule.recipe.short_names, rule.coefficients.values(), values))
    return WorkedOrder(
        date=policy.date and date_text(table[policy.date].iloc[row]),
        terms=[terms[feature] for part in parts_of(rule) for feature in part.features],
        order=placed.values.quantile[row],
        demand=table[policy.target].iloc[row],
    )


def _section(fitted: TableFit, series: TrainedSeries, charted: bool) -> SeriesSection:
    policy = fitted.policy
    rule = policy.rule_of(series)
    own = None
    if not rule.is_shared:
        own = rule_section(rule, fitted.validations[series.rule], charted)
    return SeriesSection(series_name(policy.by, series.key), rule, series.held_out, own)


def _order_chart(fitted: TableFit, series: TrainedSeries) -> str | None:
    trials = fitted.trials
    if trials is None or series.held_out is None:
        return None
    rows = trials.rows.where(trials.series == trials.keys.index(series.key))
    return charts.orders_against_demand(rows, dated=fitted.policy.date is not None)


def series_sections(
    fitted: TableFit, charted: list[TrainedSeries], uncharted: list[TrainedSeries]
) -> list[SeriesSection]:
    """A section for each series. The `charted` ones have charts and a worked order."""
    last_rows = _last_rows(fitted, {series.key for series in charted})
    placed = forecast(fitted.policy, last_rows, history=None)
    sections = [
        _section(fitted, series, charted=True)._replace(
            order_chart=_order_chart(fitted, series), worked=_worked_order(placed, series)
        )
        for series in charted
    ]
    return sections + [_section(fitted, series, charted=False) for series in uncharted]
