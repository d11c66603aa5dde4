"""The same made-up sales as a tidy table, a wide table and a log, and how they are tidied."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from nvjax.tables.demand.roles import GivenColumns
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.options import PeriodOptions, requested_shape
from nvjax.tables.demand.tidying.side_tables import side_tables
from nvjax.tables.demand.tidying.tidy import tidy
from nvjax.tables.files.read_options import Conventions, ReadOptions


def tidy_sales(means=(12, 0.7), days=60, seed=0, frequency="D"):
    """Counts for a product of each mean, from a Monday on."""
    dates = pd.date_range("2024-01-01", periods=days, freq=frequency)
    demand = np.random.default_rng(seed).poisson(np.repeat(means, days))
    names = np.repeat([f"0{number}1" for number in range(len(means))], days)
    return pd.DataFrame({"sku": names, "date": np.tile(dates, len(means)), "demand": demand})


def as_wide(sales, values="demand"):
    wide = sales.pivot(index="sku", columns="date", values=values)
    return wide.set_axis(wide.columns.strftime("%Y-%m-%d").tolist(), axis=1).reset_index()


def as_log(sales, seed=0):
    """A line for each unit, at a time from 8 to 18; and some that are bought and returned."""
    random = np.random.default_rng(seed)
    lines = sales.loc[sales.index.repeat(sales.demand)].assign(demand=1)
    returned = lines.sample(frac=0.05, random_state=seed)
    lines = pd.concat([lines, returned, returned.assign(demand=-1)])
    times = pd.to_timedelta(random.integers(8 * 3600, 18 * 3600, len(lines)), "s")
    lines = lines.assign(date=lines.date + times, receipt=random.permutation(len(lines)))
    return lines.sort_values("receipt").reset_index(drop=True)


def tidied(
    table, target="demand", date="date", *, join=None, per=None, count=False, absent=None, **roles
):
    """The `frame` and the `shape` that tidying gives, and its `notes` and `warnings` as texts."""
    said = []
    columns = GivenColumns(target=target, date=date, **roles)
    shape = requested_shape(columns, PeriodOptions(per=per, count=count, absent=absent))
    sides = side_tables(join, shape, ReadOptions(), Conventions(), said.append)
    draft = tidy(Draft(table, shape, said.append), sides)
    frame = draft.frame.sort_values([*draft.shape.by, draft.shape.date]).reset_index(drop=True)
    notes, warnings = (
        "\n".join(m.text for m in said if m.severity == k) for k in ("note", "warning")
    )
    return SimpleNamespace(frame=frame, shape=draft.shape, notes=notes, warnings=warnings)
