"""Fitting a rule to a matrix of features, with given settings or cross-validated ones."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.core.design import FEW_ROWS, bucket, to_support
from nvjax.core.losses import pinball_loss
from nvjax.core.problem import Problem, normalised
from nvjax.core.runtime.progress import Reporter
from nvjax.core.scaling import Scaling, column_moments
from nvjax.core.solution import Solution
from nvjax.learning.metrics import featureless_order
from nvjax.learning.pipeline import Scaler, TrainingSet, gamma_for, gamma_unit
from nvjax.learning.validation.folds import Split, fold_weights
from nvjax.learning.validation.size_search import choose_size, gamma_grid
from nvjax.learning.validation.sweep import GammaGrid, SweepPlan
from nvjax.learning.validation.sweep_result import Sweep
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.steps.ranking import SHORTLIST
from nvjax.tables.demand.timeline import Window
from nvjax.tables.features.candidates import CandidateFeatures
from nvjax.tables.features.sources import MIN_ROWS
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.fitting.weights import MOST_ROWS, priority_sample, row_weights

# The most terms that cross-validation tries for one series, and for a rule that many share.
LARGEST_SIZE, LARGEST_SHARED_SIZE = 20, 30
# Candidates that follow the level are much alike, so such a rule needs this many rows for a term.
ROWS_A_TERM = 5
# With fewer rows, neither a choice among settings nor a held-out score means anything.
MIN_VALIDATION_ROWS = 12
# Products of indicators vary in few rows, so every fit of a table shrinks rare features more.
SCALER = partial(Scaling.of, shrink_rare=True)
# Standardised, an amount that stays close to the usual level could get a huge coefficient. So its
# spread is taken to be at least this many times the demand's.
LEAST_SPREAD = 1.0
# Columns are padded to a multiple of this. Series of one table differ by a few rare products.
COLUMN_STEP = 64
# Amounts over the usual level are rounded to this many decimals, so that equal ones stay equal.
DECIMALS = 10
# A feature is left out if it moves no order by more than this share of the range of demand.
NEGLIGIBLE_EFFECT = 1e-9
# In units of `gamma_unit`, an anchored rule's gamma is its rows over the first, or else the second.
ROWS_A_GAMMA, LEAST_GAMMA = 800, 0.3
# Among candidates that are much alike, a greedy step need solve only the most promising few.
ANCHORED_SHORTLIST = 2


def _coarse_shape(rows: int, columns: int) -> tuple[int, int]:
    """Rows rounded up to one of two sizes in each doubling, and many columns to a step."""
    step = max(1, 2 ** (rows - 1).bit_length() // 4)
    width = bucket(columns, COLUMN_STEP) if columns > COLUMN_STEP else columns
    return step * math.ceil(rows / step), width


class CrossValidation(NamedTuple):
    """What cross-validation chose, and what it saw at that gamma. Sizes count the usual level.

    Attributes:
        size: The chosen budget.
        gamma: The chosen gamma.
        cost: The validation cost of each size from `smallest`, `(sizes, folds)`.
        frequency: The share of folds that chose each feature at the chosen size, by name.
        weight: How much each fold counted.
        coefs: A rule for each fold, as `TrainingRows.validated_orders` needs it.
    """

    size: int
    gamma: float
    cost: Floats
    smallest: int
    frequency: dict[str, float]
    windows: list[Window]
    weight: Floats
    coefs: list[Floats]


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

        features = self._scaled_features(self.rows)
        if self.anchored:
            features[:, np.setdiff1d(np.flatnonzero(_useless(features)), forced)] = 0.0
        length, width = features.shape
        if len(table.series) <= FEW_ROWS:
            length, width = _coarse_shape(len(table.series), width)
        # The solvers need a column, and never choose a constant one.
        X, (y, self.weight) = np.zeros((length, max(width, 1))), np.zeros((2, length))
        X[: self.count, : len(self.names)] = features
        y[: self.count] = self._over_scale(table.demand[self.rows, None], self.rows)[:, 0]
        self.weight[: self.count] = weight / weight.sum()
        self.problem = Problem(X, y, *settings.costs(), sample_weight=self.weight)
        self.training = TrainingSet([self.problem], np.array(forced, np.intp), self._scaler(forced))

    def _scaler(self, forced: list[int]) -> Scaler:
        if not self.anchored:
            return SCALER
        spread, recipe = (
            column_moments(self.problem.y[:, None], self.weight).spread,
            self.candidates.recipe,
        )
        # Products are left out, since a modifier can be in any units. So are kept plain columns.
        amounts = np.setdiff1d(np.flatnonzero([len(each) == 1 for each in recipe.features]), forced)
        largest = np.full(self.problem.n_features, np.inf)
        largest[amounts] = 1 / (LEAST_SPREAD * spread[0]) if spread[0] else np.inf
        return partial(_scaling_with_limits, largest)

    def _weighted_rows(self) -> tuple[Integers, Floats]:
        table, rows = self.candidates.table, np.flatnonzero(self.candidates.usable)
        if not self.anchored or table.clock is None:
            return rows, np.ones(len(rows))
        times = table.periods[rows], table.periods.min(), table.clock.per_year
        chosen, weight = priority_sample(row_weights(self.scale[rows], *times))
        return rows[chosen], weight

    def _over_scale(self, values: Floats, rows: Integers) -> Floats:
        if not self.anchored:
            return values
        values = values / self.scale[rows, None]
        # A kept plain column is no amount of demand, and can be tiny beside the level.
        return np.where(np.abs(values) > 10.0 ** (-DECIMALS / 2), values.round(DECIMALS), values)

    def _scaled_features(self, rows: Integers) -> Floats:
        return self._over_scale(self.candidates.matrix(rows), rows)

    def _gammas(self) -> GammaGrid:
        """The ridge stands for a prior belief, so it is the weaker the more rows there are."""
        if not self.anchored:
            return gamma_grid("auto")
        factors = np.array([1.0, 10.0] if self.count < MOST_ROWS else [1.0])
        factors *= max(self.count / ROWS_A_GAMMA, LEAST_GAMMA)
        return lambda problem: factors * gamma_unit(problem)

    def _greedy(self) -> Greedy:
        return Greedy(certify=False, shortlist=ANCHORED_SHORTLIST if self.anchored else SHORTLIST)

    def cross_validate(self, windows: list[Window], report: Reporter) -> CrossValidation | None:
        """Choose what the settings leave open, on greedy paths; None if there are too few rows."""
        size, gamma, training = self.settings.max_features, self.settings.gamma, self.training
        folds = [Split(*fold) for fold in self.timeline.of(self.rows).folds(windows)]
        if not folds or self.count < MIN_VALIDATION_ROWS:
            return None
        many, anchor = len(self.candidates.table.keys) > 1, int(self.anchored)
        largest = LARGEST_SHARED_SIZE if many else LARGEST_SIZE
        largest = min(largest, self.count // ROWS_A_TERM) if anchor else largest
        largest = largest if size is None else size
        largest = min(max(largest - anchor, len(training.forced)), self.problem.n_features)
        sizes = list(range(len(training.forced), largest + 1)) if size is None else [largest]
        grid = self._gammas() if gamma is None else gamma_grid([gamma_for(self.problem, gamma)])
        plan = SweepPlan(training, grid, max(largest, 1), self._greedy(), clip=True)
        (sweep,), weight = plan.run(folds, report), fold_weights(self.problem, folds)
        index, size = choose_size(sweep, sizes, weight, one_standard_error=False)
        coefs = [self._fold_rule(sweep, sizes, weight, *fold) for fold in enumerate(folds)]
        shares = sweep.frequency(index, size).tolist() if size else []
        frequency = {name: share for name, share in zip(self.names, shares, strict=False) if share}
        frequency |= {self.names[0]: 1.0} if anchor else {}
        cost = np.vstack([sweep.featureless_cost, sweep.cost[index]])
        gamma = float(sweep.gammas[index])
        return CrossValidation(
            size + anchor, gamma, cost, anchor, frequency, windows, weight, coefs
        )

    def _fold_rule(
        self, sweep: Sweep, sizes: list[int], weight: Floats, fold: int, split: Split
    ) -> Floats:
        """A fold's coefficients and then its intercept, at the setting that the other folds choose.

        Its cost on its own held-out rows is therefore not flattered by the choice.
        """
        others = normalised(weight * (np.arange(len(weight)) != fold))
        index, size = choose_size(sweep, sizes, others, one_standard_error=False)
        coefs, chosen = np.zeros(len(self.names) + 1), to_support(sweep.order[index, fold, :size])
        if size:
            coefs[chosen] = sweep.coefs[index, fold, size - 1, : len(chosen)]
            coefs[-1] = sweep.intercepts[index, fold, size - 1]
        else:
            y, weight = self.problem.y[split.train], self.weight[split.train]
            coefs[-1] = featureless_order(y, *self.settings.costs(), weight)
        return coefs

    def used_features(self, solution: Solution) -> list[int]:
        """The forced features, and the others that move an order by more than rounding does."""
        X, least = self.problem.X, NEGLIGIBLE_EFFECT * np.ptp(self.problem.y[: self.count])
        effect = {j: abs(solution.coef[j]) * np.abs(X[:, j]).max() for j in solution.support}
        return [j for j in effect if effect[j] > least or j in self.training.forced]

    def validated_orders(self, validation: CrossValidation, rows: Integers) -> Floats:
        """Each row's order from the fold that held its period out; NaN if none did."""
        features, orders = self._scaled_features(rows), np.full(len(rows), np.nan)
        for window, coefs in zip(validation.windows, validation.coefs, strict=True):
            within = self.timeline.of(rows).within(window)
            orders[within] = features[within] @ coefs[:-1] + coefs[-1]
        return np.asarray(np.maximum(orders, 0.0) * self.scale[rows])

    def validation_cost(self, validation: CrossValidation, orders: Floats) -> float:
        """What cross-validation would measure for `orders`, one for each of `rows`."""
        errors = (self.candidates.table.demand[self.rows] - orders) / self.scale[self.rows]
        costs, weight = pinball_loss(errors, *self.settings.costs()), self.weight[: self.count]
        folds = (self.timeline.of(self.rows).within(window) for window in validation.windows)
        return float(validation.weight @ [np.average(costs[f], weights=weight[f]) for f in folds])

    def fit(
        self, size: int, gamma: float | str, report: Reporter, *, bound: bool = False
    ) -> tuple[Solution, float]:
        """The solution of up to `size` terms, the usual level among them; and gamma as a number."""
        gamma, budgets = gamma_for(self.problem, gamma), [size - self.anchored]
        solver = self.settings.method(self._greedy())
        (solution,) = self.training.fit(budgets, [gamma], solver, bound, report)
        if solution.stats.get("stopped") == "interrupted":
            # An exact solver returns its best policy at Ctrl-C, but the user meant to stop the fit.
            raise KeyboardInterrupt
        return solution, gamma
