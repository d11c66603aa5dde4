"""Randomized rounding of the relaxation: the paper's Algorithm 1, and its guarantee."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Int

from nvjax.core.arrays import Array
from nvjax.core.checks import optional_count, positive_number, whole_number
from nvjax.core.design import EMPTY, padded, slot_count
from nvjax.core.fit.candidates import LongList, SolveOptions, best_among, unfitted
from nvjax.core.fit.interior_point import COLD
from nvjax.core.problem import Problem, densified, on_host, refuse_coef_bounds, weights_of
from nvjax.core.runtime.memory import require_memory
from nvjax.core.runtime.portable import put, ranks
from nvjax.core.runtime.precision import array_module, is_traced, tiny
from nvjax.core.runtime.progress import Progress
from nvjax.core.solution import Relaxation, Solution
from nvjax.solvers.base import Solver
from nvjax.solvers.buying.rounded import covered_in_draws
from nvjax.solvers.relaxation.api import TOLERANCE, relax_task
from nvjax.solvers.task import Task, with_relaxation

# Under a transformation a support has a fixed length. One draw of Algorithm 1 is longer than that
# with at most this probability, and the result is then NaN.
OVERFLOW_CHANCE = 1e-12


def _size_limit(budget: int, delta: float) -> float:
    """The size that one draw stays within with probability `1 - delta / 2`, by Theorem 2."""
    size_log = math.log(2 / delta)
    return budget + math.sqrt(2 * budget * size_log) + size_log


def _distinct(supports: Int[Array, "draws slots"]) -> LongList:
    """The supports in their order, without repeats. Each key is its support's first position."""
    xp = array_module(supports)
    order = xp.lexsort(supports.T)
    ranked = supports[order]
    equals_previous = (ranked[1:] == ranked[:-1]).all(axis=1)
    is_repeat = put(xp.zeros_like(order, bool), order[1:], equals_previous)
    keys = xp.argsort(is_repeat, stable=True)
    return LongList(slots=supports[keys], keys=keys, length=(~is_repeat).sum())


class Rounding(Solver):
    """Draw supports at random from the relaxation, refit each, and keep the best.

    `draws=1, enforce_budget=False` is the paper's Algorithm 1. The solution carries the
    relaxation's lower bound. A warm start is tried beside the draws.

    With sources, each draw first buys some at random, and then draws among their features. Their
    limit always holds.

    Attributes:
        seed: The same seed gives the same result.
        draws: How many supports to draw. Feature `j` is drawn if a uniform `U_j <= s_j`.
        enforce_budget: Whether to trim or fill each draw to exactly the budget, in the order of
            `U_j / s_j`. Without it the support may be larger, and `stats["over_budget"]` says so.
            With it and several draws, the features that move the relaxation's orders most are
            tried as well.
        tol: The relative gap to which the relaxation is solved.
        batch_size: How many draws are refitted at once. By default it follows the device.
    """

    name: ClassVar[str] = "rounding"
    traceable: ClassVar[bool] = True
    takes_start: ClassVar[bool] = True
    takes_sources: ClassVar[bool] = True
    takes_coef_bounds: ClassVar[bool] = True
    seed: int = 0
    draws: int = 128
    enforce_budget: bool = True
    tol: float = TOLERANCE
    batch_size: int | None = None

    def __check_init__(self) -> None:
        whole_number("seed", self.seed)
        whole_number("draws", self.draws, minimum=1)
        positive_number("tol", self.tol)
        optional_count("batch_size", self.batch_size)

    def _draw(self, task: Task, relaxation: Relaxation) -> Bool[Array, "draws free"]:
        """Which of the free features each draw holds."""
        xp = array_module(relaxation.s)
        free = task.free
        generator = np.random.default_rng(self.seed)
        uniform = generator.random((self.draws, len(relaxation.s)))
        share = relaxation.s[free][None, :]
        ratio = uniform[:, free].astype(share.dtype) / xp.maximum(share, tiny(share))
        is_usable = xp.asarray(task.design.usable)[free]
        ratio = xp.where(is_usable[None, :], ratio, np.inf)
        by_effect_too = self.enforce_budget and self.draws > 1
        if by_effect_too:
            # A feature in large units has a tiny coefficient and so a tiny s, whatever it is worth.
            effect = (abs(relaxation.coef) * task.spread)[free]
            by_effect = xp.where(ratio[0] < np.inf, -effect, np.inf)
            ratio = xp.concatenate([ratio, by_effect[None]])
        if task.price_list is not None:
            covered = covered_in_draws(task, relaxation, generator, self.draws, by_effect_too)
            ratio = xp.where(covered[:, free], ratio, np.inf)
        if not self.enforce_budget:
            return ratio <= 1
        return (ranks(ratio) < task.free_slots) & (ratio < np.inf)

    def _slot_count(self, task: Task, drawn: Bool[Array, "draws free"]) -> int:
        """Enough slots for the largest draw. If that is traced, almost surely enough."""
        if not is_traced(drawn):
            largest = len(task.forced) + int(drawn.sum(axis=1).max())
            return max(task.slots, slot_count(largest))
        if self.enforce_budget:
            return task.slots
        return min(int(_size_limit(task.slots, OVERFLOW_CHANCE)), task.problem.n_features)

    def _supports(self, task: Task, drawn: Bool[Array, "draws free"]) -> Int[Array, "draws slots"]:
        """The forced features and the drawn ones, in slots; then any warm start."""
        xp = array_module(drawn)
        slots = self._slot_count(task, drawn)
        drawn_first = xp.argsort(~drawn, axis=1, stable=True)[:, : slots - len(task.forced)]
        is_drawn = xp.take_along_axis(drawn, drawn_first, axis=1)
        chosen = xp.where(is_drawn, xp.asarray(task.free)[drawn_first], EMPTY)
        forced = np.tile(task.forced, (len(drawn), 1))
        parts = [xp.concatenate([forced, chosen], axis=1)]
        if task.start is not None:
            parts.append(task.first_slots[None])
        return xp.concatenate([padded(part, slots, EMPTY, axis=1) for part in parts])

    def select(self, task: Task) -> Solution:
        """Solve the relaxation, draw supports from it, and keep the one whose fit is best."""
        relaxation = relax_task(task, self.tol)
        drawn = self._draw(task, relaxation)
        supports = _distinct(self._supports(task, drawn))
        slots = supports.slots.shape[1]
        batching = task.batching(self.batch_size)

        total = None if is_traced(drawn) else int(supports.length)
        task.report(Progress("refitting draws", done=0, total=total))
        start = unfitted(task.design.rows, slots)
        options = SolveOptions(barrier=COLD, replace=False)
        best = best_among(task.design, start, supports, options, batching)
        task.report(Progress("refitting draws", done=total or 0, total=total))

        all_had_room = len(task.forced) + drawn.sum(axis=1).max() <= slots
        best = best._replace(fit=best.fit._replace(converged=best.fit.converged & all_had_room))
        over_budget = (best.slots != EMPTY).sum() > task.max_features
        if not is_traced(over_budget):
            over_budget = bool(over_budget)
        return with_relaxation(task.solution(best, over_budget=over_budget), relaxation)


@dataclass(frozen=True)
class RoundingGuarantee:
    """What one draw of Algorithm 1 achieves with probability at least `1 - delta`.

    Attributes:
        support_size: The support has at most this many features.
        epsilon: The objective exceeds the best one within the budget by at most this.
        theta_1: The largest squared norm of a column of `X`.
        theta_d: The upper bound used for the largest squared singular value of any `d` columns.
    """

    support_size: float
    epsilon: float
    theta_1: float
    theta_d: float


def rounding_guarantee(problem: Problem, max_features: int, delta: float) -> RoundingGuarantee:
    """The paper's Theorem 2, solved for epsilon at the problem's gamma.

    Computing `theta_d` means searching all sets of `d` columns, so the least of three upper bounds
    stands in for it: the sum of the `d` largest squared column norms, Gershgorin's bound on `d`
    rows of `X' X`, and the largest eigenvalue of `X' X`. With weights, row `i` of `X` is first
    multiplied by the root of its weight over the mean weight. Without a ridge epsilon is infinite.

    Args:
        problem: The data and costs.
        max_features: The budget `d`, at least 1.
        delta: The probability of failure, between 0 and 1.
    """
    problem = densified(on_host(problem), who="rounding_guarantee")
    refuse_coef_bounds(problem, who="Theorem 2")
    d = whole_number("max_features", max_features, minimum=1)
    if positive_number("delta", delta) >= 1:
        raise ValueError(f"delta is a probability and must be below 1, but is {delta!r}.")
    rows, features = problem.X.shape
    require_memory(2 * (rows + features) * features, f"The Gram matrix of {features:,} features")
    X = problem.X * np.sqrt(rows * weights_of(problem))[:, None]
    gram = X.T @ X
    squared_norms = np.sort(np.diagonal(gram))
    theta_1 = float(squared_norms[-1])

    by_norms = squared_norms[-d:].sum()
    largest_in_each_row = np.sort(np.abs(gram), axis=1)[:, -d:]
    by_gershgorin = largest_in_each_row.sum(axis=1).max()
    smaller_gram = gram if features <= rows else X @ X.T
    by_eigenvalue = np.linalg.eigvalsh(smaller_gram)[-1]
    theta_d = float(min(by_norms, by_gershgorin, by_eigenvalue))

    matrix_log = math.log(2 * rows / delta)
    deviation = 2 / 3 * theta_1 * matrix_log + math.sqrt(2 * theta_1 * theta_d * matrix_log)
    cost = max(problem.shortage_cost, problem.holding_cost)
    epsilon = problem.gamma * cost**2 * deviation / (2 * rows) if deviation else 0.0
    return RoundingGuarantee(
        support_size=_size_limit(d, delta), epsilon=epsilon, theta_1=theta_1, theta_d=theta_d
    )
