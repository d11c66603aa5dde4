"""The work of the commands that use a saved policy: `order`, `update`, `evaluate` and `show`."""

import sys
from pathlib import Path

from nvjax.cli.digits import with_digits
from nvjax.cli.later_files import PolicyRequest, load_inputs, load_to_order, load_to_score
from nvjax.cli.output import (
    PARTLY_DONE,
    Messages,
    check_outputs,
    failures_json,
    policy_json,
    print_json,
    print_text,
    series_json,
    since_fit_json,
)
from nvjax.tables.demand.keys import series_name
from nvjax.tables.demand.tidying.options import day_ranges
from nvjax.tables.demand.tidying.side_tables import side_files
from nvjax.tables.errors import TableError
from nvjax.tables.files.read import Table
from nvjax.tables.files.write import output_format, stores_types, write_back
from nvjax.tables.messages import Message, grouped
from nvjax.tables.policy.aim import GivenAim
from nvjax.tables.policy.orders.pipeline import OrderOptions, place_orders
from nvjax.tables.policy.pack_sizes import Packs
from nvjax.tables.policy.scoring.evaluation import evaluate_table
from nvjax.tables.policy.storage.file import read_policy, rewrite_policy
from nvjax.tables.policy.storage.locking import locked
from nvjax.tables.policy.updating.update import ignoring, updated
from nvjax.tables.policy.wording.score_text import NamedScore, score_lines, score_table
from nvjax.tables.policy.wording.since_fit import since_fit_lines
from nvjax.tables.policy.wording.summary import describe


def order(
    request: PolicyRequest, file: str | None, out: str | None, aim: GivenAim, options: OrderOptions
) -> int:
    """Write the file's rows, or those of the next periods, with their orders."""
    destination = out or "-"
    if destination != "-":
        output_format(destination)
        files = [request.policy, file, *request.sales, *side_files(request.join)]
        check_outputs({"--out": out}, files)
    messages = Messages(request.quiet)
    policy = read_policy(request.policy)
    inputs = load_inputs(policy, request, messages, aim)
    # A column of stock that the policy has no use for must not be looked for first.
    options.check(policy, has_table=file is not None)
    table = None
    if file is not None:
        table = load_to_order(file, inputs, request.reading, options.stock.names)

    placed = place_orders(inputs, None if table is None else table.frame, options)
    messages.tell_all(placed.messages)
    if placed.made_rows is not None:
        rows = inputs.for_file(placed.made_rows, is_text=not stores_types(destination))
        table = Table(frame=rows, cells=rows, conventions=policy.table_schema.conventions, notes=())
    assert table is not None
    for_person = options.details or (destination == "-" and sys.stdout.isatty())
    in_packs = inputs.aim.packs != Packs()
    columns = with_digits(placed.columns, for_person=for_person, in_packs=in_packs)
    write_back(table, columns, destination)
    return PARTLY_DONE if placed.failures else 0


def update(request: PolicyRequest, ignore: list[str], as_json: bool) -> int:
    """Add the sales to the policy's file, and print how its orders have done since the fit."""
    messages = Messages(request.quiet)
    days = day_ranges(ignore)
    if not Path(request.policy).exists():
        raise TableError(f"{request.policy}: there is no such policy; check the path")
    with locked(request.policy):
        policy = ignoring(read_policy(request.policy), days)
        policy = updated(load_inputs(policy, request, messages, to_keep=True))
        rewrite_policy(policy, request.policy)
    if as_json:
        print_json(since_fit_json(policy), messages)
    else:
        print_text("\n".join(since_fit_lines(policy)) or "There are no sales since the fit.")
    return 0


def evaluate(request: PolicyRequest, file: str, aim: GivenAim, as_json: bool) -> int:
    """Print how the policy's orders would have done."""
    messages = Messages(request.quiet)
    inputs = load_inputs(read_policy(request.policy), request, messages, aim)
    by = inputs.policy.by
    found = evaluate_table(inputs, load_to_score(file, inputs, request.reading).frame)
    messages.tell_all(found.messages)
    if as_json:
        series = series_json(by, found.scores)
        failures = failures_json(by, found.failures)
        print_json({**found.total.figures(), "series": series, "failures": failures}, messages)
    else:
        lines = score_lines("Scored", found.total)
        if by:
            named = [NamedScore(series_name(by, key), each) for key, each in found.scores.items()]
            lines = [*score_table("series", named, found.total), "", *lines]
        print_text("\n".join(lines))
    return PARTLY_DONE if found.failures else 0


def show(path: str, as_json: bool) -> int:
    """Print every rule, and repeat the warnings of the fit."""
    policy = read_policy(path)
    messages = Messages(quiet=False)
    warned = []
    for series in policy.series:
        warnings = [Message("warning", text) for text in policy.rule_of(series).warnings]
        warned.append((series_name(policy.by, series.key), warnings))
    messages.tell_all(grouped(warned))
    if as_json:
        print_json(policy_json(policy), messages)
    else:
        print_text(describe(policy))
    return 0
