"""Standardised features, and a ridge that follows the units of demand and of the costs."""

from dataclasses import dataclass, replace

import numpy as np

from nvjax.core.design import BLOCK, centred_demand, column_moments
from nvjax.core.losses import critical_quantile, pinball_loss
from nvjax.core.solution import Solution
from nvjax.core.validation import Floats

# `gamma="auto"` in units of `gamma_unit`. It shrinks the slope of a lone feature by about 4% when
# demand is mostly noise, and by less the more of it the features explain.
AUTO_GAMMA = 25.0
# A column is rare above this kurtosis, which is twice the normal's and just above a weekday's. The
# power did best on the training periods of Yaz and Bakery; 0.5 would scale indicators all alike.
RARE_KURTOSIS, RARE_POWER = 6.0, 0.3


def gamma_unit(y: Floats, weight: Floats, shortage: float, holding: float) -> float:
    """The variance of demand over the cost of the featureless order, under `weight`.

    At this gamma the ridge on a standardised feature has about the curvature of the loss. It is
    proportional to the unit of demand and inversely so to the unit of cost, as gamma must be for
    the policy to stay the same.
    """
    y = centred_demand(y, weight)
    order = critical_quantile(y, weight, shortage, holding)
    cost = weight @ pinball_loss(y - order, shortage, holding)
    return float(weight @ y**2 / cost) if cost > 0 else 1.0


@dataclass(frozen=True)
class Scaling:
    """The shift and factor that standardise each feature. A constant one has the factor 0."""

    mean: Floats
    factor: Floats

    @classmethod
    def of(cls, X: Floats, weight: Floats, shrink_rare: bool = False) -> "Scaling":
        """The scaling that gives `X` mean 0 and variance 1 under `weight`.

        With `shrink_rare`, a column whose variance comes from a few rows is left smaller, so the
        ridge shrinks it more. A fit on a few rows is otherwise easily mistaken for a signal.
        """
        mean, spread = column_moments(X, weight)
        plain = cls(mean, np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0))
        if not shrink_rare:
            return plain
        kurtosis, step = np.zeros_like(mean), max(1, BLOCK // max(len(mean), 1))
        for rows in np.split(np.flatnonzero(weight), range(step, len(X), step)):
            kurtosis += weight[rows] @ np.square(np.square(plain.apply(X[rows])))
        return cls(mean, plain.factor * np.maximum(kurtosis / RARE_KURTOSIS, 1.0) ** -RARE_POWER)

    def apply(self, X: Floats) -> Floats:
        """A standardised copy of `X`."""
        scaled = X - self.mean
        scaled *= self.factor
        return scaled

    def undo(self, solution: Solution) -> Solution:
        """The same policy, for features in their own units."""
        coef, path = solution.coef * self.factor, solution.path
        if path is not None:
            coefs = path.coefs * self.factor[path.order]
            intercepts = path.intercepts - coefs @ self.mean[path.order]
            path = replace(path, coefs=coefs, intercepts=intercepts)
        intercept = float(solution.intercept - coef @ self.mean)
        return replace(solution, coef=coef, intercept=intercept, path=path)
