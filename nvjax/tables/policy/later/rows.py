"""The tidy rows of later sales in one form, so that those of several tables can be put together."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Integers
from nvjax.tables.amounts import check_amounts
from nvjax.tables.columns import TypedColumns, fold, get_column, matching_columns
from nvjax.tables.demand.closures import NO_ROW
from nvjax.tables.demand.periods import Clock
from nvjax.tables.demand.roles import names_in
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.saved_rows import FILLED, PART


def shape_of(policy: PolicyContents) -> TableShape:
    """The policy's conventions. One of version 1 has none, beyond the names of its columns."""
    if policy.table_schema.shape is not None:
        return policy.table_schema.shape
    date = policy.date if policy.date in policy.columns else None
    return TableShape(target=policy.target, date=date, by=policy.by)


def past_columns(policy: PolicyContents) -> tuple[str, ...]:
    """The columns that a policy reads in past periods, beside the keys and the date."""
    shape = shape_of(policy)
    columns = [shape.target, *shape.product_columns, *shape.flags]
    for rule in (*policy.rules_in_use, *policy.earlier_rules):
        recipe = rule.recipe
        columns += names_in(recipe.slot)
        if recipe.on_grid:
            columns += recipe.source_columns
        columns += recipe.lagged_columns
    return tuple(dict.fromkeys(columns))


def row_index(times: np.ndarray, rows: TypedColumns, keys: Sequence[str]) -> pd.MultiIndex:
    """An index to match rows by: their `times`, and their `keys` whatever the letter case."""
    parts = [times]
    for key in keys:
        codes, labels = rows.labels(key)
        parts.append(np.array(list(map(fold, labels)), object)[codes])
    return pd.MultiIndex.from_arrays(parts)


class SalesForm:
    """The columns and the periods of a dated policy's later sales.

    Attributes:
        keys: What tells the rows of one period apart: the series, and any slot.
        last_trained: The last period of the training data.
    """

    def __init__(self, policy: PolicyContents) -> None:
        assert policy.date is not None
        self.policy = policy
        self.date = policy.date
        self.target = policy.target
        recipes = [rule.recipe for rule in policy.rules]
        # Where series are spaced differently, the shortest periods keep all their rows apart.
        clocks = [recipe.clock for recipe in recipes if recipe.clock is not None]
        self.clock: Clock = min(clocks, key=lambda clock: clock.days)
        self.slot = next((recipe.slot for recipe in recipes if recipe.slot), None)
        self.keys = [*policy.by, *names_in(self.slot)]
        last_dates = [policy.trained_until, shape_of(policy).last_date]
        last_date = max(date for date in last_dates if date is not None)
        self.last_trained = int(self.clock.periods(np.array(last_date, "datetime64[s]")))

    def periods(self, rows: pd.DataFrame) -> Integers:
        """The period of each row."""
        return self.clock.periods(TypedColumns(rows, self.date).dates)

    def cells(self, rows: pd.DataFrame) -> pd.MultiIndex:
        """The period and the keys of each row. A later row replaces one with the same."""
        return row_index(self.periods(rows), TypedColumns(rows, self.date), self.keys)

    def is_given(self, rows: pd.DataFrame) -> Flags:
        """The rows that a table had."""
        return np.asarray(rows[PART] != FILLED)

    def _check_cells(self, rows: TypedColumns, is_given: Flags) -> None:
        """A cell that cannot be read must not get into the history, where it has no line."""
        policy = self.policy
        for rule in (*policy.rules_in_use, *policy.earlier_rules):
            numbers = rule.recipe.number_columns
            if rule.recipe.on_grid:
                signals = rule.recipe.layout.signals
                numbers += [signal.column for signal in signals if signal.category is None]
            for name in filter(rows.has, numbers):
                rows.numbers(name)
        is_open = ~policy.table_schema.closed_in(rows)
        has_demand = ~np.isnan(rows.numbers(self.target))
        check_amounts(rows.table, policy.aim.amounts, needed=is_given & is_open & has_demand)

    def of_draft(self, draft: Draft) -> pd.DataFrame:
        """The rows of a tidy table, with just the columns that the policy reads, as it spells them.

        Partial periods are left out, so that they replace nothing.
        """
        policy = self.policy
        rows = TypedColumns(draft.frame, self.date)
        self._check_cells(rows, ~draft.is_filled)
        columns: dict[str, object] = {self.date: rows.dates}
        for name in self.keys:
            codes, labels = rows.labels(name)
            columns[name] = np.array(labels, object)[codes]
        columns[self.target] = rows.numbers(self.target)
        for name in (*policy.columns, *past_columns(policy), NO_ROW):
            if name not in columns and matching_columns(draft.frame, name):
                column = get_column(draft.frame, name)
                columns[name] = column.astype(object) if column.dtype == "category" else column
        arrays = {name: getattr(values, "array", values) for name, values in columns.items()}
        frame = pd.DataFrame(arrays, draft.frame.index)
        frame[PART] = np.where(draft.is_filled, FILLED, 1)
        return frame[~np.isin(rows.dates, draft.partial_periods)]

    def in_order(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows by period and keys, with their parts numbered whatever order they came in."""
        columns = TypedColumns(rows, self.date)
        periods = self.periods(rows)
        codes = [columns.labels(name).codes for name in reversed(self.keys)]
        order = np.lexsort([*codes, periods])
        rows = rows.iloc[order]
        places = pd.Series(1, range(len(rows))).groupby(periods[order]).cumsum()
        first_places = places.groupby([periods[order], rows[PART].to_numpy()]).transform("first")
        return rows.assign(**{PART: np.where(self.is_given(rows), first_places, FILLED)})
