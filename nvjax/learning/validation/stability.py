"""How steady a selection is: the share of bootstrap draws in which each feature is chosen."""

from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from nvjax.core.arrays import Floats, Indices
from nvjax.core.budget.sources import Sources
from nvjax.core.checks import finite_array, whole_number
from nvjax.core.design import to_support
from nvjax.core.problem import Problem, on_host, weights_of
from nvjax.core.runtime.batching import Batching, choose_batching
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.memory import COPIES_OF_X, fit_numbers, require_memory
from nvjax.core.runtime.precision import in_float64
from nvjax.core.solution import warn_unless
from nvjax.core.storage.access import storage_of
from nvjax.learning.validation.plots import given_or_new_axes
from nvjax.selection import readable_by, require_traceable, solve, solver_from
from nvjax.solvers.base import Solver
from nvjax.solvers.task import Task, make_task


class _DrawnSupports(NamedTuple):
    """For each bootstrap draw, the features chosen, and whether the solver converged."""

    support: Int[Array, "*draws slots"]
    converged: Bool[Array, " *draws"]


@kernel("solver", "max_features", "forced", "batching")
def _supports(
    problem: Problem,
    counts: Int[Array, "draws rows"],
    sources: Sources | None,
    solver: Solver,
    max_features: int,
    forced: tuple[int, ...],
    batching: Batching,
) -> _DrawnSupports:
    """Solve each draw, in which each row comes `counts` times."""

    def solve_draw(count: Array) -> _DrawnSupports:
        drawn = replace(problem, sample_weight=problem.sample_weight * count)
        solution = solve(drawn, max_features, solver, sources=sources, always_include=forced)
        return _DrawnSupports(solution.support, solution.stats["converged"])

    result: _DrawnSupports = batching.map(solve_draw, counts)
    return result


def _unbatched(solver: Solver) -> Solver:
    """`solver`, set to fit one support at a time."""
    if not hasattr(solver, "batch_size"):
        return solver
    changed: Solver = eqx.tree_at(
        attrgetter("batch_size"), solver, replace=1, is_leaf=lambda leaf: leaf is None
    )
    return changed


def _row_counts(weight: Floats, draws: int, seed: int) -> Iterator[Int[Any, " rows"]]:
    """How often each row comes in each draw. All rows with any weight are equally likely."""
    has_weight = weight > 0
    rows = has_weight.sum()
    generator = np.random.default_rng(seed)
    for _ in range(draws):
        yield generator.multinomial(rows, has_weight / rows).astype(np.int32)


def _chosen_in_batches(task: Task, method: Solver, draws: int, seed: int) -> Indices:
    """The features of every draw's support, from one compiled call."""
    problem = task.problem
    draw_numbers = COPIES_OF_X * problem.X.size + fit_numbers(problem.n_rows, task.slots + 1)
    require_memory(draw_numbers + draws * problem.n_rows, f"A bootstrap of {draws:,} draws")
    batching = choose_batching(draw_numbers, getattr(method, "batch_size", None), pieces=draws)
    weight = weights_of(problem)
    # JAX remembers its conversion of a NumPy array, and would reuse a caller's float32 one.
    unseen = replace(problem, X=problem.X.view(), y=problem.y.view(), sample_weight=weight)
    found = _supports(
        unseen,
        counts=np.stack(list(_row_counts(weight, draws, seed))),
        sources=task.sources,
        # The draws fill the device, so each of them needs no batches of its own.
        solver=_unbatched(method),
        max_features=min(task.max_features, problem.n_features),
        forced=tuple(task.forced.tolist()),
        batching=batching,
    )
    warn_unless(found.converged.all())
    return to_support(found.support)


def _chosen_singly(task: Task, method: Solver, draws: int, seed: int) -> Indices:
    """The features of every draw's support, from eager solves that leave `X` as it is stored."""
    weight = weights_of(task.problem)
    supports = []
    for count in _row_counts(weight, draws, seed):
        drawn = replace(task.problem, sample_weight=weight * count)
        solution = solve(
            drawn, task.max_features, method, sources=task.sources, always_include=task.forced
        )
        supports.append(solution.support)
    return np.concatenate(supports)


@in_float64
def selection_frequency(
    problem: Problem,
    max_features: int | None = None,
    solver: Solver | str = "local_search",
    *,
    sources: Sources | None = None,
    draws: int = 200,
    seed: int = 0,
    always_include: Any = (),
) -> Floats:
    """For each feature, the share of bootstrap draws of the rows in which `solve` chooses it.

    A feature that is chosen in nearly every draw is well supported by the data. Features that
    nearly repeat each other split their share. Rows are drawn independently, so on a time series
    the shares overstate how steady the choice is. All draws are solved in one compiled kernel,
    vmapped in batches that suit the device. On a sparse or sharded `X` they are
    solved one at a time.

    Args:
        problem: The data and costs. Rows of weight zero are never drawn, and the others keep their
            weights.
        max_features: The budget.
        solver: A solver that can be traced, or its name. Its `batch_size` counts draws.
        sources: As for `solve`.
        draws: How many bootstrap samples to solve.
        seed: The same seed gives the same draws.
        always_include: Column numbers that are in every support.

    Examples:
        >>> data = nvjax.datasets.make_synthetic(rows=60, features=10, informative=2, snr=20)
        >>> problem = nvjax.Problem(data.X, data.y, 2, 1)
        >>> nvjax.selection_frequency(problem, 2, nvjax.Greedy(certify=False), draws=20)[:3]
        array([1., 1., 0.])
    """
    method = solver_from(solver)
    (problem,) = readable_by(method, [on_host(problem)])
    task = make_task(problem, max_features, always_include, sources=sources)
    draws = whole_number("draws", draws, 1)
    seed = whole_number("seed", seed)
    require_traceable(method)
    choose = _chosen_in_batches if storage_of(problem.X) is None else _chosen_singly
    chosen = choose(task, method, draws, seed)
    return np.bincount(chosen, minlength=problem.n_features) / draws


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
    frequency = finite_array("frequency", frequency)
    names = [f"x{j}" for j in range(len(frequency))] if names is None else list(names)
    if frequency.shape != (len(names),):
        raise ValueError(
            f"There are {len(names)} names, but frequency has the shape {frequency.shape}."
        )
    count = min(whole_number("most", most, 1), np.count_nonzero(frequency))
    shown = np.argsort(-frequency, kind="stable")[:count]
    ax = given_or_new_axes(ax)
    ax.barh(range(len(shown)), frequency[shown])
    ax.set_yticks(range(len(shown)), [str(names[j]) for j in shown], parse_math=False)
    ax.set(xlabel="share of bootstrap draws", xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6))
    return ax
