"""The rows of each cross-validation fold, and a problem restricted to them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nvjax.core.arrays import Floats, Indices
from nvjax.core.losses import critical_quantile, pinball_loss
from nvjax.core.problem import Problem, costs_of, normalised, weights_of
from nvjax.learning.pipeline import TrainingSet


class Split(NamedTuple):
    """The rows to learn from and the rows to score on. All have a positive weight."""

    train: Indices
    test: Indices


def splits(problem: Problem, cv: Any, groups: Any) -> list[Split]:
    """The folds of `cv`, which is anything that scikit-learn's `check_cv` takes."""
    from sklearn.model_selection import check_cv

    numbers, weight = np.arange(problem.n_rows), weights_of(problem)
    splitter = check_cv(cv)
    # Only scikit-learn's own splitters are sure to declare whether they use groups.
    declared = groups is not None and type(splitter).__module__.startswith("sklearn.")
    if declared and not splitter.get_metadata_routing().consumes("split", ["groups"]):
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


def fold_weights(problem: Problem, folds: Sequence[Split]) -> Floats:
    """How much each fold counts in a choice: its share of all the folds' training weight."""
    return normalised([weights_of(problem)[split.train].sum() for split in folds])


class Fold:
    """One split of a training set. Its `problems` are the training rows, scaled by themselves."""

    def __init__(self, training: TrainingSet, split: Split) -> None:
        self.whole, self.test, train = training.problems, split.test, split.train
        weight, X = weights_of(self.whole[0]), self.whole[0].X[train]
        self.train_weight, self.test_weight = (normalised(weight[rows]) for rows in split)
        own = [replace(p, X=X, y=p.y[train], sample_weight=self.train_weight) for p in self.whole]
        self.problems, self.scaling = training._replace(problems=own).standardised()

    def score(self, number: int, features: Indices, coefs: Floats, clip: bool) -> tuple[Any, ...]:
        """Score each row of `coefs`, fitted on `features`, on one problem's held-out rows.

        Returns the coefficients in the caller's units, their best intercepts, and the mean costs.
        """
        problem, whole = self.problems[number], self.whole[number]
        remainders, costs = problem.y - coefs @ problem.X[:, features].T, costs_of(problem)
        intercepts = np.array([critical_quantile(r, self.train_weight, *costs) for r in remainders])
        coefs, intercepts = self.scaling.undo(coefs, intercepts, features)
        orders = coefs @ whole.X[np.ix_(self.test, features)].T + intercepts[:, None]
        residual = whole.y[self.test] - (np.maximum(orders, 0.0) if clip else orders)
        return coefs, intercepts, pinball_loss(residual, *costs) @ self.test_weight
