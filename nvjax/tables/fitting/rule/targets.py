"""What the solvers fit: the demand itself, or the demand over its usual level.

Each is a transform of the rows with its inverse, and the settings of a search that suit it.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats
from nvjax.core.problem import Problem
from nvjax.core.scaling import Scaling, column_moments
from nvjax.learning.pipeline import Scaler, gamma_unit
from nvjax.learning.validation.size_search import gamma_grid
from nvjax.learning.validation.sweep import GammaGrid
from nvjax.solvers.steps.ranking import SHORTLIST
from nvjax.tables.features.candidates import CandidateFeatures
from nvjax.tables.features.sources import MIN_ROWS
from nvjax.tables.fitting.rule import row_weights
from nvjax.tables.fitting.rule.row_weights import WeightedRows

# Products of indicators vary in few rows, so every fit of a table shrinks rare features more.
SCALER = partial(Scaling.of, shrink_rare=True)
# The position of the usual level among candidates that follow it.
USUAL_LEVEL = 0
# Standardised, an amount that stays close to the usual level could get a huge coefficient. So its
# spread is taken to be at least this many times the demand's.
LEAST_SPREAD = 1.0
# Amounts over the usual level are rounded to this many decimals, so no fit can feed on rounding.
DECIMALS = 10
# Candidates that follow the level are much alike, so such a rule needs this many rows for a term.
ROWS_A_TERM = 5
# In units of `gamma_unit`, such a rule's gamma is its rows over this.
ROWS_A_GAMMA = 800
# But it is at least this.
LEAST_GAMMA = 0.3


class ScaledRows(NamedTuple):
    """The candidates and the demand of some rows, each over the row's scale."""

    features: Floats
    demand: Floats


class LinearTerms(NamedTuple):
    """A rule on some of the candidates, by their positions."""

    features: list[int]
    coefficients: list[float]
    intercept: float


class Target(ABC):
    """A transform of a table's rows.

    Attributes:
        implied: The candidates that the solver's intercept stands for. They count in a rule's size.
        shortlist: How many candidates a greedy step solves first.
        scale: What each row of the table is divided by.
        forced: The other candidates that the rule must have.
    """

    is_relative: ClassVar[bool]
    implied: ClassVar[tuple[int, ...]]
    shortlist: ClassVar[int]

    def __init__(self, candidates: CandidateFeatures, scale: Floats) -> None:
        self.candidates = candidates
        self.scale = scale
        self.forced = [index for index in candidates.kept if index not in self.implied]

    @abstractmethod
    def weighted_rows(self) -> WeightedRows:
        """The rows to fit."""

    @abstractmethod
    def cleaned(self, rows: ScaledRows) -> ScaledRows:
        """The rows as the solver should see them."""

    @abstractmethod
    def scaler(self, problem: Problem, weight: Floats) -> Scaler:
        """How the candidates are standardised."""

    @abstractmethod
    def gammas(self, rows: int) -> GammaGrid:
        """The gammas that cross-validation tries on so many rows."""

    @abstractmethod
    def most_terms(self, rows: int, limit: int) -> int:
        """The largest size that it tries."""

    @abstractmethod
    def inverse(self, fitted: LinearTerms) -> LinearTerms:
        """The rule for the demand itself, from the one that the solver has fitted."""


class PlainDemand(Target):
    """The demand as it is, with every row counting alike."""

    is_relative = False
    implied = ()
    shortlist = SHORTLIST

    def weighted_rows(self) -> WeightedRows:
        rows = np.flatnonzero(self.candidates.usable)
        return WeightedRows(rows, np.ones(len(rows)))

    def cleaned(self, rows: ScaledRows) -> ScaledRows:
        return rows

    def scaler(self, problem: Problem, weight: Floats) -> Scaler:
        return SCALER

    def gammas(self, rows: int) -> GammaGrid:
        return gamma_grid("auto")

    def most_terms(self, rows: int, limit: int) -> int:
        return limit

    def inverse(self, fitted: LinearTerms) -> LinearTerms:
        return fitted


def _useless(features: Floats) -> Flags:
    """The columns that repeat an earlier one, or are nonzero in too few rows."""
    prints = features.T @ np.random.default_rng(0).random(len(features))
    repeated = pd.Index(prints.astype(np.float32)).duplicated()
    for column in np.flatnonzero(repeated):
        alike = np.flatnonzero(np.isclose(prints[:column], prints[column], rtol=1e-6, atol=0))
        repeated[column] = any(np.array_equal(features[:, j], features[:, column]) for j in alike)
    return np.asarray(repeated | (np.count_nonzero(features, axis=0) < MIN_ROWS))


def _scaling_with_limits(largest_factor: Floats, X: Floats, weight: Floats) -> Scaling:
    scaling = SCALER(X, weight)
    return scaling._replace(factor=np.minimum(scaling.factor, largest_factor))


class RelativeDemand(Target):
    """The demand over its usual level. The intercept then becomes the coefficient of that level."""

    is_relative = True
    implied = (USUAL_LEVEL,)
    # Among candidates that are much alike, a greedy step need solve only the most promising few.
    shortlist = 2

    def weighted_rows(self) -> WeightedRows:
        table = self.candidates.table
        assert table.clock is not None
        rows = np.flatnonzero(self.candidates.usable)
        weight = row_weights.row_weights(
            self.scale[rows], table.periods[rows], table.periods.min(), table.clock.per_year
        )
        sample = row_weights.priority_sample(weight)
        return WeightedRows(rows[sample.rows], sample.weight)

    def cleaned(self, rows: ScaledRows) -> ScaledRows:
        # A kept plain column is no amount of demand, and can be tiny beside the level.
        is_free = ~np.isin(np.arange(rows.features.shape[1]), self.forced)
        features = np.where(is_free, rows.features.round(DECIMALS), rows.features)
        features[:, is_free & _useless(features)] = 0.0
        return ScaledRows(features, rows.demand.round(DECIMALS))

    def scaler(self, problem: Problem, weight: Floats) -> Scaler:
        (spread,) = column_moments(problem.y[:, None], weight).spread
        # Products are left out, since a modifier can be in any units. So are kept plain columns.
        is_single = [len(terms) == 1 for terms in self.candidates.recipe.features]
        amounts = np.setdiff1d(np.flatnonzero(is_single), self.forced)
        largest_factor = np.full(problem.n_features, np.inf)
        if spread:
            largest_factor[amounts] = 1 / (LEAST_SPREAD * spread)
        return partial(_scaling_with_limits, largest_factor)

    def gammas(self, rows: int) -> GammaGrid:
        # The ridge stands for a prior belief, so it is the weaker the more rows there are. On a
        # full sample it hardly matters, and a second gamma is not worth its time.
        factors = np.array([1.0, 10.0] if rows < row_weights.MOST_ROWS else [1.0])
        factors *= max(rows / ROWS_A_GAMMA, LEAST_GAMMA)
        return lambda problem: factors * gamma_unit(problem)

    def most_terms(self, rows: int, limit: int) -> int:
        return min(limit, rows // ROWS_A_TERM)

    def inverse(self, fitted: LinearTerms) -> LinearTerms:
        return LinearTerms(
            features=[USUAL_LEVEL, *fitted.features],
            coefficients=[fitted.intercept, *fitted.coefficients],
            intercept=0.0,
        )


def target_for(candidates: CandidateFeatures, budget: int | None) -> Target:
    """The relative demand, if the candidates follow a level and the budget has room for it."""
    other_kept = [index for index in candidates.kept if index != USUAL_LEVEL]
    has_room = budget is None or budget > len(other_kept)
    if candidates.follows_level and has_room:
        return RelativeDemand(candidates, scale=candidates.usual)
    return PlainDemand(candidates, scale=np.ones(len(candidates.usual)))
