"""Fitting a rule to a matrix of features, with given settings or cross-validated ones."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Flags, Floats
from nvjax.core.design import FEW_ROWS, bucket
from nvjax.core.problem import Problem
from nvjax.core.runtime.progress import Reporter
from nvjax.core.scaling import Scaling
from nvjax.core.solution import Solution
from nvjax.learning.metrics import featureless_order
from nvjax.learning.pipeline import TrainingSet, gamma_for
from nvjax.learning.validation.folds import Split, fold_weights
from nvjax.learning.validation.size_search import allowed_sizes, choose_size, gamma_grid
from nvjax.learning.validation.sweep import SweepPlan
from nvjax.solvers.greedy import Greedy
from nvjax.tables.features.generation import CandidateFeatures
from nvjax.tables.features.recipe import FeatureMatrix
from nvjax.tables.fitting.settings import FitSettings

# The largest size that cross-validation tries; a planner can still read a rule this long.
LARGEST_SIZE = 20
# With fewer rows, neither a choice among settings nor a held-out score means anything.
MIN_VALIDATION_ROWS = 12
# Products of indicators vary in few rows, so every fit of a table shrinks rare features more.
SCALER = partial(Scaling.of, shrink_rare=True)
# Columns are padded to a multiple of this. Series of one table differ by a few rare products.
COLUMN_STEP = 64


def _coarse_shape(rows: int, columns: int) -> tuple[int, int]:
    """TypedColumns rounded up to one of two sizes in each doubling, and many columns to a step."""
    step = max(1, 2 ** (rows - 1).bit_length() // 4)
    width = bucket(columns, COLUMN_STEP) if columns > COLUMN_STEP else columns
    return step * math.ceil(rows / step), width


class CrossValidation(NamedTuple):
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


class TrainingRows:
    """Some rows of a series to learn from, followed by rows of weight zero and columns of zeros.

    On a short series compiling takes longer than solving. So any rows of it are padded to one
    coarse shape, which series of similar size also share.
    """

    def __init__(
        self,
        candidates: CandidateFeatures,
        features: FeatureMatrix,
        rows: Flags,
        settings: FitSettings,
    ) -> None:
        series, names, count = candidates.series, features.names, int(rows.sum())
        length, width = count, 0
        if len(rows) <= FEW_ROWS:
            length, width = _coarse_shape(len(rows), len(candidates.recipe.features))
        # The solvers need a column, and never choose a constant one.
        X, (y, weight) = np.zeros((length, max(width, len(names), 1))), np.zeros((2, length))
        X[:count, : len(names)], y[:count] = features.matrix[rows], series.demand[rows]
        weight[:count] = 1 / count
        self.names, self.count, self.settings = names, count, settings
        self.timeline = series.timeline(settings.horizon).of(rows)
        self.problem = Problem(X, y, *settings.costs(), sample_weight=weight)
        forced = np.flatnonzero([name in candidates.kept for name in names])
        self.training = TrainingSet([self.problem], forced, SCALER)
        self.featureless = max(featureless_order(y[:count], *settings.costs()), 0.0)

    def cross_validate(self, report: Reporter) -> CrossValidation | None:
        """Choose what the settings leave open, on greedy paths; None if there are too few rows."""
        size, gamma, training = self.settings.max_features, self.settings.gamma, self.training
        # The report draws the costs of validation even if it has nothing to choose.
        wanted = self.settings.tuned or (self.settings.report is not None and size != 0)
        folds = [Split(*fold) for fold in self.timeline.folds()]
        if not (wanted and folds and self.count >= MIN_VALIDATION_ROWS):
            return None
        largest = max(LARGEST_SIZE, len(training.forced)) if size is None else size
        sizes = allowed_sizes(training, largest, None if size is None else [size])
        grid = gamma_grid("auto" if gamma is None else [gamma_for(self.problem, gamma)])
        plan = SweepPlan(training, grid, max(sizes), Greedy(certify=False), clip=True)
        (sweep,), weight = plan.run(folds, report), fold_weights(self.problem, folds)
        index, size = choose_size(sweep, sizes, weight, one_standard_error=False)
        shares = zip(self.names, sweep.frequency(index, size).tolist(), strict=False)
        cost = np.vstack([sweep.featureless_cost, sweep.cost[index]])
        frequency = {name: share for name, share in shares if share}
        return CrossValidation(size, float(sweep.gammas[index]), cost, frequency)

    def fit(
        self, size: int, gamma: float | str, report: Reporter, *, bound: bool = False
    ) -> tuple[Solution, float]:
        """The solution in the features' own units, and gamma as a number."""
        gamma = gamma_for(self.problem, gamma)
        (solution,) = self.training.fit([size], [gamma], self.settings.method(), bound, report)
        if solution.stats.get("stopped") == "interrupted":
            # An exact solver returns its best policy at Ctrl-C, but the user meant to stop the fit.
            raise KeyboardInterrupt
        return solution, gamma
