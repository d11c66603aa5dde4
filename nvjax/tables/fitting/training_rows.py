"""A table's rows as a problem for the solvers: scaled, weighted, sampled and padded."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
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
# A row's cost grows with its level, but large series are not that much more informative. So a row
# counts by its usual level to this power, where 1 would give the plain total cost.
LEVEL_POWER = 0.75
# The first year has no earlier one to learn the time of year from, unlike the periods to come.
FIRST_YEAR_WEIGHT = 0.07
# A rule of 30 terms gains nothing from more rows than this.
MOST_ROWS = 20_000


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

    def refitted(
        self, features: Floats, shares: Sequence[float], gamma: float
    ) -> Iterator[tuple[Floats, float]]:
        """The coefficients and the intercept at each quantile, for given features of the rows."""
        width, total = features.shape[1], sum(self.settings.costs())
        X = np.zeros((len(self.weight), max(width, 1)))
        X[: self.count, :width] = features / self.scale[self.rows, None]
        problems = [
            replace(
                self.problem, X=X, shortage_cost=total * share, holding_cost=total * (1 - share)
            )
            for share in shares
        ]
        training, count = TrainingSet(problems, np.arange(width), SCALER), len(problems)
        for solution in training.fit([width] * count, [gamma] * count, self.greedy):
            yield np.asarray(solution.coef[:width]), float(solution.intercept)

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


def row_weights(usual: Floats, periods: Integers, first_period: int, per_year: int) -> Floats:
    """The weights of rows with these usual levels. They halve over the table's span, or a year."""
    age, elapsed = periods.max() - periods, periods - first_period
    weight = (usual / usual.max()) ** LEVEL_POWER * 0.5 ** (age / max(elapsed.max(), per_year))
    return np.asarray(weight * np.where(elapsed > per_year, 1.0, FIRST_YEAR_WEIGHT))


def priority_sample(weight: Floats) -> tuple[Integers, Floats]:
    """At most `MOST_ROWS` rows, drawn by their weights, with new weights that keep sums unbiased.

    This is priority sampling: a row's priority is its weight over a uniform random number.
    """
    if len(weight) <= MOST_ROWS:
        return np.arange(len(weight)), weight
    priority = weight / (1 - np.random.default_rng(0).random(len(weight)))
    threshold = np.partition(priority, -MOST_ROWS - 1)[-MOST_ROWS - 1]
    chosen = np.flatnonzero(priority > threshold)
    return chosen, np.maximum(weight[chosen], threshold)
