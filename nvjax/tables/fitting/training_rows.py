"""A table's rows as a problem for the solvers: scaled, weighted, sampled and padded."""

import math
from functools import partial

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.core.design import FEW_ROWS, bucket
from nvjax.core.problem import Problem
from nvjax.core.runtime.progress import Reporter
from nvjax.core.scaling import Scaling, column_moments
from nvjax.core.solution import Solution
from nvjax.learning.pipeline import Scaler, TrainingSet, gamma_for
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.steps.ranking import SHORTLIST
from nvjax.tables.demand.censoring import drawn_demand
from nvjax.tables.features.candidates import CandidateFeatures
from nvjax.tables.features.sources import MIN_ROWS
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.fitting.weights import priority_sample, row_weights

# Products of indicators vary in few rows, so every fit of a table shrinks rare features more.
SCALER = partial(Scaling.of, shrink_rare=True)
# Standardised, an amount that stays close to the usual level could get a huge coefficient. So its
# spread is taken to be at least this many times the demand's.
LEAST_SPREAD = 1.0
# Columns are padded to a multiple of this. Series of one table differ by a few rare products.
COLUMN_STEP = 64
# Amounts over the usual level are rounded to this many decimals, so no fit can feed on rounding.
DECIMALS = 10
# A feature is left out if it moves no order by more than this share of the range of demand.
NEGLIGIBLE_EFFECT = 1e-9
# Among candidates that are much alike, a greedy step need solve only the most promising few.
ANCHORED_SHORTLIST = 2


def _coarse_shape(rows: int, columns: int) -> tuple[int, int]:
    """Rows rounded up to one of two sizes in each doubling, and many columns to a step."""
    step = max(1, 2 ** (rows - 1).bit_length() // 4)
    width = bucket(columns, COLUMN_STEP) if columns > COLUMN_STEP else columns
    return step * math.ceil(rows / step), width


def _useless(features: Floats) -> Flags:
    """The columns that repeat an earlier one, or are nonzero in too few rows."""
    prints = features.T @ np.random.default_rng(0).random(len(features))
    repeated = pd.Index(prints.astype(np.float32)).duplicated()
    for column in np.flatnonzero(repeated):
        alike = np.flatnonzero(np.isclose(prints[:column], prints[column], rtol=1e-6, atol=0))
        repeated[column] = any(np.array_equal(features[:, j], features[:, column]) for j in alike)
    return np.asarray(repeated | (np.count_nonzero(features, axis=0) < MIN_ROWS))


def _scaling_with_limits(largest: Floats, X: Floats, weight: Floats) -> Scaling:
    scaling = SCALER(X, weight)
    return scaling._replace(factor=np.minimum(scaling.factor, largest))


class TrainingRows:
    """The rows to learn from, followed by rows of weight zero and columns of zeros.

    If the rule is `anchored`, each row is divided by its usual level. The free intercept then
    becomes the coefficient of that level, and every other feature follows the level too.

    On a short series compiling takes longer than solving. So any rows of it are padded to one
    coarse shape, which series of similar size also share.
    """

    def __init__(self, candidates: CandidateFeatures, settings: FitSettings) -> None:
        table, budget = candidates.table, settings.max_features
        self.candidates, self.settings, self.names = candidates, settings, candidates.recipe.names
        others = [index for index in candidates.kept if index]
        self.anchored = candidates.follows_level and (budget is None or budget > len(others))
        forced = others if self.anchored else candidates.kept
        self.scale = candidates.usual if self.anchored else np.ones(len(table.series))
        self.rows, weight = self._weighted_rows()
        self.count, self.timeline = len(self.rows), table.timeline(settings.horizon)

        features = self.scaled_features(self.rows)
        self.demand = self._demand(features)
        demand = self.demand / self.scale[self.rows]
        if self.anchored:
            # A kept plain column is no amount of demand, and can be tiny beside the level.
            free = ~np.isin(np.arange(len(self.names)), forced)
            features, demand = (
                np.where(free, features.round(DECIMALS), features),
                demand.round(DECIMALS),
            )
            features[:, free & _useless(features)] = 0.0
        length, width = features.shape
        if len(table.series) <= FEW_ROWS:
            length, width = _coarse_shape(len(table.series), width)
        # The solvers need a column, and never choose a constant one.
        X, (y, self.weight) = np.zeros((length, max(width, 1))), np.zeros((2, length))
        X[: self.count, : len(self.names)], y[: self.count] = features, demand
        self.weight[: self.count] = weight / weight.sum()
        self.problem = Problem(X, y, *settings.costs(), sample_weight=self.weight)
        self.training = TrainingSet([self.problem], np.array(forced, np.intp), self._scaler(forced))

    def _demand(self, scaled_features: Floats) -> Floats:
        """The rows' demand. Where they sold out, it is drawn from what the candidates expect."""
        table, rows = self.candidates.table, self.rows
        if not table.censored[rows].any():
            return table.demand[rows]
        # Near the usual level, the square root of demand is linear in these.
        linear = scaled_features * np.sqrt(self.scale[rows, None])
        return drawn_demand(table.demand[rows], table.censored[rows], linear, table.series[rows])

    def _scaler(self, forced: list[int]) -> Scaler:
        if not self.anchored:
            return SCALER
        recipe = self.candidates.recipe
        (spread,) = column_moments(self.problem.y[:, None], self.weight).spread
        # Products are left out, since a modifier can be in any units. So are kept plain columns.
        amounts = np.setdiff1d(np.flatnonzero([len(each) == 1 for each in recipe.features]), forced)
        largest = np.full(self.problem.n_features, np.inf)
        largest[amounts] = 1 / (LEAST_SPREAD * spread) if spread else np.inf
        return partial(_scaling_with_limits, largest)

    def _weighted_rows(self) -> tuple[Integers, Floats]:
        table, rows = self.candidates.table, np.flatnonzero(self.candidates.usable)
        if not self.anchored or table.clock is None:
            return rows, np.ones(len(rows))
        times = table.periods[rows], table.periods.min(), table.clock.per_year
        chosen, weight = priority_sample(row_weights(self.scale[rows], *times))
        return rows[chosen], weight

    def scaled_features(self, rows: Integers) -> Floats:
        """The candidates of some of the table's rows, over each one's `scale`."""
        return self.candidates.matrix(rows) / self.scale[rows, None]

    @property
    def greedy(self) -> Greedy:
        """The solver of cross-validation, and by default of the rule."""
        return Greedy(certify=False, shortlist=ANCHORED_SHORTLIST if self.anchored else SHORTLIST)

    def used_features(self, solution: Solution) -> list[int]:
        """The forced features, and the others that move an order by more than rounding does."""
        X, least = self.problem.X, NEGLIGIBLE_EFFECT * np.ptp(self.problem.y[: self.count])
        effect = {j: abs(solution.coef[j]) * np.abs(X[:, j]).max() for j in solution.support}
        return [j for j in effect if effect[j] > least or j in self.training.forced]

    def fit(
        self, size: int, gamma: float | str, report: Reporter, *, bound: bool = False
    ) -> tuple[Solution, float]:
        """The solution of up to `size` terms, the usual level among them; and gamma as a number."""
        gamma, budgets = gamma_for(self.problem, gamma), [size - self.anchored]
        solver = self.settings.method(self.greedy)
        (solution,) = self.training.fit(budgets, [gamma], solver, bound, report)
        if solution.stats.get("stopped") == "interrupted":
            # An exact solver returns its best policy at Ctrl-C, but the user meant to stop the fit.
            raise KeyboardInterrupt
        return solution, gamma
