"""Whether a policy tells columns that matter from those that do not, on real demand.

The data, the split and the settings are those of `real_demand`. Each table is fitted as it is, with
columns of noise added, and with a planted flag among those.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

import nvjax
from benchmarks.common import HOLDING, SHORTAGE, row, table
from benchmarks.real_demand import data_sets, ours

# Like the weather, each useless column is the same for all series on a date, and changes slowly.
USELESS = [f"noise {number}" for number in range(8)]
PERSISTENCE = 0.7
# So many of them are turned into flags, which are set where they are this many deviations high.
FLAGS = 3
FLAG_THRESHOLD = 0.5
PLANTED = "planted"
PLANTED_SHARE = 0.2
PLANTED_RISE = 0.3


class Outcome(NamedTuple):
    """A policy's held-out cost, and the columns that it needs beside the series and the date."""

    cost: float
    columns: list[str]


def with_useless_columns(sales, seed=0):
    random = np.random.default_rng(seed)
    positions, dates = pd.factorize(sales["date"], sort=True)
    noise = random.normal(size=(len(dates), len(USELESS)))
    for date in range(1, len(dates)):
        noise[date] = PERSISTENCE * noise[date - 1] + np.sqrt(1 - PERSISTENCE**2) * noise[date]
    noise[:, :FLAGS] = noise[:, :FLAGS] > FLAG_THRESHOLD
    return sales.assign(**dict(zip(USELESS, noise[positions].T, strict=True)))


def with_planted_flag(sales, seed=0):
    """Demand rises on some dates. It is rounded at random, so that it stays in whole units."""
    random = np.random.default_rng([seed, 1])
    positions, dates = pd.factorize(sales["date"], sort=True)
    flag = (random.random(len(dates)) < PLANTED_SHARE)[positions]
    rise = np.floor(PLANTED_RISE * sales["demand"] + random.random(len(sales)))
    return sales.assign(demand=sales["demand"] + flag * rise, **{PLANTED: flag.astype(int)})


def outcome(sales, shortage=SHORTAGE):
    dates = np.unique(sales["date"])
    later = (sales["date"] >= dates[len(dates) * 3 // 4]).to_numpy()
    policy, orders = ours(sales, later, shortage)
    demand = sales["demand"].to_numpy(float)[later]
    known = ~np.isnan(demand)
    cost = nvjax.mean_cost(demand[known], orders[known], shortage, HOLDING)
    return Outcome(cost, [name for name in policy.columns if name not in ("series", "date")])


def run():
    table(
        f"With {len(USELESS)} useless columns, at a shortage cost of {SHORTAGE:g}.",
        *("data", "useless columns needed", "cost over the clean table's", "planted flag found"),
        "the clean table's policy needs",
    )
    for name, sales in data_sets().items():
        clean = outcome(sales)
        cluttered = with_useless_columns(sales)
        noisy = outcome(cluttered)
        planted = outcome(with_planted_flag(cluttered))
        needed = sum(column in USELESS for column in noisy.columns)
        found = "yes" if PLANTED in planted.columns else "no"
        row(name, needed, f"{noisy.cost / clean.cost:.3f}", found, ", ".join(clean.columns))
