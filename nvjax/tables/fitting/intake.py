"""From a user's table to checked demand, with all that is said about it before the fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.tables.columns import line_of, matching_columns, name_key, spelt
from nvjax.tables.demand.checks.lookalikes import lookalike_warnings
from nvjax.tables.demand.checks.overview import overview
from nvjax.tables.demand.checks.repeats import check_is_no_log
from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.splitting import split_demand
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.period_labels import COUNTING_CLOCKS
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.demand.tidying.side_tables import SideTable
from nvjax.tables.demand.tidying.tidy import tidy
from nvjax.tables.errors import TableError
from nvjax.tables.features.leaks import leak_warnings
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.messages import Message, Tell


class CheckedDemand(NamedTuple):
    """The series, why others cannot be fitted, and the settings with the tidy table's names."""

    tables: list[DemandTable]
    failures: dict[Key, str]
    shape: TableShape
    settings: FitSettings


def _check_can_hold_stock(tables: Sequence[DemandTable]) -> None:
    """Stock passes from one period to the next, so there must be one row for each of those."""
    table = tables[0]
    if table.clock is None:
        raise TableError("--lead-time counts periods between dates, so it needs --date")
    if len(tables) > 1:
        raise TableError(
            "--lead-time counts periods, but the series' dates are not spaced alike; "
            "fit them apart, or give --per or --absent zero"
        )
    if (repeated := (np.diff(table.series) == 0) & (np.diff(table.periods) == 0)).any():
        line = line_of(table.rows.table, int(repeated.argmax()) + 1)
        raise TableError(
            f"--lead-time needs one row for each period, but {line} repeats a date; "
            "sum the rows with --per, or name their other columns in --by or --date"
        )


def checked_demand(
    table: pd.DataFrame, sides: Sequence[SideTable], settings: FitSettings, tell: Tell
) -> CheckedDemand:
    """Tidy a table, split it into series, and say what it holds and what looks wrong."""
    table, shape = table.rename(columns=str), settings.shape()
    # Summing may leave out a column that is to be dropped, so such a one is dropped first.
    used = set(map(name_key, (*shape.date_columns, *shape.by, *shape.demand_columns)))
    early = [name for name in settings.drop if shape.is_summed and name_key(name) not in used]
    early = [name for name in early if matching_columns(table, name)]
    table = table.drop(columns=[spelt(table, name) for name in early])
    draft = tidy(Draft(table, shape, tell), sides)
    shape = draft.shape.model_copy(update={"last_date": draft.last_date})
    if settings.holidays is not None and shape.numbering in COUNTING_CLOCKS:
        raise TableError("--holidays needs real dates, and the periods are only numbered")
    settings = replace(
        settings,
        target=shape.target,
        date=shape.date,
        by=shape.by,
        past_only=shape.past_only,
        real_dates=shape.numbering not in COUNTING_CLOCKS,
        drop=tuple(name for name in settings.drop if name not in early),
    )
    tables, failures = split_demand(draft.frame, settings, tell)
    for each in tables if shape.per is None else []:
        check_is_no_log(each, tell)
    if settings.lead_time is not None:
        _check_can_hold_stock(tables)
    for message in overview(tables, draft.frame, shape):
        tell(message)
    warnings = ((*leak_warnings(each), *lookalike_warnings(each, settings.keep)) for each in tables)
    for text in dict.fromkeys(text for some in warnings for text in some):
        tell(Message("warning", text))
    return CheckedDemand(tables, failures, shape, settings)
