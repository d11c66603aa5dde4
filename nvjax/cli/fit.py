"""The work of `nvjax fit`."""

import logging
from typing import Any

from nvjax.cli.cache import use_compilation_cache
from nvjax.cli.output import (
    PARTLY_DONE,
    Messages,
    check_outputs,
    policy_json,
    print_json,
    print_text,
)
from nvjax.core.runtime.progress import reporter
from nvjax.tables.files.read import load_table
from nvjax.tables.files.read_options import ReadOptions
from nvjax.tables.messages import Message, tell_notes
from nvjax.tables.policy.summary import describe

# The lines of the table of series that `fit` prints; `show` prints them all.
SHOWN_SERIES = 12


def _number_or_word(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def run(arguments: dict[str, Any]) -> int:
    """Fit, save and print a policy. `arguments` are the command's, by their Python names."""
    file, out, report, date = (arguments[name] for name in ("file", "out", "report", "date"))
    check_outputs({"--out": out, "--report": report}, [file])
    reading, dates = ReadOptions(**arguments["reading"]), [] if date is None else [date]
    table = load_table(file, reading, dates=dates, drop=arguments["drop"])

    # A mistake in the file is reported without the wait for JAX.
    from nvjax.tables.fitting.all_series import fit_table
    from nvjax.tables.fitting.settings import FitSettings

    use_compilation_cache()
    settings = FitSettings.among(arguments | {"gamma": _number_or_word(arguments["gamma"])})
    # Dask logs a traceback for a lost scheduler, which the failed series already report.
    logging.getLogger("distributed.client").disabled = True
    messages = Messages(arguments["quiet"])
    tell_notes(messages, table.notes)
    if out is None:
        messages(Message("note", "without --out, the policy is shown and not saved"))
    with reporter(not messages.quiet) as draw:
        prepare = use_compilation_cache
        fitted = fit_table(table.frame, table.conventions, settings, messages, draw, prepare)
    policy = fitted.policy
    if out is not None:
        policy.save(out)
    if arguments["as_json"]:
        print_json(policy_json(policy), messages)
    else:
        print_text(describe(policy, SHOWN_SERIES))
    if report is not None:
        from nvjax.tables.report.page import write_report

        write_report(fitted, report)
    return PARTLY_DONE if policy.failures else 0
