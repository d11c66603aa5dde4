"""The report of a fit: one HTML page that needs no other file and runs no script."""

import os
from importlib.resources import files
from typing import NamedTuple

import jinja2

from nvjax.tables.demand.keys import series_name
from nvjax.tables.files.write import write_atomically
from nvjax.tables.fitting.all_series import TableFit
from nvjax.tables.fitting.one_series import SeriesFit
from nvjax.tables.policy import summary
from nvjax.tables.policy.rule import Rule
from nvjax.tables.report import charts

# A series' charts take a third of a second and 100 kB, so only the costliest series get them.
MOST_CHARTED = 12
# Features that folds chose and the rule does not use are listed up to this number.
MOST_OTHERS = 6


class WordedTerm(NamedTuple):
    """One term of a rule in words, such as: add 3 for each unit of rain when weekday is Friday."""

    coefficient: float
    amounts: list[str]
    conditions: list[str]


class Section(NamedTuple):
    """What the page shows about one series."""

    name: str
    rule: Rule
    steps: list[WordedTerm]
    stability: list[tuple[str, int, bool]]
    folds: int
    cost_chart: str | None
    order_chart: str | None


def _steps(rule: Rule) -> list[WordedTerm]:
    recipe, steps = rule.recipe, []
    for name, feature in zip(recipe.names, recipe.features, strict=True):
        step = WordedTerm(rule.coefficients[name], [], [])
        for term in (recipe.terms[index] for index in feature):
            (step.conditions if term.is_indicator else step.amounts).append(recipe.term_name(term))
        steps.append(step)
    return steps


def _section(name: str, fit: SeriesFit, charted: bool) -> Section:
    rule, seen, trial = fit.rule, fit.validation, fit.trial
    folds, stability, cost_chart = 0, [], None
    if seen is not None:
        folds = seen.cost.shape[1]
        counts = {feature: round(share * folds) for feature, share in seen.frequency.items()}
        others = [f for f in counts if f not in rule.coefficients and counts[f] > 1]
        for group in (list(rule.coefficients), others):
            ranked = sorted(group, key=lambda feature: -counts.get(feature, 0))
            listed = ranked[:MOST_OTHERS] if group is others else ranked
            stability += [(f, counts.get(f, 0), group is not others) for f in listed]
        if charted:
            cost_chart = charts.cost_against_size(seen, rule.training.max_features)
    order_chart = charts.orders_against_demand(trial) if trial and charted else None
    return Section(name, rule, _steps(rule), stability, folds, cost_chart, order_chart)


def write_report(fitted: TableFit, path: str | os.PathLike[str]) -> None:
    """Write the page. Every name from the user's table is escaped."""
    policy = fitted.policy
    costliest = sorted(fitted.series, key=lambda fit: -fit.trial.score.cost if fit.trial else 0.0)
    charted = {fit.rule.key for fit in costliest[:MOST_CHARTED]}
    sections = [
        _section(series_name(policy.by, fit.rule.key), fit, fit.rule.key in charted)
        for fit in fitted.series
    ]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"amount": summary.amount, "percent": summary.percent}
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    page = template.render(
        policy=policy,
        sections=sections,
        failures=[(series_name(policy.by, f.key), f.reason) for f in policy.failures],
        summary=summary,
        most_charted=MOST_CHARTED,
    )
    write_atomically(path, page.encode())
