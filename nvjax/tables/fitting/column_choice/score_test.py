"""How likely it is that a term follows the residuals by chance, when rows are not independent.

Series share their weather and their good days, so a hundred of them on one date can be little more
evidence than one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, special

from nvjax.core.arrays import Floats, Integers

# A term has nothing of its own if the rule's terms leave less than this share of its length.
LEAST_REMAINDER = 1e-6
# This share of the values at each end is drawn in, so that a typo cannot decide anything.
CLIPPED_SHARE = 0.01
# A count is taken to be normal if this many are expected: the usual rule for a binomial.
FEWEST_IN_TAIL = 5
# A series' own slopes are learnt afresh this many times, each time from the dates before.
SLOPE_BLOCKS = 8


class Panel:
    """The series, the date and the weight of some rows. Without dates, each row counts alone.

    Terms and scores are passed around already multiplied by `root_weight`.
    """

    def __init__(self, series: Integers, periods: Integers | None, weight: Floats) -> None:
        self.series, distinct_series = pd.factorize(series)
        self.series_count = len(distinct_series)
        self.is_dated = periods is not None
        if periods is None:
            periods = np.random.default_rng(0).permutation(len(series))
        self.dates, distinct_dates = pd.factorize(periods, sort=True)
        self.date_count = len(distinct_dates)
        self.weight = weight
        self.root_weight: Floats = np.sqrt(weight)
        self._series_weight = np.bincount(self.series, weight)

    def centred(self, values: Floats) -> Floats:
        """The values less the mean of their series, times `root_weight`."""
        means = np.bincount(self.series, self.weight * values) / self._series_weight
        return np.asarray((values - means[self.series]) * self.root_weight)

    def by_date(self, values: Floats) -> Floats:
        """The sum of each date's values."""
        return np.asarray(np.bincount(self.dates, values, self.date_count))

    def on_grid(self, values: Floats) -> Floats:
        """The sum of the values in each cell of a grid of series by dates."""
        cells = self.series * self.date_count + self.dates
        sums = np.bincount(cells, values, self.series_count * self.date_count)
        return np.asarray(sums.reshape(self.series_count, self.date_count))


class ResidualScores(NamedTuple):
    """Five views of residuals, in none of which an outlier can count for much.

    Attributes:
        middle: Each drawn in to the quartiles. It shows a small shift among large surprises.
        height: The normal quantile of each one's rank. It shows a large shift on very few dates.
        distance: The size of that. It shows days that are either very good or very bad.
        excess: Whether it lies above the quantile that is ordered. It shows a change in the tail.
        amount: Each as it is, but for the extremes. It shows larger sales among many zeros.
    """

    middle: Floats
    height: Floats
    distance: Floats
    excess: Floats
    amount: Floats

    @classmethod
    def of(cls, residuals: Floats, share: float, panel: Panel) -> "ResidualScores":
        """The scores for ordering the quantile `share`."""
        distinct, places, ties = np.unique(residuals, return_inverse=True, return_counts=True)
        mean_ranks = np.cumsum(ties) - (ties - 1) / 2
        shares = mean_ranks / (len(residuals) + 1)
        heights = special.ndtri(shares)[places]

        def drawn_in(tail: float) -> Floats:
            lowest, highest = np.interp([tail, 1 - tail], shares, distinct)
            return np.clip(residuals, lowest, highest)

        return cls(
            middle=panel.centred(drawn_in(0.25)),
            height=panel.centred(heights),
            distance=panel.centred(np.abs(heights)),
            excess=panel.centred((shares > share)[places].astype(float)),
            amount=panel.centred(drawn_in(CLIPPED_SHARE)),
        )


def _shifted_variance(term: Floats, noise: Floats, panel: Panel) -> float:
    """The mean square of the sum of `term * noise`, over every shift of the noise in time.

    A shift keeps all that ties series and neighbouring dates together, and breaks only the tie to
    the term. It also judges a rare event by the scatter of all dates, and not just of its own.
    """
    weighted_noise = noise * panel.root_weight
    cell_weight = panel.on_grid(panel.weight)
    # A cell without a row takes the mean of its date.
    date_means = panel.by_date(weighted_noise) / panel.by_date(panel.weight)
    cell_means = np.tile(date_means, (panel.series_count, 1))
    np.divide(panel.on_grid(weighted_noise), cell_weight, out=cell_means, where=cell_weight > 0)
    cell_terms = panel.on_grid(term * panel.root_weight)
    spectrum = np.sum(fft.rfft(cell_terms) * fft.rfft(cell_means).conj(), axis=0)
    return float(np.mean(fft.irfft(spectrum, panel.date_count) ** 2))


class Freedom(NamedTuple):
    """How many rows and dates are left as evidence, once some terms have been fitted to them."""

    rows: float
    dates: float


class ScoreTest(NamedTuple):
    """A test of terms against one score, from which other terms have been taken out.

    Attributes:
        tail: The share of rows that stand out in the score, if it has just two values.
    """

    score: Floats
    panel: Panel
    freedom: Freedom
    tail: float | None = None

    def chance(self, term: Floats, relevant: float) -> float:
        """The two-sided p-value of a term. One above `relevant` may be understated."""
        panel = self.panel
        freedom = min(self.freedom)
        squared_length = term @ term
        total = term @ self.score
        if freedom < 1 or squared_length < LEAST_REMAINDER**2 or total == 0:
            return 1.0
        # The fitted terms have taken some of the noise with them.
        shrinkage = min(self.freedom.rows / len(term), self.freedom.dates / panel.date_count)

        def chance_at(variance: float) -> float:
            if variance == 0:
                return 0.0
            return float(2 * special.stdtr(freedom, -abs(total) / np.sqrt(variance / shrinkage)))

        # Each variance can miss something, so the largest counts. The quickest come first.
        noise = self.score - term * (total / squared_length)
        squares = term**2
        by_row = (squares @ panel.weight) * (noise @ noise) / panel.weight.sum()
        chance = chance_at(by_row)
        if chance > relevant:
            return chance
        # Where a few rows can stand out by chance, the term's own effect is counted as noise too.
        date_sums = panel.by_date(term * (self.score if self._is_skewed(squares) else noise))
        chance = max(chance, chance_at(float(date_sums @ date_sums)))
        if chance > relevant or not panel.is_dated:
            return chance
        return max(chance, chance_at(_shifted_variance(term, noise, panel)))

    def _is_skewed(self, squares: Floats) -> bool:
        """Whether a term with these squares rests on too few dates to expect some in the tail."""
        if self.tail is None:
            return False
        by_date = self.panel.by_date(squares)
        effective_dates = by_date.sum() ** 2 / (by_date @ by_date)
        return bool(self.tail * effective_dates < FEWEST_IN_TAIL)


def own_effects(terms: Floats, score: Floats, panel: Panel) -> Floats:
    """The effect of some terms on each row's score, by its series' own slopes on earlier dates.

    It shows a column that raises some series and lowers others. `terms` has a row for each term.
    """
    blocks = panel.dates * SLOPE_BLOCKS // panel.date_count
    cells = panel.series * SLOPE_BLOCKS + blocks

    def earlier_sums(values: Floats) -> Floats:
        sums = np.bincount(cells, values, panel.series_count * SLOPE_BLOCKS)
        sums = sums.reshape(panel.series_count, SLOPE_BLOCKS)
        return np.asarray(np.cumsum(sums, axis=1) - sums)

    effects = np.zeros(len(score))
    for term in terms:
        squares = earlier_sums(term**2)
        # A slope that rests on little is shrunk, by as much as the mean series has seen in all.
        prior = (term @ term) / panel.series_count + LEAST_REMAINDER**2
        slopes = earlier_sums(term * score) / (squares + prior)
        effects += term * slopes.ravel()[cells]
    return effects
