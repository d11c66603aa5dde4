"""The work of `nvjax fit` and `nvjax backtest`."""

import logging
import os
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING, Any, NamedTuple

from nvjax.cli.cache import use_compilation_cache
from nvjax.cli.option_groups import split_names
from nvjax.cli.output import (
    PARTLY_DONE,
    Messages,
    check_outputs,
    policy_json,
    print_json,
    print_text,
    series_json,
)
from nvjax.core.runtime.progress import reporter
from nvjax.tables.columns import matching_columns
from nvjax.tables.demand.roles import Names, names_in
from nvjax.tables.demand.tidying.side_tables import side_files, side_tables
from nvjax.tables.files.read import Table, load_table
from nvjax.tables.files.read_options import LogColumns, ReadOptions
from nvjax.tables.files.write import output_format, write_table
from nvjax.tables.messages import Message, tell_notes
from nvjax.tables.policy.scores import Score
from nvjax.tables.policy.storage.file import path_to_write, write_policy
from nvjax.tables.policy.wording.summary import describe
from nvjax.tables.settings import FitSettings

if TYPE_CHECKING:
    from nvjax.tables.fitting.intake import GivenSales

# The lines of the table of series that `fit` prints; `show` prints them all.
SHOWN_SERIES = 12


class FitRequest(NamedTuple):
    """The arguments that `fit` and `backtest` share."""

    file: str
    reading: ReadOptions
    join: list[str]
    settings: FitSettings
    as_json: bool
    quiet: bool


def _read(request: FitRequest) -> Table:
    """Read the sales. A `--target` or `--date` with commas may be a list, or one column's name."""
    columns = request.settings.columns
    whole_target = names_in(columns.target)
    whole_date = names_in(columns.date)
    as_lists = replace(
        columns, target=split_names(list(whole_target)), date=split_names(list(whole_date))
    )
    shape = replace(request.settings, columns=as_lists).shape()
    kinds = shape.kinds
    for name in whole_date:
        kinds[name] = "period"
    log = shape.log_columns
    needed = None
    if log is not None:
        log = LogColumns(times=log.times + whole_date, others=log.others + whole_target)
        # Most columns of a log are left out, so a fault in one of them must not stop the reading.
        needed = log.times + log.others
    drop = [name for name in names_in(columns.drop) if name not in shape.amounts]
    amounts = (*shape.amount_columns, *whole_target)
    return load_table(
        request.file,
        request.reading,
        needed=needed,
        drop=drop,
        kinds=kinds,
        log=log,
        amounts=amounts,
    )


def _settings_for(table: Table, settings: FitSettings) -> FitSettings:
    """The settings, with what only the table can tell."""

    def names(given: Names | None) -> tuple[str, ...]:
        whole = names_in(given)
        if any(matching_columns(table.frame, text) for text in whole):
            return whole
        return split_names(list(whole))

    columns = settings.columns
    return replace(
        settings,
        columns=replace(columns, target=names(columns.target), date=names(columns.date)),
        periods=replace(settings.periods, date_order=table.conventions.date_order),
    )


def _load(
    request: FitRequest, out: str | None, messages: Messages
) -> tuple["GivenSales", FitSettings]:
    """Check the outputs, the files and the costs, and only then load JAX."""
    report = request.settings.report
    outputs = {"--out": out, "--report": None if report is None else os.fspath(report)}
    check_outputs(outputs, [request.file, *side_files(request.join)])
    table = _read(request)
    tell_notes(messages, table.notes)
    settings = _settings_for(table, request.settings)
    settings.costs.resolved()
    shape = settings.shape()
    sides = side_tables(request.join, shape, request.reading, table.conventions, messages)

    from nvjax.tables.fitting.intake import GivenSales

    use_compilation_cache()
    # Dask logs a traceback for a lost scheduler, which the failed series already report.
    logging.getLogger("distributed.client").disabled = True
    return GivenSales(table.frame, sides, table.conventions), settings


def run_fit(request: FitRequest, out: str | None) -> int:
    """Fit, save and print a policy."""
    messages = Messages(request.quiet)
    sales, settings = _load(request, None if out is None else path_to_write(out), messages)
    from nvjax.tables.fitting.runner import Runner
    from nvjax.tables.fitting.table_fit import fit_table

    if out is None:
        messages(Message("note", "without --out, the policy is shown and not saved"))
    with reporter(not request.quiet) as progress:
        runner = Runner(settings.run, progress, prepare=use_compilation_cache)
        fitted = fit_table(sales, settings, runner, messages)
    policy = fitted.policy
    if out is not None:
        write_policy(policy, out)
    if request.as_json:
        print_json(policy_json(policy), messages)
    else:
        print_text(describe(policy, SHOWN_SERIES))
    if settings.report is not None:
        from nvjax.tables.report.page import write_report

        write_report(fitted, settings.report)
    return PARTLY_DONE if policy.failures else 0


def _dated_json(scores: dict[datetime, Score]) -> list[dict[str, Any]]:
    return [{"date": date.isoformat(), **score.figures()} for date, score in scores.items()]


def run_backtest(request: FitRequest, out: str | None, refits: int) -> int:
    """Refit at past dates, and print the scores."""
    if out is not None:
        output_format(out)
    messages = Messages(request.quiet)
    sales, settings = _load(request, out, messages)
    from nvjax.tables.fitting.backtesting import backtest_table, describe_backtest, trials_of
    from nvjax.tables.fitting.runner import Runner

    with reporter(not request.quiet) as progress:
        runner = Runner(settings.run, progress, prepare=use_compilation_cache)
        result = backtest_table(sales, settings, runner, messages, refits)
    if out is not None:
        write_table(result.orders, out, like=sales.conventions)
    if request.as_json:
        trials = trials_of(result)
        parts = {
            "refits": _dated_json(trials.by_refit()),
            "dates": _dated_json(trials.by_date()),
            "series": series_json(result.by, trials.by_series()),
        }
        print_json({**result.total.figures(), **parts}, messages)
    else:
        print_text(describe_backtest(result, SHOWN_SERIES))
    if settings.report is not None:
        from nvjax.tables.report.page import write_backtest

        write_backtest(result, settings.report)
    return 0
