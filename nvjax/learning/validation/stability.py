"""How steady a selection is: the share of bootstrap draws in which each feature is chosen."""

from dataclasses import replace
from operator import attrgetter
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from nvjax.core.arrays import Floats
from nvjax.core.checks import finite_array, whole_number
from nvjax.core.design import EMPTY
from nvjax.core.problem import Problem, weights_of
from nvjax.core.runtime.batching import Batching, choose_batching
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.memory import COPIES_OF_X, fit_numbers, require_memory
from nvjax.core.runtime.precision import in_float64
from nvjax.core.solution import warn_unless
from nvjax.selection import require_traceable, solve, solver_from
from nvjax.solvers.base import Solver
from nvjax.solvers.task import make_task


@kernel("solver", "max_features", "forced", "batching")
def _supports(
    problem: Problem,
    counts: Int[Array, "draws rows"],
    solver: Solver,
    max_features: int,
    forced: tuple[int, ...],
    batching: Batching,
) -> tuple[Int[Array, "draws slots"], Bool[Array, " draws"]]:
    """The support for each draw, in which each row comes `counts` times; and if it converged."""

    def one(count: Array) -> tuple[Array, Array]:
        drawn = replace(problem, sample_weight=problem.sample_weight * count)
        found = solve(drawn, max_features, solver, always_include=forced)
        return found.support, found.stats["converged"]

    result: tuple[Array, Array] = batching.map(one, counts)
    return result


@in_float64
def selection_frequency(
    problem: Problem,
    max_features: int,
    solver: Solver | str = "local_search",
    *,
    draws: int = 200,
    seed: int = 0,
    always_include: Any = (),
) -> Floats:
    """For each feature, the share of bootstrap draws of the rows in which `solve` chooses it.

    A feature that is chosen in nearly every draw is well supported by the data. Features that
    nearly repeat each other split their share. Rows are drawn independently, so on a time series
    the shares overstate how steady the choice is. All draws are solved in one compiled kernel,
    vmapped in batches that suit the device.

    Args:
        problem: The data and costs. Rows of weight zero are never drawn, and the others keep their
            weights.
        max_features: The budget.
        solver: A solver that can be traced, or its name. Its `batch_size` counts draws.
        draws: How many bootstrap samples to solve.
        seed: The same seed gives the same draws.
        always_include: Column numbers that are in every support.

    Examples:
        >>> data = nvjax.datasets.make_synthetic(rows=60, features=10, informative=2, snr=20)
        >>> problem = nvjax.Problem(data.X, data.y, 2, 1)
        >>> nvjax.selection_frequency(problem, 2, nvjax.Greedy(certify=False), draws=20)[:3]
        array([1., 1., 0.])
    """
    task, method = make_task(problem, max_features, always_include), solver_from(solver)
    draws, generator = (
        whole_number("draws", draws, 1),
        np.random.default_rng(whole_number("seed", seed)),
    )
    require_traceable(method)
    problem, weight = task.problem, weights_of(task.problem)
    each = COPIES_OF_X * problem.X.size + fit_numbers(problem.n_rows, task.slots + 1)
    require_memory(each + draws * problem.n_rows, f"A bootstrap of {draws:,} draws")
    batching = choose_batching(each, getattr(method, "batch_size", None), draws)
    if hasattr(method, "batch_size"):  # The draws fill the device, so each solves one at a time.
        method = eqx.tree_at(attrgetter("batch_size"), method, 1, is_leaf=lambda leaf: leaf is None)
    live = weight > 0
    counts = generator.multinomial(live.sum(), live / live.sum(), draws).astype(np.int32)
    settings = (
        method,
        min(task.max_features, problem.n_features),
        tuple(task.forced.tolist()),
        batching,
    )
    supports, converged = _supports(replace(problem, sample_weight=weight), counts, *settings)
    warn_unless(converged.all())
    return np.bincount(supports[supports != EMPTY], minlength=problem.n_features) / draws


def plot_selection_frequency(
    frequency: Any, names: Any = None, ax: Any = None, *, most: int = 20
) -> Any:
    """Draw a bar for each of the features that are chosen most often, and return the axes.

    Args:
        frequency: The result of `selection_frequency`.
        names: A name for each feature; by default its column number.
        ax: The matplotlib axes to draw on; by default those of a new figure.
        most: The most features to show. Those that were never chosen are left out.
    """
    import matplotlib.pyplot as plt

    frequency = finite_array("frequency", frequency)
    names = [f"x{j}" for j in range(len(frequency))] if names is None else list(names)
    if frequency.shape != (len(names),):
        raise ValueError(
            f"There are {len(names)} names, but frequency has the shape {frequency.shape}."
        )
    shown = np.argsort(-frequency, kind="stable")[
        : min(whole_number("most", most, 1), np.count_nonzero(frequency))
    ]
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    ax.barh(range(len(shown)), frequency[shown])
    ax.set_yticks(range(len(shown)), [str(names[j]) for j in shown], parse_math=False)
    ax.set(xlabel="share of bootstrap draws", xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6))
    return ax
