"""A table as a robust least squares problem, in which columns can be tried far faster than in fits.

It only decides which columns the solvers see. No coefficient of a rule comes from it.
"""

from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Floats, Integers
from nvjax.tables.features.candidates import CandidateFeatures
from nvjax.tables.fitting.column_choice.score_test import (
    CLIPPED_SHARE,
    LEAST_REMAINDER,
    Freedom,
    Panel,
    ResidualScores,
)
from nvjax.tables.fitting.rule.row_weights import LEVEL_POWER, MOST_ROWS

# Of more rows than this a sample is used. It is the same sample whatever the columns are.
MOST_TESTED_ROWS = 50_000
# Only beyond this many rows times terms, which take 160 MB, does it shrink toward that of a fit.
MOST_CELLS = 20_000_000
# A limit for clipping is read from about this many values.
QUANTILE_SAMPLE = 4_000
# The terms that need no column are chosen up to this number, beyond which they explain little.
MOST_BASE_TERMS = 20
# They also need this many rows each.
ROWS_A_BASE_TERM = 8
# Huber's fit counts a residual as at most this many median ones, or a normal standard deviation.
HUBER_LIMIT = 1.5
# It takes this many steps, each this many times as long as a safe one. They converge below 2.
HUBER_STEPS = 10
HUBER_STRIDE = 1.5
# Residuals are rounded to this many decimals of the demand's spread, so that ties stay ties.
DECIMALS = 9


def _some_of(values: Floats) -> Floats:
    """Enough of the values to read a quantile from, evenly spread."""
    return values[:: 1 + len(values) // QUANTILE_SAMPLE]


def _clipped(values: Floats) -> Floats:
    """The values without their extremes. Zeros are not counted, so a rare event survives."""
    nonzero = values[values != 0]
    if not len(nonzero):
        return values
    sample = np.sort(_some_of(nonzero))
    clipped_count = int(CLIPPED_SHARE * len(sample))
    lowest = sample[clipped_count]
    highest = sample[-1 - clipped_count]
    return np.where(values == 0, 0.0, np.clip(values, lowest, highest))


def unit_term(values: Floats, panel: Panel) -> Floats:
    """The values as a term: clipped, centred in each series, and of length 1, or else zero."""
    values = _clipped(values)
    largest = np.abs(values).max()
    if largest == 0:
        return values
    term = panel.centred(values / largest)
    length = np.linalg.norm(term)
    is_constant = length < 10.0**-DECIMALS * np.sqrt(panel.weight.sum())
    return np.zeros(len(term)) if is_constant else np.asarray(term / length)


class Adjustment(NamedTuple):
    """Some terms, a row for each; the inverse of their Gram matrix; and what they leave free."""

    terms: Floats
    inverse: Floats
    freedom: Freedom

    def explained(self, values: Floats) -> Floats:
        """The least squares fit of the values, or of each row of them."""
        return np.asarray((values @ self.terms.T) @ self.inverse @ self.terms)

    def remainder(self, values: Floats) -> Floats:
        """What the terms leave of the values."""
        return values - self.explained(values)


def _sampled_rows(candidates: CandidateFeatures, terms: int) -> Integers:
    rows = np.flatnonzero(candidates.usable)
    most = min(MOST_TESTED_ROWS, max(MOST_CELLS // terms, MOST_ROWS))
    most = min(most, max(candidates.options.max_cells // terms, 1))
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def _series_spreads(demand: Floats, series: Integers) -> Floats:
    """For each row, the mean distance of its series' demand from its mean; or 1 if that is 0."""
    counts = np.bincount(series)[series]
    means = np.bincount(series, demand)[series] / counts
    spreads = np.bincount(series, np.abs(demand - means))[series] / counts
    return np.where(spreads > 0, spreads, 1.0)


class Regression:
    """The demand and some of its candidates, each over the row's usual level if it has one.

    Attributes:
        terms: A `unit_term` for each of the `features`.
    """

    def __init__(self, candidates: CandidateFeatures, features: list[int], share: float) -> None:
        table = candidates.table
        rows = _sampled_rows(candidates, len(features))
        usual = candidates.usual[rows]
        series = table.series[rows]
        periods = None if table.clock is None else table.periods[rows]
        self.share = share
        self.panel = Panel(series, periods, weight=(usual / usual.max()) ** LEVEL_POWER)

        demand = candidates.demand[rows] / usual
        if not candidates.follows_level:
            demand /= _series_spreads(demand, series)
        self._demand = self.panel.centred(demand)
        self._clipped_demand = self.panel.centred(_clipped(demand))

        self.terms = candidates.matrix(rows, candidates.recipe.restrict(features)).T
        for values in self.terms:
            values[:] = unit_term(values / usual, self.panel)
        self._gram = self.terms @ self.terms.T
        self._by_date = np.array([self._date_part(term) for term in self.terms])

    def _date_part(self, term: Floats) -> Floats:
        """The part of a term that a date's rows share, on an orthonormal basis of the dates."""
        panel = self.panel
        sums = panel.by_date(term * panel.root_weight)
        return np.asarray(sums / np.sqrt(panel.by_date(panel.weight)))

    def add(self, term: Floats) -> int:
        """Add a `unit_term`, and give its position."""
        self.terms = np.vstack([self.terms, term])
        self._by_date = np.vstack([self._by_date, self._date_part(term)])
        products = self.terms @ term
        self._gram = np.block([[self._gram, products[:-1, None]], [products]])
        return len(self.terms) - 1

    def adjustment(self, positions: list[int]) -> Adjustment:
        """That for some of the terms."""
        gram = self._gram[np.ix_(positions, positions)]
        # Terms that repeat others do no harm to a pseudo-inverse.
        inverse = np.asarray(np.linalg.pinv(gram, rcond=LEAST_REMAINDER**2, hermitian=True), float)
        by_date = self._by_date[positions]
        fitted_rows = np.sum(inverse * gram) + self.panel.series_count
        fitted_dates = np.sum(inverse * (by_date @ by_date.T)) + 1
        # The term that is tested takes one more of each.
        freedom = Freedom(
            rows=len(self._demand) - fitted_rows - 1,
            dates=self.panel.date_count - fitted_dates - 1,
        )
        return Adjustment(self.terms[positions], inverse, freedom)

    def scores(self, adjustment: Adjustment) -> ResidualScores:
        """Those of the demand that some terms leave unexplained."""
        root_weight = self.panel.root_weight
        residuals = (self._demand - adjustment.explained(self._clipped_demand)) / root_weight
        # Least squares spreads a few peaks over all rows, which would hide a small effect.
        for _ in range(HUBER_STEPS):
            limit = HUBER_LIMIT * np.median(_some_of(np.abs(residuals)))
            pull = np.clip(residuals, -limit, limit) * root_weight
            residuals -= HUBER_STRIDE * adjustment.explained(pull) / root_weight
        scores = ResidualScores.of(residuals.round(DECIMALS), self.share, self.panel)
        return ResidualScores._make(adjustment.remainder(np.array(scores)))

    def best_terms(self, among: list[int]) -> list[int]:
        """Forward selection, for as long as a term lowers Akaike's criterion."""
        rows = len(self._demand)
        gram = self._gram[np.ix_(among, among)]
        covariances = (self.terms @ self._clipped_demand)[among]
        unexplained = float(self._clipped_demand @ self._clipped_demand)
        chosen = []
        for _ in range(min(MOST_BASE_TERMS, rows // ROWS_A_BASE_TERM, len(among))):
            remainders = np.diag(gram)
            gains = covariances**2 / np.where(remainders > LEAST_REMAINDER, remainders, np.inf)
            best = int(gains.argmax())
            if gains[best] <= 2 * max(unexplained, 0.0) / rows:
                break
            chosen.append(among[best])
            unexplained -= gains[best]
            slopes = gram[best] / remainders[best]
            covariances = covariances - slopes * covariances[best]
            gram = gram - np.outer(slopes, gram[best])
        return chosen
