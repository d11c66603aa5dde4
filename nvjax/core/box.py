"""Limits on the coefficients: a lower and an upper one for each, with zero between them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nvjax.core.arrays import Array
from nvjax.core.checks import numbers_or_traced
from nvjax.core.runtime.portable import prepend
from nvjax.core.runtime.precision import array_module, epsilon, is_traced

# A limit is out of reach if it lets its column move the orders by the spread of demand times the
# machine epsilon to this power.
DISTANT_POWER = -1.5


class Box(NamedTuple):
    """Each coefficient's limits. They may be infinite."""

    lower: Float[Array, " *coefs"]
    upper: Float[Array, " *coefs"]

    @property
    def has_room(self) -> Bool[Array, " *coefs"]:
        """Which coefficients may differ from zero."""
        return self.lower < self.upper

    def take(self, chosen: Any) -> "Box":
        """The limits of some of the coefficients."""
        xp = array_module(*self, chosen)
        return Box(xp.asarray(self.lower)[chosen], xp.asarray(self.upper)[chosen])

    def with_intercept(self) -> "Box":
        """The limits of a fit's terms. The first is the intercept, which has none."""
        return Box(prepend(-np.inf, self.lower), prepend(np.inf, self.upper))

    def padded(self, length: int) -> "Box":
        """The limits of `length` coefficients, of which the further ones have none."""
        spare = (0, length - len(self.lower))
        return Box(
            lower=np.pad(self.lower, spare, constant_values=-np.inf),
            upper=np.pad(self.upper, spare, constant_values=np.inf),
        )

    def times(self, factor: Array) -> "Box":
        """The limits of coefficients that are multiplied by `factor`, which is not negative."""
        xp = array_module(*self, factor)

        def scaled(limit: Array) -> Array:
            is_finite = xp.isfinite(limit)
            return xp.where(is_finite, xp.where(is_finite, limit, 0.0) * factor, limit)

        return Box(scaled(self.lower), scaled(self.upper))

    def signs_only(self) -> "Box":
        """The wider box that keeps only the limits of zero."""
        xp = array_module(*self)
        return Box(
            lower=xp.where(self.lower < 0, -np.inf, self.lower),
            upper=xp.where(self.upper > 0, np.inf, self.upper),
        )

    def within_reach(self, size: Array, spread: Array) -> "Box":
        """The box without the limits that no fit comes near, and whose squares could overflow.

        `size` is that of each column, and `spread` that of demand.
        """
        xp = array_module(*self, size)
        farthest = spread * epsilon(size) ** DISTANT_POWER
        return Box(
            lower=xp.where(-self.lower * size < farthest, self.lower, -np.inf),
            upper=xp.where(self.upper * size < farthest, self.upper, np.inf),
        )

    def clip(self, coef: Array) -> Array:
        """The nearest coefficients within the limits."""
        xp = array_module(*self, coef)
        lower = xp.broadcast_to(self.lower, coef.shape)
        upper = xp.broadcast_to(self.upper, coef.shape)
        return xp.minimum(xp.maximum(coef, lower), upper)

    def facing(self, slope: Array) -> Array:
        """The limit that each coefficient meets if it follows `slope`."""
        return array_module(*self, slope).where(slope > 0, self.upper, self.lower)

    def gain(self, slope: Array, curvature: Array) -> Array:
        """The most that `slope w - curvature w^2 / 2` reaches within the limits."""
        xp = array_module(*self, slope)
        with np.errstate(all="ignore"):
            step = self.clip(xp.where(slope == 0, 0.0, slope / curvature))
            return xp.where(xp.isinf(step), np.inf, step * (slope - curvature * step / 2))

    def gain_within(self, slope: Array, error: Array, curvature: Array) -> Array:
        """The largest `gain` of any slope within `error` of `slope`. It is convex in the slope."""
        higher = self.gain(slope + error, curvature)
        lower = self.gain(slope - error, curvature)
        return array_module(higher).maximum(higher, lower)


def some_of(box: Box | None, chosen: Any) -> Box | None:
    """`Box.take`, where there may be no limits at all."""
    return None if box is None else box.take(chosen)


def of_terms(box: Box | None) -> Box | None:
    """`Box.with_intercept`, where there may be no limits at all."""
    return None if box is None else box.with_intercept()


def _checked_side(side: str, given: Any, features: int, default: float) -> Array:
    """One side of `coef_bounds`, with a number for each feature. `default` is its infinity."""
    name = f"The {side} limit of coef_bounds"
    limit = default if given is None else given
    limit = numbers_or_traced(name, limit)
    if limit.shape not in ((), (features,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {features} features, "
            f"but its shape is {limit.shape}."
        )
    limit = array_module(limit).broadcast_to(limit, (features,))
    if is_traced(limit):
        return limit
    excludes_zero = ~(limit * np.sign(default) >= 0)
    if excludes_zero.any():
        feature = np.argmax(excludes_zero)
        raise ValueError(
            f"{name} is {limit[feature]} for feature {feature}. The limits must have "
            "lower <= 0 <= upper, since a feature that is left out has the coefficient 0."
        )
    return limit.copy()


def checked_box(coef_bounds: Any, features: int) -> Box | None:
    """The caller's `coef_bounds`, checked. It is `None` if they limit nothing."""
    if coef_bounds is None:
        return None
    try:
        lower, upper = coef_bounds
    except (TypeError, ValueError):
        raise ValueError(
            f"coef_bounds must be a pair (lower, upper), but is {coef_bounds!r}."
        ) from None
    box = Box(
        lower=_checked_side("lower", lower, features, default=-np.inf),
        upper=_checked_side("upper", upper, features, default=np.inf),
    )
    if not is_traced(box) and np.isinf(box).all():
        return None
    return box
