from functools import partial
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

from nvjax.tables import fit_policy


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


@pytest.fixture(scope="session")
def make_shop():
    """Make a series with a known rule. Up to 64 days share their compiled code with other tests."""

    def make(days=60, seed=0):
        random, dates = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=days)
        heat, promo = random.normal(10, 5, days).round(1), random.random(days) < 0.4
        demand = (
            50 + 2 * heat + 30 * promo + 20 * (dates.day_of_week == 5) + random.normal(0, 3, days)
        )
        columns = {"heat": heat, "promo": promo, "noise": random.random(days).round(3)}
        return pd.DataFrame({"date": dates, **columns, "demand": demand.round()})

    return make


@pytest.fixture(scope="session")
def fit():
    """`fit_policy` with given settings and few features, unless it is told otherwise."""

    def run(table, **options):
        usual = {"date": "date", "max_features": 3, "gamma": "auto", "products": False}
        costs = {} if "service_level" in options else {"shortage_cost": 2, "holding_cost": 1}
        return fit_policy(table, "demand", **usual | costs | options)

    return run


@pytest.fixture(scope="session")
def fit_plain(fit):
    """`fit` on the columns and the calendar, as they are and not times the level."""
    return partial(fit, past_demand=False)


@pytest.fixture(scope="session")
def make_chain():
    """Make stores of different sizes, whose demand drifts and follows weekdays and promotions."""

    def make(stores=4, days=120, seed=0, frequency="D"):
        random, shape = np.random.default_rng(seed), (stores, days)
        dates = pd.date_range("2023-01-02", periods=days, freq=frequency)
        promo, price = random.random(shape) < 0.25, random.choice([1.8, 2.0, 2.4], shape)
        level = 30 * 2.0 ** np.arange(stores)[:, None].clip(0, 4)
        level = level * np.exp(random.normal(0, 0.02, shape).cumsum(axis=1))
        mean = level * (1 + 0.5 * (dates.day_of_week == 5)) * (1 + 0.6 * promo) * 2 / price
        columns = {"promo": promo.astype(int), "price": price, "demand": random.poisson(mean) * 1.0}
        names = np.repeat([f"S{number}" for number in range(stores)], days)
        rows = {name: values.ravel() for name, values in columns.items()}
        return pd.DataFrame({"store": names, "date": np.tile(dates, stores), **rows})

    return make
