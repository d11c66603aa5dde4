"""What the scikit-learn estimators share: input checks, and the use of a fitted policy."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from nvjax.core.arrays import Floats, Indices
from nvjax.core.budget.checking import checked_sources
from nvjax.core.budget.sources import Sources
from nvjax.core.checks import (
    as_matrix,
    column_indices,
    finite_array,
    kept_features,
    positive_values,
    refuse_categories,
    row_vector,
    used_columns,
)
from nvjax.core.problem import Problem, costs_of
from nvjax.core.scaling import Scaling
from nvjax.core.solution import Solution, linear_orders
from nvjax.learning.estimators.service_levels import checked_levels, shortage_cost_at, uncrossed
from nvjax.learning.metrics import mean_cost
from nvjax.learning.pipeline import TrainingSet
from nvjax.learning.rule_text import format_rule
from nvjax.selection import readable_by, solver_from
from nvjax.solvers.base import Solver
from nvjax.solvers.shared.solving import sharing_solver

# The costs of an estimator that is given none.
SHORTAGE_COST = 2.0
HOLDING_COST = 1.0


class _ColumnCosts(NamedTuple):
    """The two costs of one demand column."""

    shortage: float
    holding: float

    @classmethod
    def at(cls, level: float) -> "_ColumnCosts":
        """The costs under which the best order meets this service level."""
        return cls(shortage_cost_at(level), HOLDING_COST)


class LinearPolicyModel(RegressorMixin, SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """A regressor and feature selector around one sparse linear policy for each demand column."""

    shortage_cost: Any
    holding_cost: Any
    always_include: Any
    solver: Any
    clip: bool
    shrink_rare: bool
    # An estimator that was pickled by nvjax 0.2 lacks the rest, and so has these defaults.
    sources: Sources | None = None
    coef_bounds: Any = None
    service_level: Any = None
    # The list of service levels that was fitted, if there was one.
    _levels: Floats | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = True
        # `score` is a negated cost, so thresholds meant for R squared do not apply to it.
        tags.regressor_tags.poor_score = True
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters. If `deep`, also the settings of a solver, such as `solver__gap`."""
        params: dict[str, Any] = super().get_params(deep)
        if deep and isinstance(self.solver, Solver):
            for setting in fields(self.solver):
                params[f"solver__{setting.name}"] = getattr(self.solver, setting.name)
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A name such as `solver__time_limit` changes a setting of the solver."""
        own_params = {}
        settings = {}
        for name, value in params.items():
            if name.startswith("solver__"):
                settings[name.removeprefix("solver__")] = value
            else:
                own_params[name] = value
        super().set_params(**own_params)
        if settings:
            solver = self._solver()
            unknown = set(settings) - {setting.name for setting in fields(solver)}
            if unknown:
                raise ValueError(f"The solver {solver.name} has no setting {min(unknown)!r}.")
            self.solver = replace(solver, **settings)
        return self

    def _solver(self) -> Solver:
        return solver_from(self.solver)

    def _check_names(self, X: Any, matrix: Any, *, reset: bool) -> None:
        """Record, or compare, the number of features and their names."""
        data = X if hasattr(X, "columns") else matrix
        validate_data(self, data, reset=reset, skip_check_array=True)

    def _features(self, X: Any) -> Any:
        """The training features. Our own checks come first, since they locate the cause."""
        refuse_categories(X)
        matrix = kept_features(X)
        if matrix.shape[1] == 0:
            raise ValueError(
                f"X has 0 feature(s) (shape={matrix.shape}) while a minimum of 1 is required."
            )
        self._check_names(X, matrix, reset=True)
        return matrix

    def _chosen_columns(self, X: Any, used: Indices) -> Floats:
        """The features `used`: by name where both tables have names, and otherwise by position."""
        matrix = as_matrix(X)
        given_names = list(getattr(X, "columns", ()))
        has_names = bool(given_names) and all(isinstance(name, str) for name in given_names)
        if has_names and hasattr(self, "feature_names_in_"):
            needed_names = self.feature_names_in_[used].tolist()
            return used_columns(matrix, _positions_of(needed_names, given_names))
        self._check_names(X, matrix, reset=False)
        return used_columns(matrix, used)

    def _asked_levels(self) -> Floats | None:
        """`service_level`, checked. It stands for the two costs, so those must not be given too."""
        if self.service_level is None:
            return None
        for name, default in (("shortage_cost", SHORTAGE_COST), ("holding_cost", HOLDING_COST)):
            given = getattr(self, name)
            if not np.array_equal(given, default):
                raise ValueError(
                    f"service_level sets both costs, but {name} is {given!r}. Give either "
                    "shortage_cost and holding_cost, or service_level."
                )
        return checked_levels(self.service_level)

    def _listed_levels(self) -> Floats | None:
        """`service_level`, if it is a list."""
        levels = self._asked_levels()
        return None if levels is None or levels.ndim == 0 else levels

    def _costs(self, columns: int) -> list[_ColumnCosts]:
        """The shortage and holding cost of each demand column, or of each listed service level."""
        levels = self._asked_levels()
        if levels is not None:
            return [_ColumnCosts.at(level) for level in np.broadcast_to(levels, columns).tolist()]
        shortage = _cost_for_each_column("shortage_cost", self.shortage_cost, columns)
        holding = _cost_for_each_column("holding_cost", self.holding_cost, columns)
        return list(map(_ColumnCosts, shortage, holding))

    def _forced(self) -> Any:
        """`always_include` as column numbers."""
        given = self.always_include
        entries = [given] if isinstance(given, str | Integral) else list(given)
        names = list(getattr(self, "feature_names_in_", []))
        numbers: list[Any] = []
        for entry in entries:
            if not isinstance(entry, str):
                numbers.append(entry)
            elif entry in names:
                numbers.append(names.index(entry))
            else:
                raise ValueError(f"always_include names {entry!r}, which is not a column of X.")
        return column_indices("always_include", numbers, self.n_features_in_)

    def _training(self, X: Any, y: Any, sample_weight: Any) -> tuple[TrainingSet, bool]:
        """The checked data, and whether `y` has an axis of demand columns."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        X = self._features(X)
        demand = finite_array("y", y)
        levels = self._listed_levels()
        columns = _demand_columns(demand, X.shape[0])
        if levels is not None:
            sharing_solver(self._solver())
            columns = _for_each_level(columns, levels)
        problems = [
            Problem(
                X,
                column,
                costs.shortage,
                costs.holding,
                sample_weight=sample_weight,
                coef_bounds=self.coef_bounds,
            )
            for column, costs in zip(columns, self._costs(len(columns)), strict=True)
        ]
        scaler = partial(Scaling.of, shrink_rare=self.shrink_rare)
        multi_output = demand.ndim == 2 and levels is None
        forced = self._forced()
        sources = checked_sources(self.sources, self.n_features_in_, forced)
        self._solver().require_support(problems[0], sources)
        problems = readable_by(self._solver(), problems)
        training = TrainingSet(problems, forced, scaler, sources, share_support=levels is not None)
        return training, multi_output

    def _keep(
        self,
        training: TrainingSet,
        solutions: list[Solution],
        gammas: Sequence[float],
        multi_output: bool,
    ) -> None:
        """Set the fitted attributes from one solution for each demand column.

        There is a gamma for each problem, and so for each of a list of service levels.
        """
        self.solution_ = per_column(solutions, multi_output, stack=list)
        self.support_ = per_column([each.support for each in solutions], multi_output, stack=list)
        self.coef_ = per_column([each.coef for each in solutions], multi_output)
        self.intercept_ = per_column([each.intercept for each in solutions], multi_output)
        self.sources_ = per_column([each.sources for each in solutions], multi_output, stack=list)
        self.gamma_ = per_column(gammas, multi_output or training.share_support)
        self._levels = self._listed_levels()
        # All service levels are clipped or none is, so that they cannot cross.
        problems = training.problems
        groups = [problems] if training.share_support else [[problem] for problem in problems]
        self._signed = list(map(_predicts_negative_demand, groups, solutions))

    def _clipped(self) -> list[bool]:
        """For each demand column, whether its orders are raised to zero."""
        # An estimator that was pickled by nvjax 0.1 lacks the attribute, and always clipped.
        signed = getattr(self, "_signed", [False] * len(self._solutions()))
        return [self.clip and not is_signed for is_signed in signed]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "solution_")

    def _solutions(self) -> list[Solution]:
        check_is_fitted(self)
        return self.solution_ if isinstance(self.solution_, list) else [self.solution_]

    def _get_support_mask(self) -> Any:
        supports = np.concatenate([solution.support for solution in self._solutions()])
        return np.isin(np.arange(self.n_features_in_), supports)

    def predict(self, X: Any) -> Floats:
        """The order for each row of `X`: `(rows,)`, or `(rows, columns)` for several demands.

        A list of service levels gives a column for each. A higher level never has a lower order.
        Only the chosen features need be finite. A table with names may leave the others out.
        """
        used = np.flatnonzero(self._get_support_mask())
        intercept = np.asarray(self.intercept_)[..., None]
        features = self._chosen_columns(X, used)
        orders = linear_orders(features, self.coef_[..., used], intercept).T
        if self._levels is not None:
            orders = uncrossed(orders, self._levels)
        return np.asarray(np.where(self._clipped(), np.maximum(orders, 0.0), orders))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Minus the mean newsvendor cost, so that higher is better.

        It is averaged over the demand columns, or over a list of service levels.
        """
        orders = self.predict(X)
        columns = _demand_columns(finite_array("y", y), len(orders))
        if len(columns) != len(self._solutions()):
            raise ValueError(
                f"y has {len(columns)} columns, but the model has {len(self._solutions())}."
            )
        order_columns = np.atleast_2d(orders.T)
        if self._levels is None:
            column_costs = self._costs(len(columns))
        else:
            columns = _for_each_level(columns, self._levels)
            column_costs = [_ColumnCosts.at(level) for level in self._levels]
        mean_costs = [
            mean_cost(demand, ordered, costs.shortage, costs.holding, sample_weight)
            for demand, ordered, costs in zip(columns, order_columns, column_costs, strict=True)
        ]
        return -float(np.mean(mean_costs))

    def rule(self) -> str:
        """The fitted order rule as text, in the units of the data. `print(model)` shows it."""
        solutions = self._solutions()
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        rules = []
        for solution, clip in zip(solutions, self._clipped(), strict=True):
            used_names = [names[j] for j in solution.support]
            intercepts = np.atleast_1d(solution.intercept)
            for intercept, coef in zip(intercepts, np.atleast_2d(solution.coef), strict=True):
                rules.append(format_rule(intercept, coef[solution.support], used_names, clip))
        if self._levels is not None:
            pairs = zip(self._levels, rules, strict=True)
            parts = [f"service level {level:g}:\n{rule}" for level, rule in pairs]
            return "\n\n".join([*parts, "Where these orders cross, they are sorted."])
        if len(rules) == 1:
            return rules[0]
        return "\n\n".join(f"column {number} of y:\n{rule}" for number, rule in enumerate(rules))

    def __str__(self) -> str:
        return self.rule() if self.__sklearn_is_fitted__() else repr(self)


def _predicts_negative_demand(problems: list[Problem], solution: Solution) -> bool:
    """Whether raising its orders to zero would make a solution dearer on its own training rows.

    `problems` are one demand column, at each of the solution's service levels.
    """
    if problems[0].y.min() >= 0:
        return False

    def summed_cost(orders: Floats) -> Any:
        return sum(
            mean_cost(problem.y, ordered, *costs_of(problem), problem.sample_weight)
            for problem, ordered in zip(problems, orders, strict=True)
        )

    orders = np.atleast_2d(solution.predict(problems[0].X))
    return bool(summed_cost(orders.clip(0)) > summed_cost(orders))


def _for_each_level(columns: list[Floats], levels: Floats) -> list[Floats]:
    """The only demand column, once for each service level."""
    if len(columns) > 1:
        raise ValueError(
            f"A list of service levels needs one column of demand, but y has {len(columns)}. "
            "Fit each column apart, or give one level as a number."
        )
    return columns * len(levels)


def per_column(values: Sequence[Any], multi_output: bool, stack: Any = np.array) -> Any:
    """A fitted attribute: the only value, or all of them if `y` has an axis of demand columns."""
    return stack(values) if multi_output else values[0]


def _positions_of(needed_names: list[str], given_names: list[str]) -> Indices:
    """Where each feature of a rule is among a table's columns."""
    for name in needed_names:
        count = given_names.count(name)
        if count != 1:
            raise ValueError(
                f"X has {count} columns called {name!r}. The rule needs one each of {needed_names}."
            )
    return np.array([given_names.index(name) for name in needed_names], np.intp)


def _cost_for_each_column(name: str, given: Any, columns: int) -> list[float]:
    cost = positive_values(name, given)
    if cost.shape not in ((), (columns,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {columns} columns of y, "
            f"but its shape is {cost.shape}."
        )
    costs: list[float] = np.broadcast_to(cost, columns).tolist()
    return costs


def _demand_columns(demand: Floats, rows: int) -> list[Floats]:
    if demand.ndim == 2 and demand.shape[1] == 0:
        raise ValueError("y has no columns.")
    columns = demand.T if demand.ndim == 2 else [demand]
    return [row_vector("y", np.ascontiguousarray(column), rows) for column in columns]
