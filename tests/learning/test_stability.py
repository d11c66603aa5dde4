from dataclasses import replace

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import nvjax

DATA = nvjax.datasets.make_synthetic(60, 10, 3, snr=2)
PROBLEM = nvjax.Problem(DATA.X, DATA.y, 2, 1, 10.0)


def test_the_shares_are_those_of_solves_on_resampled_rows():
    # While this function lives, JAX keeps the float32 copy that it made of X.
    orders = jax.jit(lambda coef: jax.numpy.dot(PROBLEM.X, coef))
    assert orders(np.ones(10)).dtype == np.float32
    solver = nvjax.Greedy(certify=False, batch_size=8)
    found = nvjax.selection_frequency(PROBLEM, 3, solver, draws=20, seed=1, always_include=[8])
    expected = np.zeros(10)
    for counts in np.random.default_rng(1).multinomial(60, np.full(60, 1 / 60), 20):
        rows = np.repeat(np.arange(60), counts)[:64]
        resampled = replace(PROBLEM, X=DATA.X[rows], y=DATA.y[rows])
        solution = nvjax.solve(resampled, 3, nvjax.Greedy(certify=False), always_include=[8])
        expected[solution.support] += 1 / 20
    np.testing.assert_allclose(found, expected)
    assert ((found > 0.01) & (found < 0.99)).sum() >= 2


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="draws"):
        nvjax.selection_frequency(PROBLEM, 3, draws=0)
    with pytest.raises(TypeError, match="Lasso cannot be traced"):
        nvjax.selection_frequency(PROBLEM, 3, "lasso")
    with pytest.raises(ValueError, match="2 names"):
        nvjax.plot_selection_frequency([0.5], ["a", "b"])


def test_the_plot_ranks_the_chosen_features_and_keeps_names_as_text():
    ax = nvjax.plot_selection_frequency([0.2, 0, 0.9], ["$_^$", "b", "c"], Figure().subplots())
    assert [bar.get_width() for bar in ax.patches] == [0.9, 0.2]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["c", "$_^$"]
    ax.figure.draw_without_rendering()
