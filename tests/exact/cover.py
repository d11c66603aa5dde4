"""The paper's reduction from exact cover by 3-sets, whose optimum is known without solving it."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from nvjax import Problem


class Cover(NamedTuple):
    """The best objective within `budget` is `threshold` if the sets hold a cover, else higher."""

    problem: Problem
    budget: int
    threshold: float
    sets: list[tuple[int, ...]]

    def is_cover(self, chosen):
        elements = sorted(element for j in chosen for element in self.sets[j])
        return elements == list(range(3 * self.budget))

    def has_cover(self):
        return any(map(self.is_cover, combinations(range(len(self.sets)), self.budget)))


def _reduce(sets, budget, gamma):
    shortage_cost = 2.0
    holding_cost = 1.0
    elements = 3 * budget
    incidence = np.array([[element in each for each in sets] for element in range(elements)])
    scale = 2 * elements / (3 * gamma * min(shortage_cost, holding_cost))
    X = scale * np.vstack([1.0 * incidence, -1.0 * incidence])
    y = np.repeat([scale, -scale], elements)
    problem = Problem(X, y, shortage_cost, holding_cost, gamma)
    return Cover(problem=problem, budget=budget, threshold=budget / (2 * gamma), sets=sets)


def exact_cover(seed, exists, budget=3, sets=10, gamma=2.0):
    """`sets` distinct triples of `3 budget` elements, with or without an exact cover among them.

    Every element is in some triple either way, so only a search tells the two cases apart.
    """
    rng = np.random.default_rng(seed)
    elements = 3 * budget
    while True:
        planted = rng.permutation(elements).reshape(budget, 3) if exists else []
        triples = {tuple(sorted(map(int, triple))) for triple in planted}
        while len(triples) < sets:
            triples.add(tuple(sorted(map(int, rng.choice(elements, 3, replace=False)))))
        cover = _reduce(sorted(triples), budget, gamma)
        if len(set().union(*triples)) == elements and cover.has_cover() == exists:
            return cover
