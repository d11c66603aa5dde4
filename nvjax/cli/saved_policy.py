"""The work of the commands that use a saved policy: `order`, `evaluate` and `show`."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from nvjax.cli.output import (
    PARTLY_DONE,
    Messages,
    check_outputs,
    failures_json,
    policy_json,
    print_json,
    print_text,
    series_json,
)
from nvjax.core.arrays import Floats
from nvjax.tables.demand.keys import series_name
from nvjax.tables.demand.roles import names_in
from nvjax.tables.demand.tidying.side_tables import side_files, side_tables
from nvjax.tables.errors import TableError
from nvjax.tables.files.cells import Kind
from nvjax.tables.files.read import Table, load_beside, load_table
from nvjax.tables.files.read_options import Conventions, LogColumns, ReadOptions
from nvjax.tables.files.write import output_format, stores_types, write_back
from nvjax.tables.messages import Message, grouped, tell_notes
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.file import read_policy
from nvjax.tables.policy.orders.inputs import Inputs, past_columns, shape_of
from nvjax.tables.policy.orders.pack_sizes import Packs
from nvjax.tables.policy.orders.pipeline import AMOUNTS, OrderOptions, place_orders
from nvjax.tables.policy.score_text import NamedScore, score_lines, score_table
from nvjax.tables.policy.scoring.evaluation import evaluate_table
from nvjax.tables.policy.summary import describe

# An amount is written with this many digits, if it differs from that by rounding alone.
SHORT_DIGITS = 6
# That is, by this share of it.
ROUNDING = 1e-11


class PolicyRequest(NamedTuple):
    """The files that `order` and `evaluate` both take, and how to read them."""

    policy: str
    history: str | None
    history_sheet: str | None
    join: list[str]
    reading: ReadOptions
    quiet: bool


class _Reading(TypedDict):
    """The arguments of `load_table` for a later file."""

    hints: Conventions
    needed: list[str]
    kinds: dict[str, Kind]
    log: LogColumns | None
    amounts: tuple[str, ...]


def _reading(policy: PolicyContents, *, with_past: bool) -> _Reading:
    """How to read a later file, which may have to give past demand too."""
    shape = shape_of(policy)
    conventions = policy.table_schema.conventions
    needed = [*policy.columns, *shape.date_columns]
    if with_past:
        needed += [*past_columns(policy), *names_in(policy.date)]
    # Keys are text, except in a policy of version 1 that has read them as numbers.
    text_keys = [name for name in policy.by if name not in conventions.number_columns]
    kinds: dict[str, Kind] = dict.fromkeys(text_keys, "text")
    if policy.date is not None and policy.date in needed:
        kinds[policy.date] = "period" if shape.date else "date"
    hints = conventions.model_copy(update={"date_columns": ()})
    log = shape.log_columns
    if log is not None:
        log = log._replace(kept=tuple(needed))
    return _Reading(hints=hints, needed=needed, kinds=kinds, log=log, amounts=shape.amount_columns)


def _load(request: PolicyRequest, messages: Messages) -> Inputs:
    """Read the policy, the side tables and the history."""
    if request.history is None and request.history_sheet is not None:
        raise TableError("--history-sheet names a sheet of --history, which is not given")
    policy = read_policy(request.policy)
    conventions = policy.table_schema.conventions
    sides = side_tables(request.join, shape_of(policy), request.reading, conventions, messages)
    history = None
    if request.history is not None:
        reading = _reading(policy, with_past=True)
        table = load_beside(request.history, request.reading, request.history_sheet, **reading)
        tell_notes(messages, (f"in the history, {note}" for note in table.notes))
        history = table.frame
    return Inputs(policy, history, sides, messages, request.reading.date_order)


def _reading_to_order(policy: PolicyContents, stock_columns: Sequence[str]) -> _Reading:
    reads_demand = any(rule.recipe.reads_demand for rule in policy.rules_in_use)
    reading = _reading(policy, with_past=reads_demand)
    for name in stock_columns:
        reading["needed"].append(name)
        reading["kinds"][name] = "number"
    if stock_columns:
        # A table of stock is no log, even if the training table was.
        reading["log"] = None
    return reading


def _without_noise(amounts: Floats) -> Floats:
    """The amounts without the last digits of a solver's rounding, as in 1.0000000000002138."""
    short = np.array([float(f"{each:.{SHORT_DIGITS}g}") for each in amounts])
    short = np.where(np.abs(short - amounts) <= ROUNDING * amounts, short, amounts)
    return np.where(amounts < ROUNDING * np.nanmax(amounts, initial=0.0), 0.0, short)


def order(request: PolicyRequest, file: str | None, out: str | None, options: OrderOptions) -> int:
    """Write the file's rows, or those of the next periods, with their orders."""
    destination = out or "-"
    if destination != "-":
        output_format(destination)
        files = [request.policy, file, request.history, *side_files(request.join)]
        check_outputs({"--out": out}, files)
    messages = Messages(request.quiet)
    inputs = _load(request, messages)
    policy = inputs.policy
    # A column of stock that the policy has no use for must not be looked for first.
    options.check(policy, has_table=file is not None)
    table = None
    if file is not None:
        table = load_table(file, request.reading, **_reading_to_order(policy, options.stock.names))
        tell_notes(messages, table.notes)

    placed = place_orders(inputs, None if table is None else table.frame, options)
    messages.tell_all(placed.messages)
    if placed.made_rows is not None:
        rows = inputs.for_file(placed.made_rows, is_text=not stores_types(destination))
        table = Table(frame=rows, cells=rows, conventions=policy.table_schema.conventions, notes=())
    assert table is not None
    columns = {
        name: _without_noise(np.asarray(values)) if name in AMOUNTS else values
        for name, values in placed.columns.items()
    }
    write_back(table, columns, destination)
    return PARTLY_DONE if placed.failures else 0


def evaluate(request: PolicyRequest, file: str, packs: Packs, as_json: bool) -> int:
    """Print how the policy's orders would have done."""
    messages = Messages(request.quiet)
    inputs = _load(request, messages)
    by = inputs.policy.by
    table = load_table(file, request.reading, **_reading(inputs.policy, with_past=True))
    tell_notes(messages, table.notes)
    found = evaluate_table(inputs, table.frame, packs)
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
