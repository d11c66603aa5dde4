"""An order rule, and what a policy knows of each series that uses one."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, NaiveDatetime, ValidationInfo, field_serializer, model_validator

from nvjax.core.arrays import Floats
from nvjax.tables.demand.history import History
from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.past import Past
from nvjax.tables.errors import TableError
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.policy.coefficient_keys import coefficient_keys
from nvjax.tables.policy.scores import Score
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
        lower_bound: No rule within the budget has a lower objective on those rows.
        kind: Whether it was fitted on one series alone, is shared, or is a plain formula.
        sampled_from: How many rows there were, if it was fitted on a sample of them.
        weighted: Whether each row was divided by its usual level, and given a weight.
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
    kind: Literal["alone", "shared", "formula"] = "alone"
    sampled_from: int | None = None
    weighted: bool = False

    @property
    def gap(self) -> float:
        """The share of the objective that the best rule within the budget could save at most."""
        return 1 - self.lower_bound / self.objective if self.objective else 0.0


class LinearRule(Saved):
    """The order is `intercept` plus each coefficient times its feature, and at least zero.

    Attributes:
        intercept: The order when every feature is zero.
        coefficients: The coefficient of each feature, by name, in the data's own units.
        training: How the rule was fitted.
        notes: What was done with the table's columns and rows.
        warnings: What may make the rule worse than it looks.
        recipe: How to compute the features.
        ranges: The lowest and the highest training value of each column that is read as a number.
    """

    intercept: float
    coefficients: dict[str, float]
    training: FitSummary
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    recipe: Recipe
    ranges: dict[str, tuple[float, float]] = {}  # noqa: RUF012 (pydantic copies it)

    def orders(self, features: Floats) -> Floats:
        """The order for each row of the recipe's matrix."""
        weights = np.array([self.coefficients[name] for name in self.recipe.names])
        with np.errstate(over="ignore", invalid="ignore"):
            orders = features @ weights + self.intercept
        if not np.isfinite(orders).all():
            raise TableError("an order overflows; check the units of the table's columns")
        return np.asarray(np.maximum(orders, 0.0))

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
    def _by_name(self, info: ValidationInfo) -> Self:
        if info.mode == "json":
            vars(self)["coefficients"] = self._rekeyed(
                coefficient_keys(self.recipe), self.recipe.names
            )
        return self


class SharedRule(LinearRule):
    """A rule for many series. In its features, the series of `compared` stand for "all series"."""

    compared: tuple[Key, ...] = ()


class SeriesRecord(Saved):
    """What belongs to one series, whichever rule it uses.

    Attributes:
        key: Its value in each of the policy's `by` columns.
        shared: The position of its rule among the policy's `shared`; None if it has its own.
        featureless_order: The best constant order on its training rows.
        held_out: The score of the same procedure on rows that it did not see.
        past: Its training demand, and the columns whose past the rule reads.
    """

    key: Key
    shared: int | None = Field(default=None, ge=0)
    featureless_order: float
    held_out: Score | None
    past: tuple[Past, ...] = ()


class Rule(LinearRule, SeriesRecord):
    """One series with its rule. `history` takes the place of `past` in a rule of version 1."""

    history: History = History()

    @classmethod
    def of(cls, rule: LinearRule, series: SeriesRecord) -> "Rule":
        """Join the two. The parts of a shared rule are not copied."""
        parts = {name: getattr(rule, name) for name in LinearRule.model_fields}
        return cls.model_construct(**vars(series), **parts)

    @model_validator(mode="after")
    def _check_history(self) -> Self:
        if self.history.dates and bool(self.history.slots) != (self.recipe.slot is not None):
            raise ValueError("the history has slots exactly if the recipe has a slot column")
        return self
