"""What a user asks of a fit, checked before any work starts."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from nvjax.solvers.base import Solver
from nvjax.solvers.driver import SOLVERS, solver_from
from nvjax.solvers.greedy import Greedy
from nvjax.tables.columns import TableError, quote

# More than this would leave too little to choose the settings on.
MAX_HOLDOUT = 0.5


def _check(holds: bool, option: str, wanted: str, value: object) -> None:
    if not holds:
        shown = quote(value) if isinstance(value, str) else value
        raise TableError(f"{option} must be {wanted}, not {shown}")


def _between(value: Any, low: float = 0.0, high: float = math.inf) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high


def check_count(option: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    whole = isinstance(value, Integral) and _between(value, least - 1)
    _check(whole, option, f"a whole number, {least} or more", value)


def unit_costs(
    shortage_cost: float | None, holding_cost: float | None, service_level: float | None
) -> tuple[float, float]:
    """The two costs. A service level sets their ratio, with a holding cost of 1."""
    if service_level is not None and shortage_cost is None and holding_cost is None:
        wanted = "between 0 and 1, such as 0.95"
        _check(_between(service_level, 0, 1), "--service-level", wanted, service_level)
        return float(service_level / (1 - service_level)), 1.0
    if service_level is not None or shortage_cost is None or holding_cost is None:
        raise TableError("give either --shortage-cost and --holding-cost, or --service-level")
    _check(_between(shortage_cost), "--shortage-cost", "a positive number", shortage_cost)
    _check(_between(holding_cost), "--holding-cost", "a positive number", holding_cost)
    return float(shortage_cost), float(holding_cost)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `fit_policy` that apply to each series, and whether a report is wanted."""

    target: str
    costs: tuple[float, float]
    date: str | None
    horizon: int
    max_features: int | None
    gamma: float | str | None
    solver: Solver | str | None
    time_limit: float | None
    keep: tuple[str, ...]
    products: bool
    past_demand: bool
    holdout: float
    max_generated: int
    max_cells: int
    for_report: bool

    def __post_init__(self) -> None:
        for name in ("horizon", "max_generated", "max_cells"):
            check_count(f"--{name.replace('_', '-')}", getattr(self, name), 1)
        if self.max_features is not None:
            check_count("--max-features", self.max_features, 0)
        if self.gamma not in (None, "auto", math.inf):
            _check(_between(self.gamma), "--gamma", "a positive number, inf or auto", self.gamma)
        share = self.holdout in (0, MAX_HOLDOUT) or _between(self.holdout, 0, MAX_HOLDOUT)
        _check(share, "--holdout", f"a share from 0 to {MAX_HOLDOUT}", self.holdout)
        self.method()

    @property
    def tuned(self) -> bool:
        """Whether anything is left for cross-validation to choose."""
        return self.max_features != 0 and (self.max_features is None or self.gamma is None)

    def method(self) -> Solver:
        """The solver, with its time limit."""
        # Cross-validation scores greedy paths, so its choice of size is the right one for greedy.
        default: Solver | str = Greedy(certify=False) if self.tuned else "local_search"
        given = default if self.solver is None else self.solver
        known = isinstance(given, Solver) or given in list(SOLVERS)
        _check(known, "--solver", f"one of {', '.join(SOLVERS)}", given)
        solver: Any = solver_from(given)
        if self.time_limit is not None:
            _check(_between(self.time_limit), "--time-limit", "a positive number", self.time_limit)
            if "time_limit" not in {field.name for field in fields(solver)}:
                raise TableError(
                    f"the solver {solver.name} has no time limit; omit --time-limit, or use an "
                    "exact solver such as --solver branch_and_bound"
                )
            solver = replace(solver, time_limit=self.time_limit)
        method: Solver = solver
        return method
