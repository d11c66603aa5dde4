"""Scoring a policy's orders on a table whose demand is known."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Integers
from nvjax.learning.stock.ordering import PackSteps
from nvjax.tables.columns import TypedColumns, find_column
from nvjax.tables.demand.censoring import drawn_demand
from nvjax.tables.demand.keys import (
    Key,
    no_series_worked,
    read_series,
    series_numbers,
    split_series,
)
from nvjax.tables.errors import TableError, quote
from nvjax.tables.messages import Message
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.forecast.aiming import AimedForecast, aimed_forecast, open_rows
from nvjax.tables.policy.forecast.forecasting import TableForecast
from nvjax.tables.policy.forecast.past_orders import sold_out_rows
from nvjax.tables.policy.later.inputs import Inputs
from nvjax.tables.policy.pack_sizes import rounded
from nvjax.tables.policy.scores import Score, ScoredRows
from nvjax.tables.policy.scoring.stock_scores import StockForecasts, simulated


class Evaluation(NamedTuple):
    """The score of each series that has one, that of them all, and why each other has none."""

    scores: dict[Key, Score]
    total: Score
    failures: dict[Key, str]
    messages: list[Message]
    capping_warnings: list[Message]


def _is_dated(policy: PolicyContents, columns: TypedColumns) -> bool:
    return policy.date is not None and columns.has(policy.date)


def has_order(placed: TableForecast) -> Flags:
    """The rows that can be scored, if they have a demand: the open ones that got an order."""
    return np.asarray(~placed.values.closed & ~np.isnan(placed.values.quantile))


def scored_rows(aimed: AimedForecast, rows: Integers, steps: PackSteps | None) -> ScoredRows:
    """Some of the rows of a forecast that was made `for_score`, with orders rounded by `steps`."""
    placed = aimed.placed
    policy = placed.routing.policy
    columns = TypedColumns(placed.routing.table.iloc[rows], policy.date)
    orders = placed.values.quantile[rows]
    formula = placed.values.formula[rows]
    demand = columns.numbers(policy.target)
    sold_out = sold_out_rows(policy, columns)
    if sold_out.any():
        # The estimate rests on the policy and on the formula alike, so that it favours neither.
        expected = np.sqrt(np.nan_to_num([orders, formula])).T
        series, _ = series_numbers(columns.table, policy.by)
        demand = drawn_demand(demand, sold_out, expected, series)
    no_delivery = np.full(len(rows), np.nan)
    return ScoredRows(
        times=columns.dates.astype(np.int64) if _is_dated(policy, columns) else rows,
        demand=demand,
        orders=rounded(orders, steps),
        formula=rounded(formula, steps),
        featureless=rounded(placed.featureless_orders(aimed.costs.share)[rows], steps),
        delivered=no_delivery,
        formula_delivered=no_delivery,
        shortage_cost=aimed.costs.shortage[rows],
        holding_cost=aimed.costs.holding[rows],
    )


class _Usable(NamedTuple):
    """The rows that have a demand or are closed, and how many others there are."""

    table: pd.DataFrame
    without_demand: int


def _usable(policy: PolicyContents, table: pd.DataFrame) -> _Usable:
    """A closed row is kept, since a later order may depend on it."""
    rows = TypedColumns(table, None)
    closed = policy.table_schema.closed_in(rows)
    is_usable = closed | ~np.isnan(rows.numbers(policy.target))
    return _Usable(table[is_usable], int(np.sum(~is_usable)))


def _training_warnings(policy: PolicyContents, key: Key, times: Integers) -> list[Message]:
    """One if some of a series' scored rows are no later than the rows that its rule learnt from."""
    series = policy.find(key)
    trained_until = None if series is None else policy.rule_of(series).training.last_date
    if trained_until is None:
        return []
    seen = np.sum(times <= np.datetime64(trained_until, "s").astype(np.int64))
    text = f"{seen} rows are not after the training data, which flatters the score"
    return [Message("warning", text)] if seen else []


def _notes(without_demand: int, closed: int, sold_out: int) -> list[Message]:
    counts = {
        "rows without a demand are not scored": without_demand,
        "closed rows are not scored": closed,
        "sold-out rows are scored against an estimated demand": sold_out,
    }
    return [Message("note", f"{count} {text}") for text, count in counts.items() if count]


def evaluate_table(inputs: Inputs, table: pd.DataFrame) -> Evaluation:
    """Tidy a table, and score its open rows that have a demand."""
    tidy_table = inputs.tidy(table, is_past=True).frame
    return evaluate_rows(inputs, tidy_table, inputs.history, needs_amounts=True)


def evaluate_rows(
    inputs: Inputs, table: pd.DataFrame, history: pd.DataFrame | None, *, needs_amounts: bool
) -> Evaluation:
    """Score a tidy table. Unless it `needs_amounts`, a row without costs has the typical ones."""
    policy = inputs.policy
    find_column(table, policy.target)
    all_keys = list(split_series(table, policy.by))
    usable, unreadable = read_series(table, policy.by, partial(_usable, policy))
    if usable.without_demand and not len(usable.table):
        raise TableError(f"{quote(policy.target)} is empty, so there is nothing to score")

    needed = open_rows(policy, usable.table) & needs_amounts
    aimed = aimed_forecast(policy, usable.table, history, inputs.aim.costs, needed, for_score=True)
    placed = aimed.placed
    columns = TypedColumns(usable.table, policy.date)
    is_scored = has_order(placed) & ~np.isnan(columns.numbers(policy.target))
    rows_of = {key: rows[is_scored[rows]] for key, rows in placed.rows.items()}
    sizes = [len(rows) for rows in rows_of.values()]
    positions = np.concatenate(list(rows_of.values()))
    groups = np.repeat(np.arange(len(sizes)), sizes)
    steps = inputs.aim.packs.steps(usable.table.iloc[positions], needs_amounts)
    rows = scored_rows(aimed, positions, steps)
    clock = policy.table_schema.clock
    if policy.lead_time and clock and len(positions):
        forecasts = StockForecasts.of(placed, positions)
        rows = simulated(rows, forecasts, clock.periods(rows.dates), groups, steps)
    found = rows.scores(groups, len(sizes))
    scores = {key: score for key, score in zip(rows_of, found, strict=True) if score is not None}

    failures = dict(placed.failures)
    said = dict(placed.said)
    for key in all_keys:
        if key not in scores and key not in failures:
            failures[key] = unreadable.get(key, "it has no open row with a demand to score")
            said[key] = [Message("warning", f"no score: {failures[key]}")]
    total = rows.total()
    if total is None:
        raise no_series_worked(policy.by, failures)
    if _is_dated(policy, columns):
        times_of_series = np.split(rows.times, np.cumsum(sizes[:-1], dtype=int))
        for key, times in zip(rows_of, times_of_series, strict=True):
            said[key] = said[key] + _training_warnings(policy, key, times)

    notes = _notes(
        without_demand=usable.without_demand,
        closed=int(placed.values.closed.sum()),
        sold_out=int(np.sum(sold_out_rows(policy, columns) & is_scored)),
    )
    messages = notes + replace(placed, said=said).messages()
    return Evaluation(scores, total, failures, messages, placed.capping_warnings())
