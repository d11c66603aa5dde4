"""The half of the splitting that knows the node: the proximal map of the perspective penalty.

A feature's penalty is `ridge coef^2 / (2 share)`. With `size = |x| sqrt(ridge)` at the iterate `x`,
the best shares minimise the sum of `size^2 / (share + ridge)` within the budget. They depend on
*water levels*, which are one over the roots of the prices of a slot and of money. Each call takes
one Newton step on those, so they settle as the splitting does. None of this needs to be exact.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nvjax.core.box import Box
from nvjax.core.budget.region import Region

# A water level stays within this range, whose square is still one of float32.
WATER_LEVEL_RANGE = 1e15
# A source's share starts from this.
FIRST_SOURCE_SHARE = 0.5


def total(values: Array) -> Float[Array, "1 nodes"]:
    """The sum over the first axis."""
    return jnp.sum(values, axis=0, keepdims=True)


def first_levels(water_level: Float[Array, ""], sources: int) -> Float[Array, " levels"]:
    """The slots' water level. With sources, then that of money, and each source's share."""
    if not sources:
        return water_level[None]
    return jnp.concatenate([jnp.full(2, water_level), jnp.full(sources, FIRST_SOURCE_SHARE)])


def _newton_step(level: Array, excess: Array, rate: Array) -> Array:
    """The water level at which `excess` would vanish, if that is within a factor of two."""
    moved = jnp.clip(level - excess / (rate + 1 / WATER_LEVEL_RANGE), level / 2, level * 2)
    return jnp.clip(moved, 1 / WATER_LEVEL_RANGE, WATER_LEVEL_RANGE)


class Shrunk(NamedTuple):
    """Coefficients, how far each feature is selected, and the `levels` behind those shares."""

    coef: Float[Array, "features nodes"]
    share: Float[Array, "features nodes"]
    levels: Float[Array, "levels nodes"]


class _SourceShares(NamedTuple):
    """How far each source is bought, and what that means for the features.

    Attributes:
        most: The share that each feature's source allows it.
        slot_rate: How fast the slots that the sources' features take rise with the slots' level.
    """

    levels: Float[Array, "levels nodes"]
    most: Float[Array, "features nodes"]
    slot_rate: Float[Array, "1 nodes"]


class _SourceLimit(NamedTuple):
    """The limit on each node's sources. A feature that `is_charged` counts for one `source`."""

    source: Int[Array, "features nodes"]
    is_charged: Bool[Array, "features nodes"]
    prices: Float[Array, "sources nodes"]
    money: Float[Array, "1 nodes"]

    @classmethod
    def of(cls, region: Region) -> "_SourceLimit":
        price_list = region.price_list
        assert price_list is not None
        charged = region.dearest_shares() * region.free[:, :, None]
        is_needed = price_list.by_source(charged) > 0
        prices = jnp.where(is_needed, price_list.prices_outside(region.paid), 0.0)
        return cls(
            source=jnp.where(charged > 0, price_list.listed[None], 0).sum(axis=2).T,
            is_charged=charged.any(axis=2).T,
            prices=prices.T.astype(jnp.float32),
            money=price_list.money_left(region.paid)[None, :].astype(jnp.float32),
        )

    def _of_features(self, z: Float[Array, "sources nodes"]) -> Float[Array, "features nodes"]:
        """The share of each feature's source, and 1 if it has none."""
        return jnp.where(self.is_charged, jnp.take_along_axis(z, self.source, axis=0), 1.0)

    def _by_source(self) -> Any:
        """Zeros for each source, indexed for gathering a value of each of its features."""
        nodes = jnp.arange(self.source.shape[1])[None, :]
        return jnp.zeros_like(self.prices).at[self.source, nodes]

    def shares(
        self, levels: Array, size: Array, ridge: Array, cap: Array, slot_price: Array
    ) -> _SourceShares:
        """The sources' shares after a step. No feature's share passes its `cap`.

        A source's share `z` solves `sum(size^2 / (z + ridge)^2) = cost` over the features that it
        holds back. The root of one over that sum is almost linear in `z`.
        """
        level = levels[:1]
        # No source is bought further than one of its features can use.
        useful = self._by_source().max(jnp.where(self.is_charged, cap, 0.0))
        z = jnp.minimum(levels[1:], useful)
        allowed = self._of_features(z)
        is_held_back = self.is_charged & (cap >= allowed) & (cap > 0)
        divisor = allowed + ridge + 1 / WATER_LEVEL_RANGE
        ratio = jnp.where(is_held_back, size / divisor, 0.0)
        squares = self._by_source().add(ratio**2)
        cubes = self._by_source().add(ratio**2 / divisor)
        count = self._by_source().add(is_held_back.astype(z.dtype))
        holds_any = cubes > 0
        distance = jnp.where(holds_any, squares / cubes, 0.0)

        def cost_at(level: Array) -> Array:
            return self.prices / level**2 + slot_price * count + WATER_LEVEL_RANGE**-2

        def unclipped_at(level: Array) -> Array:
            rise = distance * (jnp.sqrt(squares / cost_at(level)) - 1)
            return jnp.where(holds_any, z + rise, 0.0)

        unclipped = unclipped_at(level)
        is_partial = (unclipped > 0) & (unclipped < useful)
        # How fast `z` rises as its cost falls by a share.
        response = jnp.where(is_partial, distance * jnp.sqrt(squares / cost_at(level)), 0.0)
        part_of_money = self.prices / level**2 / cost_at(level)
        excess = total(self.prices * jnp.clip(unclipped, 0.0, useful)) - self.money
        rate = total(self.prices * response * part_of_money) / level
        level = _newton_step(level, excess, rate)
        z = jnp.clip(unclipped_at(level), 0.0, useful)
        return _SourceShares(
            levels=jnp.concatenate([level, z]),
            most=self._of_features(z),
            slot_rate=total(count * response * (1 - part_of_money)) * jnp.sqrt(slot_price),
        )


class NodePenalty(NamedTuple):
    """The perspective penalty of each node, at the best shares.

    `free_slots` is `None` if only the sources limit the features.
    """

    ridge: Float[Array, "features 1"]
    box: Box | None
    inside: Bool[Array, "features nodes"]
    free: Bool[Array, "features nodes"]
    free_slots: Float[Array, "1 nodes"] | None
    sources: _SourceLimit | None

    @classmethod
    def of(cls, region: Region, ridge: Array, box: Box | None, counts: bool) -> "NodePenalty":
        """The penalty of a batch of regions. `ridge` and `box` are in the splitting's units."""
        return cls(
            ridge=ridge[:, None],
            box=None if box is None else box.take((slice(None), None)),
            inside=region.inside.T,
            free=region.free.T,
            free_slots=region.free_slots.astype(jnp.float32)[None, :] if counts else None,
            sources=None if region.price_list is None else _SourceLimit.of(region),
        )

    def shrink(self, x: Float[Array, "features nodes"], levels: Array) -> Shrunk:
        """The proximal map at `x`, after one step on the `levels`.

        A free feature's share is `water_level size - ridge`, clipped to `[0, 1]` and to its
        source's share. At the right water level, these shares add up to the free slots.
        """
        if self.box is not None:
            x = self.box.signs_only().clip(x)
        size = jnp.where(self.free, jnp.abs(x) * self.ridge**0.5, 0.0)
        level = levels[:1]

        def cap_at(level: Array) -> Array:
            if self.free_slots is None:
                return self.free.astype(x.dtype)
            return jnp.clip(level * size - self.ridge, 0.0, 1.0)

        cap = cap_at(level)
        sources = _SourceShares(levels[1:], most=jnp.ones_like(cap), slot_rate=0 * level)
        if self.sources is not None:
            slot_price = 0 * level if self.free_slots is None else level**-2
            sources = self.sources.shares(levels[1:], size, self.ridge, cap, slot_price)
        if self.free_slots is not None:
            excess = total(jnp.minimum(cap, sources.most)) - self.free_slots
            rate = total(jnp.where((cap > 0) & (cap < 1) & (cap <= sources.most), size, 0.0))
            level = _newton_step(level, excess, rate + sources.slot_rate)

        share = jnp.where(self.inside, 1.0, jnp.minimum(cap_at(level), sources.most))
        coef = jnp.where(share > 0, x * share / (share + self.ridge), 0.0)
        if self.box is not None:
            coef = self.box.clip(coef)
        return Shrunk(coef, share, levels=jnp.concatenate([level, sources.levels]))

    def value(self, shrunk: Shrunk) -> Float[Array, "1 nodes"]:
        """The penalty at these coefficients and shares."""
        squares = self.ridge * shrunk.coef * shrunk.coef
        return total(squares / jnp.where(shrunk.share > 0, shrunk.share, 1.0)) / 2
