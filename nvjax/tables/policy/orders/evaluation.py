"""Scoring a policy's orders on a table whose demand is known."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Integers
from nvjax.tables.columns import TypedColumns, find_column
from nvjax.tables.demand.censoring import drawn_demand
from nvjax.tables.demand.closures import closed_rows, closures_in
from nvjax.tables.demand.keys import (
    Key,
    folded,
    no_series_worked,
    read_series,
    series_numbers,
    split_series,
)
from nvjax.tables.errors import TableError, quote
from nvjax.tables.messages import Message
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.orders.pack_sizes import Packs
from nvjax.tables.policy.orders.placing import PlacedOrders
from nvjax.tables.policy.orders.stock_scores import simulated, stock_forecasts
from nvjax.tables.policy.scores import Score, ScoredRows


class Evaluation(NamedTuple):
    """The score of each series that has one, that of them all, and why each other has none."""

    scores: dict[Key, Score]
    total: Score
    failures: dict[Key, str]
    messages: list[Message]


def scored_rows(
    policy: PolicyContents, table: pd.DataFrame, placed: PlacedOrders, rows: Integers, packs: Packs
) -> ScoredRows:
    """Some of the rows of a table that orders were placed for."""
    columns = TypedColumns(table.iloc[rows], policy.date)
    dated = policy.date is not None and columns.has(policy.date)
    moments = columns.dates.astype(np.int64) if dated else rows
    orders = [
        packs.round(each[rows]) for each in (placed.orders, placed.formula, placed.featureless)
    ]
    demand, sold_out = columns.numbers(policy.target), policy.distinct_rules[0].recipe.sold_out
    if sold_out is not None and columns.has(sold_out) and len(rows):
        # The estimate rests on the policy and on the formula alike, so that it favours neither.
        expected = np.sqrt(np.nan_to_num([placed.orders[rows], placed.formula[rows]])).T
        series = series_numbers(columns.table, policy.by)[0]
        demand = drawn_demand(demand, columns.numbers(sold_out) > 0, expected, series)
    return ScoredRows(moments, demand, *orders, *np.full((2, len(rows)), np.nan))


def _usable(policy: PolicyContents, table: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """The rows that have a demand or are closed, and how many others there are.

    A later order may depend on a closed row.
    """
    rows = TypedColumns(table, None)
    closures = {each for rule in policy.distinct_rules for each in rule.recipe.closures}
    closed = closed_rows(rows, closures_in(rows, closures))
    usable = closed | ~np.isnan(rows.numbers(policy.target))
    return table[usable], int(np.sum(~usable))


def evaluate_table(
    policy: PolicyContents, table: pd.DataFrame, history: pd.DataFrame | None, packs: Packs
) -> Evaluation:
    """Score the open rows that have a demand."""
    find_column(table, policy.target)
    everyone = split_series(table, policy.by)
    (table, empty), unreadable = read_series(table, policy.by, partial(_usable, policy))
    if empty and not len(table):
        raise TableError(f"{quote(policy.target)} is empty, so there is nothing to score")
    placed = PlacedOrders(policy, table, history, scoring=True)
    has_demand = ~np.isnan(TypedColumns(table, None).numbers(policy.target))
    scored = has_demand & ~np.isnan(placed.orders) & ~placed.closed
    parts = [rows[scored[rows]] for rows in placed.rows.values()]
    rows = scored_rows(policy, table, placed, positions := np.concatenate(parts), packs)
    groups = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    if policy.lead_time and len(positions) and (clock := policy.rules[0].recipe.clock):
        forecasts = stock_forecasts(policy, table, history, placed)[:, positions]
        rows = simulated(rows, forecasts, clock.periods(rows.dates), groups, policy.costs, packs)
    found = zip(placed.rows, rows.scores(groups, len(parts), policy.costs), strict=True)
    scores = {key: score for key, score in found if score is not None}

    failures, nothing = dict(placed.failures), "it has no open row with a demand to score"
    for key in everyone:
        if key not in scores and key not in failures:
            failures[key] = unreadable.get(key, nothing)
            placed.said[key] = [Message("warning", f"no score: {failures[key]}")]
    if (total := rows.total(policy.costs)) is None:
        raise no_series_worked(policy.by, failures)
    dated = policy.date is not None and TypedColumns(table, None).has(policy.date)
    moments = np.split(rows.moments, np.cumsum([len(part) for part in parts[:-1]], dtype=int))
    for key, some in zip(placed.rows, moments, strict=True):
        rule = placed.rules.get(folded(key))
        last = rule.training.last_date if rule and dated else None
        if last and (seen := np.sum(some <= np.datetime64(last, "s").astype(np.int64))):
            text = f"{seen} rows are not after the training data, which flatters the score"
            placed.said[key].append(Message("warning", text))
    skipped = {"rows without a demand": empty, "closed rows": placed.closed.sum()}
    notes = [Message("note", f"{n} {what} are not scored") for what, n in skipped.items() if n]
    sold_out, columns = policy.distinct_rules[0].recipe.sold_out, TypedColumns(table, None)
    if sold_out and columns.has(sold_out) and (n := np.sum(columns.numbers(sold_out)[scored] > 0)):
        notes.append(Message("note", f"{n} sold-out rows are scored against an estimated demand"))
    return Evaluation(scores, total, failures, notes + placed.messages)
