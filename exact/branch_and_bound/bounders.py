"""Two ways to bound nodes: splitting, which is fast, and interior point, which always works."""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from nvjax.core.bounds import Region, certificate
from nvjax.core.design import Design, bucket
from nvjax.core.fit.candidates import Incumbent
from nvjax.core.fit.fixed_support import fit_columns
from nvjax.core.runtime.batching import Batching, choose_batching, padded_positions
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.devices import on_cpu
from nvjax.core.runtime.memory import fit_numbers
from nvjax.solvers.relaxation.api import MAX_ITERATIONS
from nvjax.solvers.relaxation.conic_solver import relax_region
from nvjax.solvers.task import Task

from .iterates import IterateStore
from .nodes import FREE, IN, OUT, SATURATED, Assessment, States, free_slots_in
from .splitting import prepare_splitting, split

# Iterations of the splitting in one visit to a small batch and to a large one. In a large tree most
# nodes differ little from their parents, and the few that need more are visited again.
ITERATIONS = (12, 8)
# Nodes in a batch while few are open, and once many are. Most proofs never need the second size.
CPU_BATCHES, ACCELERATOR_BATCHES = (8, 128), (64, 1024)
# Vectors as long as a warm start that the splitting holds for each node.
NODE_VECTORS = 8
# The interior point method solves a node to this share of the gap that the search must reach.
NODE_TOLERANCE, FINEST_TOLERANCE = 0.3, 1e-7


class Bounder(Protocol):
    """Bounds a batch of nodes, whose size is one of `batches`. The root resumes from iterate 0."""

    name: str
    batches: tuple[int, int]
    most_visits: int
    store: IterateStore

    def __call__(self, states: States, warm: Int[Any, " nodes"], cutoff: float) -> Assessment:
        """Assess the nodes. Work on one may stop once its bound passes `cutoff`."""


def _first(result: Assessment, count: int) -> Assessment:
    return Assessment(*(np.asarray(part)[:count] for part in result))


def narrowed(task: Task) -> Design:
    """The design with less padding, which every iteration on every node would pay for."""
    design, features = task.design, task.problem.n_features
    width = min(len(design.ridge), bucket(features, 32 if features <= 64 else 8))
    if width == len(design.ridge):
        return design
    return design.of_features(slice(width))


class BySplitting:
    """Cheap iterations on many nodes at once. It needs a ridge, and is slow to prove a weak one."""

    name = "splitting"
    most_visits = 10

    def __init__(
        self, task: Task, design: Design, start: Incumbent, batch_size: int | None
    ) -> None:
        self.design, self.budget = design, task.budget
        self.splitting, first = prepare_splitting(design, start.slots, start.fit)
        self.store = IterateStore(first)
        small, large = CPU_BATCHES if on_cpu() else ACCELERATOR_BATCHES
        large = choose_batching(NODE_VECTORS * len(first), None, large, large).size
        self.batches = (batch_size, batch_size) if batch_size else (min(small, large), large)

    def __call__(self, states: States, warm: Any, cutoff: float) -> Assessment:
        count, large = len(states), len(states) > self.batches[0]
        size, steps = self.batches[large], ITERATIONS[large]
        states, warm = states[padded_positions(count, size)], warm[padded_positions(count, size)]
        free_slots = free_slots_in(states, self.budget)
        resumed = self.store.rows[warm]
        found, iterates = split(self.design, self.splitting, states, free_slots, resumed, steps)
        return _first(found._replace(warm=self.store.add(iterates)), count)


@kernel("ridged", "batching")
def _interior(
    design: Design,
    states: Array,
    free_slots: Array,
    tol: Any,
    cutoff: Any,
    ridged: bool,
    batching: Batching,
) -> Assessment:
    spread = jnp.sqrt(design.variance)
    nothing = jnp.zeros((), int)

    def relaxed(state: Array, free_slots: Array) -> Assessment:
        region = Region(state == IN, state == FREE, free_slots)
        found = relax_region(design, region, tol, MAX_ITERATIONS, cutoff)
        linear, gain = certificate(design, found.dual[None])
        effect = jnp.abs(found.coef) * spread
        return Assessment(
            linear[0], gain[0], found.lower_bound, effect, found.s > SATURATED, nothing
        )

    def superset(state: Array, _: Array) -> Assessment:
        """Without a ridge the relaxation is the fit on every feature that is not barred."""
        part = design.columns.T * (state != OUT)[None, :]
        fit = fit_columns(part, design.ridge[0], design.rows, design.mean * (state != OUT))
        bound, zero = fit.lower_bound, jnp.zeros_like(spread)
        return Assessment(bound, zero, bound, jnp.abs(fit.coef[1:]) * spread, zero > 0, nothing)

    result: Assessment = batching.vmap(relaxed if ridged else superset, states, free_slots)
    return result


class ByInteriorPoint:
    """A full solve of each node, whatever the ridge and the units. Nodes must have a choice."""

    name = "interior_point"
    most_visits = 1

    def __init__(self, task: Task, design: Design, gap: float, batch_size: int | None) -> None:
        self.design, self.budget = design, task.budget
        self.ridged = bool(np.isfinite(task.problem.gamma))
        self.tol = max(NODE_TOLERANCE * gap, FINEST_TOLERANCE)
        numbers = fit_numbers(*design.shape)
        self.batching = choose_batching(numbers, batch_size, ACCELERATOR_BATCHES[0])
        self.batches = self.batching.size, self.batching.size
        self.store = IterateStore(np.zeros(0, np.float32))

    def __call__(self, states: States, warm: Any, cutoff: float) -> Assessment:
        batch = states[padded_positions(len(states), self.batching.size)]
        nodes = batch, free_slots_in(batch, self.budget).astype(np.int32)
        found = _interior(self.design, *nodes, self.tol, cutoff, self.ridged, self.batching)
        return _first(found, len(states))
