"""Fit on many rows by solving on the few whose residuals are near zero.

A few Newton steps on a smoothed loss come close to the optimum, or prove that it misses a cutoff.
The rows that are then not among the nearest to zero are merged with others of similar residual.
The loss is convex, so merging can only lower it. The small problem's optimum thus bounds the true
one, and is the true one if its policy costs no more on all rows (Portnoy and Koenker, 1997).

Rows are told apart only by their values, so their order has no effect. The symbols are those of
`interior_point`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.design import Design, Rows, padded, padded_length, slot_count, slots_in_use
from nvjax.core.fit.basis import Columns
from nvjax.core.fit.checked import stable_fit
from nvjax.core.fit.interior_point import Fit, tie_margin
from nvjax.core.fit.many_rows.bracketing import Start, bracket
from nvjax.core.fit.many_rows.groups import SharedTerms, Supports
from nvjax.core.fit.many_rows.sparse_terms import SparseTerms, has_many_rare
from nvjax.core.losses import pinball
from nvjax.core.runtime.portable import cond, group_sums, highest, put, while_loop
from nvjax.core.runtime.precision import array_module, dot

# `NEAR_ROWS * sqrt(rows * terms)` rows are kept. The number of residuals whose sign is in doubt
# grows at that rate.
NEAR_ROWS = 1.75
# Merging is worth its extra steps only if at most this share of the rows is kept.
LARGEST_SHARE = 0.25
# Nor is it worth them on fewer rows than this.
FEWEST_ROWS = 2048
# The other rows are merged into this many for each sign. Two would do, but for count demand: there
# thousands of rows are met exactly, and only rows with like multipliers may be merged.
BINS_EACH_SIGN = 32
# The bins are even in `asinh(residual / width)` up to this value, which is 27 widths.
BINNED_RANGE = 4.0
# An exact fit gains about `terms / rows` of the objective from noise alone. Rows are merged once
# the policy is within this share of that from the optimum.
NOISE_SHARE = 0.5
# A rough fit is within about this share of the optimum.
ROUGH_PRECISION = 2e-3
# Merging may hide this share of the margin for ties.
HIDDEN_SHARE = 0.3
# How often rows are merged before the fit falls back on all of them.
ATTEMPTS = 3


def near_count(rows: int, terms: int, factor: float) -> int:
    """How many rows near zero residual to work on."""
    return min(int(factor * math.sqrt(rows * terms)), rows)


def _kept_count(rows: int, terms: int) -> int:
    """How many rows are not merged. Padding changes nothing, so traced calls keep the same."""
    padded_terms = slot_count(terms - 1) + 1
    return near_count(padded_length(rows), padded_terms, NEAR_ROWS)


def worth_merging(rows: int, terms: int) -> bool:
    """Whether a fit of this shape is large enough for merging. Padding changes nothing."""
    length = padded_length(rows)
    return length >= FEWEST_ROWS and _kept_count(rows, terms) <= LARGEST_SHARE * length


def worth_approaching(design: Design, slots: Int[Array, " slots"]) -> bool:
    """Whether `fit_on_near_rows` saves time. With sparse terms it does even if it merges few."""
    rows = len(design.rows.demand)
    is_sparse = rows >= FEWEST_ROWS and has_many_rare(design, slots)
    return is_sparse or worth_merging(rows, terms=len(slots) + 1)


def _closeness(distance: Float[Array, " rows"], weight: Array) -> Float[Array, " rows"]:
    """Minus `distance` in float32, which sorts faster and makes equal what differs by rounding."""
    xp = array_module(distance)
    typical = dot(weight, distance)
    unit = xp.where(typical > 0, typical, 1.0)
    closeness = xp.where(weight > 0, -distance / unit, -np.inf)
    return closeness.astype(np.float32)


def nearest_rows(distance: Float[Array, " rows"], weight: Array, count: int) -> Int[Array, " near"]:
    """The `count` rows with the smallest `distance`, those without weight last."""
    return highest(_closeness(distance, weight), count, ordered=False)


class _Approach(NamedTuple):
    """A fit on the smoothed loss, and the `width` of the smoothing on each row."""

    fit: Fit
    width: Float[Array, " rows"]


class _FitTerms(NamedTuple):
    """A support's terms as `bracket` takes them: all but the last are `shared`.

    `size` is the root mean square of each.
    """

    shared: SharedTerms | SparseTerms
    last: Float[Array, "1 rows"]
    size: Float[Array, " terms"]

    @classmethod
    def in_slots(cls, design: Design, slots: Int[Array, " slots"]) -> "_FitTerms":
        """The terms `design.terms(slots)`."""
        size = design.sizes(slots)
        if has_many_rare(design, slots[:-1]):
            sparse = SparseTerms(design, slots[:-1])
            return cls(sparse, last=design.terms(slots[-1:])[1:], size=size)
        A = design.terms(slots)
        return cls(SharedTerms(A[:-1]), last=A[-1:], size=size)

    def orders(self, t: Float[Array, " terms"]) -> Float[Array, " rows"]:
        """`A' t`."""
        return self.shared.orders(t[None, :-1])[0] + t[-1] * self.last[0]

    def leverage(self, counted: Array) -> Float[Array, " rows"]:
        """The mean square of the `counted` terms on each row, in standard deviations."""
        xp = array_module(self.last)
        share = counted.astype(self.last.dtype)
        share /= xp.maximum(share.sum(), 1.0)
        factor = xp.where(counted, share / self.size**2, 0.0)
        return self.shared.squares(factor[:-1]) + factor[-1] * self.last[0] ** 2


def _approach(
    terms: _FitTerms, ridge: Array, rows: Rows, start: Array, cutoff: Any, rough: Any
) -> _Approach:
    """Come near the optimum. The objective is infinite if that is proven to be above `cutoff`."""
    p = rows.weight
    xp = array_module(terms.last)
    present = terms.size > 0
    is_new = present & (start == 0)
    leverage = terms.leverage(xp.where(is_new.any(), is_new, present))
    # `bracket` takes a group of supports. This one has a single member.
    support = Supports.of(
        shared=terms.shared,
        shared_size=terms.size[:-1],
        own=terms.last,
        own_size=terms.size[-1:],
        ridge=ridge[None],
        leverage=leverage[None],
        weight=p,
    )
    noise = NOISE_SHARE * present.sum(dtype=p.dtype) * dot(p, p)
    precision = xp.where(rough, xp.maximum(noise, ROUGH_PRECISION), noise)
    first = Start.at(start, rows.demand - terms.orders(start), ridge, rows, cutoff)
    found = bracket(support, rows, first, cutoff, precision)

    beaten = found.lower_bound[0] > cutoff
    total = rows.shortage + rows.holding
    fit = Fit(
        coef=found.coef[0],
        residual=found.residual[0],
        dual=rows.shortage + total * (found.signs[0] - 1) / 2,
        objective=xp.where(beaten, np.inf, found.objective[0]),
        converged=beaten | (found.close[0] & rough),
        iterations=found.steps,
        lower_bound=xp.zeros((), p.dtype),
    )
    return _Approach(fit, xp.sqrt(found.squared_width[0] * support.stretch[0]))


def _bins(approach: _Approach) -> Int[Array, " rows"]:
    """The bin of each row, in the order of the smoothed multipliers."""
    xp = array_module(approach.width)
    scaled = xp.nan_to_num((approach.fit.residual / approach.width).astype(np.float32))
    place = xp.floor(xp.arcsinh(scaled) * (BINS_EACH_SIGN / BINNED_RANGE)) + BINS_EACH_SIGN
    return xp.minimum(xp.maximum(place, 0), 2 * BINS_EACH_SIGN - 1).astype(np.int32)


class _MergedRows(NamedTuple):
    """A small problem: the rows at the positions `near`, followed by the mean of each bin.

    `is_kept` says which of the near rows stand for themselves. The others are in their bins, and
    have no weight here.
    """

    A: Float[Array, "terms merged"]
    rows: Rows
    near: Int[Array, " near"]
    is_kept: Bool[Array, " near"]


def _merge(A: Array, rows: Rows, bins: Array, distance: Array, near_size: int) -> _MergedRows:
    """Merge all rows into their bins, but for up to `near_size` with the smallest `distance`."""
    xp = array_module(A)
    closeness = _closeness(distance, rows.weight)
    near = highest(closeness, near_size, ordered=False)
    # Rows at the same distance as the last one may not all have room, so none of them is kept.
    is_kept = closeness > closeness[near].min()
    far_weight = xp.where(is_kept, 0.0, rows.weight)

    bin_count = 2 * BINS_EACH_SIGN
    (bin_weight,) = group_sums(far_weight[None], bins, bin_count)

    def merged(values: Float[Array, "kinds rows"]) -> Float[Array, "kinds merged"]:
        sums = group_sums(values, bins, bin_count, far_weight)
        means = sums / xp.where(bin_weight > 0, bin_weight, 1.0)[None, :]
        return xp.concatenate([xp.take(values, near, axis=1), means], axis=1)

    near_is_kept = is_kept[near]
    near_weight = xp.where(near_is_kept, rows.weight[near], 0.0)
    (demand,) = merged(rows.demand[None])
    small = rows._replace(demand=demand, weight=xp.concatenate([near_weight, bin_weight]))
    return _MergedRows(A=merged(A), rows=small, near=near, is_kept=near_is_kept)


def _unmerged_dual(merged: _MergedRows, dual: Array, bins: Array) -> Float[Array, " rows"]:
    """Each row's multiplier, from the `dual` of the merged rows: its own, or else its bin's."""
    xp = array_module(merged.A)
    near = merged.near
    from_bins = dual[len(near) :][bins]
    on_near_rows = xp.where(merged.is_kept, dual[: len(near)], from_bins[near])
    return put(from_bins, near, on_near_rows, copy=False)


def _solve_merged(
    columns: Columns,
    ridge: Array,
    rows: Rows,
    *,
    start: Fit,
    bins: Int[Array, " rows"],
    distance: Float[Array, " rows"],
    cutoff: Any,
) -> Fit:
    """The fit with all but the nearest rows merged. Its objective is that of the merged rows."""
    A = columns.A
    xp = array_module(A)
    terms = len(ridge)
    merged = _merge(A, rows, bins, distance, near_size=_kept_count(len(distance), terms))
    merged_columns = Columns(
        A=padded(merged.A, terms),
        size=padded(columns.size, terms),
        floor=padded(columns.floor, terms),
    )
    # The start is close, so the first barrier parameter is on the scale of the near residuals.
    near_share = len(merged.near) / padded_length(len(distance))
    fit = stable_fit(
        merged_columns,
        ridge,
        merged.rows,
        start=start.coef,
        expected=start.objective,
        barrier=xp.asarray(near_share / 4, A.dtype),
        cutoff=cutoff,
        rough=np.False_,
        # Dependent columns are left to all rows. The means' rounding would pass for a direction.
        may_rotate=False,
    )
    dual = _unmerged_dual(merged, fit.dual, bins)
    return fit._replace(residual=rows.demand - dot(fit.coef[: len(A)], A), dual=dual)


class _Attempt(NamedTuple):
    """A fit on merged rows, and each row's `distance` for the next one. The nearest are kept."""

    fit: Fit
    distance: Float[Array, " rows"]
    number: Any


def fit_on_near_rows(
    design: Design, slots: Int[Array, " slots"], start: Array, cutoff: Any, rough: Any
) -> Fit:
    """What `stable_fit` gives, if the result has `converged`; otherwise all rows are needed.

    It knows no limits on the coefficients.
    """
    xp = array_module(design.columns)
    rows = design.rows
    ridge = design.penalties(slots)
    in_use = slots[: slots_in_use(slots)]
    terms = _FitTerms.in_slots(design, in_use)
    used = len(terms.size)
    approach = _approach(terms, ridge[:used], rows, start[:used], cutoff=cutoff, rough=rough)
    close = approach.fit._replace(coef=padded(approach.fit.coef, len(ridge)))

    def exactly() -> Fit:
        bins = _bins(approach)
        columns = Columns.in_slots(design, in_use)

        def attempt(last: _Attempt) -> _Attempt:
            fit = _solve_merged(
                columns, ridge, rows, start=close, bins=bins, distance=last.distance, cutoff=cutoff
            )
            beaten = xp.isinf(fit.objective)
            objective = rows.cost(fit.residual) + dot(ridge, fit.coef**2) / 2
            exact = objective - fit.objective <= HIDDEN_SHARE * tie_margin(rows, objective)
            # A row whose multiplier has the wrong sign for its residual is kept the next time.
            hidden = pinball(fit.residual, rows.shortage, rows.holding) - fit.dual * fit.residual
            is_wrong = hidden > tie_margin(rows, objective)
            whole = fit._replace(
                objective=xp.where(beaten, np.inf, objective),
                converged=fit.converged & (beaten | exact),
                iterations=last.fit.iterations + fit.iterations,
            )
            # If the small problem itself failed, keeping other rows would not help.
            number = xp.where(fit.converged, last.number + 1, ATTEMPTS)
            distance = xp.where(is_wrong, 0.0, last.distance)
            return _Attempt(fit=whole, distance=distance, number=number)

        def unfinished(last: _Attempt) -> Any:
            return ~last.fit.converged & (last.number < ATTEMPTS)

        # A row with large values, such as one of a rare indicator's, has a less certain residual.
        distance = abs(close.residual) / xp.sqrt(terms.leverage(terms.size > 0))
        first = _Attempt(fit=close, distance=distance, number=np.int32(0))
        return while_loop(unfinished, attempt, first).fit

    return cond(close.converged, lambda: close, exactly)
