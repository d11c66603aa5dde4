"""What a policy holds."""

from typing import Any, Final, Literal, Self

from pydantic import Field, model_validator

from nvjax.tables.demand.keys import Key, folded
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.files.read_options import Conventions
from nvjax.tables.policy.lead_time import LeadTime
from nvjax.tables.policy.rule import LinearRule, Rule, SharedRule
from nvjax.tables.policy.scores import Score, pooled
from nvjax.tables.saved import Saved

FORMAT: Final = "nvjax-policy"
VERSION: Final = 2


class Failure(Saved):
    """A series that could not be fitted, and why."""

    key: Key
    reason: str


class PolicyContents(Saved):
    """The fields of a policy. `Policy` describes them, and adds what can be done with them."""

    format: Literal["nvjax-policy"] = FORMAT
    version: Literal[2] = VERSION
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

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state | {"__dict__": state["__dict__"] | {"version": VERSION}})

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        if not self.rules and not self.shared:
            raise ValueError("there is no rule")
        keys = [rule.key for rule in self.rules] + [failure.key for failure in self.failures]
        if any(len(key) != len(self.by) for key in keys):
            raise ValueError("each key needs one value for each of the `by` columns")
        if len(set(map(folded, keys))) < len(keys):
            raise ValueError("a series is listed twice")
        recipes = (rule.recipe for rule in (*self.rules, *self.shared, *self.earlier_rules))
        if any((recipe.target, recipe.date) != (self.target, self.date) for recipe in recipes):
            raise ValueError("a recipe has another target or date than the policy")
        rules = (*self.rules, *self.earlier_rules)
        if self.lead_time and not all(rule.recipe.on_grid for rule in rules):
            raise ValueError("a lead time needs rules with dates")
        own = self.target, self.date, self.by
        if self.shape and (self.shape.target, self.shape.date, self.shape.by) != own:
            raise ValueError("the shape has another target, date or keys than the policy")
        return self

    @property
    def costs(self) -> tuple[float, float]:
        """The shortage cost and the holding cost."""
        return self.shortage_cost, self.holding_cost

    @property
    def distinct_rules(self) -> list[LinearRule]:
        """Each shared rule that a series uses, and then each series' own."""
        used = sorted({rule.shared for rule in self.rules if rule.shared is not None})
        return [*(self.shared[n] for n in used), *(r for r in self.rules if r.shared is None)]

    @property
    def earlier_rules(self) -> tuple[SharedRule, ...]:
        """With a lead time, the rules for the periods before an order arrives."""
        return self.lead_time.earlier if self.lead_time else ()

    def with_rule(self, rule: SharedRule) -> "PolicyContents":
        """The same series with their past, all under another rule."""
        shared = {name: getattr(rule, name) for name in LinearRule.model_fields} | {"shared": 0}
        rules = tuple(each.model_copy(update=shared) for each in self.rules)
        return self.model_copy(update={"rules": rules, "shared": (rule,), "lead_time": None})

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that `order` needs: `by`, and the sources of the chosen features."""
        sources = (column for rule in self.distinct_rules for column in rule.recipe.source_columns)
        constants = self.lead_time.constant_columns if self.lead_time else ()
        return tuple(dict.fromkeys([*self.by, *sources, *constants]))

    @property
    def held_out(self) -> Score | None:
        """The `cost`, `service_level` and savings on all series' held-out rows, if any."""
        return self.total or pooled([rule.held_out for rule in self.rules if rule.held_out])
