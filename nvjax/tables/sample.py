"""Fitting a rule to a matrix of features, with given settings or cross-validated ones."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from nvjax.core.design import FEW_ROWS, bucket
from nvjax.core.problem import Problem
from nvjax.core.progress import Report
from nvjax.core.solution import Solution
from nvjax.learning.metrics import featureless_order
from nvjax.learning.scaling import AUTO_GAMMA, Scaling, gamma_unit
from nvjax.solvers.driver import solve
from nvjax.tables.columns import Flags, Floats
from nvjax.tables.recipe import Features
from nvjax.tables.settings import Settings
from nvjax.tables.splits import Timeline

# The largest size that cross-validation tries; a planner can still read a rule this long.
LARGEST_SIZE = 20
# With fewer rows, neither a choice among settings nor a held-out score means anything.
MIN_VALIDATION_ROWS = 12
# Products of indicators vary in few rows. Every fit must scale them as cross-validation did.
SHRINK_RARE = True
# Columns are padded to a multiple of this. Series of one table differ by a few rare products.
COLUMN_STEP = 64


def _coarse_shape(rows: int, columns: int) -> tuple[int, int]:
    """Rows rounded up to one of two sizes in each doubling, and many columns to a step."""
    step = max(1, 2 ** (rows - 1).bit_length() // 4)
    width = bucket(columns, COLUMN_STEP) if columns > COLUMN_STEP else columns
    return step * math.ceil(rows / step), width


@dataclass(frozen=True)
class Model:
    """A solution in the features' own units, and the budget and gamma that gave it."""

    solution: Solution
    size: int
    gamma: float

    def orders(self, matrix: Floats) -> Floats:
        """The order for each row of a matrix that has no padding."""
        coef = self.solution.coef[: matrix.shape[1]]
        return np.asarray(np.maximum(matrix @ coef + self.solution.intercept, 0.0))


@dataclass(frozen=True)
class Validation:
    """What cross-validation chose, and what it saw at that gamma.

    Attributes:
        size: The chosen budget.
        gamma: The chosen gamma.
        cost: The validation cost of each size from 0, `(sizes, folds)`.
        frequency: The share of folds that chose each feature at the chosen size, by name.
    """

    size: int
    gamma: float
    cost: Floats
    frequency: dict[str, float]


@dataclass(frozen=True)
class Sample:
    """Rows to learn from, followed by padding: rows of weight zero, and columns of zeros."""

    names: tuple[str, ...]
    matrix: Floats
    demand: Floats
    weight: Floats
    timeline: Timeline
    forced: list[int]
    settings: Settings

    @classmethod
    def of(
        cls,
        features: Features,
        demand: Floats,
        timeline: Timeline,
        rows: Flags,
        *,
        width: int,
        kept: set[str],
        settings: Settings,
    ) -> Self:
        """Some `rows` of a series.

        On a short series compiling takes longer than solving. So its samples are all padded to
        one coarse shape above its length and `width`, which series of like size also share.
        """
        count, names = int(rows.sum()), features.names
        length, width = _coarse_shape(len(rows), width) if len(rows) <= FEW_ROWS else (count, 0)
        # The solvers need a column, and never choose a constant one.
        matrix = np.zeros((length, max(width, len(names), 1)))
        target, weight = np.zeros((2, length))
        matrix[:count, : len(names)] = features.matrix[rows]
        target[:count], weight[:count] = demand[rows], 1 / count
        forced = [index for index, name in enumerate(names) if name in kept]
        return cls(names, matrix, target, weight, timeline.of(rows), forced, settings)

    @property
    def rows(self) -> int:
        """The number of rows that are not padding."""
        return len(self.timeline.periods)

    @property
    def featureless(self) -> float:
        """The best constant order."""
        return max(featureless_order(self.demand[: self.rows], *self.settings.costs), 0.0)

    def _gamma(self, gamma: float | str) -> float:
        if isinstance(gamma, str):
            return AUTO_GAMMA * gamma_unit(self.demand, self.weight, *self.settings.costs)
        return float(gamma)

    def fit(self, size: int, gamma: float | str, report: Report, *, bound: bool = False) -> Model:
        """What `SparseNewsvendor` fits, without the second that importing scikit-learn takes."""
        gamma, scaling = self._gamma(gamma), Scaling.of(self.matrix, self.weight, SHRINK_RARE)
        X, costs = scaling.apply(self.matrix), self.settings.costs
        problem = Problem(X, self.demand, *costs, gamma=gamma, sample_weight=self.weight)
        solver = self.settings.method()
        found = solve(
            problem, size, solver, always_include=self.forced, bound=bound, progress=report
        )
        return Model(scaling.undo(found), size, gamma)

    def cross_validate(self, report: Report) -> Validation | None:
        """Choose what the settings leave open, on greedy paths; None if the sample is too small."""
        from nvjax.learning.estimator_cv import SparseNewsvendorCV

        settings, folds = self.settings, self.timeline.folds()
        if not folds or self.rows < MIN_VALIDATION_ROWS:
            return None
        size, gamma = settings.max_features, settings.gamma
        chosen = SparseNewsvendorCV(
            max(LARGEST_SIZE, len(self.forced)) if size is None else size,
            *settings.costs,
            cv=folds,
            gammas="auto" if gamma is None else [self._gamma(gamma)],
            sizes=None if size is None else [size],
            always_include=self.forced,
            shrink_rare=SHRINK_RARE,
            progress=report,
        ).fit(self.matrix, self.demand, self.weight)
        sweep, size, gamma = chosen.sweep_, int(chosen.size_), float(chosen.gamma_)
        index = int(np.argmax(sweep.gammas == gamma))
        shares = zip(self.names, sweep.frequency(index, size).tolist(), strict=False)
        cost = np.vstack([sweep.featureless_cost, sweep.cost[index]])
        return Validation(size, gamma, cost, {name: share for name, share in shares if share})
