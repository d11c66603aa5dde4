"""The rows of each cross-validation fold, and a problem restricted to them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nvjax.core.arrays import Floats, Indices
from nvjax.core.losses import critical_quantile, pinball_loss
from nvjax.core.problem import Problem, costs_of, normalised, weights_of
from nvjax.core.storage.access import block_of, columns_of, rows_of
from nvjax.learning.pipeline import TrainingSet, unscaled


class Split(NamedTuple):
    """The rows to learn from and the rows to score on. All have a positive weight."""

    train: Indices
    test: Indices


def _ignores_groups(splitter: Any) -> bool:
    """Only scikit-learn's own splitters are sure to declare whether they use groups."""
    if not type(splitter).__module__.startswith("sklearn."):
        return False
    return not splitter.get_metadata_routing().consumes("split", ["groups"])


def _weighted_rows(chosen: Any, weight: Floats) -> Indices:
    """The rows with a positive weight among `chosen`, which are row numbers or a mask."""
    if not len(chosen):
        return np.arange(0)
    rows: Indices = np.arange(len(weight))[chosen]
    return rows[weight[rows] > 0]


def splits(problem: Problem, cv: Any, groups: Any) -> list[Split]:
    """The folds of `cv`, which is anything that scikit-learn's `check_cv` takes."""
    from sklearn.model_selection import check_cv

    weight = weights_of(problem)
    splitter = check_cv(cv)
    if groups is not None and _ignores_groups(splitter):
        raise ValueError(
            "groups would be ignored by this cv. Pass a splitter that uses them, such as "
            "sklearn.model_selection.GroupKFold."
        )
    folds = []
    for number, (train, test) in enumerate(splitter.split(problem.X, problem.y, groups)):
        try:
            split = Split(train=_weighted_rows(train, weight), test=_weighted_rows(test, weight))
        except IndexError as error:
            raise ValueError(f"Fold {number} of cv does not name rows of X: {error}") from error
        if not len(split.train):
            raise ValueError(f"Fold {number} of cv has no training row with a positive weight.")
        if not len(split.test):
            raise ValueError(f"Fold {number} of cv has no held-out row with a positive weight.")
        folds.append(split)
    if not folds:
        raise ValueError("cv gives no folds.")
    return folds


def fold_weights(problem: Problem, folds: Sequence[Split]) -> Floats:
    """How much each fold counts in a choice: its share of all the folds' training weight."""
    weight = weights_of(problem)
    return normalised([weight[split.train].sum() for split in folds])


class HeldOutScores(NamedTuple):
    """For each of some policies: its coefficients in the caller's units, intercept and cost."""

    coefs: Floats
    intercepts: Floats
    cost: Floats


class Fold:
    """One split of a training set. Its `problems` are the training rows, scaled by themselves."""

    def __init__(self, training: TrainingSet, split: Split) -> None:
        self.whole_problems = training.problems
        self.test = split.test
        first = training.problems[0]
        weight = weights_of(first)
        self.train_weight = normalised(weight[split.train])
        self.test_weight = normalised(weight[split.test])
        X = rows_of(first.X, split.train)
        own_rows = [
            replace(problem, X=X, y=problem.y[split.train], sample_weight=self.train_weight)
            for problem in training.problems
        ]
        self.problems, self.scaling = training._replace(problems=own_rows).standardised()

    def score(
        self, problem_index: int, features: Indices, coefs: Floats, clip: bool
    ) -> HeldOutScores:
        """Score each row of `coefs`, fitted on `features`, on one problem's held-out rows.

        Each gets the intercept that is best on the training rows.
        """
        problem = self.problems[problem_index]
        shortage, holding = costs_of(problem)
        remainders = problem.y - coefs @ columns_of(problem.X, features).T
        intercepts = np.array(
            [critical_quantile(each, self.train_weight, shortage, holding) for each in remainders]
        )
        whole = self.whole_problems[problem_index]
        coefs, intercepts = unscaled(coefs, intercepts, features, self.scaling, whole.coef_bounds)

        orders = coefs @ block_of(whole.X, self.test, features).T + intercepts[:, None]
        if clip:
            orders = np.maximum(orders, 0.0)
        losses = pinball_loss(whole.y[self.test] - orders, shortage, holding)
        return HeldOutScores(coefs, intercepts, cost=losses @ self.test_weight)
