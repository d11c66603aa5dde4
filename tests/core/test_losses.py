import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

import nvjax

costs = st.floats(0.01, 100)


def test_shortage_and_surplus_are_priced_apart():
    assert nvjax.pinball_loss([3, -3, 0], 2, 0.5).tolist() == [6, 1.5, 0]
    assert nvjax.pinball_loss(np.array([1 + 1e-12]), 1, 1)[0] == 1 + 1e-12


@given(st.floats(-5, 5), costs, costs, st.floats(0.05, 3))
def test_smoothing_is_the_average_over_normal_noise(residual, b, h, width):
    def weighted(r):
        return max(b * r, -h * r) * norm.pdf(r, residual, width)

    low = residual - 9 * width
    high = residual + 9 * width
    expected = quad(weighted, low, high, points=[np.clip(0, low, high)])[0]
    assert nvjax.smoothed_pinball_loss(residual, b, h, width) == pytest.approx(expected, rel=1e-7)


def test_traced_losses_match_and_have_the_right_slope():
    r = np.linspace(-2, 2, 5)
    traced = jax.jit(nvjax.smoothed_pinball_loss)(jnp.asarray(r), 2.0, 1.0, 0.5)
    np.testing.assert_allclose(traced, nvjax.smoothed_pinball_loss(r, 2, 1, 0.5), rtol=1e-5)
    assert jax.grad(nvjax.smoothed_pinball_loss)(0.0, 2.0, 1.0, 0.5) == pytest.approx(0.5)
    assert jax.grad(nvjax.pinball_loss)(-1.0, 2.0, 1.0) == -1


def test_a_zero_bandwidth_is_refused():
    with pytest.raises(ValueError, match="bandwidth must be positive"):
        nvjax.smoothed_pinball_loss(1.0, 2, 1, 0)
