"""The data and costs that define a newsvendor problem."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.box import checked_box
from nvjax.core.checks import (
    kept_features,
    positive_number,
    refuse_categories,
    row_vector,
    row_weights,
)
from nvjax.core.runtime.memory import COPIES_OF_X, require_memory
from nvjax.core.runtime.precision import is_traced
from nvjax.core.storage.access import columns_of, storage_of
from nvjax.core.storage.sharded import is_sharded


class Problem(eqx.Module):
    """Past demand, candidate features and costs.

    The objective of a policy with coefficients `w` and intercept `c` is

        mean(pinball_loss(y - X w - c)) + |w|^2 / (2 gamma)

    on the data as given: nothing is scaled and no order is clipped. A `Problem` is a pytree, and
    can be built from traced values inside `jit`, `vmap` or `grad`.

    Args:
        X: Features, `(rows, features)`: an array, a DataFrame or a sparse matrix. It is held in
            float64, a sparse one as a `csc_array`, and is not copied if it already has that form.
            A JAX array that is sharded over several devices stays as it is.
        y: Demand, `(rows,)`.
        shortage_cost: The cost of each unit ordered too few.
        holding_cost: The cost of each unit ordered too many.
        gamma: The inverse strength of the ridge; `inf` for none.
        sample_weight: Weights of the mean, `(rows,)`. Only their ratios matter.
        coef_bounds: Limits `(lower, upper)` on the coefficients, with `lower <= 0 <= upper`. Each
            is one number, one for each feature, or `None`. `(0, None)` allows no negative one.

    Raises:
        ValueError: If an argument is invalid. The message names it, and the row and column.
        MemoryError: If `X` is too large for the memory limit.
    """

    X: Any
    y: Any
    shortage_cost: Any
    holding_cost: Any
    gamma: Any
    sample_weight: Any
    # A problem that was pickled by nvjax 0.2 lacks the field, and so has this default.
    coef_bounds: Any = None

    def __init__(
        self,
        X: Any,
        y: Any,
        shortage_cost: Any,
        holding_cost: Any,
        gamma: Any = np.inf,
        sample_weight: Any = None,
        coef_bounds: Any = None,
    ) -> None:
        self.shortage_cost = positive_number("shortage_cost", shortage_cost)
        self.holding_cost = positive_number("holding_cost", holding_cost)
        self.gamma = positive_number("gamma", gamma, allow_infinite=True)
        refuse_categories(X)
        self.X = kept_features(X)
        rows = self.X.shape[0]
        self.y = row_vector("y", y, rows)
        self.sample_weight = None if sample_weight is None else row_weights(sample_weight, rows)
        self.coef_bounds = checked_box(coef_bounds, features=self.X.shape[1])

    @property
    def n_rows(self) -> int:
        """The number of observations."""
        return int(self.X.shape[0])

    @property
    def n_features(self) -> int:
        """The number of candidate features."""
        return int(self.X.shape[1])


def normalised(weight: Any) -> Floats:
    """`weight` scaled so that it sums to one."""
    return np.asarray(np.asarray(weight, np.float64) / np.sum(weight))


def weights_of(problem: Problem) -> Floats:
    """The weight of each row of `problem`. They sum to one."""
    given = problem.sample_weight
    return normalised(np.ones(problem.n_rows) if given is None else given)


def costs_of(problem: Problem) -> tuple[Any, Any]:
    """The shortage cost and the holding cost."""
    return problem.shortage_cost, problem.holding_cost


def require_problem(problem: Any) -> None:
    """Refuse anything that is not a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an nvjax.Problem, not {type(problem).__name__}.")


def refuse_coef_bounds(problem: Problem, who: str) -> None:
    """Refuse a problem with limits on its coefficients, which `who` would ignore."""
    if problem.coef_bounds is not None:
        raise ValueError(f"{who} does not support coef_bounds. Leave them out of the Problem.")


def dense_features(X: Any, who: str) -> Any:
    """A problem's features as one dense array, which `who` needs."""
    storage = storage_of(X)
    if storage is None:
        return X
    rows, features = storage.shape
    require_memory(
        COPIES_OF_X * rows * features,
        f"{who} makes a {storage.kind} X dense. With {rows:,} rows and {features:,} columns that",
        on_host=True,
        remedy=f"Call solve eagerly with LocalSearch or Greedy, which keep X {storage.kind}",
    )
    return np.ascontiguousarray(columns_of(storage, np.arange(features)))


def densified(problem: Problem, who: str) -> Problem:
    """`problem` with its features as one dense array, which `who` needs."""
    require_problem(problem)
    if storage_of(problem.X) is None:
        return problem
    return replace(problem, X=dense_features(problem.X, who))


def on_host(problem: Problem) -> Problem:
    """`problem` with float64 NumPy leaves, which it loses by passing through a jit.

    A sharded `X` stays on its devices.
    """
    require_problem(problem)
    if is_traced(problem):
        raise TypeError(
            "This call cannot be traced by jit, vmap or grad. Make it outside the transformation; "
            "solve, fit_support, dual_objective and relax work inside one."
        )
    leaves = jax.tree.leaves(problem)
    if any(isinstance(leaf, jax.Array) and not is_sharded(leaf) for leaf in leaves):
        return replace(problem)
    return problem
