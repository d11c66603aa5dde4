"""A task under `jit`, `vmap` or `grad`, where shapes cannot depend on the data."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Float, Int

from nvjax.core.arrays import Indices
from nvjax.core.bounds import dual_bound
from nvjax.core.box import some_of
from nvjax.core.budget.price_list import PriceList
from nvjax.core.design import EMPTY, Design
from nvjax.core.fit.candidates import LIST_LENGTH, Incumbent, fit_slots
from nvjax.core.fit.fixed_support import BoundedPolicy, best_intercept, differentiable, traced_fit
from nvjax.core.fit.traced import (
    TracedParts,
    columns_in,
    is_possible,
    names_columns,
    traced_design,
    traced_parts,
    traced_solution,
)
from nvjax.core.runtime.batching import Batching
from nvjax.core.runtime.precision import nan_unless
from nvjax.core.solution import GreedyPath, Solution
from nvjax.solvers.task import Task, with_bound, without_idle


@dataclass(frozen=True)
class TracedTask(Task):
    """A `Task` whose problem is `in_traced_dtype`.

    Solvers search on `design`, which has no derivatives. `solution` then gives the fit that they
    found the derivatives of a fit on that support.
    """

    @cached_property
    def parts(self) -> TracedParts:
        """The features, the ridge and the rows, with their derivatives."""
        possible: Any = True
        if self.start is not None:
            possible &= names_columns(self.start, self.problem.n_features)
        if self.price_list is not None:
            prices = self.price_list.prices
            possible &= ((prices >= 0) & jnp.isfinite(prices)).all()
            possible &= self.price_list.allows(self.forced)
        return traced_parts(self.problem, possible)

    @cached_property
    def price_list(self) -> PriceList | None:
        """The `sources`, without their derivatives."""
        if self.sources is None:
            return None
        dtype = self.problem.X.dtype
        return PriceList.of(stop_gradient(self.sources), self.problem.n_features, jnp, dtype)

    @cached_property
    def most_affordable(self) -> int:
        """All the features, since the prices may be traced."""
        return self.problem.n_features

    @property
    def has_choice(self) -> bool:
        """Whether the budget may admit some of the free features, but not all."""
        is_limited = self.sources is not None or self.free_slots < len(self.free)
        return self.free_slots > 0 and is_limited

    @cached_property
    def design(self) -> Design:
        """The problem, centred and without padding."""
        return traced_design(self.parts)

    @cached_property
    def free(self) -> Indices:
        """The features that are not forced. Only `design.usable` knows which of them vary."""
        return np.setdiff1d(np.arange(self.problem.n_features), self.forced)

    @property
    def spread(self) -> Any:
        """The standard deviation of each feature."""
        return jnp.sqrt(self.design.variance)

    @property
    def slots(self) -> int:
        """The number of slots. A caller's jit is compiled for one budget, so none is spare."""
        return max(self.budget, 1)

    def batching(self, batch_size: int | None = None, most: int = LIST_LENGTH) -> Batching:
        """How to batch fixed-support solves. Spreading work over devices is left to the caller."""
        on_all_devices = super().batching(batch_size, most)
        if batch_size:
            return Batching(on_all_devices.size)
        return Batching(on_all_devices.size // on_all_devices.devices)

    def solution(self, incumbent: Incumbent, **stats: Any) -> Solution:
        """The policy of `incumbent` less its idle features, and the bound that it proves."""
        X, ridge, rows, box = self.parts
        fit = incumbent.fit._replace(converged=incumbent.fit.converged & self.is_precise(incumbent))
        if X.dtype == jnp.float32:
            # In float32 the search's own test of convergence can be wrong, so use a checked fit.
            checked = fit_slots(self.design, incumbent.slots, Batching(), check=True)
            fit = checked.fit._replace(converged=checked.reliable)
        kept = without_idle(self.design, incumbent._replace(fit=fit), self.region.inside)
        columns = columns_in(X, kept.slots)
        fit = differentiable(kept.fit, columns, ridge, rows, some_of(box, kept.slots))
        solution = traced_solution(fit, kept.slots, self.problem.n_features, rows)
        stats |= {"solves": incumbent.solves, "iterations": incumbent.iterations}
        stats["converged"] = solution.stats["converged"] & incumbent.reliable
        bound = dual_bound(self.design, incumbent.fit.dual, self.region)
        return with_bound(replace(solution, stats=stats), bound)

    def path(self, slots: Int[Any, " slots"], coefs: Float[Any, "slots+1 slots"]) -> GreedyPath:
        """The policies on the first features of `slots`. They have no derivatives."""
        X, ridge, rows, _ = stop_gradient(self.parts)
        order = slots[: self.budget]
        coefs = coefs[1 : self.budget + 1, : self.budget]
        with_best_intercept = partial(best_intercept, columns_in(X, order), ridge, rows)
        intercepts, objectives = jax.vmap(with_best_intercept)(coefs)
        return GreedyPath(
            order=order,
            objectives=objectives,
            coefs=nan_unless(is_possible(rows), coefs),
            intercepts=intercepts,
        )

    def refit(
        self, support: Any, bandwidth: Any = None, *, drop_idle: bool = False
    ) -> BoundedPolicy:
        """What `fit_support` gives on those of `support` that are forced or vary, and its bound."""
        support = jnp.asarray(support, int)
        kept = (self.design.usable | self.region.inside)[support]
        support = jnp.where(kept, support, EMPTY)
        possible = is_possible(self.parts.rows)
        return traced_fit(self.problem, support, bandwidth, possible, self._optional(drop_idle))
