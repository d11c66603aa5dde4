"""From a user's table to checked demand, with all that is said about it before the fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from nvjax.solvers.greedy import Greedy
from nvjax.tables.columns import line_of, matching_columns, name_key, spelt
from nvjax.tables.demand.checks.lookalikes import lookalike_warnings
from nvjax.tables.demand.checks.overview import overview
from nvjax.tables.demand.checks.repeats import check_is_no_log
from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.roles import names_in
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.splitting import split_demand
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.period_labels import COUNTING_CLOCKS
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.demand.tidying.side_tables import SideTable
from nvjax.tables.demand.tidying.tidy import tidy
from nvjax.tables.errors import TableError
from nvjax.tables.features.leaks import leak_warnings
from nvjax.tables.files.read_options import Conventions
from nvjax.tables.fitting.column_choice.prices import check_priced_columns
from nvjax.tables.fitting.rule.solver_choice import chosen_solver
from nvjax.tables.messages import Message, Tell
from nvjax.tables.settings import FitSettings


class GivenSales(NamedTuple):
    """A user's table of sales, its side tables, and how its file was written."""

    table: pd.DataFrame
    sides: Sequence[SideTable]
    conventions: Conventions = Conventions()


class CheckedDemand(NamedTuple):
    """The series, why others cannot be fitted, and the conventions that the table has shown."""

    tables: list[DemandTable]
    failures: dict[Key, str]
    shape: TableShape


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
    if table.repeats_period.any():
        line = line_of(table.rows.table, int(table.repeats_period.argmax()))
        raise TableError(
            f"--lead-time needs one row for each period, but {line} repeats a date; "
            "sum the rows with --per, or name their other columns in --by or --date"
        )


def _dropped_before_summing(
    table: pd.DataFrame, shape: TableShape, drop: Sequence[str]
) -> list[str]:
    """Summing may leave out a column that is to be dropped, so such a one is dropped first."""
    if not shape.is_summed:
        return []
    used = set(map(name_key, (*shape.date_columns, *shape.by, *shape.demand_columns)))
    return [name for name in drop if name_key(name) not in used and matching_columns(table, name)]


def _tell_of_suspect_columns(
    tables: Sequence[DemandTable], keep: tuple[str, ...], tell: Tell
) -> None:
    texts: list[str] = []
    for table in tables:
        texts += leak_warnings(table)
        texts += lookalike_warnings(table, keep)
    for text in dict.fromkeys(texts):
        tell(Message("warning", text))


def checked_demand(sales: GivenSales, settings: FitSettings, tell: Tell) -> CheckedDemand:
    """Tidy a table, split it into series, and say what it holds and what looks wrong."""
    # Mistaken costs or a mistaken solver are refused here, before any work.
    settings.costs.resolved()
    chosen_solver(settings.search, Greedy())
    table = sales.table.rename(columns=str)
    drop = names_in(settings.columns.drop)
    requested = settings.shape()
    dropped_early = _dropped_before_summing(table, requested, drop)
    table = table.drop(columns=[spelt(table, name) for name in dropped_early])
    draft = tidy(Draft(table, requested, tell), sales.sides)
    shape = draft.shape.model_copy(update={"last_date": draft.last_date})
    real_dates = shape.numbering not in COUNTING_CLOCKS
    if settings.holidays is not None and not real_dates:
        raise TableError("--holidays needs real dates, and the periods are only numbered")

    gone = set(map(name_key, (*dropped_early, *shape.line_columns)))
    still_to_drop = [name for name in drop if name_key(name) not in gone]
    split = split_demand(draft.frame, shape, tell, drop=still_to_drop, holidays=settings.holidays)
    tables = [replace(each, real_dates=real_dates) for each in split.tables]
    if shape.per is None:
        for each in tables:
            check_is_no_log(each, tell)
    check_priced_columns(tables, settings.search.column_cost)
    if settings.costs.lead_time is not None:
        _check_can_hold_stock(tables)
    for message in overview(tables, draft.frame, shape):
        tell(message)
    _tell_of_suspect_columns(tables, names_in(settings.features.keep), tell)
    return CheckedDemand(tables, split.failures, shape)
