"""Held-out cost on real demand, beside a spreadsheet formula, ETS and LightGBM.

The last quarter of a table's dates is held out. Each method is fitted once on the rest, and then
orders one period ahead from the true past demand. The data are Yaz and Bakery, or the tables in the
folder that `NVJAX_DEMAND` names. Each has the columns `series`, `date` and `demand`, and any others
are taken to be known in advance.
"""

import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import nvjax
from benchmarks import demand_peers
from benchmarks.common import HOLDING, once, row, table
from nvjax.tables import TableWarning, fit_policy, read_table

BAKERY = Path(__file__).parents[1] / "examples" / "data" / "bakery.parquet"
SHORTAGE_COSTS = (2.0, 9.0)
METHODS = ("constant", "ETS", "LightGBM", "nvjax")


def data_sets():
    """Each table by its name."""
    if folder := os.environ.get("NVJAX_DEMAND"):
        paths = sorted(path for path in Path(folder).iterdir() if path.is_file())
        return {path.stem: read_table(path, dates=["date"]) for path in paths}
    items = [nvjax.datasets.load_yaz(item).assign(series=item) for item in nvjax.datasets.YAZ_ITEMS]
    bakery = pd.read_parquet(BAKERY)
    bakery["series"] = bakery.pop("store").astype(str) + "-" + bakery.pop("product").astype(str)
    tables = {"yaz": pd.concat(items, ignore_index=True), "bakery": bakery}
    return {name: each.astype({"date": "datetime64[ns]"}) for name, each in tables.items()}


def ours(sales, later, shortage):
    """The policy with default settings, and its orders. Only the score of `fit` is skipped."""
    costs = {"shortage_cost": shortage, "holding_cost": HOLDING}
    with warnings.catch_warnings():
        # Some series have no demand before the cut, or gaps after it.
        warnings.simplefilter("ignore", TableWarning)
        policy = fit_policy(sales[~later], "demand", date="date", by="series", holdout=0, **costs)
        return policy, policy.order(sales[later]).to_numpy()


def compare(sales):
    """For each shortage cost: the formula's cost a row, each method's over it, and our rule."""
    dates = np.unique(sales["date"])
    cut = dates[len(dates) * 3 // 4]
    later = (sales["date"] >= cut).to_numpy()
    demand = sales["demand"].to_numpy(float)[later]
    known, shares = ~np.isnan(demand), [b / (b + HOLDING) for b in SHORTAGE_COSTS]
    smoothed = demand_peers.ets(sales, cut, shares)
    for shortage, share, ets in zip(SHORTAGE_COSTS, shares, smoothed, strict=True):
        constant = sales[~later].groupby("series")["demand"].quantile(share)
        boosted, their_seconds = once(partial(demand_peers.lightgbm, sales, cut, share))
        (policy, orders), seconds = once(partial(ours, sales, later, shortage))
        peers = [demand_peers.formula(sales, share), sales["series"].map(constant).fillna(0), ets]
        formula, *costs = (
            nvjax.mean_cost(demand[known], np.maximum(each[known], 0), shortage, HOLDING)
            for each in (*(np.asarray(peer)[later] for peer in (*peers, boosted)), orders)
        )
        terms = max(len(rule.coefficients) for rule in policy.rules)
        rule = f"{policy.rules[0].training.kind}, {terms}"
        yield formula, np.array(costs) / formula, rule, f"{their_seconds:.0f}, {seconds:.0f}"


def run():
    tables = data_sets()
    results = [list(compare(sales)) for sales in tables.values()]
    for shortage, found in zip(SHORTAGE_COSTS, zip(*results, strict=True), strict=True):
        table(
            f"Total cost over the formula's, at a shortage cost of {shortage:g}.",
            *("data", "series", "formula, a row", *METHODS, "over LightGBM", "rule, most terms"),
            "seconds: LightGBM, nvjax",
        )
        for (name, sales), (formula, costs, *more) in zip(tables.items(), found, strict=True):
            cells = (f"{each:.3f}" for each in (*costs, costs[-1] / costs[-2]))
            row(name, sales["series"].nunique(), f"{formula:.4g}", *cells, *more)
        mean = np.exp(np.log([costs for _, costs, *_ in found]).mean(axis=0))
        cells = (f"{each:.3f}" for each in (*mean, mean[-1] / mean[-2]))
        row("geometric mean", "", "", *cells, "", "")
