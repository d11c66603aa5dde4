"""The reports of a fit and of a backtest: HTML pages that need no other file and run no script."""

import math
import os
from collections import Counter
from typing import Any

import jinja2
import numpy as np

from nvjax.tables.demand.keys import series_name
from nvjax.tables.files.write import write_atomically
from nvjax.tables.fitting.backtesting import Backtest, named_refits
from nvjax.tables.fitting.table_fit import TableFit
from nvjax.tables.fitting.trials import Trials
from nvjax.tables.policy import score_text, summary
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
    environment.filters |= {"amount": score_text.amount, "percent": score_text.percent}
    environment.filters["count"] = "{:,}".format
    environment.globals |= {"summary": summary, "score_text": score_text}
    write_atomically(path, environment.get_template(template).render(values).encode())


def write_report(fitted: TableFit, path: str | os.PathLike[str]) -> None:
    """Write the page of a fit. For many series it opens with the total and the worst of them."""
    policy, trials = fitted.policy, fitted.trials
    ranked = sorted(policy.rules, key=lambda r: -r.held_out.excess if r.held_out else math.inf)
    described = [r for place, r in enumerate(ranked) if place < MOST_CHARTED or r.shared is None]
    sharing = Counter(rule.shared for rule in policy.rules if rule.shared is not None)
    shared = [
        (count, rule_section(policy.shared[number], fitted.validations[number], charted=True))
        for number, count in sorted(sharing.items())
    ]
    _write(
        "fit.html",
        path,
        policy=policy,
        shared=shared,
        sections=series_sections(fitted, described, MOST_CHARTED),
        scores=[(series_name(policy.by, rule.key), rule.held_out) for rule in ranked],
        cost_chart=charts.scores_by_date(trials)[0]
        if trials and policy.date and policy.by
        else None,
        failures=[(series_name(policy.by, f.key), f.reason) for f in policy.failures],
        most_charted=MOST_CHARTED,
    )


def _largest_stock(result: Backtest, trials: Trials) -> tuple[str, str]:
    """The name of the series with the most demand, and the chart of its stock."""
    largest = int(np.bincount(trials.series, trials.rows.demand).argmax())
    chart = charts.stock_over_time(trials.rows.where(trials.series == largest))
    return series_name(result.by, trials.keys[largest]), chart


def write_backtest(result: Backtest, trials: Trials, path: str | os.PathLike[str]) -> None:
    """Write the page of a backtest."""
    series = [(series_name(result.by, key), score) for key, score in trials.by_series().items()]
    _write(
        "backtest.html",
        path,
        result=result,
        costs=trials.costs,
        charts=charts.scores_by_date(trials),
        stock=_largest_stock(result, trials) if trials.rows.has_stock else None,
        refits=named_refits(result),
        series=score_text.worst_first(series),
    )
