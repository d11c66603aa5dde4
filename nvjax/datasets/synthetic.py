"""The linear demand model of the paper's numerical study."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nvjax.core.arrays import Floats, Indices
from nvjax.core.checks import positive_number, whole_number

# The correlation of neighbouring features, as in the paper.
CORRELATION = 0.5
# The mean of the noise, and so of demand, as in the paper.
NOISE_MEAN = 5.0


@dataclass(frozen=True)
class Synthetic:
    """Synthetic demand, with the truth behind it.

    Attributes:
        X: Features, `(rows, features)`.
        y: Demand, `(rows,)`.
        coef: The true coefficients, `(features,)`.
        sigma: The standard deviation of the noise.
    """

    X: Floats
    y: Floats
    coef: Floats
    sigma: float

    @property
    def support(self) -> Indices:
        """The features that demand depends on."""
        return np.flatnonzero(self.coef)

    def best_intercept(self, shortage_cost: float, holding_cost: float) -> float:
        """The intercept of the policy with the lowest expected cost, whose slopes are `coef`."""
        ratio = shortage_cost / (shortage_cost + holding_cost)
        return NormalDist(NOISE_MEAN, self.sigma).inv_cdf(ratio)


def make_synthetic(
    rows: int,
    features: int,
    informative: int,
    *,
    snr: float | None = None,
    sigma: float | None = None,
    seed: int = 0,
) -> Synthetic:
    """Draw `y = X w + 5 + sigma e`, with normal `e` and normal features.

    Features `i` and `j` have correlation `0.5^|i - j|`. The first `informative` entries of `w` are
    `(-1)^i (1 - i / informative)`, counting from 0, and the rest are zero.

    Args:
        rows: The number of observations.
        features: The number of features.
        informative: How many of them demand depends on.
        snr: The variance of `X w` divided by that of the noise. Give this or `sigma`.
        sigma: The standard deviation of the noise; 1 if neither is given.
        seed: The same seed gives the same data.
    """
    whole_number("rows", rows, 1)
    features = whole_number("features", features, 1)
    whole_number("informative", informative, 1, features)
    if snr is not None and sigma is not None:
        raise ValueError("Give snr or sigma, not both: each one sets the noise.")
    index = np.arange(informative)
    signal = (-1.0) ** index * (1 - index / informative)
    coef = np.zeros(features)
    coef[:informative] = signal
    if snr is not None:
        covariance = CORRELATION ** np.abs(index[:, None] - index)
        signal_variance = signal @ covariance @ signal
        sigma = np.sqrt(signal_variance / positive_number("snr", snr))
    noise = positive_number("sigma", 1.0 if sigma is None else sigma)

    generator = np.random.default_rng(seed)
    X = generator.standard_normal((rows, features))
    for j in range(1, features):
        X[:, j] = CORRELATION * X[:, j - 1] + np.sqrt(1 - CORRELATION**2) * X[:, j]
    y = X @ coef + NOISE_MEAN + noise * generator.standard_normal(rows)
    return Synthetic(X=X, y=y, coef=coef, sigma=noise)
