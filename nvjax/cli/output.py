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
from nvjax.tables.policy.lead_time import LeadTime
from nvjax.tables.policy.policy import Policy
from nvjax.tables.policy.rule import Rule
from nvjax.tables.policy.score_text import printable
from nvjax.tables.policy.scores import Score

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
        is_note = message.severity == "note"
        (self.notes if is_note else self.warnings).append(message.text)
        if not is_note or (not self.quiet and len(self.notes) <= MOST_NOTES):
            print(f"{message.severity}: {printable(message.text)}", file=sys.stderr)
        elif not self.quiet and len(self.notes) == MOST_NOTES + 1:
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


def _rule_json(policy: Policy, rule: Rule) -> dict[str, Any]:
    return {
        "key": key_json(policy.by, rule.key),
        "intercept": rule.intercept,
        "coefficients": rule.coefficients,
        "columns": [*policy.by, *rule.recipe.source_columns],
        "history_needed": rule.recipe.history_needed,
        "held_out": rule.held_out.figures() if rule.held_out else None,
        "training": rule.training.model_dump(mode="json") | {"gap": rule.training.gap},
    }


def _lead_time_json(lead_time: LeadTime) -> dict[str, Any]:
    return {
        "periods": lead_time.periods,
        **lead_time.model_dump(include={"quantile", "demand_factor", "target_factor"}),
        "earlier": [{"coefficients": rule.coefficients} for rule in lead_time.earlier],
    }


def policy_json(policy: Policy) -> dict[str, Any]:
    """What `fit --json` and `show --json` say about a policy."""
    held_out = policy.held_out
    return {
        **policy.model_dump(include={"target", "date", "by", "shortage_cost", "holding_cost"}),
        "columns": policy.columns,
        **({} if policy.lead_time is None else {"lead_time": _lead_time_json(policy.lead_time)}),
        "held_out": held_out.figures() if held_out else None,
        "series": [_rule_json(policy, rule) for rule in policy.rules],
        "failures": [
            {"key": key_json(policy.by, f.key), "reason": f.reason} for f in policy.failures
        ],
    }


def check_outputs(outputs: dict[str, str | None], inputs: Sequence[str | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file."""
    taken = {Path(name).resolve() for name in inputs if name not in (None, "-") and name}
    for option, name in outputs.items():
        if name is None:
            continue
        if name == "-":
            raise TableError(f"{option} needs the name of a file; --json writes to standard output")
        check_writable(name)
        if (path := Path(name).resolve()) in taken:
            raise TableError(f"{option} would overwrite {name}, which this command also uses")
        taken.add(path)
