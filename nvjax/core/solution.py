"""What a solve returns."""

import warnings
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import GetAttrKey

from nvjax.core.arrays import Floats
from nvjax.core.budget.purchase import Purchase
from nvjax.core.checks import as_matrix, used_columns
from nvjax.core.design import EMPTY
from nvjax.core.losses import critical_quantile, pinball_loss
from nvjax.core.problem import Problem, costs_of, weights_of
from nvjax.core.runtime.meshes import partitioned
from nvjax.core.runtime.precision import (
    array_module,
    dot,
    in_standard_promotion,
    is_traced,
    zero_if_rounding,
)
from nvjax.core.scaling import centred_demand
from nvjax.core.storage.access import columns_of
from nvjax.core.storage.sharded import is_sharded
from nvjax.core.text import as_array, as_string

Status = Literal["optimal", "feasible", "time_limit"]

# Residuals below this share of the spread of demand are the solver's rounding, not a cost.
EXACT_FIT = 1e-12
# Where an order's terms are this many times its error, they are summed in extended precision.
CANCELLATION = 1e4


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


class GreedyPath(eqx.Module):
    """Every policy that greedy selection passed through.

    Entry `k` of `objectives`, `coefs` and `intercepts` is the policy on the first `k + 1` features
    of `order`, so the forced features, which come first, have entries too.

    Attributes:
        order: The features in their order of entry, `(size,)`.
        objectives: The objective at each size, `(size,)`.
        coefs: The coefficients at each size, `(size, size)`, one column for each of `order`.
        intercepts: The intercept at each size, `(size,)`.
    """

    order: Any
    objectives: Any
    coefs: Any
    intercepts: Any


@dataclass(frozen=True)
class _Layout:
    """The static part of a `Solution`.

    Attributes:
        status: The status, if it is no leaf.
        padded_size: The length to which an eager support was padded, to be undone when it is
            unflattened. It takes no part in comparisons, so eager and traced solutions stack.
    """

    status: Any
    padded_size: int | None = field(compare=False)


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A linear ordering policy, and how far from optimal it can be.

    It is a pytree. Solutions from one solver and budget can be stacked, and a batch predicts. In a
    batch and under a transformation, `support` is padded with -1, and `status` and the texts in
    `stats` become arrays of characters, which can still be compared with a string.

    Attributes:
        support: The features that the policy may use, as sorted column numbers.
        coef: One coefficient for every candidate feature, zero outside `support`.
        intercept: The order when every feature is zero.
        objective: The true objective of this policy, never a smoothed value.
        lower_bound: No policy within the budget has a lower objective than this.
        status: `"optimal"` with a proof, `"time_limit"` if time ran out, otherwise `"feasible"`.
        stats: What the solver did: its name, the seconds it took, and counts of its own.
        path: The policies of every smaller size, from the greedy solvers; otherwise `None`.
    """

    support: Any
    coef: Any
    intercept: Any
    objective: Any
    lower_bound: Any
    status: Status  # Or a `Text`, which compares like one.
    stats: dict[str, Any]
    path: GreedyPath | None = None
    # The length to which an eager solve's support is padded while it is flattened.
    _padded_size: int | None = None
    _purchase: Purchase | None = None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        """The fields as arrays. The status of a plain fit never varies, so it is no leaf."""
        parts = {each.name: getattr(self, each.name) for each in fields(self)}
        size = parts.pop("_padded_size")
        if size is not None and _is_vector(self.support):
            missing = np.full(max(size - len(self.support), 0), EMPTY, self.support.dtype)
            parts["support"] = np.concatenate([self.support, missing])
        is_plain_fit = isinstance(self.status, str) and "solver" not in self.stats
        static_status = self.status if is_plain_fit else None
        parts["status"] = None if static_status else as_array(self.status)
        parts["stats"] = {name: as_array(value) for name, value in self.stats.items()}
        children = [(GetAttrKey(name), part) for name, part in parts.items()]
        return children, _Layout(status=static_status, padded_size=size)

    @classmethod
    def tree_unflatten(cls, static: _Layout, parts: Any) -> "Solution":
        """Undo `tree_flatten_with_keys`."""
        *public_parts, purchase = parts
        found = replace(cls(*public_parts), _purchase=purchase)
        size = static.padded_size
        support = found.support
        if size is not None and _is_vector(support):
            support = support[support != EMPTY]
        stats = found.stats
        if isinstance(stats, dict):
            stats = {name: as_string(value) for name, value in stats.items()}
        status = static.status or as_string(found.status)
        return replace(found, support=support, status=status, stats=stats, _padded_size=size)

    def __eq__(self, other: object) -> Any:
        return eqx.tree_equal(self, other)

    def __repr__(self) -> str:
        return eqx.tree_pformat(self)

    @property
    def gap(self) -> Any:
        """`(objective - lower_bound) / objective`, and 0 when the objective is 0."""
        return _gap(self.objective, self.lower_bound)

    @property
    def sources(self) -> Any:
        """The names of the sources that `support` needs; `None` if the solve was given none.

        In a batch and under a transformation, their positions in `Sources.names`, padded with -1.
        """
        return None if self._purchase is None else self._purchase.sources

    @property
    def price(self) -> Any:
        """What those sources cost together."""
        return None if self._purchase is None else self._purchase.price

    @in_standard_promotion
    def predict(self, X: Any) -> Any:
        """The order for each row of `X`, not clipped at zero. Only `support` need be finite.

        A batch of solutions gives `(*batch, rows)`. It takes one matrix for all, or one for each.
        """
        *batch, features = np.shape(self.coef)
        has_one_matrix_each = bool(batch) and np.ndim(X) == len(batch) + 2
        if not has_one_matrix_each:
            X = as_matrix(X)
        if X.shape[-1] != features:
            raise ValueError(
                f"X has {X.shape[-1]} columns, but the policy was fitted on {features}."
            )
        coef = self.coef
        stays_on_devices = is_traced(X) or (is_sharded(X) and isinstance(coef, jax.Array))
        if not stays_on_devices and len(X.shape) == 2:
            # JAX's coefficients are all used, since a caller may differentiate or train them.
            used = np.arange(features) if isinstance(coef, jax.Array) else np.unique(self.support)
            used = used[used != EMPTY]
            X = used_columns(X, used)
            coef = coef[..., used]
        if array_module(X, coef) is np:
            return _orders_or_nan(X, coef, self.intercept)
        return partitioned(_orders_or_nan, X, coef, self.intercept)


def _orders_or_nan(X: Any, coef: Any, intercept: Any) -> Any:
    """The orders, with NaN for each that needs a missing value. A traced `X` cannot be refused."""
    xp = array_module(X, coef)
    X = xp.asarray(X)
    coef = xp.asarray(coef)
    intercept = xp.asarray(intercept)[..., None]
    is_known = xp.isfinite(X)
    missing_count = _orders((~is_known).astype(coef.dtype), (coef != 0).astype(coef.dtype))
    orders = linear_orders(xp.where(is_known, X, 0.0), coef, intercept)
    return xp.where(missing_count > 0, np.nan, orders)


def _is_vector(support: Any) -> bool:
    return isinstance(support, np.ndarray) and support.ndim == 1


def _orders(X: Any, coef: Any) -> Any:
    """`X @ coef` for each of a batch of coefficients, with one `X` for all or one for each."""
    if X.ndim == 2:
        return dot(coef, X.T)
    return dot(X, coef[..., None])[..., 0]


def linear_orders(X: Any, coef: Any, intercept: Any) -> Any:
    """`_orders` plus `intercept`. An order whose terms cancel is exactly 0."""
    size = _orders(abs(X), abs(coef)) + abs(intercept)
    return zero_if_rounding(_orders(X, coef) + intercept, size)


class Relaxation(eqx.Module):
    """A solution of a continuous relaxation, in which a feature can be partly selected.

    Attributes:
        s: How far each feature is selected, from 0 to 1. The sum is within the budget.
        coef: One coefficient for every feature.
        intercept: The order when every feature is zero.
        objective: The relaxation's objective at this point, which is at least its optimum.
        lower_bound: At most the relaxation's optimum, and so at most the objective of any policy
            within the budget. It holds whether or not the solver converged.
        converged: Whether the gap between the two reached the tolerance.
        iterations: The iterations taken.
    """

    s: Any
    coef: Any
    intercept: Any
    objective: Any
    lower_bound: Any
    converged: Any
    iterations: Any

    @property
    def gap(self) -> Any:
        """`(objective - lower_bound) / objective`, and 0 when the objective is 0."""
        return _gap(self.objective, self.lower_bound)


def _gap(objective: Any, lower_bound: Any) -> Any:
    # This divides by 1 in place of 0. Unlike `where`, it leaves a Python float a Python float.
    divisor = objective + (objective == 0)
    return (objective - lower_bound) / divisor


def rounding_cost(problem: Problem) -> float:
    """The mean cost that rounding alone can leave in a policy that fits exactly."""
    weight = weights_of(problem)
    spread = weight @ np.abs(centred_demand(problem.y, weight))
    size = EXACT_FIT * spread + np.finfo(np.float64).eps * (weight @ np.abs(problem.y))
    return float(sum(costs_of(problem)) * size)


def warn_unless(converged: Any, what: str = "A fit") -> None:
    """Tell the caller if a solver stopped short of its tolerance."""
    if not converged:
        warnings.warn(
            f"{what} stopped before reaching its tolerance. The objective and the bound reported "
            "are true, but a better policy may exist. The usual cause is a weak ridge on features "
            "that differ only in their last digits; a smaller gamma helps.",
            ConvergenceWarning,
            stacklevel=2,
        )


def _remainder(y: Floats, X: Floats, values: Floats, weight: Floats) -> Any:
    """`y - X values`, in extended precision if large terms cancel in it."""
    remainder = y - X @ values
    order_error = weight @ np.abs(remainder - weight @ remainder)
    term_size = np.abs(X).max(axis=0) @ np.abs(values)
    if term_size > CANCELLATION * order_error:
        return y - X @ values.astype(np.longdouble)
    return remainder


def evaluate(problem: Problem, support: Any, values: Any) -> Solution:
    """The policy with coefficients `values` on `support` and its best intercept.

    The objective is computed afresh from the caller's data, so no solver's error can reach it.
    """
    support = np.asarray(support, np.intp)
    values = np.asarray(values, np.float64)
    weight = weights_of(problem)
    shortage, holding = costs_of(problem)

    remainder = _remainder(problem.y, columns_of(problem.X, support), values, weight)
    intercept = float(critical_quantile(remainder, weight, shortage, holding))
    intercept = float(zero_if_rounding(intercept, weight @ np.abs(problem.y)))
    loss = weight @ pinball_loss(remainder - intercept, shortage, holding)
    penalty = values @ values / (2 * problem.gamma)
    fits_exactly = penalty == 0 and loss <= rounding_cost(problem)

    coef = np.zeros(problem.n_features)
    coef[support] = values
    return Solution(
        support=np.sort(support),
        coef=coef,
        intercept=intercept,
        objective=0.0 if fits_exactly else float(loss + penalty),
        lower_bound=0.0,
        status="feasible",
        stats={},
    )
