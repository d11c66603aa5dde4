"""The saved classes of version 2. Their fields are those of released files, and never change."""

from collections.abc import Sequence
from typing import Any, Literal, Self

from pydantic import Field, ValidationInfo, field_serializer, model_validator

from nvjax.core.arrays import Floats
from nvjax.tables.demand.keys import Key, key_order
from nvjax.tables.demand.past import Past
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.errors import TableError
from nvjax.tables.features.recipe import Recipe
from nvjax.tables.files.read_options import Conventions
from nvjax.tables.policy.contents import Failure
from nvjax.tables.policy.rules import FitSummary, linear_values
from nvjax.tables.policy.scores import Score
from nvjax.tables.policy.version2.coefficient_keys import coefficient_keys
from nvjax.tables.saved import Saved
from nvjax.tables.version1.lag_history import LagHistory


class LinearRule(Saved):
    """The order is `intercept` plus each coefficient times its feature, and at least zero.

    In memory the `coefficients` go by name. Files and pickles hold them by `coefficient_keys`.
    `OrderRule` describes the other fields.
    """

    intercept: float
    coefficients: dict[str, float]
    training: FitSummary
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    recipe: Recipe
    ranges: dict[str, tuple[float, float]] = {}  # noqa: RUF012 (pydantic copies it)

    @property
    def in_recipe_order(self) -> tuple[float, ...]:
        """The coefficients, in the order of the recipe's features."""
        return tuple(self.coefficients[name] for name in self.recipe.names)

    def orders(self, features: Floats) -> Floats:
        """The order for each row of the recipe's matrix."""
        return linear_values(features, self.in_recipe_order, self.intercept)

    def _rekeyed(self, old: Sequence[str], new: Sequence[str]) -> dict[str, float]:
        if sorted(self.coefficients) != sorted(old):
            raise ValueError("the coefficients are not those of the recipe's features")
        return {new[old.index(key)]: value for key, value in self.coefficients.items()}

    def _use_names(self) -> None:
        vars(self)["coefficients"] = self._rekeyed(coefficient_keys(self.recipe), self.recipe.names)

    @field_serializer("coefficients", when_used="json")
    def _by_key(self, _: dict[str, float]) -> dict[str, float]:
        return self._rekeyed(self.recipe.names, coefficient_keys(self.recipe))

    def __getstate__(self) -> dict[Any, Any]:
        by_key = {"coefficients": self._by_key(self.coefficients)}
        return super().__getstate__() | {"__dict__": self.field_values() | by_key}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        self._use_names()

    @model_validator(mode="after")
    def _by_name(self, info: ValidationInfo) -> Self:
        if info.mode == "json":
            self._use_names()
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
        past: Its demand, and the columns whose past the rule reads.
    """

    key: Key
    shared: int | None = Field(default=None, ge=0)
    featureless_order: float
    held_out: Score | None
    past: tuple[Past, ...] = ()


class Rule(LinearRule, SeriesRecord):
    """One series with its rule. `history` takes the place of `past` in a rule of version 1."""

    history: LagHistory = LagHistory()

    @classmethod
    def of(cls, rule: LinearRule, series: SeriesRecord, **others: Any) -> "Rule":
        """Join the two. The parts of a shared rule are not copied."""
        parts = rule.field_values(LinearRule) | series.field_values(SeriesRecord)
        return cls.model_construct(**parts, **others)


class LeadTime(Saved):
    """The fields of `LeadTimeRules`, with each earlier rule as a `SharedRule`."""

    quantile: float = Field(gt=0, lt=1)
    earlier: tuple[SharedRule, ...]
    demand_factor: float = Field(default=1.0, gt=0)
    target_factor: float = Field(default=1.0, gt=0)
    constant_columns: tuple[str, ...] = ()
    service_level: float | None = None

    @property
    def periods(self) -> int:
        """How many periods after an order it can be sold."""
        return len(self.earlier)


class Version2Policy(Saved):
    """A whole policy as a pickle holds it, with a `Rule` for every series."""

    format: Literal["nvjax-policy"]
    version: Literal[1, 2]
    target: str
    date: str | None
    by: tuple[str, ...]
    shortage_cost: float = Field(gt=0)
    holding_cost: float = Field(gt=0)
    rules: tuple[Rule, ...]
    failures: tuple[Failure, ...] = ()
    conventions: Conventions = Conventions()
    shared: tuple[SharedRule, ...] = ()
    first_order: float | None = Field(default=None, ge=0)
    total: Score | None = None
    shape: TableShape | None = None
    lead_time: LeadTime | None = None


class Version2File(Version2Policy):
    """A whole policy as a file holds it. `rules` has only the series with their own."""

    sharing: tuple[SeriesRecord, ...] = ()

    def joined(self) -> Version2Policy:
        """The policy with a `Rule` for every series."""
        rules = [rule.model_copy(update={"shared": None}) for rule in self.rules]
        for series in self.sharing:
            if series.shared is None or series.shared >= len(self.shared):
                raise TableError("the policy file is damaged (a series has no rule); fit again")
            rules.append(Rule.of(self.shared[series.shared], series))
        if not rules:
            raise TableError("the policy file is damaged (it has no series); fit again")
        if self.sharing:
            rules.sort(key=lambda rule: key_order(rule.key))
        return self.model_copy(update={"rules": tuple(rules), "sharing": ()})
