"""A table's rows as a problem for the solvers: scaled, weighted, sampled and padded."""

import math

import numpy as np

from nvjax.core.arrays import Floats, Integers
from nvjax.core.design import FEW_ROWS, bucket
from nvjax.core.problem import Problem
from nvjax.core.runtime.progress import Reporter
from nvjax.core.solution import Solution
from nvjax.learning.pipeline import TrainingSet
from nvjax.solvers.greedy import Greedy
from nvjax.tables.demand.censoring import drawn_demand
from nvjax.tables.features.candidates import CandidateFeatures
from nvjax.tables.fitting.rule.solver_choice import chosen_solver
from nvjax.tables.fitting.rule.targets import LinearTerms, ScaledRows, target_for
from nvjax.tables.settings import RuleSettings

# Columns are padded to a multiple of this. Series of one table differ by a few rare products.
COLUMN_STEP = 64
# A feature is left out if it moves no order by more than this share of the range of demand.
NEGLIGIBLE_EFFECT = 1e-9


def _coarse_shape(rows: int, columns: int) -> tuple[int, int]:
    """Rows rounded up to one of two sizes in each doubling, and many columns to a step."""
    step = max(1, 2 ** (rows - 1).bit_length() // 4)
    width = bucket(columns, COLUMN_STEP) if columns > COLUMN_STEP else columns
    return step * math.ceil(rows / step), width


class TrainingRows:
    """The rows to learn from, followed by rows of weight zero and columns of zeros.

    On a short series compiling takes longer than solving. So any rows of it are padded to one
    coarse shape, which series of similar size also share.

    Attributes:
        target: The transform of the rows.
        rows: Their positions in the table.
        demand: Their demand, in its own units, with one-off sales cut back.
        is_shared: Whether they are of several series.
        weight: The weight of each row of `problem`, the padding included.
    """

    def __init__(
        self, candidates: CandidateFeatures, settings: RuleSettings, least_width: int = 1
    ) -> None:
        table = candidates.table
        self.candidates = candidates
        self.settings = settings
        self.target = target_for(candidates, settings.search.max_features)
        self.timeline = table.timeline(settings.features.horizon)
        self.rows, weight = self.target.weighted_rows()
        self.count = len(self.rows)
        self.is_shared = len(table.keys) > 1

        features = self.scaled_features(self.rows)
        self.demand = self._demand(features)
        scaled = ScaledRows(features, self.demand / self.target.scale[self.rows])
        scaled = self.target.cleaned(scaled)

        length, width = features.shape
        if len(table.series) <= FEW_ROWS:
            length, width = _coarse_shape(len(table.series), width)
        # The solvers need a column, and never choose a constant one.
        X = np.zeros((length, max(width, least_width)))
        X[: self.count, : features.shape[1]] = scaled.features
        padding = (0, length - self.count)
        y = np.pad(scaled.demand, padding)
        self.weight = np.pad(weight / weight.sum(), padding)
        self.problem = Problem(X, y, *settings.costs.pair, sample_weight=self.weight)
        forced = np.array(self.target.forced, np.intp)
        scaler = self.target.scaler(self.problem, self.weight)
        self.training = TrainingSet([self.problem], forced, scaler)

    def _demand(self, scaled_features: Floats) -> Floats:
        """The rows' demand. Where they sold out, it is drawn from what the candidates expect."""
        table = self.candidates.table
        sales = self.candidates.demand[self.rows]
        sold_out = table.censored[self.rows]
        if not sold_out.any():
            return sales
        # Near the usual level, the square root of demand is linear in these.
        linear = scaled_features * np.sqrt(self.target.scale[self.rows, None])
        return drawn_demand(sales, sold_out, linear, table.series[self.rows])

    def scaled_features(self, rows: Integers, features: list[int] | None = None) -> Floats:
        """The candidates of some of the table's rows, or some of those, over each row's scale."""
        recipe = None if features is None else self.candidates.recipe.restrict(features)
        return self.candidates.matrix(rows, recipe) / self.target.scale[rows, None]

    @property
    def greedy(self) -> Greedy:
        """The solver of cross-validation, and by default of the rule."""
        return Greedy(certify=False, shortlist=self.target.shortlist)

    def fit(self, size: int, gamma: float, progress: Reporter) -> Solution:
        """The solution for a rule of up to `size` terms, the implied ones among them."""
        budget = size - len(self.target.implied)
        solver = chosen_solver(self.settings.search, self.greedy, self.is_shared)
        with_bound = self.settings.for_report
        (solution,) = self.training.fit([budget], [gamma], solver, with_bound, progress)
        if solution.stats.get("stopped") == "interrupted":
            # An exact solver returns its best policy at Ctrl-C, but the user meant to stop the fit.
            raise KeyboardInterrupt
        return solution

    def terms_of(self, solution: Solution) -> LinearTerms:
        """A solution on the transformed demand, without the free features that move no order.

        Such a feature would make ordering ask for a column that it does not use.
        """
        least_effect = NEGLIGIBLE_EFFECT * np.ptp(self.problem.y[: self.count])
        used = []
        for feature in solution.support:
            effect = abs(solution.coef[feature]) * np.abs(self.problem.X[:, feature]).max()
            if effect > least_effect or feature in self.target.forced:
                used.append(feature)
        return LinearTerms(used, solution.coef[used].tolist(), float(solution.intercept))
