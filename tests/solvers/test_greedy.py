import numpy as np
import pytest

import nvjax
from tests.long import long
from tests.oracles import clarabel, objective, random_problem, set_function


def algorithm_2(problem, budget, value=set_function):
    """Solve every candidate at every step. A tie goes to the lowest column."""
    order = []
    varying = np.flatnonzero(np.ptp(problem.X, axis=0))
    for _ in range(budget):
        values = {j: value(problem, [*order, j]) for j in varying if j not in order}
        best = min(values.values())
        order.append(min(j for j, each in values.items() if each <= best * (1 + 1e-9) + 1e-12))
    return order


@pytest.mark.parametrize("seed", [*range(60), *long(*range(60, 120))])
def test_every_step_is_the_true_argmin(seed):
    gamma = [0.1, 1, 10, 100, 1e3, 1e4, np.inf][seed % 7]
    problem = random_problem(seed, gamma=gamma, features=24)
    # A shortlist of one leaves nearly all the work to the bounds.
    solution = nvjax.solve(problem, 5, nvjax.Greedy(shortlist=1 if seed % 2 else 5))
    assert list(solution.path.order) == algorithm_2(problem, 5)


def test_choices_match_algorithm_2_in_cvxpy():
    problem = random_problem(3, kind="normal", gamma=20)
    assert list(nvjax.solve(problem, 4, "greedy").path.order) == algorithm_2(problem, 4, clarabel)


@pytest.mark.parametrize("gamma", [1, 1e3, np.inf])
def test_bounds_on_a_subset_of_rows_discard_most_candidates(gamma):
    data = nvjax.datasets.make_synthetic(500, 100, 3, snr=1, seed=1)
    problem = nvjax.Problem(data.X, data.y, 3, 1, gamma)
    solution = nvjax.solve(problem, 7, nvjax.Greedy(shortlist=1))
    assert list(solution.path.order) == algorithm_2(problem, 7)
    assert solution.stats["solves"] < 70


def test_the_path_holds_the_policy_of_every_size():
    problem = random_problem(5)
    path = nvjax.solve(problem, 6, "greedy", always_include=[8]).path
    assert path.order[0] == 8
    for size in range(1, 7):
        alone = nvjax.solve(problem, size, "greedy", always_include=[8])
        assert list(alone.support) == sorted(path.order[:size])
        coef = np.zeros(10)
        coef[path.order] = path.coefs[size - 1]
        written_out = objective(problem, coef, path.intercepts[size - 1])
        assert path.objectives[size - 1] == pytest.approx(written_out)
        assert path.objectives[size - 1] == pytest.approx(alone.objective)


def test_only_a_certified_single_choice_is_called_optimal():
    problem = random_problem(0, gamma=100)
    assert nvjax.solve(problem, 1, "greedy").status == "optimal"
    assert nvjax.solve(problem, 1, nvjax.Greedy(certify=False)).status == "feasible"
    assert nvjax.solve(problem, 2, "greedy").status == "feasible"
    assert nvjax.solve(problem, 3, nvjax.Greedy(certify=False, shortlist=2)).stats["solves"] == 7


def test_vmapped_batches_make_the_same_choices():
    for seed in range(10):
        problem = random_problem(seed, features=24)
        one, many = (nvjax.solve(problem, 5, nvjax.Greedy(batch_size=size)) for size in (1, 4))
        assert list(one.path.order) == list(many.path.order)
