"""Reading the files that come with a saved policy, by the conventions of its training file."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

from nvjax.cli.output import (
    Messages,
)
from nvjax.tables.demand.roles import names_in
from nvjax.tables.demand.tidying.shape import Absent
from nvjax.tables.demand.tidying.side_tables import side_tables
from nvjax.tables.errors import TableError
from nvjax.tables.files.cells import Kind
from nvjax.tables.files.read import Table, load_beside, load_table
from nvjax.tables.files.read_options import Conventions, LogColumns, ReadOptions
from nvjax.tables.messages import tell_notes
from nvjax.tables.policy.aim import Aim, GivenAim
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.later.history import NewSales, TitledTable
from nvjax.tables.policy.later.inputs import SAVED_AIM, Inputs
from nvjax.tables.policy.later.rows import past_columns, shape_of


class PolicyRequest(NamedTuple):
    """The files that `order`, `evaluate` and `update` all take, and how to read them.

    Attributes:
        sales: The files of sales since the fit, which a workbook has in this `sheet`.
    """

    policy: str
    sales: list[str]
    sheet: str | None
    absent: Absent | None
    complete: bool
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


def _reading(policy: PolicyContents, aim: Aim, *, with_past: bool) -> _Reading:
    """How to read a later file, which may have to give past demand too."""
    shape = shape_of(policy)
    conventions = policy.table_schema.conventions
    needed = [*policy.rule_columns, *aim.columns, *shape.date_columns]
    if with_past:
        needed += [*past_columns(policy), *names_in(policy.date)]
    # Keys are text, except in a policy of version 1 that has read them as numbers.
    text_keys = [name for name in policy.by if name not in conventions.number_columns]
    kinds: dict[str, Kind] = dict.fromkeys(text_keys, "text")
    kinds |= {name: "number" for name in aim.amounts if name not in policy.by}
    if policy.date is not None and policy.date in needed:
        kinds[policy.date] = "period" if shape.date else "date"
    hints = conventions.model_copy(update={"date_columns": ()})
    log = shape.log_columns
    if log is not None:
        log = log._replace(kept=tuple(needed))
    return _Reading(hints=hints, needed=needed, kinds=kinds, log=log, amounts=shape.amount_columns)


def load_inputs(
    policy: PolicyContents,
    request: PolicyRequest,
    messages: Messages,
    aim: GivenAim = SAVED_AIM,
    *,
    to_keep: bool = False,
) -> Inputs:
    """Read the side tables and the sales, which an update is `to_keep`."""
    if not request.sales and request.sheet is not None and not to_keep:
        raise TableError("--history-sheet names a sheet of --history, which is not given")
    conventions = policy.table_schema.conventions
    sides = side_tables(request.join, shape_of(policy), request.reading, conventions, messages)
    reading = _reading(policy, policy.aim, with_past=True)
    tables = []
    for file in request.sales:
        if to_keep:
            table = load_table(file, request.reading, **reading)
        else:
            table = load_beside(file, request.reading, request.sheet, **reading)
        title = file if to_keep or len(request.sales) > 1 else "the history"
        tell_notes(messages, (f"in {title}, {note}" for note in table.notes))
        tables.append(TitledTable(title, table.frame))
    sales = NewSales(tables, request.absent, request.complete, to_keep)
    return Inputs(policy, sales, sides, messages, aim=aim, date_order=request.reading.date_order)


def load_to_score(file: str, inputs: Inputs, options: ReadOptions) -> Table:
    """Read rows whose demand is known."""
    table = load_table(file, options, **_reading(inputs.policy, inputs.aim, with_past=True))
    tell_notes(inputs.tell, table.notes)
    return table


def load_to_order(
    file: str, inputs: Inputs, options: ReadOptions, stock_columns: Sequence[str]
) -> Table:
    """Read the rows to order for."""
    reads_demand = any(rule.recipe.reads_demand for rule in inputs.policy.rules_in_use)
    is_tracked = inputs.aim.costs.service_level is not None and inputs.policy.date is not None
    reading = _reading(inputs.policy, inputs.aim, with_past=reads_demand or is_tracked)
    for name in stock_columns:
        reading["needed"].append(name)
        reading["kinds"][name] = "number"
    if stock_columns:
        # A table of stock is no log, even if the training table was.
        reading["log"] = None
    table = load_table(file, options, **reading)
    tell_notes(inputs.tell, table.notes)
    return table
