"""What a rule gives for some rows."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.demand.keys import Key
from nvjax.tables.features.cleaning.findings import CappedSale
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.messages import Message
from nvjax.tables.policy.rules import OrderRule


class Wanted(NamedTuple):
    """What a forecast is to give beside the rule's own quantile.

    Attributes:
        ladder: Whether to give all its quantiles, and the recent sales.
        scored_at: For a score, the critical quantile of each row of the table. The orders that the
            policy is compared with are then given too.
    """

    ladder: bool = False
    scored_at: Floats | None = None

    def recipe_of(self, rule: OrderRule) -> Recipe:
        """That of the features which are needed."""
        return rule.ladder_recipe if self.ladder else rule.recipe


@dataclass
class RowValues:
    """Each array has an entry for each row, and NaN where there is no value.

    Attributes:
        quantile: The rule's quantile of demand. Without a lead time, that is the order.
        ladder: If they are wanted, all its quantiles, with a column for each.
        recent_sales: With those, the mean of the last few like periods.
        closed: Whether a column marks the row as closed, or it lies in a closure of all series.
        lowest_demand: The series' lowest past demand, for an open row that is still to come.
        highest_demand: Its highest.
        formula: For a score, the formula's order.
        recent_mean: For a score with a lead time, the mean demand over the formula's periods.
        recent_variance: Its variance.
        overall_mean: The mean of all past demand, likewise.
        overall_variance: Its variance.
    """

    quantile: Floats
    ladder: Floats
    recent_sales: Floats
    closed: Flags
    lowest_demand: Floats
    highest_demand: Floats
    formula: Floats
    recent_mean: Floats
    recent_variance: Floats
    overall_mean: Floats
    overall_variance: Floats

    @classmethod
    def blank(cls, rows: int, rungs: int = 0) -> "RowValues":
        """Open rows without any value."""
        arrays: dict[str, Any] = {field.name: np.full(rows, np.nan) for field in fields(cls)}
        arrays["closed"] = np.zeros(rows, bool)
        arrays["ladder"] = np.full((rows, rungs), np.nan)
        return cls(**arrays)

    @classmethod
    def of_rule(cls, rule: OrderRule, features: Floats, wanted: Wanted) -> "RowValues":
        """A rule's quantiles, from the features of `wanted.recipe_of` it."""
        values = cls.blank(len(features))
        if wanted.ladder:
            values.ladder = rule.ladder(features)
            values.quantile = values.ladder[:, rule.shares.index(rule.share)].copy()
        else:
            values.quantile = rule.orders(features)
        return values

    def override(self, rows: Flags, quantile: float, ladder: Floats | float) -> None:
        """Give some rows these quantiles, whatever the rule gave."""
        self.quantile[rows] = quantile
        if self.ladder.size:
            self.ladder[rows] = ladder

    def write(self, rows: Integers, part: "RowValues") -> None:
        """Put the values of `part` at these rows."""
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(part, field.name)


class BatchValues(NamedTuple):
    """The values of some series' `rows`; the features of each one's last row; and its messages.

    `capped` has the one-off sales among their demand since the saved history.
    """

    rows: Integers
    values: RowValues
    last_features: dict[Key, Floats]
    said: dict[Key, list[Message]]
    capped: tuple[CappedSale, ...] = ()
