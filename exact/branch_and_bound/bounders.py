"""Two ways to bound nodes: splitting, which is fast, and interior point, which always works."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from nvjax.core.bounds import certificate
from nvjax.core.budget.region import Region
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
from .nodes import SATURATED, Assessment, NodeRules, States
from .splitting import prepare_splitting, split


class SmallAndLarge(NamedTuple):
    """A number for the small batch, used while few nodes are open, and one for the large batch."""

    small: int
    large: int


# Iterations of the splitting in one visit. In a large tree most nodes differ little from their
# parents, and the few that need more are visited again.
ITERATIONS = SmallAndLarge(small=12, large=8)
# Nodes in a batch on a CPU. Most proofs never need the large size.
CPU_BATCHES = SmallAndLarge(small=8, large=128)
# An accelerator needs more nodes at once to be kept busy.
ACCELERATOR_BATCHES = SmallAndLarge(small=64, large=1024)
# Vectors as long as a warm start that the splitting holds for each node.
NODE_VECTORS = 8
# The interior point method solves a node to this share of the gap that the search must reach.
NODE_TOLERANCE = 0.3
# It is never asked for more than this, the finest gap that a proof claims.
FINEST_TOLERANCE = 1e-7


class Bounder(Protocol):
    """Bounds a batch of nodes, whose size is one of `batches`. The root resumes from iterate 0."""

    name: str
    rules: NodeRules
    batches: SmallAndLarge
    most_visits: int
    store: IterateStore

    def __call__(self, states: States, warm: Int[Any, " nodes"], cutoff: float) -> Assessment:
        """Assess the nodes. Work on one may stop once its bound passes `cutoff`."""


def narrowed(task: Task) -> Design:
    """The design with less padding, which every iteration on every node would pay for."""
    design = task.design
    features = task.problem.n_features
    step = 32 if features <= 64 else 8
    width = bucket(features, step)
    if width >= len(design.ridge):
        return design
    return design.of_features(slice(width))


def node_rules(task: Task, design: Design) -> NodeRules:
    """The budget of `task`, for nodes that are as wide as its narrowed `design`."""
    features = len(design.ridge)
    price_list = task.price_list
    if price_list is None:
        return NodeRules(features, task.budget)
    price_list = price_list.of_features(slice(features))
    return NodeRules(features, task.budget, price_list, counts=task.counts_features)


def _splitting_batches(iterate_length: int, batch_size: int | None) -> SmallAndLarge:
    """The caller's batch size, or else the sizes that suit the device and fit its memory."""
    if batch_size:
        return SmallAndLarge(small=batch_size, large=batch_size)
    usual = CPU_BATCHES if on_cpu() else ACCELERATOR_BATCHES
    node_numbers = NODE_VECTORS * iterate_length
    batching = choose_batching(node_numbers, batch_size=None, pieces=usual.large, usual=usual.large)
    return SmallAndLarge(small=min(usual.small, batching.size), large=batching.size)


class BySplitting:
    """Cheap iterations on many nodes at once. It needs a ridge, and is slow to prove a weak one."""

    name = "splitting"
    most_visits = 10

    def __init__(
        self, rules: NodeRules, design: Design, start: Incumbent, batch_size: int | None
    ) -> None:
        self.design = design
        self.rules = rules
        sources = 0 if rules.price_list is None else len(rules.price_list.prices)
        self.splitting, first_iterate = prepare_splitting(design, start.slots, start.fit, sources)
        self.store = IterateStore(first_iterate)
        self.batches = _splitting_batches(len(first_iterate), batch_size)

    def __call__(self, states: States, warm: Any, cutoff: float) -> Assessment:
        count = len(states)
        if count > self.batches.small:
            size = self.batches.large
            iterations = ITERATIONS.large
        else:
            size = self.batches.small
            iterations = ITERATIONS.small
        positions = padded_positions(count, size)
        found, iterates = split(
            self.design,
            self.splitting,
            region=self.rules.region(states[positions]),
            warm=self.store.rows[warm[positions]],
            iterations=iterations,
            counts=self.rules.counts,
        )
        stored = self.store.add(iterates)
        return found._replace(warm=stored).take(slice(count))


@kernel("has_ridge", "batching")
def _interior(
    design: Design,
    regions: Region,
    tolerance: Any,
    cutoff: Any,
    has_ridge: bool,
    batching: Batching,
) -> Assessment:
    """Solve the relaxation of each node by an interior point method."""
    spread = jnp.sqrt(design.variance)
    no_iterate = jnp.zeros((), int)

    def with_ridge(node: Region) -> Assessment:
        region = node._replace(price_list=regions.price_list)
        relaxed = relax_region(design, region, tolerance, MAX_ITERATIONS, cutoff)
        linear, gain = certificate(design, relaxed.dual[None])
        effect = jnp.abs(relaxed.coef) * spread
        return Assessment(
            linear=linear[0],
            gain=gain[0],
            estimate=relaxed.lower_bound,
            effect=effect,
            saturated=relaxed.s > SATURATED,
            warm=no_iterate,
        )

    def without_ridge(node: Region) -> Assessment:
        """Without a ridge the relaxation is the fit on every feature that is not barred."""
        allowed = node.inside | node.free
        columns = design.columns.T * allowed[None, :]
        fit = fit_columns(columns, design.ridge[0], design.rows, design.mean * allowed, design.box)
        slopes = fit.coef[1:]
        return Assessment(
            linear=fit.lower_bound,
            gain=jnp.zeros_like(spread),
            estimate=fit.lower_bound,
            effect=jnp.abs(slopes) * spread,
            saturated=jnp.zeros_like(spread, bool),
            warm=no_iterate,
        )

    assess = with_ridge if has_ridge else without_ridge
    result: Assessment = batching.vmap(assess, regions._replace(price_list=None))
    return result


class ByInteriorPoint:
    """A full solve of each node, whatever the ridge and the units. Nodes must have a choice."""

    name = "interior_point"
    most_visits = 1

    def __init__(
        self, rules: NodeRules, design: Design, gap: float, batch_size: int | None
    ) -> None:
        self.design = design
        self.rules = rules
        self.has_ridge = bool(design.ridge[0] > 0)
        self.tolerance = max(NODE_TOLERANCE * gap, FINEST_TOLERANCE)
        rows, features = design.shape
        node_numbers = fit_numbers(rows, features)
        self.batching = choose_batching(node_numbers, batch_size, pieces=ACCELERATOR_BATCHES.small)
        self.batches = SmallAndLarge(small=self.batching.size, large=self.batching.size)
        # Every solve starts afresh, so the iterates are empty.
        self.store = IterateStore(np.zeros(0, np.float32))

    def __call__(self, states: States, warm: Any, cutoff: float) -> Assessment:
        count = len(states)
        regions = self.rules.region(states[padded_positions(count, self.batching.size)])
        found = _interior(
            self.design,
            regions=regions._replace(free_slots=regions.free_slots.astype(np.int32)),
            tolerance=self.tolerance,
            cutoff=cutoff,
            has_ridge=self.has_ridge,
            batching=self.batching,
        )
        return found.take(slice(count))
