"""What a user asks of a fit, checked before any work starts. `fit_policy` describes each field.

This module loads no JAX, so that the command line reports a mistake at once.
"""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Self

from nvjax.tables.demand.public_holidays import region_codes
from nvjax.tables.demand.roles import GivenColumns, names_in
from nvjax.tables.demand.tidying.options import PeriodOptions, requested_shape
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.errors import TableError, check_count, check_option, is_between, quote
from nvjax.tables.features.sources import FeatureOptions
from nvjax.tables.policy.aim import Aim
from nvjax.tables.policy.costs import Costs, GivenCosts
from nvjax.tables.policy.pack_sizes import Packs

if TYPE_CHECKING:
    from nvjax.solvers.base import Solver

# More than this would leave too little to choose the settings on.
MAX_HOLDOUT = 0.5
# Each period of a lead time has a rule, and a column of deliveries when ordering.
LONGEST_LEAD_TIME = 100
POOLS = ("auto", "all", "none")


@dataclass(frozen=True, kw_only=True)
class CostOptions(GivenCosts):
    """What ordering too little and too much costs, and how long an order takes."""

    lead_time: int | None = None

    def __post_init__(self) -> None:
        if self.lead_time is not None:
            check_count("--lead-time", self.lead_time, 0)
            wanted = f"at most {LONGEST_LEAD_TIME} periods"
            check_option(self.lead_time <= LONGEST_LEAD_TIME, "--lead-time", wanted, self.lead_time)


def _check_column_costs(costs: Any) -> None:
    wanted = 'a cost for each of some columns, such as {"weather": 0.4}'
    check_option(isinstance(costs, Mapping), "--column-cost", wanted, costs)
    for name, cost in costs.items():
        is_valid = is_between(cost, -math.inf) and cost >= 0
        check_option(is_valid, f"--column-cost of {quote(name)}", "a number, 0 or more", cost)


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """How rules are chosen. `chosen_solver` checks the solver and its limit, which needs JAX."""

    max_features: int | None = None
    gamma: float | str | None = None
    solver: "Solver | str | None" = None
    time_limit: float | None = None
    pool: str = "auto"
    max_columns: int | None = None
    column_cost: Mapping[str, float] | None = None
    all_columns: bool = False

    def __post_init__(self) -> None:
        if self.max_features is not None:
            check_count("--max-features", self.max_features, 0)
        is_valid = self.gamma in (None, "auto", math.inf) or is_between(self.gamma)
        check_option(is_valid, "--gamma", "a positive number, inf or auto", self.gamma)
        check_option(self.pool in POOLS, "--pool", "auto, all or none", self.pool)
        if self.max_columns is not None:
            check_count("--max-columns", self.max_columns, 0)
        if self.column_cost is not None:
            _check_column_costs(self.column_cost)

    @property
    def needs_validation(self) -> bool:
        """Whether anything is left for cross-validation to choose."""
        return self.max_features != 0 and (self.max_features is None or self.gamma is None)

    @property
    def is_default(self) -> bool:
        """Whether nothing was asked of the rule itself."""
        return self.max_features is None and self.gamma is None and self.solver is None


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Where the work runs."""

    jobs: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None:
            check_count("--jobs", self.jobs, 1)
        if self.jobs is not None and self.scheduler is not None:
            raise TableError("--jobs counts local processes, so it cannot go with --scheduler")


@dataclass(frozen=True, kw_only=True)
class RuleSettings:
    """All that the learning of rules depends on.

    Attributes:
        for_report: Whether to validate and to solve for a bound even if the rule needs neither.
        with_savings: Whether to measure what each needed column saves.
        with_ladder: Whether to fit other quantiles beside the rule's own.
    """

    costs: Costs
    packs: Packs
    lead_time: int | None
    features: FeatureOptions
    search: SearchOptions
    for_report: bool
    with_savings: bool = True
    with_ladder: bool = True

    @property
    def periods_ahead(self) -> int:
        """How many periods after the latest known demand an order is sold."""
        return self.features.horizon + (self.lead_time or 0)

    def for_quantile(self, share: float, ahead: int) -> Self:
        """The settings of a plain rule for a quantile of demand, so many periods further ahead."""
        features = replace(self.features, horizon=self.features.horizon + ahead)
        costs = Costs.for_service_level(share)
        return replace(self, costs=costs, lead_time=None, features=features, with_savings=False)

    def without_stock(self) -> Self:
        """The settings of one rule for the period of the arrival, as if leftovers were lost."""
        features = replace(self.features, horizon=self.periods_ahead)
        return replace(self, lead_time=None, features=features)

    def barring(self, columns: Collection[str]) -> Self:
        """The settings of rules that may not read these columns."""
        return replace(self, features=replace(self.features, barred=frozenset(columns)))

    def for_trial(self) -> Self:
        """The settings of a fit on a part of the table, which is only scored."""
        features = replace(self.features, keep_may_lack=True)
        has_one_quantile = self.costs.service_level is None and not self.costs.columns.kinds
        with_ladder = self.lead_time is not None or not has_one_quantile
        return replace(
            self, features=features, for_report=False, with_savings=False, with_ladder=with_ladder
        )


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The arguments of `fit_policy` and of `nvjax fit`, in groups."""

    columns: GivenColumns
    periods: PeriodOptions
    costs: CostOptions
    packs: Packs
    features: FeatureOptions
    search: SearchOptions
    run: RunOptions
    holdout: float
    report: str | os.PathLike[str] | None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """The settings from `**options`. Each group takes the keywords that name its fields."""

        def of(group: Any) -> dict[str, Any]:
            names = {field.name for field in fields(group)}
            return {name: value for name, value in keywords.items() if name in names}

        return cls(
            columns=GivenColumns(**of(GivenColumns)),
            periods=PeriodOptions(**of(PeriodOptions)),
            costs=CostOptions(**of(CostOptions)),
            packs=Packs(keywords["pack"], keywords["rounding"]),
            features=FeatureOptions(**of(FeatureOptions)),
            search=SearchOptions(**of(SearchOptions)),
            run=RunOptions(**of(RunOptions)),
            holdout=keywords["holdout"],
            report=keywords["report"],
        )

    def __post_init__(self) -> None:
        is_dated = self.shape().date is not None
        is_valid = self.holdout in (0, MAX_HOLDOUT) or is_between(self.holdout, 0, MAX_HOLDOUT)
        check_option(is_valid, "--holdout", f"a share from 0 to {MAX_HOLDOUT}", self.holdout)
        if self.search.pool == "all" and not (is_dated and self.features.past_demand):
            raise TableError(
                "--pool all shares a rule that follows each series' level, "
                "so it needs --date and cannot go with --no-past-demand"
            )
        if self.costs.lead_time is not None and not self.features.past_demand:
            raise TableError("--lead-time needs past demand, so it cannot go with --no-past-demand")
        if self.holidays is not None:
            region_codes(self.holidays)

    @property
    def holidays(self) -> str | None:
        """The region whose public holidays are added."""
        return None if self.columns.holidays is None else str(self.columns.holidays)

    def shape(self) -> TableShape:
        """The conventions that tidying starts from."""
        given = (self.costs.shortage_cost, self.costs.holding_cost, self.costs.service_level)
        amounts = [each for each in (*given, self.packs.size) if isinstance(each, str)]
        return requested_shape(replace(self.columns, amounts=amounts), self.periods)

    def aim(self) -> Aim:
        """The costs, checked, and the packs."""
        return Aim(self.costs.resolved(), self.packs)

    def for_rules(self, costs: Costs) -> RuleSettings:
        """The part that the learning of rules depends on, with the table's typical `costs`."""
        return RuleSettings(
            costs=costs,
            packs=self.packs,
            lead_time=self.costs.lead_time,
            features=replace(self.features, keep=names_in(self.features.keep)),
            search=self.search,
            for_report=self.report is not None,
        )
