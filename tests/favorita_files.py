"""Made-up sales in the two layouts of Favorita's files."""

from collections import defaultdict
from datetime import date, timedelta

import numpy as np
import pandas as pd

HARDWARE, WINE = (818588, 818590, 820500), 1001
FAMILIES = dict.fromkeys(HARDWARE, "HARDWARE") | {WINE: "LIQUOR,WINE,BEER"}
# From a Tuesday to a Wednesday: six weeks, and three days of a seventh.
DAYS = [date(2012, 12, 31) + timedelta(days) for days in range(45)]
STORES = """store_nbr,city,state,type,cluster
1,Quito,Pichincha,D,13
2,Cayambe,Pichincha,B,6
3,Cuenca,Azuay,D,2
4,Manta,Manabi,A,11
"""
HOLIDAYS = """date,type,locale,locale_name,description,transferred
2013-01-01,Holiday,National,Ecuador,New year,False
2013-01-01,Additional,Local,Quito,Twice on one day,False
2013-01-09,Holiday,National,Ecuador,Moved,True
2013-01-12,Work Day,National,Ecuador,Made up for,False
2013-01-18,Transfer,National,Ecuador,Moved here,False
2013-01-22,Holiday,Regional,Pichincha,"A state, not a city",False
2013-01-30,Holiday,Local,Cuenca,A city,False
2013-02-05,Event,National,Ecuador,A match,False
"""


def monday(day):
    return day - timedelta(day.weekday())


def is_open(store, day):
    """Store 2 shuts for a week, store 3 opens late, and store 4 never does."""
    return {1: True, 2: monday(day) != date(2013, 1, 21), 3: day >= date(2013, 1, 16), 4: False}[
        store
    ]


def sales():
    """Rows of (date, store, item, units, promoted), with returns, and a week without hardware."""
    rng, rows = np.random.default_rng(0), []
    for day in DAYS:
        for store in (store for store in (1, 2, 3) if is_open(store, day)):
            rows.append((day, store, WINE, 50.0, True))
            for item in HARDWARE:
                if rng.random() < 0.3 and (store, monday(day)) != (1, date(2013, 1, 7)):
                    promoted = None if day.day < 5 else bool(rng.random() < 0.4)
                    rows.append((day, store, item, float(rng.choice([-1, 1, 2, 3, 5])), promoted))
    return rows


def _write(path, header, rows):
    pd.DataFrame(rows, columns=header.split(",")).to_csv(path, index=False)


def write_files(folder, layout):
    """`layout` is "item" or "family". A store has 100 transactions a day times its number."""
    folder.mkdir(exist_ok=True)
    (folder / "stores.csv").write_text(STORES)
    (folder / "holidays_events.csv").write_text(HOLIDAYS)
    weekdays = [day for day in DAYS if day.weekday() < 5]
    prices = [
        (day, None if monday(day).day == 14 or day in DAYS[:2] else 90 + day.day)
        for day in weekdays
    ]
    _write(folder / "oil.csv", "date,dcoilwtico", prices)
    counts = [(d, s, 100 * s) for d in DAYS for s in (1, 2, 3) if is_open(s, d) and d.day != 24]
    _write(folder / "transactions.csv", "date,store_nbr,transactions", counts)
    if layout == "item":
        items = [(item, family, 1, 0) for item, family in FAMILIES.items()]
        _write(folder / "items.csv", "item_nbr,family,class,perishable", items)
        header, rows = "id,date,store_nbr,item_nbr,unit_sales,onpromotion", sales()
    else:
        units, promotions = defaultdict(float), defaultdict(int)
        for day, store, item, sold, promoted in sales():
            units[day, store, FAMILIES[item]] += sold
            promotions[day, store, FAMILIES[item]] += bool(promoted)
        keys = [(d, s, f) for d in DAYS for s in (1, 2, 3, 4) for f in sorted({*FAMILIES.values()})]
        header = "id,date,store_nbr,family,sales,onpromotion"
        rows = [(*key, units[key], promotions[key]) for key in keys]
    _write(folder / "train.csv", header, [(number, *row) for number, row in enumerate(rows)])
    return folder
