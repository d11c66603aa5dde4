"""Held-out cost on real demand, beside tuned l1 regression and boosting.

The last quarter of each series is held out. Settings are chosen on three forward folds of the rest.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import TimeSeriesSplit
from sklearn.preprocessing import StandardScaler

import nvjax
from benchmarks.common import HOLDING, QUANTILE, SHORTAGE, row, table
from nvjax.tables.demand.series import DemandSeries
from nvjax.tables.features.generation import generate_recipe
from nvjax.tables.features.sources import FeatureOptions

BAKERY = Path(__file__).parents[1] / "examples" / "data" / "bakery.parquet"
# scikit-learn's alphas. `lasso_path` solves QuantileRegressor's problem, in a fraction of the time.
ALPHAS = np.array([0.1, 0.05, 0.03, 0.02, 0.01, 0.005])
FOLDS = TimeSeriesSplit(3)


def series():
    """The tables of each data set."""
    bakery = pd.read_parquet(BAKERY).astype({"date": "datetime64[ns]"})
    groups = bakery.groupby(["store", "product"])
    return {
        "Yaz": [nvjax.datasets.load_yaz(item) for item in nvjax.datasets.YAZ_ITEMS],
        "Bakery": [g.drop(columns=["store", "product"]).reset_index(drop=True) for _, g in groups],
    }


def cost(demand, orders):
    return nvjax.mean_cost(demand, np.maximum(orders, 0), SHORTAGE, HOLDING)


def l1_orders(X, y, later, alphas):
    """The orders for the rows `later` at each alpha, and the numbers of features."""
    scaler = StandardScaler().fit(X)
    problem = nvjax.Problem(scaler.transform(X), y, SHORTAGE, HOLDING)
    path = nvjax.lasso_path(problem, alphas * (SHORTAGE + HOLDING))
    orders = path.coefs @ scaler.transform(later).T + path.intercepts[:, None]
    return orders, np.count_nonzero(path.coefs, axis=1)


def tuned_l1(X, y, later):
    costs = [
        [cost(y[test], orders) for orders in l1_orders(X[train], y[train], X[test], ALPHAS)[0]]
        for train, test in FOLDS.split(X)
    ]
    orders, sizes = l1_orders(X, y, later, ALPHAS[: np.mean(costs, axis=0).argmin() + 1])
    return orders[-1], sizes[-1]


def score(frame):
    """For each method, the test cost relative to the training quantile's, and the features used."""
    cut = len(frame) * 3 // 4
    recipe, _ = generate_recipe(DemandSeries(frame.iloc[:cut], "demand", "date"), FeatureOptions())
    features = recipe.build(frame, strict=False)
    X, y = features.matrix, frame["demand"].to_numpy(float)
    train, test = np.flatnonzero(features.complete[:cut]), np.arange(cut, len(frame))
    base = X[:, [" * " not in name for name in features.names]]

    ours = nvjax.SparseNewsvendorCV(cv=FOLDS).fit(X[train], y[train])
    boosting = HistGradientBoostingRegressor(loss="quantile", quantile=QUANTILE)
    methods = [
        (ours.predict(X[test]), len(ours.support_)),
        tuned_l1(X[train], y[train], X[test]),
        (boosting.fit(base[train], y[train]).predict(base[test]), base.shape[1]),
    ]
    plain = cost(y[test], np.full(len(test), nvjax.featureless_order(y[train], SHORTAGE, HOLDING)))
    return [(cost(y[test], orders), plain, size) for orders, size in methods]


def run():
    table(
        "Mean test cost relative to ordering the training quantile, and mean number of features.",
        *("data", "series", "SparseNewsvendorCV", "tuned l1", "boosting"),
    )
    # Nothing here is timed, so the series may share the cores.
    with Parallel(n_jobs=-1) as parallel:
        for name, frames in series().items():
            spent, plain, sizes = np.transpose(parallel(map(delayed(score), frames)))
            # A product that a store never sells costs nothing under any policy.
            relative = np.divide(spent, plain, out=np.ones_like(spent), where=plain > 0)
            pairs = zip(relative.mean(axis=1), sizes.mean(axis=1), strict=True)
            row(name, len(frames), *(f"{mean:.3f} ({size:.1f})" for mean, size in pairs))
