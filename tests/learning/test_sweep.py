import json
import os
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit

import nvjax
from tests.oracles import random_problem

matplotlib.use("agg")
GAMMAS = [0.5, 20, np.inf]


def rows_of(problem, rows, **changes):
    weight = None if problem.sample_weight is None else problem.sample_weight[rows]
    parts = {"X": problem.X[rows], "y": problem.y[rows], "sample_weight": weight}
    return nvjax.Problem(**vars(problem) | parts | changes)


def held_out(problem, rows, orders):
    test = rows_of(problem, rows)
    return nvjax.mean_cost(
        test.y, orders, test.shortage_cost, test.holding_cost, test.sample_weight
    )


@pytest.mark.parametrize(
    ("seed", "cv", "certify"),
    [
        (0, KFold(3), False),
        (1, TimeSeriesSplit(2), False),
        (2, GroupKFold(3), False),
        (3, KFold(2, shuffle=True, random_state=0), False),
        (7, KFold(3), True),
    ],
)
def test_each_cell_is_the_fit_done_alone(seed, cv, certify):
    problem = random_problem(seed)
    solver = nvjax.Greedy(certify=certify, shortlist=2)
    groups = np.arange(problem.n_rows) % 5 if isinstance(cv, GroupKFold) else None
    forced = [9] if seed % 2 else []
    result = nvjax.sweep(
        problem, GAMMAS, 4, cv, groups=groups, solver=solver, always_include=forced
    )
    folds = list(cv.split(problem.X, groups=groups))
    assert result.cost.shape == (3, 4, len(folds))
    for (gamma_index, size_index, fold), cost in np.ndenumerate(result.cost):
        size = size_index + 1
        train, test = folds[fold]
        training = rows_of(problem, train, gamma=GAMMAS[gamma_index])
        alone = nvjax.solve(training, size, solver, always_include=forced)
        assert list(result.support(gamma_index, size, fold)) == list(alone.support)
        expected = held_out(problem, test, alone.predict(problem.X[test]))
        assert cost == pytest.approx(expected, rel=1e-6)


def test_a_standardised_cell_is_the_estimator_on_that_fold():
    data = nvjax.datasets.make_synthetic(60, 10, 3)
    X = data.X * np.logspace(-3, 3, 10) + 50
    y = data.y - 5
    result = nvjax.sweep(nvjax.Problem(X, y, 2, 1), [3.0], 4, 3, standardise=True, clip=True)
    for f, (train, test) in enumerate(KFold(3).split(X)):
        model = nvjax.SparseNewsvendor(4, gamma=3.0, solver=nvjax.Greedy(certify=False))
        orders = model.fit(X[train], y[train]).predict(X[test]).clip(0)
        assert result.cost[0, 3, f] == pytest.approx(nvjax.mean_cost(y[test], orders, 2, 1))
        np.testing.assert_allclose(result.coefs[0, f, 3], model.coef_[result.order[0, f]], 1e-6)


def test_cost_pairs_and_vmapped_batches_give_the_same_cells(compilations):
    problem = random_problem(0)
    pairs = [(1, 1), (9, 1)]
    solver = nvjax.Greedy(certify=False, batch_size=12)
    both = nvjax.sweep(problem, GAMMAS, 4, 3, costs=pairs, solver=solver)
    assert compilations.count("jit(greedy_paths)") == 1
    assert both.cost.shape == (2, 3, 4, 3)
    for number, (shortage, holding) in enumerate(pairs):
        with_costs = rows_of(problem, slice(None), shortage_cost=shortage, holding_cost=holding)
        alone = nvjax.sweep(with_costs, GAMMAS, 4, 3)
        np.testing.assert_allclose(both.for_costs(number).cost, alone.cost, rtol=1e-6)
    assert len(both.to_frame().query("shortage_cost == 9")) == 36
    with pytest.raises(ValueError, match="for_costs"):
        both.best  # noqa: B018


def test_four_devices_give_the_results_of_one():
    script = (
        "import json, jax, nvjax; from tests.oracles import random_problem as make;"
        "result = nvjax.sweep(make(2), [0.5, 2, 20, 90, 1e3], 4, 3);"
        "greedy = nvjax.solve(make(2), 5, 'greedy');"
        "print(json.dumps([jax.device_count(), result.cost.tolist(), result.order.tolist(),"
        " greedy.path.order.tolist(), greedy.objective]))"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment)
    devices, cost, order, path, objective = json.loads(output)
    result = nvjax.sweep(random_problem(2), [0.5, 2, 20, 90, 1e3], 4, 3)
    greedy = nvjax.solve(random_problem(2), 5, "greedy")
    assert (devices, order, path) == (4, result.order.tolist(), greedy.path.order.tolist())
    np.testing.assert_allclose(cost, result.cost, rtol=1e-7)
    assert objective == pytest.approx(greedy.objective, rel=1e-9)


@pytest.fixture(scope="module")
def result():
    data = nvjax.datasets.make_synthetic(64, 20, 3, sigma=0.2)
    return nvjax.sweep(nvjax.Problem(data.X, data.y, 2, 1), [0.1, 10, 100], 7, 4)


def test_choices_frequencies_and_the_frame(result):
    frame = result.to_frame()
    table = frame.groupby(["gamma", "size"]).cost.agg(["mean", "sem"])
    best = result.best
    simple = result.one_standard_error
    assert (best.gamma, best.size) == table["mean"].idxmin()
    assert best.standard_error == pytest.approx(table["sem"][best.gamma, best.size])
    near = table[table["mean"] <= best.cost + best.standard_error]
    assert simple.size == near.index.get_level_values("size").min() == 3
    assert list(result.frequency(simple.gamma_index, 3)) == [1] * 3 + [0] * 17
    assert frame.query("gamma == 100 and size == 3").support.tolist() == [(0, 1, 2)] * 4
    assert result.featureless_cost.mean() > 3 * best.cost


def test_plots_show_the_results(result):
    axes = Figure().subplots(3)
    np.testing.assert_allclose(result.plot_cost(axes[0]).lines[1].get_ydata(), result.mean_cost[1])
    np.testing.assert_allclose(
        result.plot_map(axes[1]).collections[0].get_array(), result.mean_cost
    )
    names = [f"_${j}^^$" for j in range(20)]
    legend = result.plot_path(2, 0, names, axes[2]).get_legend()
    assert [text.get_text() for text in legend.texts] == [names[j] for j in result.order[2, 0]]
    axes[0].figure.draw_without_rendering()


def test_a_fold_with_too_few_varying_features_keeps_its_last_policy():
    X = np.column_stack([np.arange(30.0), np.arange(30) >= 20, np.ones(30)])
    reports = []
    result = nvjax.sweep(nvjax.Problem(X, X[:, 0] ** 0.5, 2, 1), [5], 9, 3, progress=reports.append)
    assert result.order[0, 2].tolist() == [0, -1, -1]
    assert len(set(result.cost[0, :, 2])) == 1
    assert (reports[-1].done, reports[-1].total) == (3, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gammas": []}, "gammas must be a list"),
        ({"gammas": [1, -1]}, "gammas must be positive"),
        ({"max_features": 0}, "max_features"),
        ({"costs": [2, 1]}, "costs must be pairs"),
        ({"solver": "lasso"}, "nvjax.Greedy"),
        ({"cv": [([0, 1], [])]}, "Fold 0 of cv has no held-out row"),
        ({"cv": [([0, 1], [999])]}, "does not name rows"),
        ({"cv": []}, "no folds"),
        ({"groups": np.arange(60)}, "groups would be ignored"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    data = nvjax.datasets.make_synthetic(60, 10, 3)
    with pytest.raises(ValueError, match=message):
        nvjax.sweep(nvjax.Problem(data.X, data.y, 2, 1), **arguments)
