"""Which of a table's columns tell something about demand that its past and the others do not."""

from collections.abc import Collection
from math import comb
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.tables.features.candidates import CandidateFeatures
from nvjax.tables.features.smoothing import ratio
from nvjax.tables.fitting.column_choice.regression import Adjustment, Regression, unit_term
from nvjax.tables.fitting.column_choice.score_test import ScoreTest, own_effects

# A useless column is admitted with at most this chance, and in fact half of it, as its tests
# overlap. It is the same for a few more columns, so that useless ones cost no real one its place.
CHANCE_A_COLUMN = 0.02
# With many columns it falls, so that at most this many useless ones are expected.
MOST_FALSE_COLUMNS = 0.4
# A column is tried at this many times that chance, since it may show only once others are in.
TRIAL_FACTOR = 5
# A column's chance is divided among its tests. Most effects are a shift that all series share.
MIDDLE_SHARE = 0.35
HEIGHT_SHARE = 0.25
DISTANCE_SHARE = 0.1
EXCESS_SHARE = 0.1
AMOUNT_SHARE = 0.1
OWN_EFFECTS_SHARE = 0.1
# This share goes to the column's first term, which is its plain value, and the rest to all alike.
FIRST_TERM_SHARE = 0.5
# Among more products than this, the search for one takes longer than the fit.
MOST_PRODUCTS = 50_000
# The best of all products is admitted at this chance.
CHANCE_OF_A_PRODUCT = 0.01


class Admission(NamedTuple):
    """The columns with evidence, and those that only came near it."""

    columns: list[str]
    doubtful: list[str]


class _FurtherTests(NamedTuple):
    """Some terms, and the tests of further ones against what they leave unexplained."""

    adjustment: Adjustment
    middle: ScoreTest
    height: ScoreTest
    distance: ScoreTest
    excess: ScoreTest
    amount: ScoreTest


class _Product(NamedTuple):
    """The product of two terms, the columns that it needs, and its p-value among all products."""

    term: Floats
    columns: list[str]
    chance: float


def _is_tried(candidates: CandidateFeatures, feature: int) -> bool:
    """Whether a candidate that needs columns shows the plain effect of one.

    A level by a column does not: it is one more smoother, and can help even if the column is noise.
    """
    factors = candidates.recipe.features[feature]
    if len(candidates.needs[feature]) > 1:
        return False
    if not candidates.follows_level:
        return len(factors) == 1
    (usual_level,) = candidates.recipe.features[0]
    return len(factors) == 2 and factors[0] == usual_level


class ColumnEvidence:
    """The tests of a table's columns, for ordering the quantile `share`.

    Args:
        candidates: Those of all the columns. Some of their rows must be usable.
        share: The quantile that is ordered.
        given: The columns that are in without a test.
        with_products: Whether to look for columns that matter only in a product.
    """

    def __init__(
        self,
        candidates: CandidateFeatures,
        share: float,
        given: Collection[str],
        with_products: bool,
    ) -> None:
        needs = candidates.needs
        features = [
            feature
            for feature, columns in enumerate(needs)
            if not columns or _is_tried(candidates, feature)
        ]
        self._regression = Regression(candidates, features, share)
        self._with_products = with_products and comb(len(features), 2) <= MOST_PRODUCTS
        self._column_of = [next(iter(needs[feature]), None) for feature in features]
        self._terms_of: dict[str, list[int]] = {}
        free = []
        for position, column in enumerate(self._column_of):
            if column is None:
                free.append(position)
            else:
                self._terms_of.setdefault(column, []).append(position)
        self._base = self._regression.best_terms(among=free)
        for column in given:
            self._base += self._terms_of.pop(column, [])
        self._level = min(CHANCE_A_COLUMN, MOST_FALSE_COLUMNS / max(len(self._terms_of), 1))

    def admitted(self, barred: Collection[str] = ()) -> Admission:
        """The columns with evidence, if the `barred` ones are not to be had."""
        waiting = [column for column in self._terms_of if column not in barred]
        columns, doubtful = self._pruned(self._grown(waiting))
        products: list[int] = []
        while self._with_products:
            others = [column for column in waiting if column not in columns]
            product = self._best_product(self._fit(columns, products), others, barred)
            if product is None or product.chance > CHANCE_OF_A_PRODUCT:
                break
            products.append(self._regression.add(product.term))
            columns += product.columns
        return Admission(columns, doubtful)

    def _grown(self, waiting: list[str]) -> list[str]:
        """Add the promising columns, the best first, each if it still is once the others are in."""
        limit = TRIAL_FACTOR * self._level
        columns: list[str] = []
        fit = self._fit(columns)
        while True:
            others = [column for column in waiting if column not in columns]
            chances = {column: self._chance(column, fit, limit) for column in others}
            promising = [column for column in others if chances[column] <= limit]
            if not promising:
                return columns
            best, *rest = sorted(promising, key=chances.__getitem__)
            columns.append(best)
            fit = self._fit(columns)
            for column in rest:
                if self._chance(column, fit, limit) <= limit:
                    columns.append(column)
                    fit = self._fit(columns)

    def _pruned(self, columns: list[str]) -> Admission:
        """Drop the weakest column, until each one has evidence beside all the others."""
        doubtful = []
        while columns:
            chances = {}
            for column in columns:
                fit = self._fit([other for other in columns if other != column])
                chances[column] = self._chance(column, fit, relevant=1.0)
            weakest = max(columns, key=chances.__getitem__)
            if chances[weakest] <= self._level:
                break
            if chances[weakest] <= TRIAL_FACTOR * self._level:
                doubtful.append(weakest)
            columns = [column for column in columns if column != weakest]
        return Admission(columns, doubtful)

    def _fit(self, columns: list[str], products: Collection[int] = ()) -> _FurtherTests:
        positions = [*self._base, *products]
        for column in columns:
            positions += self._terms_of[column]
        adjustment = self._regression.adjustment(positions)
        scores = self._regression.scores(adjustment)
        panel = self._regression.panel
        freedom = adjustment.freedom
        tail = min(self._regression.share, 1 - self._regression.share)
        return _FurtherTests(
            adjustment=adjustment,
            middle=ScoreTest(scores.middle, panel, freedom),
            height=ScoreTest(scores.height, panel, freedom),
            distance=ScoreTest(scores.distance, panel, freedom),
            excess=ScoreTest(scores.excess, panel, freedom, tail),
            amount=ScoreTest(scores.amount, panel, freedom),
        )

    def _chance(self, column: str, fit: _FurtherTests, relevant: float) -> float:
        """A column's p-value, by a weighted Bonferroni bound over its tests."""
        terms = fit.adjustment.remainder(self._regression.terms[self._terms_of[column]])
        term_shares = np.full(len(terms), (1 - FIRST_TERM_SHARE) / len(terms))
        term_shares[0] += FIRST_TERM_SHARE
        least = 1.0

        def lowered(test: ScoreTest, term: Floats, share: float) -> float:
            return min(least, test.chance(term, share * min(least, relevant)) / share)

        for term, share in zip(terms, term_shares, strict=True):
            least = lowered(fit.middle, term, share * MIDDLE_SHARE)
            least = lowered(fit.height, term, share * HEIGHT_SHARE)
            least = lowered(fit.distance, term, share * DISTANCE_SHARE)
            least = lowered(fit.excess, term, share * EXCESS_SHARE)
            least = lowered(fit.amount, term, share * AMOUNT_SHARE)
        panel = self._regression.panel
        if panel.series_count > 1:
            effects = own_effects(terms, fit.height.score, panel)
            if effects @ fit.height.score > 0:
                # Only slopes that last are evidence, so this test has one side.
                least = lowered(fit.height, effects, 2 * OWN_EFFECTS_SHARE)
        return least

    def _best_product(
        self, fit: _FurtherTests, waiting: list[str], barred: Collection[str]
    ) -> _Product | None:
        """The most promising product of two terms, one or both of a `waiting` column."""
        panel = self._regression.panel
        positions = [place for place, name in enumerate(self._column_of) if name not in barred]
        columns = np.array([self._column_of[position] for position in positions], object)
        is_waiting = np.array([column in waiting for column in columns], bool)
        is_pair = np.triu(is_waiting[:, None] | is_waiting) & (columns[:, None] != columns)
        if not is_pair.any():
            return None
        terms = self._regression.terms[positions]
        score = fit.height.score
        totals = (terms * score) @ terms.T
        variances = (terms**2 * (score**2 + np.mean(score**2))) @ (terms**2).T
        promise = np.where(is_pair, ratio(totals**2, variances), -1.0)
        pair = list(np.unravel_index(promise.argmax(), promise.shape))
        term = unit_term(terms[pair].prod(axis=0), panel)
        chance = fit.height.chance(fit.adjustment.remainder(term), relevant=1.0)
        needed = [column for column in columns[pair] if column in waiting]
        return _Product(term, needed, chance * is_pair.sum())
