"""What a user asks of a fit, checked before any work starts."""

import math
import os
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from nvjax.selection import SOLVERS, solver_from
from nvjax.solvers.base import Solver
from nvjax.solvers.greedy import Greedy
from nvjax.tables.demand.public_holidays import region_codes
from nvjax.tables.demand.tidying.roles import TableRoles, names_in, roles_among
from nvjax.tables.errors import TableError, check_count, check_option, is_between
from nvjax.tables.features.sources import FeatureOptions

# More than this would leave too little to choose the settings on.
MAX_HOLDOUT = 0.5
# Each period of a lead time has a rule, and a column of deliveries when ordering.
LONGEST_LEAD_TIME = 100
NO_ARGUMENTS = ("is_trial", "real_dates")
POOLS = ("auto", "all", "none")


@dataclass(frozen=True, kw_only=True)
class FitSettings(FeatureOptions, TableRoles):
    """The arguments of `fit_policy`, which describes them. `nvjax fit` has the same."""

    shortage_cost: float | None
    holding_cost: float | None
    service_level: float | None
    pool: str
    lead_time: int | None
    max_features: int | None
    gamma: float | str | None
    solver: Solver | str | None
    time_limit: float | None
    holdout: float
    jobs: int | None
    scheduler: str | None
    report: str | os.PathLike[str] | None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> Self:
        """The settings among the `arguments` of `fit_policy`."""
        keep = {"keep": names_in(arguments["keep"])}
        arguments = arguments | vars(roles_among(arguments)) | keep
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name not in NO_ARGUMENTS})

    def __post_init__(self) -> None:
        self.costs()
        super().__post_init__()
        self.check()
        if self.max_features is not None:
            check_count("--max-features", self.max_features, 0)
        valid = self.gamma in (None, "auto", math.inf) or is_between(self.gamma)
        check_option(valid, "--gamma", "a positive number, inf or auto", self.gamma)
        valid = self.holdout in (0, MAX_HOLDOUT) or is_between(self.holdout, 0, MAX_HOLDOUT)
        check_option(valid, "--holdout", f"a share from 0 to {MAX_HOLDOUT}", self.holdout)
        self.method(Greedy())
        check_option(self.pool in POOLS, "--pool", "auto, all or none", self.pool)
        if self.pool == "all" and not self.follows_level:
            raise TableError(
                "--pool all shares a rule that follows each series' level, "
                "so it needs --date and cannot go with --no-past-demand"
            )
        if self.lead_time is not None:
            check_count("--lead-time", self.lead_time, 0)
            check_option(
                self.lead_time <= LONGEST_LEAD_TIME,
                "--lead-time",
                f"at most {LONGEST_LEAD_TIME} periods",
                self.lead_time,
            )
            if not self.past_demand:
                raise TableError(
                    "--lead-time needs past demand, so it cannot go with --no-past-demand"
                )
        if self.holidays is not None:
            region_codes(self.holidays)
        if self.jobs is not None:
            check_count("--jobs", self.jobs, 1)
        if self.jobs is not None and self.scheduler is not None:
            raise TableError("--jobs counts local processes, so it cannot go with --scheduler")

    @property
    def tuned(self) -> bool:
        """Whether anything is left for cross-validation to choose."""
        return self.max_features != 0 and (self.max_features is None or self.gamma is None)

    @property
    def follows_level(self) -> bool:
        """Whether the candidates follow the level of demand."""
        return self.date is not None and self.past_demand

    @property
    def allows_formula(self) -> bool:
        """Whether a plain formula may stand in for a fit, since nothing was asked of the fit."""
        asked = (self.max_features, self.gamma, self.solver)
        return self.follows_level and not self.keep and all(each is None for each in asked)

    @property
    def share(self) -> float:
        """The quantile of demand to order."""
        shortage, holding = self.costs()
        return shortage / (shortage + holding)

    @property
    def periods_ahead(self) -> int:
        """How many periods after the latest known demand an order is sold."""
        return self.horizon + (self.lead_time or 0)

    def for_quantile(self, share: float, ahead: int) -> Self:
        """The settings of a plain rule for a quantile of demand, so many periods further ahead."""
        costs: dict[str, Any] = {
            "shortage_cost": None,
            "holding_cost": None,
            "service_level": share,
        }
        return replace(self, horizon=self.horizon + ahead, lead_time=None, **costs)

    def costs(self) -> tuple[float, float]:
        """The two costs. A service level sets their ratio, with a holding cost of 1."""
        shortage, holding, level = self.shortage_cost, self.holding_cost, self.service_level
        if level is not None and shortage is None and holding is None:
            wanted = "between 0 and 1, such as 0.95"
            check_option(is_between(level, 0, 1), "--service-level", wanted, level)
            return float(level / (1 - level)), 1.0
        if level is not None or shortage is None or holding is None:
            raise TableError("give either --shortage-cost and --holding-cost, or --service-level")
        check_option(is_between(shortage), "--shortage-cost", "a positive number", shortage)
        check_option(is_between(holding), "--holding-cost", "a positive number", holding)
        return float(shortage), float(holding)

    def method(self, greedy: Greedy) -> Solver:
        """The solver, with its time limit. Cross-validation makes its paths with `greedy`."""
        # Cross-validation scores greedy paths, so its choice of size is the right one for greedy.
        default: Solver | str = greedy if self.tuned else "local_search"
        given = default if self.solver is None else self.solver
        known = isinstance(given, Solver) or given in list(SOLVERS)
        check_option(known, "--solver", f"one of {', '.join(SOLVERS)}", given)
        solver, limit = solver_from(given), self.time_limit
        if limit is None:
            return solver
        check_option(is_between(limit), "--time-limit", "a positive number", limit)
        if not hasattr(solver, "time_limit"):
            raise TableError(
                f"the solver {solver.name} has no time limit; omit --time-limit, or use an "
                "exact solver such as --solver branch_and_bound"
            )
        return replace(solver, time_limit=limit)  # type: ignore[call-arg]
