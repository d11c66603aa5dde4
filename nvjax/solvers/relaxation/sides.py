"""The linear constraints of a relaxation with sources or limits, written `G (w, s, z) <= h`.

Each source that is not paid for has a share `z` in `[0, 1]`. A feature's share is at most that of
each source that it needs, and the sources' shares cost at most the money that is left. A limit on
a coefficient is multiplied by its feature's share. The other symbols are those of `conic_solver`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nvjax.core.arrays import Array
from nvjax.core.box import Box
from nvjax.core.budget.region import GainSplit, Region
from nvjax.core.design import Design
from nvjax.core.runtime.precision import array_module, dot, tiny


class PerSide(NamedTuple):
    """A number for each constraint.

    Attributes:
        slots: For `sum(s) <= free_slots`.
        money: For `prices . z <= money`.
        whole: For `z <= 1`.
        needs: For `s <= z`.
        upper: For `w <= upper s`.
        lower: For `lower s <= w`.
    """

    slots: Float[Array, " 1"]
    money: Float[Array, " 1"]
    whole: Float[Array, " sources"]
    needs: Float[Array, "features sources"]
    upper: Float[Array, " features"]
    lower: Float[Array, " features"]

    def flat(self) -> Float[Array, " sides"]:
        """All the numbers in one vector."""
        return array_module(*self).concatenate([part.ravel() for part in self])

    def shaped(self, vector: Float[Array, " sides"]) -> "PerSide":
        """The numbers whose `flat` is `vector`, in the shapes of these."""
        ends = np.cumsum([part.size for part in self])
        pieces = array_module(vector).split(vector, ends[:-1])
        pairs = zip(pieces, self, strict=True)
        return PerSide._make(piece.reshape(part.shape) for piece, part in pairs)


class PerVariable(NamedTuple):
    """A number for each coefficient, each feature's share and each source's share."""

    w: Float[Array, " features"]
    s: Float[Array, " features"]
    z: Float[Array, " sources"]


class Marginals(NamedTuple):
    """The derivatives of the relaxation's optimum in the limits, the prices and their limit."""

    box: Box
    prices: Float[Array, " sources"]
    limit: Float[Array, ""]


def has_sides(design: Design, region: Region) -> bool:
    """Whether there is more to the relaxation than a count."""
    return design.box is not None or region.price_list is not None


class Sides:
    """The constraints of a region. One that cannot bind is not `active`, and its row of G is 0."""

    def __init__(self, design: Design, region: Region) -> None:
        xp = array_module(design.columns)
        dtype = design.columns.dtype
        free = region.free
        self.xp = xp
        self.region = region
        self.slots = xp.asarray(region.free_slots, dtype)

        self.needs = xp.zeros((len(free), 1), dtype)
        self.prices = xp.zeros(1, dtype)
        self.money = xp.zeros((), dtype)
        if region.price_list is not None:
            self.needs = region.price_list.needs
            unpaid = region.price_list.prices_outside(region.paid)
            self.prices = xp.where(region.price_list.needed_by(free), unpaid, 0.0)
            money = region.price_list.money_left(region.paid)
            self.money = xp.minimum(money, self.prices.sum())
        lacks_money = self.money < self.prices.sum()
        is_open = lacks_money & (self.prices > 0)

        infinite = xp.full_like(design.ridge, np.inf)
        self.box = Box(-infinite, infinite) if design.box is None else design.box
        spread = dot(design.rows.weight, abs(design.rows.demand))
        near = self.box.within_reach(design.variance**0.5, spread)
        is_used = (region.inside | free) & design.usable
        has_upper = is_used & xp.isfinite(near.upper)
        has_lower = is_used & xp.isfinite(near.lower)
        self.upper = xp.where(has_upper, near.upper, 0.0)
        self.lower = xp.where(has_lower, near.lower, 0.0)

        self.layout = PerSide(
            slots=(self.slots < free.sum())[None],
            money=lacks_money[None],
            whole=is_open,
            needs=(self.needs > 0) & free[:, None] & is_open[None, :],
            upper=has_upper,
            lower=has_lower,
        )
        self.active = self.layout.flat()

    def times(self, x: PerVariable) -> Float[Array, " sides"]:
        """`G x`."""
        rows = PerSide(
            slots=self.xp.where(self.region.free, x.s, 0.0).sum()[None],
            money=dot(self.prices, x.z)[None],
            whole=x.z,
            needs=x.s[:, None] - x.z[None, :],
            upper=x.w - self.upper * x.s,
            lower=self.lower * x.s - x.w,
        )
        return self.xp.where(self.active, rows.flat(), 0.0)

    def slack(self, x: PerVariable) -> Float[Array, " sides"]:
        """`h - G x`, and 1 for a constraint that is not active."""
        zeros = self.layout.shaped(self.xp.zeros(len(self.active), self.prices.dtype))
        right = zeros._replace(
            slots=self.slots[None], money=self.money[None], whole=zeros.whole + 1
        )
        return self.xp.where(self.active, right.flat() - self.times(x), 1.0)

    def transposed(self, vector: Float[Array, " sides"]) -> PerVariable:
        """`G' vector`."""
        each = self.layout.shaped(self.xp.where(self.active, vector, 0.0))
        from_limits = self.lower * each.lower - self.upper * each.upper
        return PerVariable(
            w=each.upper - each.lower,
            s=each.slots + each.needs.sum(axis=1) + from_limits,
            z=each.money * self.prices + each.whole - each.needs.sum(axis=0),
        )

    def gram(self, weight: Float[Array, " sides"]) -> Float[Array, "variables variables"]:
        """`G' diag(weight) G`, with the variables in the order of `PerVariable`."""
        xp = self.xp
        each = self.layout.shaped(xp.where(self.active, weight, 0.0))
        ww = xp.diag(each.upper + each.lower)
        ws = xp.diag(-self.upper * each.upper - self.lower * each.lower)
        from_limits = self.upper**2 * each.upper + self.lower**2 * each.lower
        ss = each.slots[0] + xp.diag(each.needs.sum(axis=1) + from_limits)
        sz = -each.needs
        wz = xp.zeros_like(sz)
        zz = each.money[0] * xp.outer(self.prices, self.prices)
        zz += xp.diag(each.whole + each.needs.sum(axis=0))
        return xp.block([[ww, ws, wz], [ws, ss, sz], [wz.T, sz.T, zz]])

    def source_shares(self, s: Float[Array, " features"]) -> Float[Array, " sources"]:
        """The least `z` that the shares `s` need."""
        return (self.needs * s[:, None]).max(axis=0)

    def affordable_share(self, z: Float[Array, " sources"]) -> Any:
        """The largest multiple of `z`, up to 1, that the money is enough for."""
        price = dot(self.prices, z)
        return self.xp.where(price > self.money, self.money / price, 1.0)

    def split(self, multipliers: Float[Array, " sides"]) -> GainSplit:
        """How these multipliers charge the features' gains."""
        each = self.layout.shaped(multipliers)
        total = each.needs.sum(axis=1, keepdims=True)
        shares = each.needs / (total + tiny(total))
        if self.region.price_list is not None:
            shares = self.region.price_list.as_listed(shares)
        return GainSplit(slot_price=each.slots[0], shares=shares)

    def marginals(self, multipliers: Float[Array, " sides"], s: Array) -> Marginals:
        """The derivatives of the Lagrangian at the shares `s`."""
        each = self.layout.shaped(multipliers)
        return Marginals(
            box=Box(lower=each.lower * s, upper=-each.upper * s),
            prices=each.money * self.source_shares(s),
            limit=-each.money[0],
        )
