"""Order rules: a recipe of features, and their coefficients at one or more quantiles of demand."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from pydantic import Field, NaiveDatetime, model_validator

from nvjax.core.arrays import Floats
from nvjax.tables.demand.keys import Key
from nvjax.tables.errors import TableError
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.policy.ladder import uncrossed
from nvjax.tables.saved import Saved

RuleKind = Literal["alone", "shared", "formula"]


class FitSummary(Saved):
    """How a rule was fitted.

    Attributes:
        rows: The rows that it was fitted on.
        last_date: The newest of their dates. The history may go on after it.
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
    kind: RuleKind = "alone"
    sampled_from: int | None = None
    weighted: bool = False

    @property
    def gap(self) -> float:
        """The share of the objective that the best rule within the budget could save at most."""
        return 1 - self.lower_bound / self.objective if self.objective else 0.0


def linear_values(features: Floats, coefficients: Sequence[float], intercept: float) -> Floats:
    """`intercept` plus each coefficient times its column of `features`, and at least zero."""
    values = np.zeros(len(features))
    with np.errstate(over="ignore", invalid="ignore"):
        # The rounding of a matrix product would depend on how many other rows there are.
        for column, coefficient in zip(features.T, coefficients, strict=True):
            values += coefficient * column
        values += intercept
    if not np.isfinite(values).all():
        raise TableError("an order overflows; check the units of the table's columns")
    return np.asarray(np.maximum(values, 0.0))


class QuantileFit(Saved):
    """The quantile `share` of demand as a linear function of a recipe's features.

    The coefficients are in the data's own units, and in the order of the features.
    """

    share: float = Field(ge=0, le=1)
    intercept: float
    coefficients: tuple[float, ...]


class OrderRule(Saved):
    """A rule for one series or for many.

    Attributes:
        share: The quantile that it orders. Its features were chosen for that one.
        quantiles: The fit of that quantile and of any others, from the lowest to the highest. A
            formula has nothing to fit, and its one term is taken at each of their shares.
        recipe: How to compute the features.
        is_shared: Whether any series can use it, and not just the one that it was fitted on.
        compared: The series that stand for "all series" in a shared rule's features.
        training: How it was fitted.
        notes: What was done with the table's columns and rows.
        warnings: What may make it worse than it looks.
        ranges: The lowest and the highest training value of each column that is read as a number.
    """

    share: float
    quantiles: tuple[QuantileFit, ...]
    recipe: Recipe
    is_shared: bool = False
    compared: tuple[Key, ...] = ()
    training: FitSummary
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    ranges: dict[str, tuple[float, float]] = {}  # noqa: RUF012 (pydantic copies it)

    @model_validator(mode="after")
    def _check_quantiles(self) -> Self:
        if self.shares != sorted(set(self.shares)) or self.share not in self.shares:
            raise ValueError("the quantiles must rise, and include the rule's own share")
        if any(len(fit.coefficients) != len(self.recipe.features) for fit in self.quantiles):
            raise ValueError("the coefficients are not those of the recipe's features")
        return self

    @property
    def shares(self) -> list[float]:
        """The shares of its `quantiles`."""
        return [fit.share for fit in self.quantiles]

    @property
    def _position(self) -> int:
        return self.shares.index(self.share)

    @property
    def intercept(self) -> float:
        """The intercept of the quantile that it orders."""
        return self.quantiles[self._position].intercept

    @property
    def coefficients(self) -> dict[str, float]:
        """The coefficients of that quantile, by the features' names."""
        values = self.quantiles[self._position].coefficients
        return dict(zip(self.recipe.names, values, strict=True))

    def orders(self, features: Floats) -> Floats:
        """Its own quantile in each row of the recipe's matrix."""
        fit = self.quantiles[self._position]
        return linear_values(features, fit.coefficients, fit.intercept)

    @property
    def ladder_recipe(self) -> Recipe:
        """The recipe of the features that `ladder` reads."""
        if self.training.kind != "formula":
            return self.recipe
        (term,) = self.recipe.terms
        terms = [term.model_copy(update={"share": share}) for share in self.shares]
        return self.recipe.with_features([(each,) for each in terms])

    def ladder(self, features: Floats) -> Floats:
        """All its quantiles in each row of the `ladder_recipe`'s matrix. They never cross."""
        if self.training.kind == "formula":
            return uncrossed(features, self._position)
        values = [
            linear_values(features, fit.coefficients, fit.intercept) for fit in self.quantiles
        ]
        return uncrossed(np.column_stack(values), self._position)


class LeadTimeRules(Saved):
    """What a policy needs, beyond its series' rules, to order with a lead time.

    The order is the target less the stock that is expected at its arrival, and at least zero.

    Attributes:
        quantile: The quantile of the arrival period's demand that the series' rules estimate.
        earlier: For each period before the arrival, from the current one on, the rule for the
            median of its demand.
        demand_factor: Those medians times this are the demand that is expected.
        target_factor: The quantile times this is the target.
        constant_columns: The columns of those rules that never change within a series.
        service_level: If one was asked for, the level that the simulation reached.
    """

    quantile: float = Field(gt=0, lt=1)
    earlier: tuple[OrderRule, ...]
    demand_factor: float = Field(default=1.0, gt=0)
    target_factor: float = Field(default=1.0, gt=0)
    constant_columns: tuple[str, ...] = ()
    service_level: float | None = None

    @property
    def periods(self) -> int:
        """How many periods after an order it can be sold."""
        return len(self.earlier)
