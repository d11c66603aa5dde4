"""The work of `nvjax fit`."""

import logging
from collections.abc import Sequence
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
from nvjax.core.progress import reporter
from nvjax.tables.messages import Message, tell_notes
from nvjax.tables.options import ReadOptions
from nvjax.tables.read import load_table
from nvjax.tables.summary import describe

# The lines of the table of series that `fit` prints; `show` prints them all.
SHOWN_SERIES = 12


def _number_or_word(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def run(
    file: str,
    reading: dict[str, Any],
    *,
    costs: tuple[float | None, float | None, float | None],
    gamma: str | None,
    by: Sequence[str],
    drop: Sequence[str],
    keep: Sequence[str],
    jobs: int | None,
    scheduler: str | None,
    out: str | None,
    report: str | None,
    as_json: bool,
    quiet: bool,
    **options: Any,
) -> int:
    """Fit, save and print a policy. `options` are the other fields of `Settings`."""
    check_outputs({"--out": out, "--report": report}, [file])
    dates = [] if options["date"] is None else [options["date"]]
    table = load_table(file, ReadOptions(**reading), dates=dates, drop=drop)

    # A mistake in the file is reported without the wait for JAX.
    from nvjax.tables.many import Placement, fit_table
    from nvjax.tables.settings import Settings, unit_costs

    use_compilation_cache()
    settings = Settings(
        costs=unit_costs(*costs),
        gamma=_number_or_word(gamma),
        keep=tuple(keep),
        for_report=report is not None,
        **options,
    )
    placement = Placement(jobs, scheduler, use_compilation_cache)
    # Dask logs a traceback for a lost scheduler, which the failed series already report.
    logging.getLogger("distributed.client").disabled = True
    messages = Messages(quiet)
    tell_notes(messages, table.notes)
    if out is None:
        messages(Message("note", "without --out, the policy is shown and not saved"))
    with reporter(not quiet) as draw:
        fitted = fit_table(
            table.frame,
            settings,
            by=by,
            drop=drop,
            conventions=table.conventions,
            placement=placement,
            tell=messages,
            report=draw,
        )
    policy = fitted.policy
    if out is not None:
        policy.save(out)
    if as_json:
        print_json(policy_json(policy), messages)
    else:
        print_text(describe(policy, SHOWN_SERIES))
    if report is not None:
        from nvjax.cli.report import write_report

        write_report(fitted, report)
    return PARTLY_DONE if policy.failures else 0
