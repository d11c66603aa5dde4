"""Estimating the demand of sold-out periods, of which only a lower bound is known.

This is a Tobit model of the square root of demand, whose spread changes less with the level than
that of demand itself, and is nearly normal even for small counts.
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
    return np.asarray(np.sqrt(np.maximum(sales - 0.5 * (sales == np.round(sales)), 0.0)))


def _standardised(bound: Floats, centre: Floats, spread: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(np.clip(np.nan_to_num((bound - centre) / spread), -FAR_TAIL, FAR_TAIL))


def tail_moments(bound: Floats, centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of a normal distribution's part above `bound`."""
    from scipy.special import erfcx

    start = _standardised(bound, centre, spread)
    hazard = np.sqrt(2 / np.pi) / erfcx(start / np.sqrt(2))
    variance = spread**2 * np.maximum(1 + start * hazard - hazard**2, 0.0)
    return np.maximum(centre + spread * hazard, bound), variance


class _LeftOutRidge:
    """Ridge regression that predicts each row from the others, and so cannot follow its noise."""

    def __init__(self, features: Floats) -> None:
        centred = features - features.mean(axis=0)
        spread = centred.std(axis=0)
        unit = centred[:, spread > 0] / spread[spread > 0]
        squares, vectors = np.linalg.eigh(unit.T @ unit)
        kept = squares > np.finfo(float).eps * len(unit) * squares.max(initial=0.0)
        self.basis = unit @ vectors[:, kept] / np.sqrt(squares[kept])
        self.shrinkage = squares[kept, None] / (squares[kept, None] + RIDGES * len(unit))
        leverage = self.basis**2 @ self.shrinkage + 1 / len(unit)
        self.inflation = 1 / np.maximum(1 - leverage, 1 / len(unit) ** 2)

    def predictions(self, values: Floats) -> Floats:
        """Those under the ridge with the least error."""
        centred = values - values.mean()
        fits = self.basis @ (self.shrinkage * (centred @ self.basis)[:, None])
        errors = (centred[:, None] - fits) * self.inflation
        return np.asarray(values - errors[:, np.argmin(np.sum(errors**2, axis=0))])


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
    from scipy.special import log_ndtr, ndtri_exp

    regression, sizes = _LeftOutRidge(features), np.bincount(series)
    roots, unexplained = np.sqrt(np.maximum(sales, 0.0)), np.zeros(len(sales))
    bound = lowest_root(sales[sold_out])
    for _ in range(EM_STEPS):
        centre = regression.predictions(roots)
        squares = (roots - centre) ** 2 + unexplained
        total = np.bincount(series, squares) + POOLED_ROWS * squares.mean()
        centre, spread = centre[sold_out], np.sqrt(total / (sizes + POOLED_ROWS))[series[sold_out]]
        roots[sold_out], unexplained[sold_out] = tail_moments(bound, centre, spread)
    shares = GOLDEN_RATIO * np.arange(1, len(bound) + 1) % 1
    above = log_ndtr(-_standardised(bound, centre, spread))
    drawn = np.maximum(centre - spread * ndtri_exp(np.log(shares) + above), 0.0) ** 2
    demand = sales.copy()
    whole = (sales == np.round(sales)).all()
    demand[sold_out] = np.maximum(np.round(drawn) if whole else drawn, sales[sold_out])
    return demand
