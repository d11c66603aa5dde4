"""The work of the commands that use a saved policy: `order`, `evaluate` and `show`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nvjax.cli.output import (
    PARTLY_DONE,
    Messages,
    check_outputs,
    key_json,
    policy_json,
    print_json,
    print_text,
    series_json,
)
from nvjax.core.arrays import Floats
from nvjax.tables.columns import matching_columns
from nvjax.tables.demand.keys import series_name
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.side_tables import side_files, side_tables
from nvjax.tables.errors import TableError, listing
from nvjax.tables.files.cells import Kind
from nvjax.tables.files.read import Table, load_beside, load_table
from nvjax.tables.files.read_options import ReadOptions
from nvjax.tables.files.write import output_format, write_back
from nvjax.tables.messages import Message, Tell, grouped, tell_notes
from nvjax.tables.policy.orders.evaluation import evaluate_table
from nvjax.tables.policy.orders.inputs import Inputs, past_columns, shape_of
from nvjax.tables.policy.orders.next_periods import next_rows, with_columns
from nvjax.tables.policy.orders.pack_sizes import Packs
from nvjax.tables.policy.orders.placing import PlacedOrders
from nvjax.tables.policy.orders.stock_orders import COLUMNS, StockColumns, stock_orders
from nvjax.tables.policy.policy import Policy
from nvjax.tables.policy.score_text import score_lines, score_table

# An order within this share of a number of so many digits differs from it by rounding alone.
ROUNDING, SHORT_DIGITS = 1e-11, 6


class Request(NamedTuple):
    """The arguments that `order` and `evaluate` share."""

    policy: str
    file: str | None
    history: str | None
    history_sheet: str | None
    reading: dict[str, Any]
    pack: float | None
    rounding: str | None
    join: list[str]
    quiet: bool

    def load(self) -> tuple[Policy, Inputs, Messages]:
        """Read the policy, the side tables and the history."""
        if self.history is None and self.history_sheet is not None:
            raise TableError("--history-sheet names a sheet of --history, which is not given")
        policy, messages = Policy.load(self.policy), Messages(self.quiet)
        options, history = ReadOptions(**self.reading), None
        sides = side_tables(self.join, shape_of(policy), options, policy.conventions, messages)
        if self.history is not None:
            reading = _reading(policy, past_columns(policy))
            past = load_beside(self.history, options, self.history_sheet, **reading)
            tell_notes(messages, (f"in the history, {note}" for note in past.notes))
            history = past.frame
        return policy, Inputs(policy, history, sides, messages, options.date_order), messages

    def table(
        self, policy: Policy, messages: Messages, *, scoring: bool, numbers: Sequence[str] = ()
    ) -> Table:
        """Read the rows, in which some further columns must hold `numbers`."""
        assert self.file is not None
        reads_demand = scoring or any(rule.recipe.reads_demand for rule in policy.distinct_rules)
        reading = _reading(policy, past_columns(policy) if reads_demand else None)
        reading["needed"] += numbers
        reading["kinds"] |= dict.fromkeys(numbers, "number")
        if numbers:
            # A table of stock is no log, even if the training table was.
            reading["log"] = None
        table = load_table(self.file, ReadOptions(**self.reading), **reading)
        tell_notes(messages, table.notes)
        return table


def _reading(policy: Policy, past: Sequence[str] | None) -> dict[str, Any]:
    """The arguments of `load_table` for a later file, with the columns of its `past` if needed."""
    shape, conventions = shape_of(policy), policy.conventions
    needed = [*policy.columns, *shape.date_columns]
    needed += [] if past is None else [*past, *filter(None, [policy.date])]
    # Keys are text, except in a policy from nvjax 0.1 that has read them as numbers.
    kinds: dict[str, Kind] = {n: "text" for n in policy.by if n not in conventions.number_columns}
    if policy.date in needed and policy.date:
        kinds[policy.date] = "period" if shape.date else "date"
    hints = conventions.model_copy(update={"date_columns": ()})
    return {"hints": hints, "needed": needed, "kinds": kinds, "log": shape.log_columns}


def _rows_to_come(
    policy: Policy, periods: int, given: Draft | None, inputs: Inputs, tell: Tell
) -> pd.DataFrame:
    """The rows of `--next`, with the columns that the rule needs from the `given` file."""
    if given is not None:
        inputs.add_to_history(given)
    rows = next_rows(policy, periods, inputs)
    rows = rows.set_axis(pd.RangeIndex(1, len(rows) + 1, name="output row"))
    if given is not None and not given.is_all_past():
        return with_columns(policy, rows, given.frame)
    rows = inputs.joined(rows)
    closing = {each.column for rule in policy.distinct_rules for each in rule.recipe.closures}
    lacking = [name for name in policy.columns if not matching_columns(rows, name)]
    if set(lacking) - closing:
        raise TableError(
            f"the rule needs {listing(lacking)} for those periods; "
            "give a FILE with the date and those columns as well as --next, or --join a side table"
        )
    if lacking:
        tell(Message("note", f"without a FILE that has {listing(lacking)}, every period is open"))
    return rows.assign(**dict.fromkeys(lacking))


def _without_noise(orders: Floats) -> Floats:
    """The orders without the last digits of a solver's rounding, as in 1.0000000000002138."""
    short = np.array([float(f"{each:.{SHORT_DIGITS}g}") for each in orders])
    short = np.where(np.abs(short - orders) <= ROUNDING * orders, short, orders)
    return np.where(orders < ROUNDING * np.nanmax(orders, initial=0.0), 0.0, short)


def _order_with_stock(
    request: Request,
    policy: Policy,
    inputs: Inputs,
    messages: Messages,
    stock: StockColumns,
    destination: str,
) -> int:
    if request.file is None:
        raise TableError("the policy has a lead time, so it needs a FILE with the stock")
    table = request.table(policy, messages, scoring=False, numbers=stock.names)
    planned = stock_orders(
        policy, table.frame, stock, inputs, Packs(request.pack, request.rounding)
    )
    messages.tell_all(planned.messages)
    amounts = {name: _without_noise(np.asarray(planned.columns[name])) for name in COLUMNS}
    write_back(table, planned.columns | amounts, destination)
    return PARTLY_DONE if planned.failures else 0


def order(request: Request, out: str | None, periods: int | None, stock: StockColumns) -> int:
    """Write the file's rows, or those of the next `periods`, with their orders."""
    packs, destination = Packs(request.pack, request.rounding), out or "-"
    if destination != "-":
        output_format(destination)
        files = [request.policy, request.file, request.history, *side_files(request.join)]
        check_outputs({"--out": out}, files)
    policy, inputs, messages = request.load()
    stock.check(policy)
    if policy.lead_time is not None:
        if periods not in (None, 1):
            raise TableError("the stock of later periods is not known, so --next can only be 1")
        return _order_with_stock(request, policy, inputs, messages, stock, destination)
    table = None if request.file is None else request.table(policy, messages, scoring=False)
    given = None if table is None else inputs.table(table.frame, is_past=False)
    if periods is not None:
        rows, table = _rows_to_come(policy, periods, given, inputs, messages), None
    else:
        assert given is not None
        rows, table = given.frame, None if given.reshaped else table
        if given.reshaped and given.is_all_past():
            messages(Message("note", "these periods are all past; --next 1 orders for the next"))
    placed = PlacedOrders(policy, rows, inputs.history)
    messages.tell_all(placed.messages)
    if table is None:
        shown = inputs.as_written(rows)
        if given is not None and periods is None and given.last_date is None:
            shown = shown.drop(columns=policy.target, errors="ignore")
        table = Table(shown, shown, policy.conventions, ())
    orders = _without_noise(packs.round(placed.orders[: len(table.frame)]))
    write_back(table, {"order": orders}, destination)
    return PARTLY_DONE if placed.failures else 0


def evaluate(request: Request, as_json: bool) -> int:
    """Print how the policy's orders would have done."""
    packs = Packs(request.pack, request.rounding)
    policy, inputs, messages = request.load()
    rows = inputs.table(request.table(policy, messages, scoring=True).frame, is_past=True).frame
    scores, total, failures, said = evaluate_table(policy, rows, inputs.history, packs)
    messages.tell_all(said)
    if as_json:
        failed = [{"key": key_json(policy.by, key), "reason": why} for key, why in failures.items()]
        series = series_json(policy.by, scores)
        print_json({**total.figures(), "series": series, "failures": failed}, messages)
    else:
        named = [(series_name(policy.by, key), score) for key, score in scores.items()]
        lines = [*score_table("series", named, total), ""] if policy.by else []
        print_text("\n".join(lines + score_lines("Scored", total)))
    return PARTLY_DONE if failures else 0


def show(path: str, as_json: bool) -> int:
    """Print every rule, and repeat the warnings of the fit."""
    policy, messages = Policy.load(path), Messages(quiet=False)
    warned = [
        (series_name(policy.by, rule.key), [Message("warning", text) for text in rule.warnings])
        for rule in policy.rules
    ]
    messages.tell_all(grouped(warned))
    if as_json:
        print_json(policy_json(policy), messages)
    else:
        print_text(str(policy))
    return 0
