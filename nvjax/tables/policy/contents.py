"""What a policy holds."""

from typing import Final, Literal, Self

from pydantic import Field, model_validator

from nvjax.tables.demand.keys import Key, folded
from nvjax.tables.files.read_options import Conventions
from nvjax.tables.policy.rule import Rule
from nvjax.tables.policy.scores import Score, pooled
from nvjax.tables.saved import Saved

FORMAT: Final = "nvjax-policy"
VERSION: Final = 1


class Failure(Saved):
    """A series that could not be fitted, and why."""

    key: Key
    reason: str


class PolicyContents(Saved):
    """The fields of a policy file. `Policy` describes them, and adds what can be done with them."""

    format: Literal["nvjax-policy"] = FORMAT
    version: Literal[1] = VERSION
    target: str
    date: str | None
    by: tuple[str, ...]
    shortage_cost: float = Field(gt=0)
    holding_cost: float = Field(gt=0)
    rules: tuple[Rule, ...] = Field(min_length=1)
    failures: tuple[Failure, ...] = ()
    conventions: Conventions = Conventions()

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        keys = [rule.key for rule in self.rules] + [failure.key for failure in self.failures]
        if any(len(key) != len(self.by) for key in keys):
            raise ValueError("each key needs one value for each of the `by` columns")
        if len(set(map(folded, keys))) < len(keys):
            raise ValueError("a series is listed twice")
        if any((r.recipe.target, r.recipe.date) != (self.target, self.date) for r in self.rules):
            raise ValueError("a recipe has another target or date than the policy")
        return self

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that `order` needs: `by`, and the sources of the chosen features."""
        sources = (column for rule in self.rules for column in rule.recipe.source_columns)
        return tuple(dict.fromkeys([*self.by, *sources]))

    @property
    def held_out(self) -> Score | None:
        """The `cost`, `service_level` and `saving` on all series' held-out rows, if any."""
        return pooled([rule.held_out for rule in self.rules if rule.held_out])
