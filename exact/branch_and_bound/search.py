"""Best-first search over supports. Its policy and its bound are valid between any two steps."""

import time
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.budget.price_list import PriceList
from nvjax.core.design import padded
from nvjax.core.fit.candidates import Incumbent
from nvjax.solvers.local_search import LocalSearch
from nvjax.solvers.steps.growth import GrowthRule, add_feature
from nvjax.solvers.task import Task

from .bounders import Bounder
from .branching import branch
from .frontier import Frontier, Nodes
from .nodes import FREE, IN, OUT, Assessment, States

# A node is worked on again, not branched, while its bound is well below the estimate of its
# optimum: by more than this share of the distance from that estimate to the cutoff.
TRAILING = 0.3
# The share of the search that goes to looking for better policies.
HEURISTIC_SHARE = 0.05
# Many proofs end within this many nodes, sooner than a better policy could help them.
QUICK_PROOF = 32
# A local search starts from a rounded relaxation that is within this share of the gap of the best.
PROMISING = 0.5
# With this many features for each slot, screening a node's last choice costs less than branching.
FEATURES_PER_SLOT = 4
# Screening settles a node for good, but branching raises the lower bound sooner. So screening gets
# only this share of the time.
FINISHING_SHARE = 0.1


def _affordable_in_turn(price_list: PriceList, features: Int[Any, " ranked"]) -> Int[Any, " kept"]:
    """Those of `features` that can be afforded, if each buys its sources when it can."""
    in_order = price_list._replace(bundles=price_list.needs[features])
    nothing = np.zeros(len(price_list.prices), bool)
    basket = in_order.filled(nothing, appeal=-np.arange(len(features), dtype=np.float64))
    return features[price_list.covered(basket)[features]]


class TreeSearch:
    """The incumbent and the open nodes.

    Every support that could beat `cutoff` lies in an open node, or in a finished one whose
    checked bound fell short of the cutoff; `unresolved` is the lowest bound of those.
    """

    def __init__(
        self, task: Task, start: Incumbent, gap: float, bounder: Bounder, root: Nodes
    ) -> None:
        self.task = task
        self.gap = gap
        self.bounder = bounder
        self.rules = bounder.rules
        self.batching = task.batching()
        self.best = start
        self.objective = float(start.fit.objective)
        self.unresolved = np.inf
        self.frontier = Frontier(bounder.store)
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

    def step(self) -> None:
        """Work on one batch of the nodes with the lowest bounds."""
        batches = self.bounder.batches
        size = batches.large if len(self.frontier) > batches.large else batches.small
        nodes = self.frontier.pop(size, self.cutoff)
        ready = self._can_finish(nodes.states)
        # A full solve of a relaxation costs more than finishing a node that is nearly done.
        if not self._solves_fully:
            ready &= nodes.visits >= self.bounder.most_visits
        for state, bound in zip(nodes.states[ready], nodes.bound[ready], strict=True):
            if bound < self.cutoff:
                self._finish(self.rules.of_features(state), bound)
        if not ready.all():
            self._visit(nodes.take(~ready))
        proved = min(self.frontier.lowest(), self.cutoff, self.unresolved)
        self.lower_bound = max(self.lower_bound, proved)

    @property
    def _solves_fully(self) -> bool:
        """Whether the bounder solves a node's relaxation in a single visit."""
        return self.bounder.most_visits == 1

    def _elapsed(self) -> float:
        return time.perf_counter() - self._began

    def _offer(self, policy: Incumbent) -> float:
        """Keep `policy` if it is the best so far, and give its objective."""
        objective = float(policy.fit.objective)
        if objective < self.objective:
            self.best = policy
            self.objective = objective
        return objective

    def _can_finish(self, states: States) -> Bool[Any, " nodes"]:
        """The nodes that are single supports, or cheaper to finish than to branch."""
        budget = self.task.budget
        is_single: Bool[Any, " nodes"] = np.count_nonzero(states == FREE, axis=1) == 0
        has_many_features = self.rules.features >= FEATURES_PER_SLOT * budget
        has_time = self._finishing_seconds <= FINISHING_SHARE * self._elapsed()
        if self._solves_fully or (has_many_features and has_time):
            return np.asarray(is_single | (self.rules.free_slots(states) == 1))
        return is_single

    def _finish(self, state: Any, bound: float) -> None:
        """Solve a node with at most one feature left to choose."""
        began = time.perf_counter()
        is_single = not (state == FREE).any()
        policy = self.task.fit(np.flatnonzero(state == IN), self.batching, check=is_single)
        if not is_single:
            policy = self._with_last_feature(policy, state)
        self._offer(policy)
        bound = max(bound, float(policy.lower_bound))
        if bound < self.cutoff:
            self.unresolved = min(self.unresolved, bound)
        self._finishing_seconds += time.perf_counter() - began

    def _with_last_feature(self, policy: Incumbent, state: Any) -> Incumbent:
        """Add the best feature that the node allows, by greedy's certified step."""
        design = self.task.design
        allowed = padded(state != OUT, len(design.usable))
        design = design._replace(usable=allowed & design.usable)
        # Mostly no addition reaches the cutoff, and bounds show that without any solve.
        shortlist = 1 if policy.fit.objective <= self.cutoff else 0
        rule = GrowthRule(shortlist, certify=True, prove=True, batching=self.batching)
        extended: Incumbent = add_feature(design, policy, rule, ceiling=self.cutoff)
        return extended

    def _visit(self, nodes: Nodes) -> None:
        """Tighten the nodes' bounds. Then each is pruned, put back for later, or branched."""
        rules = self.rules
        cutoff = self.cutoff
        most_visits = self.bounder.most_visits
        found = self.bounder(nodes.states, nodes.warm, cutoff)
        self.nodes += int(np.sum(nodes.visits == 0))
        new_bounds = rules.bounds(nodes.states, found.linear, found.gain)
        states = rules.settled(new_bounds.fixed(nodes.states, cutoff))
        nodes = Nodes(
            bound=np.fmax(new_bounds.value, nodes.bound),
            states=states,
            warm=found.warm,
            visits=nodes.visits + 1,
        )

        alive = (nodes.bound < cutoff) & ~rules.is_empty(states)
        can_finish = self._can_finish(nodes.states)
        is_trailing = found.estimate - nodes.bound > TRAILING * (cutoff - found.estimate)
        to_revisit = alive & is_trailing & (nodes.visits < most_visits)
        # A node that can be finished is visited again only if that is likely to prune it.
        to_revisit &= ~can_finish | (found.estimate > cutoff)
        to_finish = alive & can_finish & ~to_revisit
        to_branch = alive & ~can_finish & ~to_revisit

        # `step` finishes a node once its visits are used up.
        waiting = nodes._replace(visits=np.where(to_finish, most_visits, nodes.visits))
        self.frontier.push(waiting.take(to_revisit | to_finish))
        if not to_branch.any():
            return
        self._branch(
            nodes.take(to_branch), found.take(to_branch), new_bounds.lacks_money[to_branch]
        )
        has_time = self._heuristic_seconds < HEURISTIC_SHARE * self._elapsed()
        if has_time and self.nodes > QUICK_PROOF:
            free_slots = rules.free_slots(states)
            deepest = np.argmin(np.where(to_branch, free_slots, np.inf))
            self._round(rules.of_features(states[deepest]), found.effect[deepest])

    def _branch(self, nodes: Nodes, found: Assessment, lacks_money: Bool[Any, " nodes"]) -> None:
        """Replace each of `nodes` by its children, bounded by the parent's multipliers."""
        # While the frontier is short, deeper branching fills the next batch.
        children_each = (self.bounder.batches.small - len(self.frontier)) // len(nodes.states)
        states, parent = branch(self.rules, nodes.states, found, lacks_money, children_each)
        new_bounds = self.rules.bounds(states, found.linear[parent], found.gain[parent])
        offspring = Nodes(
            bound=np.fmax(new_bounds.value, nodes.bound[parent]),
            states=states,
            warm=found.warm[parent],
            visits=np.zeros(len(states), int),
        )
        self.frontier.push(offspring.take(offspring.bound < self.cutoff))

    def _round(self, state: Any, effect: Float[Any, " features"]) -> None:
        """Try the features that a node's relaxation uses most, and search from a good set."""
        began = time.perf_counter()
        forced = self.task.forced
        priority = effect.astype(np.float64)
        priority[state == IN] = np.inf
        priority[state == OUT] = -1.0
        ranked = np.argsort(-priority)
        if self.rules.price_list is not None:
            ranked = _affordable_in_turn(self.rules.price_list, ranked[state[ranked] != OUT])
        chosen = np.setdiff1d(ranked[: self.task.budget], forced)
        if chosen.tobytes() not in self._tried:
            self._tried.add(chosen.tobytes())
            support = np.append(forced, chosen)
            margin = PROMISING * (self.objective - self.lower_bound)
            objective = self._offer(self.task.fit(support, self.batching))
            if objective < self.objective + margin:
                self._offer(LocalSearch(restarts=0).improve(self.task, support))
        self._heuristic_seconds += time.perf_counter() - began
