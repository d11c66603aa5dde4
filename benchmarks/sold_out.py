"""The cost of orders that are learnt from sales which sold out, against those from true demand."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from nvjax.tables import TableWarning, fit_policy

DAYS, TRAINING_DAYS = 730, 550
SOLD_OUT_SHARE = 0.4
SEEDS = range(3)
# The number of series, their mean daily demand, and the shortage cost.
SETTINGS = list(product((1, 20), (5, 100), (2, 9)))
# Demand is negative binomial with this shape, so its spread is at least a fifth of its mean.
SHAPE = 25


def made_up_demand(count, size, share, seed):
    """Demand that drifts and follows weekdays, promotions and heat; and the sales from a stock.

    The stock is the right order times a random factor, whose spread makes 40% of the days sell
    out. Where even a wide spread cannot, its centre is lowered.
    """
    random, shape = np.random.default_rng(seed), (count, DAYS)
    promo, heat = random.random(shape) < 0.15, random.normal(15, 6, DAYS).round(1)
    drift = random.normal(0, 0.3, (count, 1)) + random.normal(0, 0.01, shape).cumsum(axis=1)
    weekday = random.normal(0, 0.2, 7)[np.arange(DAYS) % 7]
    mean = size * np.exp(drift + weekday + 0.015 * (heat - 15)) * (1 + 0.6 * promo)
    law = stats.nbinom(SHAPE, SHAPE / (SHAPE + mean))
    demand, right, noise = law.rvs(random_state=random), law.ppf(share), random.normal(size=shape)
    factors = [np.exp(spread * noise) for spread in np.linspace(0.1, 0.3, 21)]
    factors += [centre * factors[-1] for centre in np.linspace(1, 0.5, 101)]
    stocks = [np.round(right * factor) for factor in factors]
    stock = min(stocks, key=lambda each: abs(np.mean(demand >= each) - SOLD_OUT_SHARE))
    columns = {"promo": promo * 1, "heat": np.broadcast_to(heat, shape), "demand": demand}
    columns |= {"sales": np.minimum(demand, stock), "sold_out": demand >= stock}
    dates = np.tile(pd.date_range("2023-01-02", periods=DAYS), count)
    rows = {name: values.ravel() for name, values in columns.items()}
    return pd.DataFrame({"item": np.repeat(np.arange(count), DAYS), "date": dates, **rows})


def costs(table, shortage):
    """The cost on the later days' true demand. Each fit orders from its own kind of history."""
    later = table.date >= table.date.min() + pd.Timedelta(days=TRAINING_DAYS)
    known = table.drop(columns=["demand", "sales", "sold_out"])
    ways = {
        "true": (known.assign(y=table.demand), {}),
        "--sold-out": (known.assign(y=table.sales, out=table.sold_out), {"sold_out": "out"}),
        "ignored": (known.assign(y=table.sales), {}),
        "left out": (known.assign(y=table.sales.mask(table.sold_out)), {}),
    }
    settings = {"date": "date", "by": "item", "pool": "all", "holdout": 0, "holding_cost": 1}
    found = {}
    for name, (rows, options) in ways.items():
        policy = fit_policy(rows[~later], "y", shortage_cost=shortage, **settings, **options)
        short = table.demand[later] - policy.order(rows[later])
        found[name] = np.maximum(shortage * short, -short).mean()
    return found


def run() -> None:
    print("| Series | Mean demand | Shortage cost | Sold out | `--sold-out` | Ignored | Left out |")
    print("|---|---|---|---|---|---|---|")
    warnings.simplefilter("ignore", TableWarning)
    for count, size, shortage in SETTINGS:
        tables = [made_up_demand(count, size, shortage / (shortage + 1), seed) for seed in SEEDS]
        found = pd.DataFrame([costs(table, shortage) for table in tables])
        ratios = found.drop(columns="true").div(found["true"], axis=0)
        cells = [f"{each.mean():.3f} (at most {each.max():.2f})" for _, each in ratios.items()]
        share = np.mean([table.sold_out.mean() for table in tables])
        print(f"| {count} | {size} | {shortage} | {share:.0%} | {' | '.join(cells)} |", flush=True)
