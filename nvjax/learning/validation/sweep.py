"""Held-out costs over gammas, sizes and folds, from one greedy path for each gamma and fold."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from nvjax.core.arrays import Floats, Indices
from nvjax.core.budget.checking import Budget
from nvjax.core.budget.price_list import PriceList
from nvjax.core.budget.sources import Sources
from nvjax.core.checks import positive_values, whole_number
from nvjax.core.design import (
    EMPTY,
    centred_columns,
    padded_box,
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
from nvjax.core.storage.access import storage_of
from nvjax.learning.pipeline import TrainingSet
from nvjax.learning.validation.folds import Fold, Split, splits
from nvjax.learning.validation.sweep_result import Sweep, over_cost_pairs
from nvjax.learning.validation.task_paths import own_paths, shared_paths, tasks_by_gamma
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.steps.growth import (
    MANY_ROWS,
    GrowthRule,
    PathArrays,
    greedy_paths,
)

# From this many greedy steps on, a CPU compiles whole paths, which run about twice as fast.
MANY_STEPS = 500
# More paths than any batch can hold, so that only memory and the device limit it.
ANY_NUMBER_OF_PATHS = 2**20

# The gammas to try on a problem, given only its training rows.
GammaGrid = Callable[[Problem], Floats]


def fixed_gammas(gammas: Any) -> GammaGrid:
    """The grid that tries the same positive numbers on every problem."""
    values: Floats = np.atleast_1d(positive_values("gammas", gammas, allow_infinite=True))
    if values.ndim != 1 or not len(values):
        raise ValueError(f"gammas must be a list of one or more numbers, but is {gammas!r}.")
    return lambda _: values


class _PathSetting(NamedTuple):
    """One of the training set's problems, and one of its gammas."""

    problem_index: int
    gamma_index: int


class _FoldPath(NamedTuple):
    """The path of one setting on one fold. `coefs` has a row for each size, from 0."""

    setting: _PathSetting
    fold_index: int
    fold: Fold
    order: Indices
    coefs: Floats


class _PathLayout(NamedTuple):
    """How the paths are batched. Every batch has the same shape, so it is compiled once.

    Attributes:
        rows: The number of rows to which each fold is padded.
        batching: The batch of settings.
        folds_at_once: How many folds a batch has for each of its settings.
        stepwise: Whether a CPU runs the paths step by step in NumPy, and compiles no whole path.
    """

    rows: int
    batching: Batching
    folds_at_once: int
    stepwise: bool


class _PaddedBatch(NamedTuple):
    """The first `count_new` items are new, and the others repeat the last of those."""

    items: list[Any]
    count_new: int


def _batches(items: Sequence[Any], size: int) -> Iterator[_PaddedBatch]:
    """`items` in batches of exactly `size`."""
    for start in range(0, len(items), size):
        count = min(size, len(items) - start)
        positions = start + padded_positions(count, size)
        yield _PaddedBatch([items[position] for position in positions], count)


class _FoldGroup:
    """Some folds, with their centred features stacked and placed where the paths will run."""

    def __init__(self, folds: list[Fold], grid: GammaGrid, layout: _PathLayout) -> None:
        self.folds = folds
        self.layout = layout
        place = on_device if layout.stepwise else jax.device_put
        centred = [
            centred_columns(fold.problems[0].X, fold.train_weight, layout.rows) for fold in folds
        ]
        self.columns, self.summary = place(stacked(centred))
        self.width = self.columns.shape[1]
        self.box = place(stacked([padded_box(fold.problems[0], self.width) for fold in folds]))
        self._gammas = [[grid(problem) for problem in fold.problems] for fold in folds]

    def ridges(self, setting: _PathSetting) -> list[float]:
        """The ridge of `setting` on each fold."""
        return [1 / gammas[setting.problem_index][setting.gamma_index] for gammas in self._gammas]

    def rows(self, setting: _PathSetting) -> Any:
        """The demand, weights and costs of `setting`, stacked over the folds."""
        problems = [fold.problems[setting.problem_index] for fold in self.folds]
        return stacked([padded_rows(problem, self.layout.rows) for problem in problems])


class SweepPlan(NamedTuple):
    """The greedy paths to fit on every fold, each up to `size` features."""

    training: TrainingSet
    grid: GammaGrid
    size: int
    solver: Greedy
    clip: bool

    @in_float64
    def run(self, folds: list[Split], on_progress: Reporter) -> list[Sweep]:
        """One sweep for each problem."""
        problems = self.training.problems
        grids = [self.grid(problem) for problem in problems]
        shape = (len(problems), len(grids[0]), len(folds))
        # Until the end, the sizes include 0: the featureless order.
        sizes = np.arange(self.size + 1)
        order = np.full((*shape, self.size), EMPTY, np.intp)
        coefs = np.zeros((*shape, len(sizes), self.size))
        intercepts = np.zeros((*shape, len(sizes)))
        cost = np.zeros((*shape, len(sizes)))

        total = int(np.prod(shape))
        on_progress(Progress("sweeping", done=0, total=total))
        is_batched = storage_of(problems[0].X) is None and not self.training.share_support
        paths = self._paths(folds) if is_batched else self._single_paths(folds)
        for done, path in enumerate(paths, start=1):
            problem_index, gamma_index = path.setting
            length = len(path.order)
            # A fold with too few features that vary keeps its last policy for the larger sizes.
            coefs_by_size = path.coefs[np.minimum(sizes, length)]
            scores = path.fold.score(problem_index, path.order, coefs_by_size, self.clip)
            cell = (problem_index, gamma_index, path.fold_index)
            order[cell][:length] = path.order
            coefs[cell][:, :length] = scores.coefs
            intercepts[cell] = scores.intercepts
            cost[cell] = scores.cost
            on_progress(Progress("sweeping", done, total))

        return [
            Sweep(
                gammas=grids[index],
                cost=cost[index, :, :, 1:].transpose(0, 2, 1),
                featureless_cost=cost[index, 0, :, 0],
                order=order[index],
                coefs=coefs[index, :, :, 1:],
                intercepts=intercepts[index, :, :, 1:],
                costs=np.array(costs_of(problem)),
                n_features=problem.n_features,
                n_forced=len(self.training.forced),
            )
            for index, problem in enumerate(problems)
        ]

    def _settings(self) -> list[_PathSetting]:
        problems = self.training.problems
        gammas = self.grid(problems[0])
        return [
            _PathSetting(problem_index, gamma_index)
            for problem_index in range(len(problems))
            for gamma_index in range(len(gammas))
        ]

    def _layout(self, folds: list[Split], settings: int) -> _PathLayout:
        """Fill a batch with settings first, since they share a fold's features; then with folds."""
        problem = self.training.problems[0]
        batch_size = self.solver.batch_size
        slots = slot_count(self.size)
        most_rows = max(len(split.train) for split in folds)
        rows, features = padded_shape(most_rows, problem.n_features)

        path_numbers = fit_numbers(rows, slots + 1) + 4 * slots * features
        batching = choose_batching(path_numbers, batch_size, pieces=settings)
        fold_numbers = COPIES_OF_X * rows * features + batching.size * path_numbers
        require_memory(
            problem.X.size + fold_numbers,
            f"A sweep over {problem.n_features:,} features on {problem.n_rows:,} rows",
        )
        widest = choose_batching(
            fold_numbers / batching.size, batch_size, pieces=ANY_NUMBER_OF_PATHS
        )
        folds_at_once = min(max(1, widest.size // batching.size), len(folds))

        # NumPy has no vmap. On many rows its products are faster than XLA's.
        is_single = folds_at_once * batching.size == 1
        steps = settings * len(folds) * self.size
        stepwise = is_single and (steps < MANY_STEPS or rows >= MANY_ROWS)
        return _PathLayout(
            rows=rows, batching=batching, folds_at_once=folds_at_once, stepwise=stepwise
        )

    def _fit_batch(self, group: _FoldGroup, settings: list[_PathSetting]) -> PathArrays:
        """The path of each setting on each fold of `group`, on the host."""
        ridges = np.array([group.ridges(setting) for setting in settings])
        rows = stacked([group.rows(setting) for setting in settings])
        forced = to_slots(self.training.forced, slot_count(self.size))
        rule = GrowthRule(
            shortlist=self.solver.shortlist,
            certify=self.solver.certify,
            prove=False,
            batching=Batching(),
        )
        sources = self.training.sources
        price_list = None if sources is None else PriceList.of(sources, group.width, np, np.float64)
        paths = greedy_paths(
            group.columns,
            group.summary,
            group.box,
            ridge=ridges,
            rows=rows,
            forced=forced,
            size=self.size,
            rule=rule,
            price_list=price_list,
            batching=group.layout.batching,
        )
        fetched: PathArrays = jax.device_get(paths)
        warn_unless(fetched.reliable.all())
        return fetched

    def _paths(self, folds: list[Split]) -> Iterator[_FoldPath]:
        """Every path, fitted in batches of folds by settings."""
        settings = self._settings()
        layout = self._layout(folds, len(settings))
        for fold_batch in _batches(range(len(folds)), layout.folds_at_once):
            members = [Fold(self.training, folds[index]) for index in fold_batch.items]
            group = _FoldGroup(members, self.grid, layout)
            for setting_batch in _batches(settings, layout.batching.size):
                paths = self._fit_batch(group, setting_batch.items)
                places = product(range(setting_batch.count_new), range(fold_batch.count_new))
                for setting_place, fold_place in places:
                    order = to_support(paths.order[setting_place, fold_place])
                    coefs = paths.coefs[setting_place, fold_place]
                    yield _FoldPath(
                        setting=setting_batch.items[setting_place],
                        fold_index=fold_batch.items[fold_place],
                        fold=members[fold_place],
                        order=order,
                        coefs=coefs[: len(order) + 1, : len(order)],
                    )

    def _single_paths(self, folds: list[Split]) -> Iterator[_FoldPath]:
        """Every path, fitted one at a time."""
        paths_of = shared_paths if self.training.share_support else own_paths
        for fold_index, split in enumerate(folds):
            fold = Fold(self.training, split)
            grids = [self.grid(problem) for problem in fold.problems]
            by_gamma = tasks_by_gamma(fold.problems, grids, self.training, self.size)
            for gamma_index, tasks in enumerate(by_gamma):
                for problem_index, path in enumerate(paths_of(tasks, self.solver)):
                    setting = _PathSetting(problem_index, gamma_index)
                    yield _FoldPath(setting, fold_index, fold, order=path.order, coefs=path.coefs)


def _with_costs(problem: Problem, costs: Any) -> list[Problem]:
    pairs = positive_values("costs", costs)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(f"costs must be pairs (shortage_cost, holding_cost), but is {costs!r}.")
    return [
        replace(problem, shortage_cost=shortage, holding_cost=holding)
        for shortage, holding in pairs
    ]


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
    sources: Sources | None = None,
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
        sources: A limit on the price of each path's features. A path ends when it can afford none.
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
    size = whole_number("max_features", max_features, 1)
    budget = Budget.checked(problem.n_features, size, always_include, sources)
    if not problem.n_features:
        raise ValueError("X has no columns, so there is nothing to sweep over.")
    problems = [problem] if costs is None else _with_costs(problem, costs)
    scaler = Scaling.of if standardise else Scaling.identity
    plan = SweepPlan(
        training=TrainingSet(problems, budget.forced, scaler, budget.sources),
        grid=grid,
        size=min(size, problem.n_features),
        solver=solver,
        clip=clip,
    )
    with reporter(progress) as on_progress:
        results = plan.run(splits(problem, cv, groups), on_progress)
    return results[0] if costs is None else over_cost_pairs(results)
