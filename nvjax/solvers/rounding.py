"""Randomized rounding of the relaxation: the paper's Algorithm 1, and its guarantee."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nvjax.core.arrays import Indices
from nvjax.core.checks import optional_count, positive_number, whole_number
from nvjax.core.design import slot_count
from nvjax.core.fit.candidates import SolveOptions, best_among, unfitted
from nvjax.core.fit.interior_point import COLD
from nvjax.core.problem import Problem, on_host, weights_of
from nvjax.core.runtime.memory import require_memory
from nvjax.core.runtime.progress import Progress
from nvjax.core.solution import Relaxation, Solution
from nvjax.solvers.base import Solver
from nvjax.solvers.relaxation.api import TOLERANCE, relax_task
from nvjax.solvers.task import Task, with_relaxation


class Rounding(Solver):
    """Draw supports at random from the relaxation, refit each, and keep the best.

    `draws=1, enforce_budget=False` is the paper's Algorithm 1. The solution carries the
    relaxation's lower bound.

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
    seed: int = 0
    draws: int = 128
    enforce_budget: bool = True
    tol: float = TOLERANCE
    batch_size: int | None = None

    def __check_init__(self) -> None:
        whole_number("seed", self.seed)
        whole_number("draws", self.draws, 1)
        positive_number("tol", self.tol)
        optional_count("batch_size", self.batch_size)

    def _supports(self, task: Task, relaxation: Relaxation) -> list[Indices]:
        """The distinct supports among the draws."""
        generator, s, choices = np.random.default_rng(self.seed), relaxation.s, []
        for _ in range(self.draws):
            with np.errstate(divide="ignore", over="ignore"):
                ratio = generator.random(len(s))[task.free] / s[task.free]
            ranked = np.argsort(ratio, kind="stable")
            choices.append(ranked[: task.free_slots] if self.enforce_budget else ratio <= 1)
        if self.enforce_budget and self.draws > 1:
            # A feature in large units has a tiny coefficient and so a tiny s, whatever it is worth.
            effect = (np.abs(relaxation.coef) * task.spread)[task.free]
            choices.append(np.argsort(-effect, kind="stable")[: task.free_slots])
        supports = [np.append(task.forced, np.sort(task.free[each])) for each in choices]
        return list({support.tobytes(): support for support in supports}.values())

    def select(self, task: Task) -> Solution:
        """Solve the relaxation, draw supports from it, and keep the one whose fit is best."""
        relaxation = relax_task(task, self.tol)
        supports = self._supports(task, relaxation)
        task.report(Progress("refitting draws", 0, len(supports)))
        start = unfitted(task.design.shape[0], slot_count(max(task.budget, *map(len, supports))))
        options, keys = SolveOptions(barrier=COLD, replace=False), np.arange(len(supports))
        batching = task.batching(self.batch_size)
        best = best_among(task.design, start, supports, keys, options, batching)
        task.report(Progress("refitting draws", len(supports), len(supports)))
        over_budget = len(supports[int(best.key)]) > task.max_features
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
    problem, d = on_host(problem), whole_number("max_features", max_features, 1)
    if positive_number("delta", delta) >= 1:
        raise ValueError(f"delta is a probability and must be below 1, but is {delta!r}.")
    rows, features = problem.X.shape
    require_memory(2 * (rows + features) * features, f"The Gram matrix of {features:,} features")
    X = problem.X * np.sqrt(rows * weights_of(problem))[:, None]
    gram = X.T @ X
    norms = np.sort(np.diagonal(gram))
    gershgorin = np.sort(np.abs(gram), axis=1)[:, -d:].sum(axis=1).max()
    largest = np.linalg.eigvalsh(gram if features <= rows else X @ X.T)[-1]
    theta_1, theta_d = float(norms[-1]), float(min(norms[-d:].sum(), gershgorin, largest))

    size_log, matrix_log = math.log(2 / delta), math.log(2 * rows / delta)
    deviation = 2 / 3 * theta_1 * matrix_log + math.sqrt(2 * theta_1 * theta_d * matrix_log)
    cost = max(problem.shortage_cost, problem.holding_cost)
    epsilon = problem.gamma * cost**2 * deviation / (2 * rows) if deviation else 0.0
    return RoundingGuarantee(d + math.sqrt(2 * d * size_log) + size_log, epsilon, theta_1, theta_d)
