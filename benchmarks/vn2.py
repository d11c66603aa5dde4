"""The VN2 inventory competition, from the folder that `NVJAX_VN2` names; see examples/vn2.py."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from benchmarks.planner import measure
from examples import vn2
from nvjax.learning.stock.simulation import Forecasts, period_costs, simulate
from nvjax.tables import TableWarning, backtest, read_table

WINDOWS = 3
COSTS = vn2.LOST_SALE, vn2.LEFT_OVER


def fixed_weeks(sales, start):
    """The cost of the two weeks that no order can change, by the library's own simulation."""
    demand = sales.iloc[:, -vn2.PLAYED_WEEKS :].to_numpy(float).T[: vn2.LEAD_TIME]
    nothing = Forecasts(np.zeros((vn2.LEAD_TIME, *demand.shape)), np.zeros((1, *demand.shape)))
    path = simulate(demand, nothing, start[[vn2.ON_HAND, *vn2.ARRIVING]].to_numpy(float).T)
    return period_costs(demand, path.available, COSTS).sum()


def earlier_windows(sales, in_stock):
    known = sales.iloc[:, : -vn2.PLAYED_WEEKS]
    result = backtest(
        known,
        "sales",
        date="week",
        by=vn2.KEYS,
        join={"in_stock": in_stock},
        in_stock="in_stock",
        shortage_cost=COSTS[0],
        holding_cost=COSTS[1],
        lead_time=vn2.LEAD_TIME,
        refits=WINDOWS,
        holdout=WINDOWS * vn2.PLAYED_WEEKS / (known.shape[1] - len(vn2.KEYS)),
    )
    print("\n| Eight weeks from | nvjax | The order-up-to formula | The same on all past demand |")
    print("|---|---|---|---|")
    for date, row in result.by_refit.iterrows():
        totals = row[["cost", "formula_cost", "featureless_cost"]] * row["rows"]
        print(f"| {date.date()} | {' | '.join(f'{each:,.0f}' for each in totals)} |")


def run() -> None:
    if not (folder := os.environ.get("NVJAX_VN2")):
        print("Not measured: set NVJAX_VN2 to the folder of the competition's files.")
        return
    folder = Path(folder).resolve()
    with tempfile.TemporaryDirectory() as name:
        line = f"{vn2.__file__} {folder}"
        seconds, peak = measure(Path(name), line, program=Path(sys.executable).name, stdout=None)
    print(f"The whole competition took {seconds:.0f} s and {peak / 1e9:.2f} GB.")
    sales, in_stock, start = (
        read_table(folder / f"{n}.csv") for n in ("sales", "in_stock", "start")
    )
    sales = start[vn2.KEYS].merge(sales, on=vn2.KEYS)
    print(f"The library's simulation gives {fixed_weeks(sales, start):.1f} for weeks 1 and 2.")
    warnings.simplefilter("ignore", TableWarning)
    earlier_windows(sales, in_stock)
