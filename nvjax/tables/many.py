"""Fitting every series of a table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from nvjax.core.progress import Progress, Report
from nvjax.tables.columns import TableError, find_column, quote
from nvjax.tables.fitting import SeriesFit, fit_series
from nvjax.tables.messages import Message, Tell, grouped
from nvjax.tables.options import Conventions
from nvjax.tables.ordering import no_series_worked
from nvjax.tables.policy import Failure, Policy
from nvjax.tables.series import Key, series_name, split_series
from nvjax.tables.settings import Settings, check_count
from nvjax.tables.workers import Failed, run_all

# `by` columns that leave a series fewer rows than this, on average, are identifiers of rows.
MIN_MEAN_ROWS = 3


@dataclass(frozen=True)
class Placement:
    """Where series are fitted.

    Attributes:
        jobs: The number of local processes; by default it follows the cores and the series.
        scheduler: The address of a Dask scheduler.
        prepare: Called in the process that fits a series, before it does.
    """

    jobs: int | None = None
    scheduler: str | None = None
    prepare: Callable[[], None] | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None:
            check_count("--jobs", self.jobs, 1)
        if self.jobs is not None and self.scheduler is not None:
            raise TableError("--jobs counts local processes, so it cannot go with --scheduler")


@dataclass(frozen=True)
class Fitted:
    """A policy, and the fit behind each of its rules."""

    policy: Policy
    series: list[SeriesFit]


def _fit_quietly(
    table: pd.DataFrame, key: Key, settings: Settings, prepare: Callable[[], None] | None
) -> SeriesFit:
    if prepare is not None:
        prepare()
    return fit_series(table, key, settings, lambda _: None, lambda _: None)


def _fit_each(
    tables: dict[Key, pd.DataFrame], settings: Settings, placement: Placement, report: Report
) -> dict[Key, SeriesFit | Failed]:
    # Series of like length run one after another, so a worker meets each compiled shape once.
    keys = sorted(tables, key=lambda key: -len(tables[key]))
    jobs = [partial(_fit_quietly, tables[key], key, settings, placement.prepare) for key in keys]
    results: dict[Key, SeriesFit | Failed] = {}
    report(Progress("fitting series", 0, len(keys)))
    for number, result in run_all(jobs, placement.jobs, placement.scheduler):
        results[keys[number]] = result
        report(Progress("fitting series", len(results), len(keys)))
    return {key: results[key] for key in tables}


def _messages(result: SeriesFit | Failed) -> list[Message]:
    if isinstance(result, Failed):
        return [Message("warning", f"no rule: {result.reason}")]
    notes = [Message("note", text) for text in result.rule.notes]
    return notes + [Message("warning", text) for text in result.rule.warnings]


def _spelt_as_in(table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(str(find_column(table, name)) for name in names))


def fit_table(
    table: pd.DataFrame,
    settings: Settings,
    *,
    by: Sequence[str],
    drop: Sequence[str],
    conventions: Conventions,
    placement: Placement,
    tell: Tell,
    report: Report,
) -> Fitted:
    """Fit a rule for each series. One that fails is recorded in the policy, and loses no other.

    Raises:
        TableError: For a mistake that concerns the whole table, or if every series fails.
    """
    table = table.rename(columns=str)
    by, drop = _spelt_as_in(table, by), _spelt_as_in(table, drop)
    target = str(find_column(table, settings.target))
    date = None if settings.date is None else str(find_column(table, settings.date))
    for option, name in (("--target", target), ("--date", date)):
        if name in by or name in drop:
            other = "--by" if name in by else "--drop"
            raise TableError(f"{quote(name)} cannot be both {option} and {other}")
    settings, rows = replace(settings, target=target, date=date), split_series(table, by)
    if not rows:
        raise TableError("the table has no rows to learn from")
    if by and len(rows) * MIN_MEAN_ROWS > len(table):
        raise TableError(
            f"--by splits {len(table):,} rows into {len(rows):,} series; "
            "name only the columns that tell series apart, such as the store and the product"
        )
    table = table.drop(columns=[*by, *drop])
    results: dict[Key, SeriesFit | Failed]
    if len(rows) == 1 and placement.scheduler is None:
        (key,) = rows
        results = {key: fit_series(table, key, settings, tell, report)}
        messages = []
    else:
        tables = {key: table.iloc[positions] for key, positions in rows.items()}
        results = _fit_each(tables, settings, placement, report)
        messages = list(grouped([(series_name(by, k), _messages(r)) for k, r in results.items()]))
    fits = [result for result in results.values() if isinstance(result, SeriesFit)]
    failures = {key: each.reason for key, each in results.items() if isinstance(each, Failed)}
    if not fits:
        raise no_series_worked(tuple(by), failures)
    for message in messages:
        tell(message)
    policy = Policy(
        target=target,
        date=date,
        by=tuple(by),
        shortage_cost=settings.costs[0],
        holding_cost=settings.costs[1],
        rules=tuple(fit.rule for fit in fits),
        failures=tuple(Failure(key=key, reason=reason) for key, reason in failures.items()),
        conventions=conventions,
    )
    return Fitted(policy, fits)
