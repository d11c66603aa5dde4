"""How much each row counts in a rule that follows the level, and which rows it is fitted on."""

from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Floats, Integers

# A row's cost grows with its level, but large series are not that much more informative. So a row
# counts by its usual level to this power, where 1 would give the plain total cost.
LEVEL_POWER = 0.75
# The first year has no earlier one to learn the time of year from, unlike the periods to come.
FIRST_YEAR_WEIGHT = 0.07
# Even a rule of 30 terms gains nothing from more rows than this.
MOST_ROWS = 20_000


class WeightedRows(NamedTuple):
    """The positions of some rows, and their weights."""

    rows: Integers
    weight: Floats


def row_weights(usual: Floats, periods: Integers, first_period: int, per_year: int) -> Floats:
    """The weights of rows with these usual levels. They halve over the table's span, or a year."""
    age = periods.max() - periods
    elapsed = periods - first_period
    half_life = max(elapsed.max(), per_year)
    weight = (usual / usual.max()) ** LEVEL_POWER * 0.5 ** (age / half_life)
    return np.asarray(weight * np.where(elapsed > per_year, 1.0, FIRST_YEAR_WEIGHT))


def priority_sample(weight: Floats) -> WeightedRows:
    """At most `MOST_ROWS` rows, drawn by their weights, with new weights that keep sums unbiased.

    This is priority sampling: a row's priority is its weight over a uniform random number.
    """
    if len(weight) <= MOST_ROWS:
        return WeightedRows(np.arange(len(weight)), weight)
    priority = weight / (1 - np.random.default_rng(0).random(len(weight)))
    threshold = np.partition(priority, -MOST_ROWS - 1)[-MOST_ROWS - 1]
    chosen = np.flatnonzero(priority > threshold)
    return WeightedRows(chosen, np.maximum(weight[chosen], threshold))
