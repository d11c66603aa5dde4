"""The work of `nvjax fit` and `nvjax backtest`."""

import logging
from typing import TYPE_CHECKING, Any

from nvjax.cli.cache import use_compilation_cache
from nvjax.cli.file_options import split_names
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
from nvjax.tables.demand.tidying.roles import roles_among
from nvjax.tables.demand.tidying.side_tables import SideTable, side_files, side_tables
from nvjax.tables.files.read import Table, load_table
from nvjax.tables.files.read_options import LogColumns, ReadOptions
from nvjax.tables.files.write import output_format, write_table
from nvjax.tables.messages import Message, tell_notes
from nvjax.tables.policy.summary import describe

if TYPE_CHECKING:
    from nvjax.tables.fitting.settings import FitSettings

# The lines of the table of series that `fit` prints; `show` prints them all.
SHOWN_SERIES = 12


def _number_or_word(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _read(arguments: dict[str, Any], options: ReadOptions) -> tuple[Table, dict[str, Any]]:
    """The table, and the arguments with their lists split into names."""
    lists = {name: split_names(arguments[name]) for name in ("by", "drop", "keep", "past_only")}
    whole = {name: arguments[name] for name in ("target", "date") if arguments[name] is not None}
    arguments = arguments | lists | {name: split_names([text]) for name, text in whole.items()}
    shape = roles_among(arguments).shape()
    kinds, log = shape.kinds, shape.log_columns
    if "date" in whole:
        kinds[whole["date"]] = "period"
    log = log and LogColumns((*log.times, whole.get("date", "")), (*log.others, whole["target"]))
    # Most columns of a log are left out, so a fault in one of them must not stop the reading.
    needed = None if log is None else (*log.times, *log.others)
    file, drop = arguments["file"], lists["drop"]
    table = load_table(file, options, needed=needed, drop=drop, kinds=kinds, log=log)
    # A name with a comma in it is no list, if the table has such a column.
    names = {name: text for name, text in whole.items() if matching_columns(table.frame, text)}
    return table, arguments | names | {"date_order": table.conventions.date_order}


def _prepared(arguments: dict[str, Any]) -> tuple[Table, list[SideTable], "FitSettings", Messages]:
    """The tables and the settings. `arguments` are the command's, by their Python names."""
    join, outputs = arguments["join"] or [], {f"--{n}": arguments[n] for n in ("out", "report")}
    check_outputs(outputs, [arguments["file"], *side_files(join)])
    options, messages = ReadOptions(**arguments["reading"]), Messages(arguments["quiet"])
    table, arguments = _read(arguments, options)
    tell_notes(messages, table.notes)
    shape = roles_among(arguments).shape()
    sides = side_tables(join, shape, options, table.conventions, messages)

    # A mistake in the file is reported without the wait for JAX.
    from nvjax.tables.fitting.settings import FitSettings

    use_compilation_cache()
    switches = {name: not arguments[f"no_{name}"] for name in ("products", "past_demand")}
    gamma = {"gamma": _number_or_word(arguments["gamma"])}
    settings = FitSettings.among(arguments | switches | gamma)
    # Dask logs a traceback for a lost scheduler, which the failed series already report.
    logging.getLogger("distributed.client").disabled = True
    return table._replace(cells=table.cells[:0]), sides, settings, messages


def run_fit(arguments: dict[str, Any]) -> int:
    """Fit, save and print a policy."""
    (table, sides, settings, messages), out = _prepared(arguments), arguments["out"]
    from nvjax.tables.fitting.table_fit import fit_table

    if out is None:
        messages(Message("note", "without --out, the policy is shown and not saved"))
    with reporter(not messages.quiet) as draw:
        prepare = use_compilation_cache
        fitted = fit_table(table.frame, sides, table.conventions, settings, messages, draw, prepare)
    policy = fitted.policy
    if out is not None:
        policy.save(out)
    if arguments["as_json"]:
        print_json(policy_json(policy), messages)
    else:
        print_text(describe(policy, SHOWN_SERIES))
    if settings.report is not None:
        from nvjax.tables.report.page import write_report

        write_report(fitted, settings.report)
    return PARTLY_DONE if policy.failures else 0


def run_backtest(arguments: dict[str, Any]) -> int:
    """Refit at past dates, and print the scores."""
    if (out := arguments["out"]) is not None:
        output_format(out)
    table, sides, settings, messages = _prepared(arguments)
    from nvjax.tables.fitting.backtesting import backtest_table, describe_backtest

    with reporter(not messages.quiet) as draw:
        work = arguments["refits"], settings, messages, draw, use_compilation_cache
        result, trials = backtest_table(table.frame, sides, *work)
    if out is not None:
        write_table(result.orders, out, like=table.conventions)
    if arguments["as_json"]:
        dated = {"refits": trials.by_refit(), "dates": trials.by_date()}
        parts = {
            name: [{"date": date.isoformat(), **score.figures()} for date, score in scores.items()]
            for name, scores in dated.items()
        }
        series = series_json(result.by, trials.by_series())
        print_json({**result.total.figures(), **parts, "series": series}, messages)
    else:
        print_text(describe_backtest(result, trials, SHOWN_SERIES))
    if settings.report is not None:
        from nvjax.tables.report.page import write_backtest

        write_backtest(result, trials, settings.report)
    return 0
