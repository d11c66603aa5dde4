import numpy as np
import pytest

from nvjax.datasets import YAZ_ITEMS, load_yaz, make_synthetic


def test_the_generator_has_the_stated_moments():
    data = make_synthetic(50_000, 6, 4, snr=3)
    distance = np.abs(np.subtract.outer(range(6), range(6)))
    np.testing.assert_allclose(np.cov(data.X.T), 0.5**distance, atol=0.02)
    assert data.coef.tolist() == [1, -0.75, 0.5, -0.25, 0, 0]
    signal = data.X @ data.coef
    assert signal.var() / (data.y - signal).var() == pytest.approx(3, rel=0.03)
    assert np.mean(data.y <= signal + data.best_intercept(2, 1)) == pytest.approx(2 / 3, abs=0.01)
    with pytest.raises(ValueError, match="not both"):
        make_synthetic(5, 3, 2, snr=1, sigma=1)


def test_yaz_gives_one_item_without_the_others():
    everything = load_yaz()
    steak = load_yaz("steak")
    assert len(steak) == 765
    assert steak.demand.tolist() == everything.steak.tolist()
    assert not set(YAZ_ITEMS) & set(steak.columns)
    with pytest.raises(ValueError, match="one of calamari"):
        load_yaz("tofu")
