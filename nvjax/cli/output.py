"""What the commands print: results on standard output, and all else on standard error."""

import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from nvjax.tables.demand.keys import Key
from nvjax.tables.errors import TableError
from nvjax.tables.files.write import check_writable
from nvjax.tables.messages import Message
from nvjax.tables.policy.contents import PolicyContents, TrainedSeries
from nvjax.tables.policy.rules import LeadTimeRules
from nvjax.tables.policy.scores import Score
from nvjax.tables.policy.wording.score_text import printable
from nvjax.tables.policy.wording.since_fit import due_date, refit_reason

# The exit code when some series failed, and the results of the others were written.
PARTLY_DONE = 3
# Thousands of series can each have a note of their own, which would bury the warnings.
MOST_NOTES = 20


class Messages:
    """Prints each message at once, and keeps them all for `--json`."""

    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def __call__(self, message: Message) -> None:
        line = f"{message.severity}: {printable(message.text)}"
        if message.severity == "warning":
            self.warnings.append(message.text)
            print(line, file=sys.stderr)
            return
        self.notes.append(message.text)
        if self.quiet:
            return
        if len(self.notes) <= MOST_NOTES:
            print(line, file=sys.stderr)
        elif len(self.notes) == MOST_NOTES + 1:
            print("note: further notes are not shown", file=sys.stderr)

    def tell_all(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self(message)


def print_text(text: str) -> None:
    """Print a result, even where the terminal's encoding lacks some of the user's letters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def print_json(result: dict[str, Any], messages: Messages) -> None:
    """Print a result and its messages as one JSON object."""
    said = {"notes": messages.notes, "warnings": messages.warnings}
    print(json.dumps(result | said, indent=2, allow_nan=False))


def key_json(by: Sequence[str], key: Key) -> dict[str, str]:
    """A series' value in each `by` column."""
    return dict(zip(by, key, strict=True))


def series_json(by: Sequence[str], scores: dict[Key, Score]) -> list[dict[str, Any]]:
    """The key and the score of each series."""
    return [{"key": key_json(by, key), **score.figures()} for key, score in scores.items()]


def failures_json(by: Sequence[str], failures: dict[Key, str]) -> list[dict[str, Any]]:
    """The key of each series that failed, and the reason."""
    return [{"key": key_json(by, key), "reason": reason} for key, reason in failures.items()]


def _rule_json(policy: PolicyContents, series: TrainedSeries) -> dict[str, Any]:
    rule = policy.rule_of(series)
    return {
        "key": key_json(policy.by, series.key),
        "intercept": rule.intercept,
        "coefficients": rule.coefficients,
        "columns": [*policy.by, *rule.recipe.source_columns],
        "history_needed": rule.recipe.history_needed,
        "held_out": series.held_out.figures() if series.held_out else None,
        "held_out_kind": series.held_out_kind,
        "training": rule.training.model_dump(mode="json") | {"gap": rule.training.gap},
    }


def _lead_time_json(lead_time: LeadTimeRules) -> dict[str, Any]:
    return {
        "periods": lead_time.periods,
        "quantile": lead_time.quantile,
        "demand_factor": lead_time.demand_factor,
        "target_factor": lead_time.target_factor,
        "earlier": [{"coefficients": rule.coefficients} for rule in lead_time.earlier],
    }


def since_fit_json(policy: PolicyContents) -> dict[str, Any]:
    """What `update --json` says, and `show --json` after an update."""
    later = policy.later
    last_date = (later and later.last_date) or policy.trained_until
    due = due_date(policy)
    return {
        "last_date": last_date and last_date.isoformat(),
        "since_fit": later.score.figures() if later and later.score else None,
        "refit_date": due and due.isoformat(),
        "refit_reason": refit_reason(policy),
    }


def policy_json(policy: PolicyContents) -> dict[str, Any]:
    """What `fit --json` and `show --json` say about a policy."""
    shown: dict[str, Any] = {
        "target": policy.target,
        "date": policy.date,
        "by": policy.by,
        "shortage_cost": policy.costs.shortage,
        "holding_cost": policy.costs.holding,
        "columns": policy.columns,
        "column_uses": [use.model_dump() for use in policy.column_uses],
    }
    if policy.costs.columns.kinds:
        shown["cost_columns"] = policy.costs.columns.model_dump()
    if policy.later is not None:
        shown |= since_fit_json(policy)
    if policy.lead_time is not None:
        shown["lead_time"] = _lead_time_json(policy.lead_time)
    held_out = policy.held_out
    failures = {failure.key: failure.reason for failure in policy.failures}
    return shown | {
        "held_out": held_out.figures() if held_out else None,
        "series": [_rule_json(policy, series) for series in policy.series],
        "failures": failures_json(policy.by, failures),
    }


def check_outputs(outputs: dict[str, str | None], inputs: Sequence[str | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file."""
    taken = {Path(name).resolve() for name in inputs if name and name != "-"}
    for option, name in outputs.items():
        if name is None:
            continue
        if name == "-":
            raise TableError(f"{option} needs the name of a file; --json writes to standard output")
        check_writable(name)
        path = Path(name).resolve()
        if path in taken:
            raise TableError(f"{option} would overwrite {name}, which this command also uses")
        taken.add(path)
