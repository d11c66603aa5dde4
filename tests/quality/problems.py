"""Seeded problems that look like real tables, and unlike Gaussian data."""

from typing import NamedTuple

import numpy as np

import nvjax

# Rows and features. Rows are merged from 2,048 on, and wide tables are ranked in two stages.
SHAPES = [(300, 40), (2100, 6), (2100, 60), (5200, 120), (700, 800), (17000, 300)]
SHAPE_CHANCES = [0.2, 0.15, 0.3, 0.2, 0.1, 0.05]


class TableLike(NamedTuple):
    """A problem and a budget, and the kinds of its features and of its demand."""

    problem: nvjax.Problem
    budget: int
    traits: tuple[str, str]


def _numbers(rng, rows, count):
    """Correlated columns, every third of them skewed."""
    X = rng.standard_normal((rows, count)) + rng.standard_normal((rows, 1))
    X[:, ::3] = np.exp(0.7 * X[:, ::3])
    return X


def _indicators(labels, count):
    return 1.0 * (labels[:, None] == np.arange(count)[None, :])


def _rare_flags(rng, rows, count):
    shares = np.exp(rng.uniform(np.log(2 / rows), np.log(0.5), count))
    return 1.0 * (rng.random((rows, count)) < shares)


def _categories(rng, rows, count):
    """One column of categories, a few of them common and most of them rare."""
    shares = 1 / np.arange(1, count + 1)
    return _indicators(rng.choice(count, rows, p=shares / shares.sum()), count)


def _nested(rng, rows, count):
    """Products, and the departments that they belong to."""
    departments = max(count // 6, 2)
    products = count - departments
    product = rng.integers(products, size=rows)
    department = product * departments // products
    return np.column_stack([_indicators(department, departments), _indicators(product, products)])


def _sorted_panel(rng, rows, count):
    """A trend and stores, with the rows sorted by store and then by date."""
    position = np.arange(rows) * (count - 1) / rows
    return np.column_stack([position % 1, _indicators(position.astype(int), count - 1)])


def _near_synonyms(rng, rows, count):
    """Noisy copies of a few columns, as moving averages of one series are."""
    originals = rng.standard_normal((rows, 4))[:, rng.integers(4, size=count)]
    return originals + 10 ** rng.uniform(-2, 0, count) * rng.standard_normal((rows, count))


def _counts(rng, signal):
    return rng.poisson(np.exp(0.7 * signal.clip(-5, 5) + rng.uniform(-1, 2)))


def _mostly_zero(rng, signal):
    sells = rng.random(len(signal)) < 1 / (1 + np.exp(1.5 - signal.clip(-9, 9)))
    return sells * (1 + rng.poisson(2, len(signal)))


def _heavy_tails(rng, signal):
    return signal + 0.5 * rng.standard_t(1.5, len(signal))


def _skewed(rng, signal):
    return np.exp(0.5 * signal.clip(-8, 8) + 0.5 * rng.standard_normal(len(signal)))


def _little_noise(rng, signal):
    return signal + 0.1 * rng.standard_normal(len(signal))


FEATURES = (_rare_flags, _categories, _nested, _sorted_panel, _near_synonyms)
DEMANDS = (_counts, _mostly_zero, _heavy_tails, _skewed, _little_noise)


def table_like(seed, shape=None):
    """Any 25 seeds in a row have each kind of features with each kind of demand."""
    rng = np.random.default_rng(seed)
    rows, count = shape or SHAPES[rng.choice(len(SHAPES), p=SHAPE_CHANCES)]
    features = FEATURES[seed % len(FEATURES)]
    demand = DEMANDS[seed // len(FEATURES) % len(DEMANDS)]
    numeric = min(count // 5, 8)
    X = np.column_stack([_numbers(rng, rows, numeric), features(rng, rows, count - numeric)])

    # Every column has a small effect, and a few have large ones.
    damping = np.sqrt(np.maximum(X.var(axis=0).sum() / 10, 1))
    effects = 0.2 * rng.standard_normal(count) / damping
    strong = rng.choice(count, min(count // 2, 12), replace=False)
    strong_variance = X[:, strong].var(axis=0).clip(1e-3)
    effects[strong] = rng.standard_normal(len(strong)) * strong_variance**-0.3
    signal = X @ effects
    y = demand(rng, (signal - signal.mean()) / signal.std())

    if rng.random() < 0.5:
        X = X / np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    shortage = rng.choice([1, 2, 2, 9, 99])
    gamma = rng.choice([50, 1e3, np.inf, np.inf])
    budget = int(rng.choice([1, 2, 3] if count < 10 else [1, 3, 3, 5, 7]))
    traits = features.__name__.lstrip("_"), demand.__name__.lstrip("_")
    return TableLike(nvjax.Problem(X, y, shortage, 1, gamma), budget, traits)
