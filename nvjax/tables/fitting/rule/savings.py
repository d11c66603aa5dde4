"""What rules cost in validation, with and without each column that they need."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nvjax.learning.metrics import mean_cost
from nvjax.tables.fitting.rule.search import RuleSearch


class ValidationCosts(NamedTuple):
    """The cost of a period for some series together, and that `without` each of some columns."""

    whole: float
    without: dict[str, float]

    def times(self, factor: float) -> "ValidationCosts":
        """The costs of so many times as much demand."""
        without = {column: factor * cost for column, cost in self.without.items()}
        return ValidationCosts(factor * self.whole, without)

    @classmethod
    def total(cls, parts: Sequence["ValidationCosts"]) -> "ValidationCosts":
        """Those of all the parts. One that does not need a column costs the same without it."""
        columns = dict.fromkeys(column for part in parts for column in part.without)
        without = {
            column: sum(part.without.get(column, part.whole) for part in parts)
            for column in columns
        }
        return cls(sum(part.whole for part in parts), without)


def period_cost(search: RuleSearch) -> float | None:
    """The cost of a validated period, for all the table's series; None without validation.

    Unlike the cost that chooses a size, it is in the user's units, and all rows count alike.
    Without dates, each row is a period.
    """
    if search.rows is None or search.validation is None:
        return None
    table = search.table
    timeline = search.rows.timeline
    is_validated = np.any([timeline.within(each) for each in search.validation.windows], axis=0)
    rows = np.flatnonzero(search.candidates.usable & is_validated)
    orders = search.validation.orders(search.rows, rows, search.validation.chosen_rules)
    row_cost = mean_cost(table.demand[rows], orders, *search.settings.costs.pair)
    if table.clock is None:
        return float(row_cost)
    return float(row_cost * len(rows) / len(np.unique(table.periods[rows])))


def validation_costs(search: RuleSearch, columns: Iterable[str]) -> ValidationCosts | None:
    """Validate again without each column in turn; None if that is not wanted or not possible."""
    if not search.settings.with_savings or not any(search.candidates.needs):
        return None
    whole = period_cost(search)
    if whole is None:
        return None
    without = {}
    for column in columns:
        cost = period_cost(search.without({column}))
        if cost is not None:
            without[column] = cost
    return ValidationCosts(whole, without)
