"""Taking every series of a table through the stages, from its demand to its rule in the policy."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from nvjax.core.runtime.progress import Progress, Reporter, no_report
from nvjax.tables.demand.keys import Key, no_series_worked, series_name
from nvjax.tables.demand.series import DemandTable, split_demand
from nvjax.tables.features.generation import CandidateFeatures
from nvjax.tables.files.read_options import Conventions
from nvjax.tables.fitting.one_series import SeriesFit, fit_series
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.fitting.workers import FailedJob, run_all
from nvjax.tables.messages import Message, Tell, grouped
from nvjax.tables.policy.contents import Failure
from nvjax.tables.policy.policy import Policy


class TableFit(NamedTuple):
    """A policy, and the fit behind each of its rules."""

    policy: Policy
    series: list[SeriesFit]


def _fit_one(demand: DemandTable, settings: FitSettings, tell: Tell, report: Reporter) -> SeriesFit:
    """Fit a table's only series. Messages go to `tell` at once, and are saved with the rule."""
    (key,), said = demand.rows, {"note": list[str](), "warning": list[str]()}

    def keep(message: Message) -> None:
        said[message.level].append(message.text)
        tell(message)

    series = demand.series(key, keep)
    candidates = CandidateFeatures(series, settings, keep)
    fit = fit_series(candidates, key, settings, keep, report)
    saved = {"notes": tuple(said["note"]), "warnings": tuple(said["warning"])}
    return replace(fit, rule=fit.rule.model_copy(update=saved))


def _job(
    demand: DemandTable, settings: FitSettings, prepare: Callable[[], None] | None
) -> SeriesFit:
    if prepare is not None:
        prepare()
    return _fit_one(demand, settings, lambda _: None, no_report)


def _fit_each(
    demand: DemandTable, settings: FitSettings, prepare: Callable[[], None] | None, report: Reporter
) -> dict[Key, SeriesFit | FailedJob]:
    # Series of similar length run one after another, so a worker compiles each shape once.
    keys = sorted(demand.rows, key=lambda key: -len(demand.rows[key]))
    parts = (demand._replace(rows={key: demand.rows[key]}) for key in keys)
    jobs = [partial(_job, part, settings, prepare) for part in parts]
    results: dict[Key, SeriesFit | FailedJob] = {}
    report(Progress("fitting series", 0, len(keys)))
    for number, result in run_all(jobs, settings.jobs, settings.scheduler):
        results[keys[number]] = result
        report(Progress("fitting series", len(results), len(keys)))
    return {key: results[key] for key in demand.rows}


def _messages(result: SeriesFit | FailedJob) -> list[Message]:
    if isinstance(result, FailedJob):
        return [Message("warning", f"no rule: {result.reason}")]
    notes = [Message("note", text) for text in result.rule.notes]
    return notes + [Message("warning", text) for text in result.rule.warnings]


def fit_table(
    table: pd.DataFrame,
    conventions: Conventions,
    settings: FitSettings,
    tell: Tell,
    report: Reporter,
    prepare: Callable[[], None] | None = None,
) -> TableFit:
    """Fit a rule for each series. One that fails is recorded in the policy, and loses no other.

    `prepare` is called in a worker's process before it fits a series.
    """
    demand = split_demand(table, settings.target, settings.date, settings.by, settings.drop)
    failures: dict[Key, str] = {}
    if len(demand.rows) == 1 and settings.scheduler is None:
        fits = [_fit_one(demand, settings, tell, report)]
    else:
        results = _fit_each(demand, settings, prepare, report)
        fits = [result for result in results.values() if isinstance(result, SeriesFit)]
        failures = {key: r.reason for key, r in results.items() if isinstance(r, FailedJob)}
        if not fits:
            raise no_series_worked(demand.by, failures)
        said = [(series_name(demand.by, key), _messages(r)) for key, r in results.items()]
        for message in grouped(said):
            tell(message)
    policy = Policy(
        target=demand.target,
        date=demand.date,
        by=demand.by,
        shortage_cost=settings.costs()[0],
        holding_cost=settings.costs()[1],
        rules=tuple(fit.rule for fit in fits),
        failures=tuple(Failure(key=key, reason=reason) for key, reason in failures.items()),
        conventions=conventions,
    )
    return TableFit(policy, fits)
