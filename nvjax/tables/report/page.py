"""The reports of a fit and of a backtest: HTML pages that need no other file and run no script."""

import math
import os
from collections import Counter
from typing import Any, NamedTuple

import jinja2
import numpy as np

from nvjax.tables.demand.keys import series_name
from nvjax.tables.errors import amount
from nvjax.tables.files.write import write_atomically
from nvjax.tables.fitting.backtesting import Backtest, named_refits, named_series, trials_of
from nvjax.tables.fitting.table_fit import TableFit
from nvjax.tables.policy.contents import TrainedSeries
from nvjax.tables.policy.wording import score_text, summary
from nvjax.tables.policy.wording.columns import droppable_sentences, savings_table
from nvjax.tables.policy.wording.held_out import other_kind_sentence
from nvjax.tables.report import charts
from nvjax.tables.report.sections import rule_section, series_sections

# A series' charts take a third of a second and 100 kB, so only the worst series get them.
MOST_CHARTED = 8


def _write(template: str, path: str | os.PathLike[str], **values: Any) -> None:
    """Every name from the user's table is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"amount": amount, "percent": score_text.percent}
    environment.filters["count"] = "{:,}".format
    environment.globals |= {"summary": summary, "score_text": score_text}
    write_atomically(path, environment.get_template(template).render(values).encode())


def _saving(series: TrainedSeries) -> float:
    """Its held-out saving against the plain order. One without a score sorts last."""
    return -series.held_out.excess if series.held_out else math.inf


def write_report(fitted: TableFit, path: str | os.PathLike[str]) -> None:
    """Write the page of a fit. For many series it opens with the total and the worst of them."""
    policy = fitted.policy
    worst_first = sorted(policy.series, key=_saving)
    charted = worst_first[:MOST_CHARTED]
    uncharted = [each for each in worst_first[MOST_CHARTED:] if not policy.rule_of(each).is_shared]
    users = Counter(series.rule for series in policy.series)
    shared = [
        (users[number], rule_section(rule, fitted.validations[number], charted=True))
        for number, rule in enumerate(policy.rules)
        if rule.is_shared and users[number]
    ]
    cost_chart = None
    if fitted.trials and policy.date and policy.by:
        cost_chart = charts.scores_by_date(fitted.trials).cost
    _write(
        "fit.html",
        path,
        policy=policy,
        shared=shared,
        sections=series_sections(fitted, charted, uncharted),
        scores=score_text.worst_first(summary.named_scores(policy)),
        cost_chart=cost_chart,
        failures=[(series_name(policy.by, each.key), each.reason) for each in policy.failures],
        most_charted=MOST_CHARTED,
        savings=savings_table(policy),
        droppable=droppable_sentences(policy),
        other_kind=other_kind_sentence(policy),
    )


class _StockChart(NamedTuple):
    name: str
    image: str


def _largest_stock(result: Backtest) -> _StockChart:
    """That of the series with the most demand."""
    trials = trials_of(result)
    largest = int(np.bincount(trials.series, trials.rows.demand).argmax())
    image = charts.stock_over_time(trials.rows.where(trials.series == largest))
    return _StockChart(series_name(result.by, trials.keys[largest]), image)


def write_backtest(result: Backtest, path: str | os.PathLike[str]) -> None:
    """Write the page of a backtest."""
    trials = trials_of(result)
    _write(
        "backtest.html",
        path,
        result=result,
        costs=trials.costs,
        charts=charts.scores_by_date(trials),
        stock=_largest_stock(result) if trials.rows.has_stock else None,
        refits=named_refits(result),
        series=score_text.worst_first(named_series(result)),
    )
