"""A fold's greedy paths, made one at a time: on a stored `X`, or for a shared support."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Floats, Indices
from nvjax.core.design import to_support
from nvjax.core.problem import Problem
from nvjax.core.runtime.batching import Batching
from nvjax.core.solution import warn_unless
from nvjax.learning.pipeline import TrainingSet
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.shared.growth import shared_path
from nvjax.solvers.shared.task import SharedTask
from nvjax.solvers.steps.growth import GrowthRule, coef_for_path, greedy_path
from nvjax.solvers.task import Task, make_task, sharing


class TaskPath(NamedTuple):
    """The features in their order of entry. `coefs` has a row for each size, from 0."""

    order: Indices
    coefs: Floats


def tasks_by_gamma(
    problems: list[Problem], grids: list[Floats], training: TrainingSet, size: int
) -> list[list[Task]]:
    """For each position in the problems' `grids`, a task for each. All share their columns."""
    tasks = [
        make_task(replace(problem, gamma=gamma), size, training.forced, sources=training.sources)
        for gammas in zip(*grids, strict=True)
        for problem, gamma in zip(problems, gammas, strict=True)
    ]
    tasks = sharing(tasks)
    return [tasks[first : first + len(problems)] for first in range(0, len(tasks), len(problems))]


def own_paths(tasks: list[Task], solver: Greedy) -> list[TaskPath]:
    """Each task's own path."""
    rule = GrowthRule(solver.shortlist, certify=solver.certify, prove=False, batching=Batching())
    paths = []
    for task in tasks:
        last, coefs = greedy_path(task.design, task.first_slots, task.budget, rule, task.price_list)
        warn_unless(last.reliable)
        order = to_support(last.slots)
        paths.append(TaskPath(order, coefs[: len(order) + 1, : len(order)]))
    return paths


def shared_paths(tasks: list[Task], solver: Greedy) -> list[TaskPath]:
    """Each task's path, where all add the same feature at each step."""
    shared = SharedTask(tasks)
    steps = list(shared_path(shared, solver))
    warn_unless(shared.reliable)
    order = to_support(steps[-1].slots)
    paths = []
    for number, task in enumerate(tasks):
        coefs = np.stack([coef_for_path(task.design, step.members[number]) for step in steps])
        paths.append(TaskPath(order, coefs[:, : len(order)]))
    return paths
