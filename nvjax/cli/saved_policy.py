"""The work of the commands that use a saved policy: `order`, `evaluate` and `show`."""

from typing import Any, NamedTuple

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
from nvjax.tables.columns import matching_columns
from nvjax.tables.demand.keys import series_name
from nvjax.tables.errors import TableError, listing
from nvjax.tables.files.read import Table, load_table
from nvjax.tables.files.read_options import ReadOptions
from nvjax.tables.files.write import output_format, write_back
from nvjax.tables.messages import Message, Tell, grouped, tell_notes
from nvjax.tables.policy.orders.evaluation import evaluate_table
from nvjax.tables.policy.orders.next_periods import next_rows, with_columns
from nvjax.tables.policy.orders.pack_sizes import Packs
from nvjax.tables.policy.orders.placing import PlacedOrders
from nvjax.tables.policy.policy import Policy
from nvjax.tables.policy.summary import score_lines, score_table


class Request(NamedTuple):
    """The arguments that `order` and `evaluate` share."""

    policy: str
    file: str | None
    history: str | None
    history_sheet: str | None
    reading: dict[str, Any]
    pack: float | None
    rounding: str | None
    quiet: bool

    def _read(self, name: str, policy: Policy, needed: list[str], **options: Any) -> Table:
        dates = [policy.date] if policy.date in needed and policy.date else []
        # Hints mark the date column only where the policy was fitted from a file.
        hints = policy.conventions.model_copy(update={"date_columns": tuple(dates)})
        return load_table(name, ReadOptions(**options), hints=hints, needed=needed)

    def _read_history(self, name: str, policy: Policy) -> Table:
        recipes = [rule.recipe for rule in policy.distinct_rules]
        read = [c for each in recipes for c in (each.slot, *each.source_columns * each.on_grid)]
        needed = [c for c in (policy.date, policy.target, *policy.by, *read) if c is not None]
        options = self.reading | {"sheet": self.history_sheet, "text": ()}
        layout = dict.fromkeys(("encoding", "delimiter", "header_row"))
        try:
            return self._read(name, policy, needed, **options | layout)
        except TableError:
            # The two files need not be laid out alike, so these options count only if needed.
            if all(options[option] is None for option in layout):
                raise
            return self._read(name, policy, needed, **options)

    def load(self) -> tuple[Policy, pd.DataFrame | None, Messages]:
        """Read the policy and the history."""
        if self.history is None and self.history_sheet is not None:
            raise TableError("--history-sheet names a sheet of --history, which is not given")
        policy, messages = Policy.load(self.policy), Messages(self.quiet)
        if self.history is None:
            return policy, None, messages
        past = self._read_history(self.history, policy)
        tell_notes(messages, (f"in the history, {note}" for note in past.notes))
        return policy, past.frame, messages

    def table(self, policy: Policy, messages: Messages, *, scoring: bool) -> Table:
        """Read the rows."""
        assert self.file is not None
        needed = list(policy.columns)
        if scoring or any(rule.recipe.reads_demand for rule in policy.distinct_rules):
            needed += [name for name in (policy.target, policy.date) if name is not None]
        table = self._read(self.file, policy, needed, **self.reading)
        tell_notes(messages, table.notes)
        return table


def _completed(policy: Policy, rows: pd.DataFrame, given: Table | None, tell: Tell) -> pd.DataFrame:
    """The rows of `--next`, with the columns that the rule needs from the `given` file."""
    if given is not None:
        return with_columns(policy, rows, given.frame)
    closing = {each.column for rule in policy.distinct_rules for each in rule.recipe.closures}
    lacking = [name for name in policy.columns if not matching_columns(rows, name)]
    if set(lacking) - closing:
        raise TableError(
            f"the rule needs {listing(lacking)} for those periods; "
            "give a FILE with the date and those columns as well as --next"
        )
    if lacking:
        tell(Message("note", f"without a FILE that has {listing(lacking)}, every period is open"))
    return rows.assign(**dict.fromkeys(lacking))


def order(request: Request, out: str | None, periods: int | None) -> int:
    """Write the file's rows, or those of the next `periods`, with their orders."""
    packs, destination = Packs(request.pack, request.rounding), out or "-"
    if destination != "-":
        output_format(destination)
        check_outputs({"--out": out}, [request.policy, request.file, request.history])
    policy, history, messages = request.load()
    table = None if request.file is None else request.table(policy, messages, scoring=False)
    if periods is not None:
        rows = _completed(policy, next_rows(policy, periods, history), table, messages)
        table = Table(rows, rows, policy.conventions, ())
    assert table is not None
    placed = PlacedOrders(policy, table.frame, history)
    messages.tell_all(placed.messages)
    write_back(table, {"order": packs.round(placed.orders)}, destination)
    return PARTLY_DONE if placed.failures else 0


def evaluate(request: Request, as_json: bool) -> int:
    """Print how the policy's orders would have done."""
    packs = Packs(request.pack, request.rounding)
    policy, history, messages = request.load()
    table = request.table(policy, messages, scoring=True)
    scores, total, failures, said = evaluate_table(policy, table.frame, history, packs)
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
