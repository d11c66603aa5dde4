"""Play the VN2 inventory competition: python examples/vn2.py FOLDER

The folder holds your own copy of the competition's files, as sales.csv, in_stock.csv and start.csv.
The last eight weeks of the sales are played, and the policy learns from the weeks before them.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

from nvjax.tables import TableWarning, fit_policy, read_table

KEYS, PLAYED_WEEKS, LEAD_TIME = ["Store", "Product"], 8, 2
LOST_SALE, LEFT_OVER = 1.0, 0.2
ON_HAND, ARRIVING = "End Inventory", ["In Transit W+1", "In Transit W+2"]


def play(folder):
    """The cost of each played week."""
    sales, in_stock = (read_table(folder / name) for name in ("sales.csv", "in_stock.csv"))
    stock = read_table(folder / "start.csv")[[*KEYS, ON_HAND, *ARRIVING]]
    sales = stock[KEYS].merge(sales, on=KEYS)
    weeks = [name for name in sales.columns if name not in KEYS]
    known, played = weeks[:-PLAYED_WEEKS], weeks[-PLAYED_WEEKS:]
    flags = {"in_stock": in_stock}

    policy = fit_policy(
        sales[KEYS + known],
        "sales",
        date="week",
        by=KEYS,
        join=flags,
        in_stock="in_stock",
        shortage_cost=LOST_SALE,
        holding_cost=LEFT_OVER,
        lead_time=LEAD_TIME,
    )
    print(f"Held out, it saves {policy.held_out.formula_saving:.1%}.")

    costs = []
    for number, week in enumerate(played):
        order = 0
        if number + LEAD_TIME < PLAYED_WEEKS:
            history = sales[KEYS + played[:number]] if number else None
            options = {"history": history, "join": flags, "pack": 1}
            order = policy.order(stock, on_hand=ON_HAND, arriving=ARRIVING, **options)
        left = stock[ON_HAND] + stock[ARRIVING[0]] - sales[week].to_numpy()
        costs.append(np.maximum(LEFT_OVER * left, -LOST_SALE * left).sum())
        stock[ON_HAND], stock[ARRIVING[0]] = left.clip(lower=0), stock[ARRIVING[1]]
        stock[ARRIVING[1]] = order
        print(f"Week {number + 1}: {costs[-1]:,.1f}")
    return costs


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    # Some products are out of stock for months, or stop selling, and each round would say so.
    warnings.simplefilter("ignore", TableWarning)
    weekly = play(Path(sys.argv[1]))
    print(f"Weeks 1 and 2, which no order can change: {sum(weekly[:LEAD_TIME]):,.1f}")
    print(f"The score, weeks 3 to 8: {sum(weekly[LEAD_TIME:]):,.1f}")
