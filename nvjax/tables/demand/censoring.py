"""Estimating the demand of sold-out periods, of which only a lower bound is known.

This is a Tobit model of the square root of demand. That root is nearly normal even for small
counts, and its spread changes less with the level than the spread of demand does.
"""

import numpy as np

from nvjax.core.arrays import Flags, Floats, Integers

# The steps of the EM algorithm. Each takes the error down by about the share that sold out.
EM_STEPS = 30
# A series' variance counts that of all series as this many rows.
POOLED_ROWS = 20
# The ridge is chosen among these multiples of the number of rows.
RIDGES = 10.0 ** np.arange(-4, 3, 0.5)
# Multiples of this, without their whole part, spread over 0 to 1 more evenly than random numbers.
GOLDEN_RATIO = (5**0.5 - 1) / 2
# Beyond this many standard deviations, the tail of a normal distribution is all at its bound.
FAR_TAIL = 30.0


def lowest_root(sales: Floats) -> Floats:
    """The least square root that demand can have had. A count of 7 stands for 6.5 to 7.5."""
    is_count = sales == np.round(sales)
    lowest = np.where(is_count, sales - 0.5, sales)
    return np.asarray(np.sqrt(np.maximum(lowest, 0.0)))


def _z_score(bound: Floats, centre: Floats, spread: Floats) -> Floats:
    """How many standard deviations `bound` lies above `centre`. It is finite even at no spread."""
    with np.errstate(all="ignore"):
        z_score = np.nan_to_num((bound - centre) / spread)
    return np.asarray(np.clip(z_score, -FAR_TAIL, FAR_TAIL))


def tail_moments(bound: Floats, centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of a normal distribution's part above `bound`."""
    from scipy.special import erfcx

    z_score = _z_score(bound, centre, spread)
    # The density at the bound over the probability above it, in a form that does not underflow.
    hazard = np.sqrt(2 / np.pi) / erfcx(z_score / np.sqrt(2))
    mean = np.maximum(centre + spread * hazard, bound)
    variance = spread**2 * np.maximum(1 + z_score * hazard - hazard**2, 0.0)
    return mean, variance


def _tail_draws(bound: Floats, centre: Floats, spread: Floats) -> Floats:
    """A draw from each normal distribution's part above `bound`; the same in every run."""
    from scipy.special import log_ndtr, ndtri_exp

    shares_of_tail = GOLDEN_RATIO * np.arange(1, len(bound) + 1) % 1
    log_above_bound = log_ndtr(-_z_score(bound, centre, spread))
    log_above_draw = np.log(shares_of_tail) + log_above_bound
    return np.asarray(centre - spread * ndtri_exp(log_above_draw))


class _LeftOutRidge:
    """Ridge regression that predicts each row from the others, and so cannot follow its noise.

    Attributes:
        basis: Orthonormal columns that span the standardised features.
        shrinkage: For each of those columns and each ridge, the share of its fit that is kept.
        inflation: For each row and each ridge, the factor by which leaving it out raises its error.
    """

    def __init__(self, features: Floats) -> None:
        row_count = len(features)
        centred = features - features.mean(axis=0)
        spread = centred.std(axis=0)
        varies = spread > 0
        standardised = centred[:, varies] / spread[varies]

        eigenvalues, eigenvectors = np.linalg.eigh(standardised.T @ standardised)
        rounding_error = np.finfo(float).eps * row_count * eigenvalues.max(initial=0.0)
        kept = eigenvalues > rounding_error
        eigenvalues = eigenvalues[kept]
        self.basis = standardised @ eigenvectors[:, kept] / np.sqrt(eigenvalues)
        self.shrinkage = eigenvalues[:, None] / (eigenvalues[:, None] + RIDGES * row_count)

        # The intercept adds the same leverage to every row.
        leverage = self.basis**2 @ self.shrinkage + 1 / row_count
        self.inflation = 1 / np.maximum(1 - leverage, 1 / row_count**2)

    def predictions(self, values: Floats) -> Floats:
        """Each value as the other rows predict it, under the ridge with the least error."""
        centred = values - values.mean()
        coordinates = centred @ self.basis
        fits = self.basis @ (self.shrinkage * coordinates[:, None])
        errors = (centred[:, None] - fits) * self.inflation
        best_ridge = np.argmin(np.sum(errors**2, axis=0))
        return np.asarray(values - errors[:, best_ridge])


def _root_distribution(
    sales: Floats, sold_out: Flags, features: Floats, series: Integers
) -> tuple[Floats, Floats]:
    """The centre and the spread of the root of demand in each sold-out row, by the EM algorithm."""
    regression = _LeftOutRidge(features)
    rows_of_series = np.bincount(series)
    bound = lowest_root(sales[sold_out])
    roots = np.sqrt(np.maximum(sales, 0.0))
    # A root that is only estimated has a variance of its own.
    root_variances = np.zeros(len(sales))
    for _ in range(EM_STEPS):
        predicted = regression.predictions(roots)
        squares = (roots - predicted) ** 2 + root_variances
        series_squares = np.bincount(series, squares) + POOLED_ROWS * squares.mean()
        series_spread = np.sqrt(series_squares / (rows_of_series + POOLED_ROWS))
        centre = predicted[sold_out]
        spread = series_spread[series[sold_out]]
        roots[sold_out], root_variances[sold_out] = tail_moments(bound, centre, spread)
    return centre, spread


def drawn_demand(sales: Floats, sold_out: Flags, features: Floats, series: Integers) -> Floats:
    """The sales, with a draw from the demand that can have been in place of each sold-out one.

    An expected value would do for a mean, but a quantile needs the spread as well. The draws are
    the same in every run.

    Args:
        sales: Finite numbers.
        sold_out: The rows in which demand was at least the sales.
        features: Columns in which the square root of demand is about linear.
        series: Each row's series, which has a variance of its own.
    """
    if not sold_out.any():
        return sales
    centre, spread = _root_distribution(sales, sold_out, features, series)
    roots = _tail_draws(lowest_root(sales[sold_out]), centre, spread)
    drawn = np.maximum(roots, 0.0) ** 2
    are_counts = (sales == np.round(sales)).all()
    if are_counts:
        drawn = np.round(drawn)
    demand = sales.copy()
    demand[sold_out] = np.maximum(drawn, sales[sold_out])
    return demand
