"""What the scikit-learn estimators share: input checks, and the use of a fitted policy."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from nvjax.core.arrays import Floats
from nvjax.core.checks import (
    column_indices,
    feature_matrix,
    finite_array,
    positive_values,
    row_vector,
)
from nvjax.core.problem import Problem
from nvjax.core.scaling import Scaling
from nvjax.core.solution import Solution
from nvjax.learning.metrics import mean_cost
from nvjax.learning.pipeline import TrainingSet
from nvjax.learning.rule_text import format_rule


class LinearPolicyModel(RegressorMixin, SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """A regressor and feature selector around one sparse linear policy for each demand column."""

    shortage_cost: Any
    holding_cost: Any
    always_include: Any
    clip: bool
    shrink_rare: bool

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = True
        # `score` is a negated cost, so thresholds meant for R squared do not apply to it.
        tags.regressor_tags.poor_score = True
        return tags

    def _features(self, X: Any, *, reset: bool) -> Any:
        """`X` checked. Our checks come first where they can locate the cause."""
        if scipy.sparse.issparse(X) and not reset:
            return validate_data(self, X, reset=False, accept_sparse="csr", dtype=np.float64)
        dense = feature_matrix(X)
        if reset and dense.shape[1] == 0:
            raise ValueError(
                f"X has 0 feature(s) (shape={dense.shape}) while a minimum of 1 is required."
            )
        named = X if hasattr(X, "columns") else dense
        validate_data(self, named, reset=reset, skip_check_array=True)
        return dense

    def _costs(self, columns: int) -> list[tuple[float, float]]:
        """The shortage and holding cost of each demand column."""
        each = []
        for name in ("shortage_cost", "holding_cost"):
            cost = positive_values(name, getattr(self, name))
            if cost.shape not in ((), (columns,)):
                raise ValueError(
                    f"{name} must be one number, or one for each of the {columns} columns of y, "
                    f"but its shape is {cost.shape}."
                )
            each.append(np.broadcast_to(cost, columns).tolist())
        return list(zip(*each, strict=True))

    def _forced(self) -> Any:
        """`always_include` as column numbers."""
        given = self.always_include
        entries = [given] if isinstance(given, str | int) else list(given)
        names = list(getattr(self, "feature_names_in_", []))
        for entry in entries:
            if isinstance(entry, str) and entry not in names:
                raise ValueError(f"always_include names {entry!r}, which is not a column of X.")
        numbers = [names.index(entry) if isinstance(entry, str) else entry for entry in entries]
        return column_indices("always_include", numbers, self.n_features_in_)

    def _training(self, X: Any, y: Any, sample_weight: Any) -> tuple[TrainingSet, bool]:
        """The checked data, and whether `y` has an axis of demand columns."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        X, demand = self._features(X, reset=True), finite_array("y", y)
        columns = _demand_columns(demand, len(X))
        problems = [
            Problem(X, column, *costs, sample_weight=sample_weight)
            for column, costs in zip(columns, self._costs(len(columns)), strict=True)
        ]
        scaler = partial(Scaling.of, shrink_rare=self.shrink_rare)
        return TrainingSet(problems, self._forced(), scaler), demand.ndim == 2

    def _keep(self, solutions: list[Solution], gammas: Sequence[float], several: bool) -> None:
        """Set the fitted attributes from one solution for each demand column."""
        self.solution_ = per_column(solutions, several, list)
        self.support_ = per_column([each.support for each in solutions], several, list)
        self.coef_ = per_column([each.coef for each in solutions], several)
        self.intercept_ = per_column([each.intercept for each in solutions], several)
        self.gamma_ = per_column(gammas, several)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "solution_")

    def _solutions(self) -> list[Solution]:
        check_is_fitted(self)
        return self.solution_ if isinstance(self.solution_, list) else [self.solution_]

    def _get_support_mask(self) -> Any:
        supports = np.concatenate([solution.support for solution in self._solutions()])
        return np.isin(np.arange(self.n_features_in_), supports)

    def predict(self, X: Any) -> Floats:
        """The order for each row of `X`: `(rows,)`, or `(rows, columns)` for several demands."""
        check_is_fitted(self)
        orders = np.asarray(self._features(X, reset=False) @ self.coef_.T + self.intercept_)
        return np.maximum(orders, 0.0) if self.clip else orders

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Minus the mean newsvendor cost, so that higher is better; averaged over demands."""
        orders = self.predict(X)
        columns = _demand_columns(finite_array("y", y), len(orders))
        if len(columns) != len(self._solutions()):
            raise ValueError(
                f"y has {len(columns)} columns, but the model has {len(self._solutions())}."
            )
        triples = zip(columns, np.atleast_2d(orders.T), self._costs(len(columns)), strict=True)
        return -float(np.mean([mean_cost(d, o, *costs, sample_weight) for d, o, costs in triples]))

    def rule(self) -> str:
        """The fitted order rule as text, in the units of the data. `print(model)` shows it."""
        solutions = self._solutions()
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        rules = [
            format_rule(s.intercept, s.coef[s.support], [names[j] for j in s.support], self.clip)
            for s in solutions
        ]
        if len(rules) == 1:
            return rules[0]
        return "\n\n".join(f"column {number} of y:\n{rule}" for number, rule in enumerate(rules))

    def __str__(self) -> str:
        return self.rule() if self.__sklearn_is_fitted__() else repr(self)


def per_column(values: Sequence[Any], several: bool, stack: Any = np.array) -> Any:
    """A fitted attribute: the only value, or all of them if there are several demand columns."""
    return stack(values) if several else values[0]


def _demand_columns(demand: Floats, rows: int) -> list[Floats]:
    if demand.ndim == 2 and demand.shape[1] == 0:
        raise ValueError("y has no columns.")
    columns = demand.T if demand.ndim == 2 else [demand]
    return [row_vector("y", np.ascontiguousarray(column), rows) for column in columns]
