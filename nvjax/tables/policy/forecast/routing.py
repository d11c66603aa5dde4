"""Which rule serves which of a table's series, and where each series' rows are."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Floats, Integers
from nvjax.tables.columns import TypedColumns, find_column
from nvjax.tables.demand.grid import SeriesRows
from nvjax.tables.demand.keys import Key, folded, split_series
from nvjax.tables.demand.past import unpacked
from nvjax.tables.errors import TableError
from nvjax.tables.policy.contents import PolicyContents, TrainedSeries
from nvjax.tables.policy.ladder import Ladder, log_odds
from nvjax.tables.policy.rules import OrderRule

_NO_ROWS = np.zeros(0, np.int64)


def history_rows(policy: PolicyContents, history: pd.DataFrame) -> dict[Key, Integers]:
    """The positions of each series' rows in a table of later demand, by its folded key."""
    if policy.date is None:
        raise TableError("the policy was fitted without --date, so it has no use for --history")
    try:
        find_column(history, policy.date)
        find_column(history, policy.target)
        return {folded(key): rows for key, rows in split_series(history, policy.by).items()}
    except TableError as error:
        raise TableError(f"in the history, {error}") from error


class RoutedSeries(NamedTuple):
    """One series in one call.

    Attributes:
        trained: What the policy knows of it; None if it has no rule from training.
        rows: The positions of its rows in the table to order for.
        history_rows: Those in the table of later demand.
    """

    key: Key
    trained: TrainedSeries | None
    rows: Integers
    history_rows: Integers

    def without_rows(self) -> "RoutedSeries":
        """The series with just its saved history, as when its rows cannot be read."""
        return self._replace(rows=_NO_ROWS, history_rows=_NO_ROWS)


class RuleGroup(NamedTuple):
    """The series that use one rule. A series for which there is no rule is alone in its group."""

    rule: OrderRule | None
    members: list[RoutedSeries]


class Routing:
    """A table to order for and any table of later demand, split by series.

    Attributes:
        rows: The positions of each series' rows in the table, by its key as the table spells it.
    """

    def __init__(
        self, policy: PolicyContents, table: pd.DataFrame, history: pd.DataFrame | None
    ) -> None:
        self.policy = policy
        self.table = table
        self.history = history
        self._history_rows = {} if history is None else history_rows(policy, history)
        self.rows = split_series(table, policy.by)
        self._spelling = {folded(key): key for key in self.rows}

    def series(self, key: Key) -> RoutedSeries:
        """A series of the table or of the policy."""
        key = self._spelling.get(folded(key), key)
        return RoutedSeries(
            key=key,
            trained=self.policy.find(key),
            rows=self.rows.get(key, _NO_ROWS),
            history_rows=self._history_rows.get(folded(key), _NO_ROWS),
        )

    def groups(self, rule_for_all: OrderRule | None = None) -> list[RuleGroup]:
        """The table's series by their rules: those that share none, and then the others."""
        members = list(map(self.series, self.rows))
        if rule_for_all is not None:
            return [RuleGroup(rule_for_all, members)]
        alone = []
        sharing: dict[int, RuleGroup] = {}
        for series in members:
            # The first rule serves new series, if it is a shared one.
            position = 0 if series.trained is None else series.trained.rule
            rule = self.policy.rules[position]
            if rule.is_shared:
                sharing.setdefault(position, RuleGroup(rule, [])).members.append(series)
            elif series.trained is None:
                alone.append(RuleGroup(None, [series]))
            else:
                alone.append(RuleGroup(rule, [series]))
        return [*alone, *sharing.values()]

    def featureless_orders(self, members: list[RoutedSeries], shares: Floats) -> Floats:
        """The best constant order in training, for the rows of some series in turn.

        `shares` has the critical quantile of each row of the table. A new series gets the order of
        a typical one, or NaN if that is unknown.
        """
        policy = self.policy
        sizes = [len(series.rows) for series in members]
        shares = shares[np.concatenate([series.rows for series in members])]
        trained = [series.trained for series in members]
        if policy.has_ladder and (shares != policy.costs.share).any():
            saved = [each.featureless_ladder if each else policy.first_ladder for each in trained]
            values = np.repeat(list(map(unpacked, saved)), sizes, axis=0)
            return Ladder(policy.shares, values).quantile(log_odds(shares))
        typical = np.nan if policy.first_order is None else policy.first_order
        return np.repeat([each.featureless_order if each else typical for each in trained], sizes)

    def _stacked(self, table: pd.DataFrame, parts: list[Integers]) -> SeriesRows:
        rows = TypedColumns(table.iloc[np.concatenate(parts)], self.policy.date)
        series = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        return SeriesRows(rows, series)

    def table_of(self, members: list[RoutedSeries]) -> SeriesRows:
        """The rows of some series, one series after another."""
        return self._stacked(self.table, [series.rows for series in members])

    def history_of(self, members: list[RoutedSeries]) -> SeriesRows | None:
        """Their rows of later demand; None if they have none."""
        parts = [series.history_rows for series in members]
        if self.history is None or not any(map(len, parts)):
            return None
        return self._stacked(self.history, parts)
