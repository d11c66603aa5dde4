"""The rows of each cross-validation fold, and a problem restricted to them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import check_cv

from nvjax.core.losses import critical_quantile
from nvjax.core.problem import Problem, shares
from nvjax.core.validation import Floats, Indices
from nvjax.learning.scaling import Scaling

# The scaling of features, from training rows and their weights.
Scaler = Callable[[Floats, Floats], Scaling]


class Split(NamedTuple):
    """The rows to learn from and the rows to score on. All have a positive weight."""

    train: Indices
    test: Indices


def splits(problem: Problem, cv: Any, groups: Any) -> list[Split]:
    """The folds of `cv`, which is anything that scikit-learn's `check_cv` takes."""
    numbers, weight = np.arange(problem.n_rows), shares(problem.sample_weight, problem.n_rows)
    splitter = check_cv(cv)
    if groups is not None and not splitter.get_metadata_routing().consumes("split", ["groups"]):
        raise ValueError(
            "groups would be ignored by this cv. Pass a splitter that uses them, such as "
            "sklearn.model_selection.GroupKFold."
        )
    found = []
    for fold, parts in enumerate(splitter.split(problem.X, problem.y, groups)):
        try:
            train, test = (numbers[part] if len(part) else numbers[:0] for part in parts)
        except IndexError as error:
            raise ValueError(f"Fold {fold} of cv does not name rows of X: {error}") from error
        found.append(Split(train[weight[train] > 0], test[weight[test] > 0]))
        for name, rows in zip(("training", "held-out"), found[-1], strict=True):
            if not len(rows):
                raise ValueError(f"Fold {fold} of cv has no {name} row with a positive weight.")
    if not found:
        raise ValueError("cv gives no folds.")
    return found


class Fold:
    """One split of problems that share their features. Its scaling knows only the training rows."""

    def __init__(self, problems: list[Problem], split: Split, scaler: Scaler | None) -> None:
        first, self.split, self.whole = problems[0], split, problems
        weight = shares(first.sample_weight, first.n_rows)
        self.train_weight, self.test_weight = (shares(weight[rows], len(rows)) for rows in split)
        X, count = first.X[split.train], first.n_features
        self.scaling = Scaling(np.zeros(count), np.ones(count))
        if scaler is not None:
            self.scaling = scaler(X, self.train_weight)
            X = self.scaling.apply(X)
        shared = {"X": X, "sample_weight": self.train_weight}
        self.problems = [
            Problem(**vars(each) | shared | {"y": each.y[split.train]}) for each in problems
        ]

    def policies(self, number: int, features: Indices, coefs: Floats) -> tuple[Floats, Floats]:
        """Rows of `coefs` on `features` in the caller's units, with the best intercept of each."""
        problem = self.problems[number]
        costs = problem.shortage_cost, problem.holding_cost
        remainders = problem.y - coefs @ problem.X[:, features].T
        intercepts = np.array([critical_quantile(r, self.train_weight, *costs) for r in remainders])
        coefs = coefs * self.scaling.factor[features]
        return coefs, intercepts - coefs @ self.scaling.mean[features]

    def held_out_cost(
        self, number: int, features: Indices, coefs: Floats, intercepts: Floats, *, clip: bool
    ) -> Floats:
        """The mean cost on the held-out rows of each policy that `policies` returned."""
        problem, test = self.whole[number], self.split.test
        orders = coefs @ problem.X[np.ix_(test, features)].T + intercepts[:, None]
        short = problem.y[test] - (np.maximum(orders, 0.0) if clip else orders)
        loss = np.maximum(problem.shortage_cost * short, -problem.holding_cost * short)
        return np.asarray(loss @ self.test_weight)
