"""Held-out costs over gammas, sizes and folds, from one greedy path for each gamma and fold."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from nvjax.core.arrays import Floats, Indices
from nvjax.core.checks import checked_budget, positive_values, whole_number
from nvjax.core.design import (
    EMPTY,
    centred_columns,
    padded_rows,
    padded_shape,
    slot_count,
    to_slots,
    to_support,
)
from nvjax.core.problem import Problem, costs_of, on_host
from nvjax.core.runtime.batching import Batching, choose_batching, padded_positions, stacked
from nvjax.core.runtime.devices import on_device
from nvjax.core.runtime.memory import COPIES_OF_X, fit_numbers, require_memory
from nvjax.core.runtime.precision import in_float64
from nvjax.core.runtime.progress import Progress, Reporter, reporter
from nvjax.core.scaling import Scaling
from nvjax.core.solution import warn_unless
from nvjax.learning.pipeline import TrainingSet
from nvjax.learning.validation.folds import Fold, Split, splits
from nvjax.learning.validation.sweep_result import Sweep, over_cost_pairs
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.steps.growth import MANY_ROWS, GrowthRule, greedy_paths

# From this many greedy steps on, a CPU compiles whole paths, which run about twice as fast.
MANY_STEPS = 500

# The gammas to try on a problem, given only its training rows.
GammaGrid = Callable[[Problem], Floats]


def fixed_gammas(gammas: Any) -> GammaGrid:
    """The grid that tries the same positive numbers on every problem."""
    values: Floats = np.atleast_1d(positive_values("gammas", gammas, allow_infinite=True))
    if values.ndim != 1 or not len(values):
        raise ValueError(f"gammas must be a list of one or more numbers, but is {gammas!r}.")
    return lambda _: values


class _FoldPath(NamedTuple):
    """One path. `cell` numbers its problem, gamma and fold; `coefs` has a row for each size."""

    cell: tuple[int, int, int]
    fold: Fold
    order: Indices
    coefs: Floats


class SweepPlan(NamedTuple):
    """The greedy paths to fit on every fold, each up to `size` features."""

    training: TrainingSet
    grid: GammaGrid
    size: int
    solver: Greedy
    clip: bool

    def _paths(self, folds: list[Split]) -> Iterator[_FoldPath]:
        """Paths in batches of folds by settings. Every batch has the same shape."""
        (problems, forced, _), slots = self.training, slot_count(self.size)
        first, forced = problems[0], to_slots(forced, slots)
        length, width = padded_shape(max(len(split.train) for split in folds), first.n_features)
        settings = list(product(range(len(problems)), range(len(self.grid(first)))))
        each = fit_numbers(length, slots + 1) + 4 * slots * width
        batching = choose_batching(each, self.solver.batch_size, len(settings))
        fold_numbers = COPIES_OF_X * length * width + batching.size * each
        what = f"A sweep over {first.n_features:,} features on {first.n_rows:,} rows"
        require_memory(first.X.size + fold_numbers, what)
        most = choose_batching(fold_numbers / batching.size, self.solver.batch_size, 2**20).size
        together = min(max(1, most // batching.size), len(folds))
        rule = GrowthRule(
            self.solver.shortlist, self.solver.certify, prove=False, batching=Batching()
        )
        steps = len(settings) * len(folds) * self.size
        # NumPy has no vmap. On many rows its products are faster than XLA's.
        stepwise = together * batching.size == 1 and (steps < MANY_STEPS or length >= MANY_ROWS)
        place = on_device if stepwise else jax.device_put

        for positions, real_folds in _batches(range(len(folds)), together):
            group = [Fold(self.training, folds[k]) for k in positions]
            centred = [centred_columns(f.problems[0].X, f.train_weight, length) for f in group]
            X, summary = place(stacked(centred))
            del centred
            gammas = [[self.grid(problem) for problem in fold.problems] for fold in group]
            for chosen, real in _batches(settings, batching.size):
                ridge = np.array([[1 / grids[p][g] for grids in gammas] for p, g in chosen])
                rows = [[padded_rows(f.problems[p], length) for f in group] for p, _ in chosen]
                data = X, summary, ridge, stacked([stacked(each) for each in rows]), forced
                paths = greedy_paths(*data, self.size, rule, batching)
                paths = jax.device_get(paths)
                warn_unless(paths.reliable.all())
                for setting, k in product(range(real), range(real_folds)):
                    order = to_support(paths.order[setting, k])
                    coefs = paths.coefs[setting, k, : len(order) + 1, : len(order)]
                    yield _FoldPath((*chosen[setting], positions[k]), group[k], order, coefs)

    @in_float64
    def run(self, folds: list[Split], report: Reporter) -> list[Sweep]:
        """One sweep for each problem."""
        problems, forced, _ = self.training
        grids = [self.grid(problem) for problem in problems]
        shape, size = (len(grids), len(grids[0]), len(folds)), self.size
        order = np.full((*shape, size), EMPTY, np.intp)
        coefs = np.zeros((*shape, size + 1, size))
        intercepts, cost = np.zeros((2, *shape, size + 1))
        total = int(np.prod(shape))
        report(Progress("sweeping", 0, total))
        paths = self._paths(folds)
        for done, (cell, fold, features, values) in enumerate(paths, 1):
            # A fold with too few features that vary keeps its last policy for the larger sizes.
            values = values[np.minimum(np.arange(size + 1), len(features))]
            order[cell][: len(features)] = features
            scored = fold.score(cell[0], features, values, self.clip)
            coefs[cell][:, : len(features)], intercepts[cell], cost[cell] = scored
            report(Progress("sweeping", done, total))
        return [
            Sweep(
                gammas=grid,
                cost=cost[number, :, :, 1:].transpose(0, 2, 1),
                featureless_cost=cost[number, 0, :, 0],
                order=order[number],
                coefs=coefs[number, :, :, 1:],
                intercepts=intercepts[number, :, :, 1:],
                costs=np.array(costs_of(problem)),
                n_features=problem.n_features,
                n_forced=len(forced),
            )
            for number, (problem, grid) in enumerate(zip(problems, grids, strict=True))
        ]


def _batches(items: Sequence[Any], size: int) -> Iterator[tuple[list[Any], int]]:
    """Batches of `size` items, the last filled by repetition, and how many in each are new."""
    for start in range(0, len(items), size):
        count = min(size, len(items) - start)
        yield [items[start + k] for k in padded_positions(count, size)], count


def _with_costs(problem: Problem, costs: Any) -> list[Problem]:
    pairs = positive_values("costs", costs)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(f"costs must be pairs (shortage_cost, holding_cost), but is {costs!r}.")
    return [replace(problem, shortage_cost=b, holding_cost=h) for b, h in pairs]


def sweep(
    problem: Problem,
    gammas: Any = None,
    max_features: int = 20,
    cv: Any = 5,
    *,
    costs: Any = None,
    groups: Any = None,
    solver: Greedy | None = None,
    always_include: Any = (),
    standardise: bool = False,
    clip: bool = False,
    progress: bool | Reporter = False,
) -> Sweep:
    """Fit a greedy path for every gamma and fold, and score each size on the held-out rows.

    A cell is what `solve` gives with the same solver on that fold's training rows alone. Paths run
    in vmapped batches that fit the memory limit, spread over all of JAX's devices.

    Args:
        problem: The data and costs. Its sample weights apply to fitting and to scoring.
        gammas: The gammas to try; by default the problem's own.
        max_features: The largest size. Sizes stop at the number of features.
        cv: A number of consecutive folds, any scikit-learn splitter, or `(train, test)` pairs.
        costs: Pairs `(shortage_cost, holding_cost)` to use in place of the problem's. The result's
            arrays then gain a first axis.
        groups: A label for each row, for a splitter that takes groups.
        solver: The `Greedy` that makes each path; by default `Greedy(certify=False)`. Its
            `batch_size` counts paths.
        always_include: Column numbers that enter every path first.
        standardise: Whether to give features unit variance on each fold's training rows.
        clip: Whether negative orders are raised to zero before they are scored.
        progress: As for `solve`.

    Examples:
        >>> data = nvjax.datasets.make_synthetic(rows=60, features=20, informative=3, snr=10)
        >>> result = nvjax.sweep(nvjax.Problem(data.X, data.y, 2, 1), [1, 10], max_features=6, cv=3)
        >>> result.best.gamma, result.best.size
        (10.0, 3)
    """
    problem = on_host(problem)
    solver = Greedy(certify=False) if solver is None else solver
    if not isinstance(solver, Greedy):
        raise ValueError(
            f"solver must be an nvjax.Greedy, whose path serves every size; but it is {solver!r}."
        )
    grid = fixed_gammas(problem.gamma if gammas is None else gammas)
    budget = whole_number("max_features", max_features, 1)
    budget, forced = checked_budget(problem.n_features, budget, always_include)
    if not problem.n_features:
        raise ValueError("X has no columns, so there is nothing to sweep over.")
    problems = [problem] if costs is None else _with_costs(problem, costs)
    training = TrainingSet(problems, forced, Scaling.of if standardise else Scaling.identity)
    plan = SweepPlan(training, grid, min(budget, problem.n_features), solver, clip)
    with reporter(progress) as report:
        results = plan.run(splits(problem, cv, groups), report)
    return results[0] if costs is None else over_cost_pairs(results)
