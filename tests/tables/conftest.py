from importlib.resources import files

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def make_sales():
    """Make a series on the given dates, with one source column of each kind."""

    def make(dates, seed=0):
        random, count = np.random.default_rng(seed), len(dates)
        return pd.DataFrame(
            {
                "date": pd.DatetimeIndex(dates),
                "temperature": random.normal(10, 5, count).round(1),
                "sky": random.choice(["Sun", "Cloud", "Rain"], count),
                "event": random.integers(1, 4, count),
                "promo": random.random(count) < 0.3,
                "demand": random.gamma(5, 7, count),
            }
        )

    return make


@pytest.fixture
def sales(make_sales):
    return make_sales(pd.date_range("2024-01-01", periods=120))


@pytest.fixture
def yaz():
    folder = files("nvjax") / "datasets" / "data"
    steak = pd.read_csv(folder / "yaz_target.csv")["steak"]
    return pd.read_csv(folder / "yaz_data.csv").assign(demand=steak)


@pytest.fixture
def save(tmp_path):
    """Save text or bytes as a file."""

    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
