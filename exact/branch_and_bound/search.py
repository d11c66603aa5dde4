"""Best-first search over supports. Its policy and its bound are valid between any two steps."""

import time
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from nvjax.core.design import padded
from nvjax.core.fit.candidates import Incumbent
from nvjax.solvers.local_search import LocalSearch
from nvjax.solvers.steps.growth import GrowthRule, add_feature
from nvjax.solvers.task import Task

from .bounders import Bounder
from .frontier import Frontier, Nodes
from .nodes import (
    FREE,
    IN,
    OUT,
    Assessment,
    States,
    bounds_of,
    children,
    fixed,
    free_slots_in,
    settled,
)

# A node is worked on again, not split, while its bound is well below the estimate of its optimum:
# by more than this share of the distance from that estimate to the cutoff.
TRAILING = 0.3
# The share of the search that goes to looking for better policies.
HEURISTIC_SHARE = 0.05
# Many proofs end within this many nodes, sooner than a better policy could help them.
QUICK_PROOF = 32
# A local search starts from a rounded relaxation that is within this share of the gap of the best.
PROMISING = 0.5
# With this many features for each slot, screening a node's last choice costs less than splitting.
FEATURES_PER_SLOT = 4
# Screening settles a node for good, but splitting raises the lower bound sooner. So screening gets
# only this share of the time.
FINISHING_SHARE = 0.1


class TreeSearch:
    """The incumbent and the open nodes.

    Every support that could beat `cutoff` lies in an open node, or in a finished one whose
    checked bound fell short of the cutoff; `unresolved` is the lowest bound of those.
    """

    def __init__(
        self, task: Task, start: Incumbent, gap: float, bounder: Bounder, root: Nodes
    ) -> None:
        self.task, self.gap, self.bounder, self.batching = task, gap, bounder, task.batching()
        self.best, self.objective = start, float(start.fit.objective)
        self.frontier, self.unresolved = Frontier(bounder.store), np.inf
        self.frontier.push(root)
        self.lower_bound = float(root.bound[0])
        self.nodes = 0
        self._tried: set[bytes] = set()
        self._began = time.perf_counter()
        self._heuristic_seconds = 0.0
        self._finishing_seconds = 0.0

    @property
    def cutoff(self) -> float:
        """A node whose bound reaches this holds nothing worth finding."""
        return self.objective * (1 - self.gap)

    @property
    def finished(self) -> bool:
        """Whether no open node can beat the cutoff."""
        return self.frontier.lowest() >= self.cutoff

    def _offer(self, policy: Incumbent) -> float:
        objective = float(policy.fit.objective)
        if objective < self.objective:
            self.best, self.objective = policy, objective
        return objective

    def _finish(self, state: Any, bound: float) -> None:
        """Solve a node with at most one feature left to choose, by greedy's certified step."""
        began = time.perf_counter()
        single = not (state == FREE).any()
        policy = self.task.fit(np.flatnonzero(state == IN), self.batching, check=single)
        if not single:
            design = self.task.design
            free = padded(state != OUT, len(design.usable))
            design = design._replace(usable=free & design.usable)
            # Mostly no addition reaches the cutoff, and bounds show that without any solve.
            shortlist = int(policy.fit.objective <= self.cutoff)
            rule = GrowthRule(shortlist, certify=True, prove=True, batching=self.batching)
            policy = add_feature(design, policy, rule, ceiling=self.cutoff)
        self._offer(policy)
        if (bound := max(bound, float(policy.lower_bound))) < self.cutoff:
            self.unresolved = min(self.unresolved, bound)
        self._finishing_seconds += time.perf_counter() - began

    def _round(self, state: Any, effect: Float[Any, " features"]) -> None:
        """Try the features that a node's relaxation uses most, and search from a good set."""
        began, forced = time.perf_counter(), self.task.forced
        ranked = np.argsort(-np.where(state == FREE, effect, np.where(state == IN, np.inf, -1.0)))
        chosen = np.setdiff1d(ranked[: self.task.budget], forced)
        if chosen.tobytes() not in self._tried:
            self._tried.add(chosen.tobytes())
            support = np.append(forced, chosen)
            near = PROMISING * (self.objective - self.lower_bound)
            if self._offer(self.task.fit(support, self.batching)) < self.objective + near:
                self._offer(LocalSearch(restarts=0).improve(self.task, support))
        self._heuristic_seconds += time.perf_counter() - began

    def _split(self, nodes: Nodes, found: Assessment) -> None:
        """Replace each of `nodes` by its children, bounded by the parent's multipliers."""
        budget, states = self.task.budget, nodes.states
        free = states == FREE
        # While the frontier is short, deeper splits fill the next batch.
        spare = (self.bounder.batches[0] - len(self.frontier)) // len(states) - 1
        depth = np.maximum(np.count_nonzero(free & found.saturated, axis=1) + 1, spare)
        depth = np.minimum(depth, np.maximum(free_slots_in(states, budget) - 1, 1))
        young, parent = children(states, found.effect, depth)
        young = settled(young, budget)
        own = bounds_of(young, budget, found.linear[parent], found.gain[parent]).value
        bound = np.fmax(own, nodes.bound[parent])
        keep = bound < self.cutoff
        visits = np.zeros(len(young), int)
        self.frontier.push(_part(Nodes(bound, young, found.warm[parent], visits), keep))

    def _assess(self, nodes: Nodes) -> None:
        budget, cutoff = self.task.budget, self.cutoff
        found = self.bounder(nodes.states, nodes.warm, cutoff)
        self.nodes += int(np.sum(nodes.visits == 0))
        own = bounds_of(nodes.states, budget, found.linear, found.gain)
        bound = np.fmax(own.value, nodes.bound)
        alive = bound < cutoff
        states = settled(fixed(nodes.states, found.gain, own, cutoff), budget)
        nodes = Nodes(bound, states, found.warm, nodes.visits + 1)

        trailing = found.estimate - bound > TRAILING * (cutoff - found.estimate)
        last = alive & self._can_finish(states)
        again = alive & trailing & (nodes.visits < self.bounder.most_visits)
        again &= ~last | (found.estimate > cutoff)
        last &= ~again
        visits = np.where(last, self.bounder.most_visits, nodes.visits)
        waiting = _part(nodes._replace(visits=visits), again | last)
        self.frontier.push(waiting)
        if (wide := alive & ~again & ~last).any():
            self._split(_part(nodes, wide), _part(found, wide))
            due = self._heuristic_seconds < HEURISTIC_SHARE * (time.perf_counter() - self._began)
            if due and self.nodes > QUICK_PROOF:
                deepest = np.argmin(np.where(wide, free_slots_in(states, budget), np.inf))
                self._round(states[deepest], found.effect[deepest])

    def _can_finish(self, states: States) -> Bool[Any, " nodes"]:
        """The nodes that are single supports, or cheaper to finish than to split."""
        budget, free = self.task.budget, np.count_nonzero(states == FREE, axis=1)
        many_features = len(states.T) >= FEATURES_PER_SLOT * budget
        due = self._finishing_seconds <= FINISHING_SHARE * (time.perf_counter() - self._began)
        cheap = self.bounder.most_visits == 1 or (many_features and due)
        return np.asarray((free == 0) | (cheap & (free_slots_in(states, budget) == 1)))

    def step(self) -> None:
        """Work on one batch of the nodes with the lowest bounds."""
        small, large = self.bounder.batches
        nodes = self.frontier.pop(large if len(self.frontier) > large else small, self.cutoff)
        # A full solve of a relaxation costs more than finishing a node that is nearly done.
        ready = (nodes.visits >= self.bounder.most_visits) | (self.bounder.most_visits == 1)
        ready &= self._can_finish(nodes.states)
        for state, bound in zip(nodes.states[ready], nodes.bound[ready], strict=True):
            if bound < self.cutoff:
                self._finish(state, bound)
        if not ready.all():
            self._assess(_part(nodes, ~ready))
        proved = min(self.frontier.lowest(), self.cutoff, self.unresolved)
        self.lower_bound = max(self.lower_bound, proved)


def _part(batch: Any, chosen: Bool[Any, " nodes"]) -> Any:
    return type(batch)(*(part[chosen] for part in batch))
