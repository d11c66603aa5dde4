"""What a policy holds: the schema of its table, its rules, and the history that they read."""

from datetime import datetime
from functools import cached_property
from typing import Final, Literal, Self

from pydantic import Field, model_validator

from nvjax.tables.demand.keys import Key, folded
from nvjax.tables.demand.past import BYTES_A_NUMBER, Numbers
from nvjax.tables.demand.periods import Clock
from nvjax.tables.errors import TableError
from nvjax.tables.policy.aim import Aim
from nvjax.tables.policy.column_uses import ColumnUse
from nvjax.tables.policy.costs import Costs
from nvjax.tables.policy.history import SalesHistory
from nvjax.tables.policy.pack_sizes import Packs
from nvjax.tables.policy.rules import LeadTimeRules, OrderRule, RuleKind
from nvjax.tables.policy.saved_rows import LaterSales
from nvjax.tables.policy.schema import TableSchema
from nvjax.tables.policy.scores import Score, pooled
from nvjax.tables.saved import Saved

FORMAT: Final = "nvjax-policy"
VERSION: Final = 3


class Failure(Saved):
    """A series that could not be fitted, and why."""

    key: Key
    reason: str


class TrainedSeries(Saved):
    """A series that has a rule.

    Attributes:
        key: Its value in each of the policy's `by` columns.
        rule: The position of its rule among the policy's `rules`.
        featureless_order: The best constant order on its training rows.
        featureless_ladder: The quantiles of those rows' demand at the policy's `shares`.
        held_out: The score of the same procedure on rows that it did not see.
        held_out_kind: The kind of rule that the procedure then gave it.
    """

    key: Key
    rule: int = Field(ge=0)
    featureless_order: float
    featureless_ladder: Numbers = b""
    held_out: Score | None = None
    held_out_kind: RuleKind | None = None


class PolicyContents(Saved):
    """A policy as its file holds it. `Policy` is what users see of it.

    Attributes:
        packs: How orders are rounded, unless a later use says otherwise.
        rules: Each rule once, the shared ones first. The first shared one also serves new series.
        first_order: The order for a series of which no demand is known.
        first_ladder: Its quantiles at the policy's `shares`.
        column_uses: What became of each column that features could have been made from.
        total: The held-out score of all series.
        history: The sales that it was fitted on.
        later: The sales that have been added since.
    """

    format: Literal["nvjax-policy"] = FORMAT
    version: Literal[3] = VERSION
    table_schema: TableSchema
    costs: Costs
    packs: Packs = Packs()
    rules: tuple[OrderRule, ...]
    lead_time: LeadTimeRules | None = None
    first_order: float | None = Field(default=None, ge=0)
    first_ladder: Numbers = b""
    column_uses: tuple[ColumnUse, ...] = ()
    total: Score | None = None
    series: tuple[TrainedSeries, ...] = Field(min_length=1)
    failures: tuple[Failure, ...] = ()
    history: SalesHistory
    later: LaterSales | None = None

    @model_validator(mode="after")
    def _check_rules(self) -> Self:
        if any(series.rule >= len(self.rules) for series in self.series):
            raise ValueError("a series has no rule")
        sharing = [rule.is_shared for rule in self.rules]
        if sharing != sorted(sharing, reverse=True):
            raise ValueError("the shared rules must come first")
        for rule in (*self.rules, *self.earlier_rules):
            self.table_schema.check_recipe(rule.recipe)
            if self.lead_time and not rule.recipe.on_grid:
                raise ValueError("a lead time needs rules with dates")
        return self

    @model_validator(mode="after")
    def _check_ladders(self) -> Self:
        if not self.has_ladder:
            return self
        if any(rule.shares != self.shares for rule in self.rules):
            raise ValueError("all rules must have the same quantiles")
        ladders = [self.first_ladder, *(series.featureless_ladder for series in self.series)]
        if any(len(ladder) != BYTES_A_NUMBER * len(self.shares) for ladder in ladders):
            raise ValueError("a ladder must have a number for each quantile of the rules")
        return self

    @model_validator(mode="after")
    def _check_later(self) -> Self:
        if self.later is not None:
            self.later.check_columns(self.date, (self.target, *self.by))
        return self

    @model_validator(mode="after")
    def _check_series(self) -> Self:
        trained = [series.key for series in self.series]
        keys = trained + [failure.key for failure in self.failures]
        if any(len(key) != len(self.by) for key in keys):
            raise ValueError("each key needs one value for each of the `by` columns")
        if len(set(map(folded, keys))) < len(keys):
            raise ValueError("a series is listed twice")
        if trained != [history.key for history in self.history.series]:
            raise ValueError("the history must list the same series as the policy")
        for series, history in zip(self.series, self.history.series, strict=True):
            history.lags.check_slots(self.rule_of(series).recipe.slot)
            if self.date is not None and history.last_date is None:
                raise ValueError("a dated series' history needs its last date")
        return self

    @property
    def target(self) -> str:
        """The demand column."""
        return self.table_schema.target

    @property
    def date(self) -> str | None:
        """The date column, if there is one."""
        return self.table_schema.date

    @property
    def by(self) -> tuple[str, ...]:
        """The columns that tell series apart."""
        return self.table_schema.by

    @property
    def aim(self) -> Aim:
        """What it was fitted for."""
        return Aim(self.costs, self.packs)

    @property
    def shares(self) -> list[float]:
        """The shares of the quantiles that its rules give."""
        return self.rules[0].shares

    @property
    def has_ladder(self) -> bool:
        """Whether its rules give any quantile. Those of versions 1 and 2 give just one."""
        return len(self.shares) > 1

    def require_ladder(self, purpose: str) -> None:
        """Refuse a `purpose`, such as "--capacity", for which one quantile is not enough."""
        if not self.has_ladder:
            raise TableError(
                f"the policy is of an older kind, and knows only the quantile for its own costs; "
                f"it must be fitted again for {purpose}"
            )

    @property
    def trained_until(self) -> datetime | None:
        """The last date of the sales that it was fitted on; None without dates."""
        dates = [rule.training.last_date for rule in self.rules]
        return max((date for date in dates if date is not None), default=None)

    @cached_property
    def _series_by_key(self) -> dict[Key, TrainedSeries]:
        return {folded(series.key): series for series in self.series}

    def find(self, key: Key) -> TrainedSeries | None:
        """The series with this key, whatever its letter case; None if it has no rule."""
        return self._series_by_key.get(folded(key))

    def rule_of(self, series: TrainedSeries) -> OrderRule:
        """The rule that a series uses."""
        return self.rules[series.rule]

    def clock_of(self, key: Key) -> Clock:
        """The periods of a series."""
        series = self.find(key)
        clock = self.table_schema.clock if series is None else self.rule_of(series).recipe.clock
        if clock is None:
            raise TableError("the policy was fitted without --date, so it has no periods")
        return clock

    @property
    def rules_in_use(self) -> list[OrderRule]:
        """Each rule that a series uses, once."""
        return [self.rules[number] for number in sorted({each.rule for each in self.series})]

    @property
    def earlier_rules(self) -> tuple[OrderRule, ...]:
        """With a lead time, the rules for the periods before an order arrives."""
        return self.lead_time.earlier if self.lead_time else ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that ordering needs: the `rule_columns`, and those of costs and packs."""
        return tuple(dict.fromkeys((*self.rule_columns, *self.aim.columns)))

    @property
    def rule_columns(self) -> tuple[str, ...]:
        """The columns that its rules need: `by`, and the sources of the chosen features."""
        columns = list(self.by)
        for rule in self.rules_in_use:
            columns += rule.recipe.source_columns
        if self.lead_time is not None:
            columns += self.lead_time.constant_columns
        return tuple(dict.fromkeys(columns))

    @property
    def held_out(self) -> Score | None:
        """The score on all series' held-out rows, if there are any."""
        return self.total or pooled([each.held_out for each in self.series if each.held_out])
