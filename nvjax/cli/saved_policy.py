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
)
from nvjax.tables.demand.keys import series_name
from nvjax.tables.errors import TableError
from nvjax.tables.files.read import Table, load_table
from nvjax.tables.files.read_options import ReadOptions
from nvjax.tables.files.write import output_format, write_back
from nvjax.tables.messages import Message, grouped, tell_notes
from nvjax.tables.policy.ordering import place_orders, score_orders
from nvjax.tables.policy.pack_sizes import Packs
from nvjax.tables.policy.policy import Policy
from nvjax.tables.policy.scores import pooled
from nvjax.tables.policy.summary import score_lines, score_table


class Request(NamedTuple):
    """The arguments that `order` and `evaluate` share."""

    policy: str
    file: str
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
        slots = [rule.recipe.slot for rule in policy.rules]
        needed = [c for c in (policy.date, policy.target, *policy.by, *slots) if c is not None]
        options = self.reading | {"sheet": self.history_sheet, "text": ()}
        layout = dict.fromkeys(("encoding", "delimiter", "header_row"))
        try:
            return self._read(name, policy, needed, **options | layout)
        except TableError:
            # The two files need not be laid out alike, so these options count only if needed.
            if all(options[option] is None for option in layout):
                raise
            return self._read(name, policy, needed, **options)

    def load(self, *, scoring: bool) -> tuple[Policy, Table, pd.DataFrame | None, Messages]:
        """Read the policy, the rows and the history."""
        if self.history is None and self.history_sheet is not None:
            raise TableError("--history-sheet names a sheet of --history, which is not given")
        policy, messages = Policy.load(self.policy), Messages(self.quiet)
        needed = list(policy.columns)
        if scoring or any(rule.recipe.history_needed for rule in policy.rules):
            needed += [name for name in (policy.target, policy.date) if name is not None]
        table = self._read(self.file, policy, needed, **self.reading)
        tell_notes(messages, table.notes)
        if self.history is None:
            return policy, table, None, messages
        past = self._read_history(self.history, policy)
        tell_notes(messages, (f"in the history, {note}" for note in past.notes))
        return policy, table, past.frame, messages


def order(request: Request, out: str | None) -> int:
    """Write the rows with their orders."""
    packs, destination = Packs(request.pack, request.rounding), out or "-"
    if destination != "-":
        output_format(destination)
        check_outputs({"--out": out}, [request.policy, request.file, request.history])
    policy, table, history, messages = request.load(scoring=False)
    orders, applied = place_orders(policy, table.frame, history, packs)
    messages.tell_all(applied.messages)
    write_back(table, {"order": orders}, destination)
    return PARTLY_DONE if applied.failures else 0


def evaluate(request: Request, as_json: bool) -> int:
    """Print how the policy's orders would have done."""
    packs = Packs(request.pack, request.rounding)
    policy, table, history, messages = request.load(scoring=True)
    applied = score_orders(policy, table.frame, history, packs)
    messages.tell_all(applied.messages)
    scores, total = applied.results.items(), pooled(list(applied.results.values()))
    assert total is not None
    if as_json:
        series = [{"key": key_json(policy, key), **score.figures()} for key, score in scores]
        failures = [{"key": key_json(policy, k), "reason": r} for k, r in applied.failures.items()]
        print_json({**total.figures(), "series": series, "failures": failures}, messages)
    elif policy.by:
        print_text("\n".join(score_table([(series_name(policy.by, k), s) for k, s in scores])))
    else:
        print_text("\n".join(score_lines("Scored", total)))
    return PARTLY_DONE if applied.failures else 0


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
