"""Applying each series' rule to its rows. A series that fails loses no other."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Floats, Integers
from nvjax.tables.columns import TypedColumns, as_frame, find_column
from nvjax.tables.demand.closures import closed_rows, closures_in
from nvjax.tables.demand.grid import SeriesRows, batches
from nvjax.tables.demand.keys import (
    Key,
    failures_of,
    folded,
    no_series_worked,
    series_name,
    split_series,
)
from nvjax.tables.demand.past import unpacked
from nvjax.tables.errors import TableError
from nvjax.tables.messages import Message, grouped
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.orders.on_grid import GridRows
from nvjax.tables.policy.orders.plain import plain_orders
from nvjax.tables.policy.orders.plausibility import input_warnings, order_warnings
from nvjax.tables.policy.rule import LinearRule, Rule, SharedRule

# Batches are worked on side by side, and each takes a few hundred megabytes.
MOST_THREADS = 4
_NO_ROWS = np.zeros(0, np.int64)
_FIRST_ORDER = Message(
    "warning",
    "no earlier demand is known, so the order is that of a typical series; "
    "check the key, or give some demand with --history",
)


class _Series(NamedTuple):
    """A series' rule if it was in training, and the positions of its rows in the two tables."""

    key: Key
    rule: Rule | None
    rows: Integers
    history: Integers


def history_rows(policy: PolicyContents, history: pd.DataFrame) -> dict[Key, Integers]:
    """The positions of each series' rows in a table of later demand, by its folded key."""
    if policy.date is None:
        raise TableError("the policy was fitted without --date, so it has no use for --history")
    try:
        for name in (policy.date, policy.target):
            find_column(history, name)
        return {folded(key): found for key, found in split_series(history, policy.by).items()}
    except TableError as error:
        raise TableError(f"in the history, {error}") from error


class PlacedOrders:
    """The orders of a policy for a table. Each array has an entry for each row.

    Attributes:
        orders: NaN in a series that failed.
        formula: With `scoring`, the orders of the planner's formula; NaN where there is none.
        featureless: The best constant order of the row's series in training.
        moments: With `scoring` and a lead time, the four rows of `GridRows.moments`.
        closed: The rows that a column marks as closed.
        rows: The positions of each series' rows.
        last_features: The features of each series' last row.
        failures: Why each series that failed did so.
    """

    def __init__(
        self,
        policy: PolicyContents,
        table: pd.DataFrame,
        history: pd.DataFrame | None,
        *,
        scoring: bool = False,
    ) -> None:
        if not len(table):
            raise TableError("the table has no rows")
        self._policy, self._table, self._scoring = policy, table, scoring
        self._history = None if history is None else as_frame(history, "history")
        self._later = {} if self._history is None else history_rows(policy, self._history)
        self.rows = split_series(table, policy.by)
        self.orders, self.formula, self.featureless = np.full((3, len(table)), np.nan)
        self.moments = np.zeros((4, len(table) * (scoring and policy.lead_time is not None)))
        self.closed = np.zeros(len(table), bool)
        # The lowest and the highest past demand, for the open rows that are still to come.
        self._ranges = np.full((2, len(table)), np.nan)
        self.last_features: dict[Key, Floats] = {}
        self.failures: dict[Key, str] = {}
        self.said: dict[Key, list[Message]] = {key: [] for key in self.rows}
        self._place_all()
        if len(self.failures) == len(self.rows):
            raise no_series_worked(policy.by, self.failures)
        for key, cause in self.failures.items():
            self.orders[self.rows[key]] = np.nan
            self.said[key] = [Message("warning", f"no orders: {cause}")]

    @property
    def messages(self) -> list[Message]:
        """What was said about the series, each thing once."""
        by = self._policy.by
        return [
            *grouped([(series_name(by, key), said) for key, said in self.said.items()]),
            *input_warnings(self._table, self._uses()),
            *order_warnings(self._table, by, self.orders, self._ranges),
        ]

    def _uses(self) -> Iterator[tuple[LinearRule, Integers]]:
        """Each rule that has placed orders, and the open rows that it has placed them for."""
        own, sharing = self._by_rule()
        groups = [(self._policy.shared[number], members) for number, members in sharing.items()]
        for rule, members in [*groups, *((each.rule, [each]) for each in own.values())]:
            rows = np.concatenate([series.rows for series in members])
            if rule is not None:
                yield rule, rows[~self.closed[rows]]

    @cached_property
    def rules(self) -> dict[Key, Rule]:
        """The policy's rules by their folded keys."""
        return {folded(rule.key): rule for rule in self._policy.rules}

    @cached_property
    def _spelling(self) -> dict[Key, Key]:
        return {folded(key): key for key in self.rows}

    def _series(self, key: Key) -> _Series:
        """A series of the table or of the policy. One that failed has no rows."""
        plain = folded(key)
        key, rule = self._spelling.get(plain, key), self.rules.get(plain)
        if key in self.failures:
            return _Series(key, rule, _NO_ROWS, _NO_ROWS)
        return _Series(key, rule, self.rows.get(key, _NO_ROWS), self._later.get(plain, _NO_ROWS))

    def _by_rule(self) -> tuple[dict[Key, _Series], dict[int, list[_Series]]]:
        """The table's series that share no rule, and the others by the rule that they share."""
        policy, sharing, own = self._policy, defaultdict[int, list[_Series]](list), {}
        for series in map(self._series, self.rows):
            rule = series.rule
            if rule is None and policy.shared:
                sharing[0].append(series)
            elif rule is not None and rule.shared is not None:
                sharing[rule.shared].append(series)
            else:
                own[series.key] = series
        return own, sharing

    def _place_all(self) -> None:
        policy, (own, sharing) = self._policy, self._by_rule()
        for _, rule, rows, _ in chain(own.values(), *sharing.values()):
            self.featureless[rows] = rule.featureless_order if rule else policy.first_order
        self.failures |= failures_of(own, lambda key: self._place_alone(own[key]))
        for number, members in sharing.items():
            self._place_shared(policy.shared[number], members)

    def _place_alone(self, series: _Series) -> None:
        key, rule, rows, later = series
        if rule is not None and rule.recipe.on_grid:
            return self._place_batch(rule, 1, [series])
        columns = self._columns(self._table, rows)
        if rule is not None:
            history = [] if self._history is None else [self._columns(self._history, later)]
            orders, features = plain_orders(rule, columns, history, self.said[key].append)
            self.last_features[key] = features[-1]
        elif self._policy.first_order is not None:
            orders = np.full(len(rows), self._policy.first_order)
            text = "it has no rule, so its order is that of a typical series; check the key"
            self.said[key].append(Message("warning", text))
        else:
            unfitted = folded(key) in {folded(failure.key) for failure in self._policy.failures}
            cause = "its fit failed" if unfitted else "it was not in training"
            raise TableError(f"the policy has no rule for it, because {cause}")
        closures = (rule or self._policy.rules[0]).recipe.closures
        self.closed[rows] = closed_rows(
            columns, closures if rule else closures_in(columns, closures)
        )
        self.orders[rows] = np.where(self.closed[rows], 0.0, orders)
        if rule is not None and (seen := rule.ranges.get(self._policy.target)):
            self._ranges[:, rows[~self.closed[rows]]] = np.array(seen)[:, None]

    def _place_shared(self, rule: SharedRule, members: list[_Series]) -> None:
        """Each batch begins with the series that stand for all, so batches change no order."""

        def place() -> None:
            first = list(map(self._series, rule.compared))
            taken = {series.key for series in first} | set(self.failures)
            rest = [series for series in members if series.key not in taken]
            pasts = (past for series in members if series.rule for past in series.rule.past)
            longest = max((len(unpacked(past.demand)) for past in pasts), default=0)
            longest += max(len(series.rows) + len(series.history) for series in members)
            parts = [[*first, *(rest[n] for n in part)] for part in batches(len(rest), longest)]
            # The first batch orders for the compared series, and the others only read them.
            skipped = [0, *[len(first)] * len(parts)]
            work = partial(self._place_batch, rule, len(first))
            with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as threads:
                list(threads.map(work, parts or [first], skipped))

        try:
            place()
        except TableError:
            alone = {series.key: [series] for series in members}
            found = failures_of(alone, lambda key: self._place_batch(rule, 1, alone[key]))
            if not found:
                raise
            self.failures |= found
            place()

    def _columns(self, table: pd.DataFrame, rows: Integers) -> TypedColumns:
        return TypedColumns(table.iloc[rows], self._policy.date)

    def _stacked(self, table: pd.DataFrame, parts: Sequence[Integers]) -> SeriesRows:
        series = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        return SeriesRows(self._columns(table, np.concatenate(parts)), series)

    def _place_batch(
        self, rule: LinearRule, compared: int, batch: list[_Series], skipped: int = 0
    ) -> None:
        """Order for all but the first `skipped` series. The first `compared` stand for all."""
        if not any(len(series.rows) for series in batch[skipped:]):
            return
        policy, history = self._policy, None
        table = self._stacked(self._table, [series.rows for series in batch])
        if self._history is not None and any(len(series.history) for series in batch):
            history = self._stacked(self._history, [series.history for series in batch])
        saved = [series.rule.past if series.rule else () for series in batch]
        start = sum(len(series.rows) for series in batch[:skipped])
        grid = GridRows(rule.recipe, saved, history, table, compared, start)
        batch, owners = batch[skipped:], table.series[start:] - skipped
        features, first = grid.features(), grid.unseen & rule.recipe.reads_demand

        rows = np.concatenate([series.rows for series in batch])
        orders = np.where(first, policy.first_order or 0.0, rule.orders(features))
        self.orders[rows], self.closed[rows] = orders * ~grid.closed, grid.marked_closed
        self._ranges[:, rows] = grid.past_range()
        if self.moments.size:
            self.moments[:, rows] = grid.moments()
        if self._scoring:
            formula = grid.formula(policy.shortage_cost / sum(policy.costs))
            self.formula[rows] = (
                np.where(grid.unseen, self.featureless[rows], formula) * ~grid.closed
            )
        for series, end in zip(batch, np.cumsum([len(each.rows) for each in batch]), strict=True):
            if len(series.rows):
                self.last_features[series.key] = features[end - 1].copy()
        new = Message("note", "it has no rule of its own from training, so it gets the general one")
        is_new = np.array([series.rule is None for series in batch])[owners]
        to_come = first & (np.isnan(grid.demand) | is_new)
        for message, about in [(new, is_new), (_FIRST_ORDER, to_come), *grid.messages()]:
            for number in pd.unique(owners[about]):
                self.said[batch[number].key].append(message)
