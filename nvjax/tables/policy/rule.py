"""The order rule of one series, as the policy file holds it."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, NaiveDatetime, ValidationInfo, field_serializer, model_validator

from nvjax.core.arrays import Floats
from nvjax.tables.columns import TypedColumns, as_dates, matching_columns
from nvjax.tables.demand.history import History
from nvjax.tables.demand.keys import Key
from nvjax.tables.errors import TableError, quote
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.messages import Message, Tell, tell_notes
from nvjax.tables.policy.coefficient_keys import coefficient_keys
from nvjax.tables.policy.pack_sizes import Packs
from nvjax.tables.policy.scores import Score, score
from nvjax.tables.saved import Saved


class FitSummary(Saved):
    """How a rule was fitted.

    Attributes:
        rows: The rows that it was fitted on.
        last_date: The newest of their dates.
        candidates: The number of features that it chose from.
        max_features: The budget, given or cross-validated.
        gamma: The inverse strength of the ridge on standardised features; None for no ridge.
        solver: The solver's name.
        status: "optimal" only with a proof.
        objective: The mean training cost plus the ridge penalty.
        lower_bound: No rule within the budget has a lower objective.
    """

    rows: int = Field(ge=1)
    last_date: NaiveDatetime | None
    candidates: int = Field(ge=0)
    max_features: int = Field(ge=0)
    gamma: float | None = Field(gt=0)
    solver: str
    status: Literal["optimal", "feasible", "time_limit"]
    objective: float = Field(ge=0)
    lower_bound: float

    @property
    def gap(self) -> float:
        """The share of the objective that the best rule within the budget could save at most."""
        return 1 - self.lower_bound / self.objective if self.objective else 0.0


class Rule(Saved):
    """The order is `intercept` plus each coefficient times its feature, and at least zero.

    Attributes:
        key: The series' value in each of the policy's `by` columns.
        intercept: The order when every feature is zero.
        coefficients: The coefficient of each feature, by name, in the data's own units.
        featureless_order: The best constant order on the training rows.
        held_out: The score of the same procedure on rows that it did not see.
        training: How the rule was fitted.
        notes: What was done with the table's columns and rows.
        warnings: What may make the rule worse than it looks.
        recipe: How to compute the features.
        history: The last of the training demand, for lags.
    """

    key: Key
    intercept: float
    coefficients: dict[str, float]
    featureless_order: float
    held_out: Score | None
    training: FitSummary
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    recipe: Recipe
    history: History

    def _rekeyed(self, old: Sequence[str], new: Sequence[str]) -> dict[str, float]:
        if sorted(self.coefficients) != sorted(old):
            raise ValueError("the coefficients are not those of the recipe's features")
        return {new[old.index(key)]: value for key, value in self.coefficients.items()}

    # In memory the coefficients go by name. Files and pickles hold them by `coefficient_keys`.
    @field_serializer("coefficients", when_used="json")
    def _by_key(self, _: dict[str, float]) -> dict[str, float]:
        return self._rekeyed(self.recipe.names, coefficient_keys(self.recipe))

    def __getstate__(self) -> dict[Any, Any]:
        by_key = {"coefficients": self._by_key(self.coefficients)}
        return super().__getstate__() | {"__dict__": vars(self) | by_key}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        vars(self)["coefficients"] = self._rekeyed(coefficient_keys(self.recipe), self.recipe.names)

    @model_validator(mode="after")
    def _check_consistent(self, info: ValidationInfo) -> Self:
        given = coefficient_keys(self.recipe) if info.mode == "json" else self.recipe.names
        vars(self)["coefficients"] = self._rekeyed(given, self.recipe.names)
        if self.history.dates and bool(self.history.slots) != (self.recipe.slot is not None):
            raise ValueError("the history has slots exactly if the recipe has a slot column")
        return self

    def _demand(self, table: pd.DataFrame) -> Floats:
        if not matching_columns(table, self.recipe.target):
            return np.full(len(table), np.nan)
        return TypedColumns(table, None).numbers(self.recipe.target)

    def orders(self, table: pd.DataFrame, history: Sequence[pd.DataFrame], tell: Tell) -> Floats:
        """The order for each row; NaN for a row of the past that is too early to have lags.

        It is an error if a row that is still to come lacks history, or if all rows do.
        """
        sources: list[History | pd.DataFrame] = [self.history, *history]
        features = self.recipe.build(table, *sources, strict=False)
        if (lacking := ~features.complete).any():
            to_come = np.isnan(self._demand(table))
            refused = lacking & to_come if features.complete.any() else lacking
            if refused.any():
                own = [] if to_come.all() else [table]
                # This raises the error that names the row and the dates that it needs.
                self.recipe.build(table[refused], *sources, *own, strict=True)
            note = f"{lacking.sum()} past rows get no order: the demand before them is not known"
            tell(Message("note", note))
        tell_notes(tell, features.notes)
        weights = np.array([self.coefficients[name] for name in features.names])
        with np.errstate(over="ignore", invalid="ignore"):
            orders = features.matrix @ weights + self.intercept
        if not np.isfinite(orders).all():
            raise TableError("an order overflows; check the units of the table's columns")
        return np.where(lacking, np.nan, np.maximum(orders, 0.0))

    def evaluate(
        self,
        table: pd.DataFrame,
        history: Sequence[pd.DataFrame],
        packs: Packs,
        costs: tuple[float, float],
        tell: Tell,
    ) -> Score:
        """Score the rule's orders, and the featureless one, on the rows that have a demand."""
        demand = TypedColumns(table, None).numbers(self.recipe.target)
        known = ~np.isnan(demand)
        if not known.any():
            raise TableError(f"{quote(self.recipe.target)} is empty, so there is nothing to score")
        if not known.all():
            tell(Message("note", f"{np.sum(~known)} rows without a demand are not scored"))
        table, demand = table[known], demand[known]
        orders = packs.round(self.orders(table, history, tell))
        scored, last = ~np.isnan(orders), self.training.last_date
        if last and self.recipe.date and (found := matching_columns(table, self.recipe.date)):
            seen = np.sum(as_dates(table[found[0]])[scored] <= np.datetime64(last))
            if seen:
                text = f"{seen} rows are not after the training data, which flatters the score"
                tell(Message("warning", text))
        featureless = packs.round(np.array([self.featureless_order]))[0]
        return score(demand[scored], orders[scored], featureless, costs)
