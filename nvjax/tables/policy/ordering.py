"""Applying each series' rule to its rows. A series that fails loses no other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from nvjax.core.arrays import Floats, Integers
from nvjax.tables.columns import as_frame, find_column
from nvjax.tables.demand.keys import Key, folded, no_series_worked, series_name, split_series
from nvjax.tables.errors import TableError
from nvjax.tables.messages import Message, Tell, grouped
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.pack_sizes import Packs
from nvjax.tables.policy.rule import Rule
from nvjax.tables.policy.scores import Score

T = TypeVar("T")


@dataclass(frozen=True)
class Applied(Generic[T]):
    """The result and the row positions of each series that worked, and why each other failed."""

    results: dict[Key, T]
    rows: dict[Key, Integers]
    failures: dict[Key, str]
    messages: list[Message]


def _histories(
    policy: PolicyContents, history: pd.DataFrame | None
) -> Callable[[Key], list[pd.DataFrame]]:
    if history is None:
        return lambda _: []
    history = as_frame(history, "history")
    if policy.date is None:
        raise TableError("the policy was fitted without --date, so it has no use for --history")
    try:
        for name in (policy.date, policy.target):
            find_column(history, name)
        rows = {folded(key): found for key, found in split_series(history, policy.by).items()}
    except TableError as error:
        raise TableError(f"in the history, {error}") from error
    return lambda key: [history.iloc[rows[key]]] if key in rows else []


def _apply(
    policy: PolicyContents,
    table: pd.DataFrame,
    history: pd.DataFrame | None,
    action: Callable[[Rule, pd.DataFrame, list[pd.DataFrame], Tell], T],
) -> Applied[T]:
    if not len(table):
        raise TableError("the table has no rows")
    rules = {folded(rule.key): rule for rule in policy.rules}
    unfitted = {folded(failure.key) for failure in policy.failures}
    history_of, rows = _histories(policy, history), split_series(table, policy.by)
    results, failures, said = {}, {}, []
    for key, positions in rows.items():
        messages: list[Message] = []
        try:
            if (rule := rules.get(folded(key))) is None:
                cause = "its fit failed" if folded(key) in unfitted else "it was not in training"
                raise TableError(f"the policy has no rule for it, because {cause}")
            part = table.iloc[positions]
            results[key] = action(rule, part, history_of(folded(key)), messages.append)
        except TableError as error:
            failures[key] = str(error)
            messages = [Message("warning", f"no orders: {error}")]
        said.append((series_name(policy.by, key), messages))
    if not results:
        raise no_series_worked(policy.by, failures)
    return Applied(results, rows, failures, list(grouped(said)))


def place_orders(
    policy: PolicyContents, table: pd.DataFrame, history: pd.DataFrame | None, packs: Packs
) -> tuple[Floats, Applied[Floats]]:
    """The order for each row of `table`, NaN in a series that failed."""
    applied = _apply(policy, table, history, Rule.orders)
    orders = np.full(len(table), np.nan)
    for key, values in applied.results.items():
        orders[applied.rows[key]] = values
    return packs.round(orders), applied


def score_orders(
    policy: PolicyContents, table: pd.DataFrame, history: pd.DataFrame | None, packs: Packs
) -> Applied[Score]:
    """The score of each series of `table`."""
    find_column(table, policy.target)
    costs = policy.shortage_cost, policy.holding_cost

    def score(rule: Rule, part: pd.DataFrame, past: list[pd.DataFrame], tell: Tell) -> Score:
        return rule.evaluate(part, past, packs, costs, tell)

    return _apply(policy, table, history, score)
