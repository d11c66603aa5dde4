"""From a user's table to checked demand, with all that is said about it before the fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from nvjax.solvers.greedy import Greedy
from nvjax.tables.columns import get_column, line_of, matching_columns, name_key, spelt
from nvjax.tables.demand.checks.lookalikes import lookalike_warnings
from nvjax.tables.demand.checks.overview import overview
from nvjax.tables.demand.checks.repeats import check_is_no_log
from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.roles import names_in
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.demand.splitting import split_demand
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.merging import Groups
from nvjax.tables.demand.tidying.period_labels import COUNTING_CLOCKS
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.demand.tidying.side_tables import SideTable
from nvjax.tables.demand.tidying.tidy import tidy
from nvjax.tables.errors import TableError, quote
from nvjax.tables.features.leaks import leak_warnings
from nvjax.tables.files.read_options import Conventions
from nvjax.tables.fitting.column_choice.prices import check_priced_columns
from nvjax.tables.fitting.rule.solver_choice import chosen_solver
from nvjax.tables.messages import Message, Tell, ignore
from nvjax.tables.policy.aim import Aim
from nvjax.tables.policy.costs import Costs
from nvjax.tables.settings import FitSettings


class GivenSales(NamedTuple):
    """A user's table of sales, its side tables, and how its file was written."""

    table: pd.DataFrame
    sides: Sequence[SideTable]
    conventions: Conventions = Conventions()


class CheckedDemand(NamedTuple):
    """The series, why others cannot be fitted, and the conventions that the table has shown.

    `costs` has a typical row's number for each cost that is a column.
    """

    tables: list[DemandTable]
    failures: dict[Key, str]
    shape: TableShape
    costs: Costs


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


def _typical_costs(tables: Sequence[DemandTable], aim: Aim, tell: Tell) -> Costs:
    """Check the amounts of every open row, and find the costs at which the terms are chosen."""
    if not aim.amounts:
        return aim.costs
    row_costs = []
    for table in tables:
        is_open = ~table.with_recognised_closures(ignore).closed
        row_costs.append(aim.costs.of_rows(table.rows.table, is_open).where(is_open))
        aim.packs.steps(table.rows.table, is_open)
    series = Groups(tables[0].series, tables[0].starts[:-1])
    for name in aim.costs.columns.kinds:
        if series.varying(get_column(tables[0].rows.table, name)):
            text = (
                f"{quote(name)} is no source of features; if it bears on demand, as a price does, "
                "give it once more under another name"
            )
            tell(Message("note", text))
    return aim.costs.typical_of(row_costs)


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
    aim = settings.aim()
    chosen_solver(settings.search, Greedy())
    table = sales.table.rename(columns=str)
    # A column of costs is no source of features anyway, and must stay.
    amounts = set(map(name_key, aim.amounts))
    drop = [name for name in names_in(settings.columns.drop) if name_key(name) not in amounts]
    requested = settings.shape()
    dropped_early = _dropped_before_summing(table, requested, drop)
    table = table.drop(columns=[spelt(table, name) for name in dropped_early])
    draft = tidy(Draft(table, requested, tell, amounts=aim.amounts), sales.sides)
    for name, kind in aim.amounts.items():
        kind.check_has_column(draft.frame, name)
    shape = draft.shape.model_copy(update={"last_date": draft.last_date})
    real_dates = shape.numbering not in COUNTING_CLOCKS
    if settings.holidays is not None and not real_dates:
        raise TableError("--holidays needs real dates, and the periods are only numbered")

    gone = set(map(name_key, (*dropped_early, *shape.line_columns)))
    still_to_drop = [name for name in drop if name_key(name) not in gone]
    split = split_demand(draft.frame, shape, tell, drop=still_to_drop, holidays=settings.holidays)
    tables = [replace(each, real_dates=real_dates) for each in split.tables]
    costs = _typical_costs(tables, aim, tell)
    if shape.per is None:
        for each in tables:
            check_is_no_log(each, tell)
    check_priced_columns(tables, settings.search.column_cost)
    if settings.costs.lead_time is not None:
        _check_can_hold_stock(tables)
    for message in overview(tables, draft.frame, shape):
        tell(message)
    _tell_of_suspect_columns(tables, names_in(settings.features.keep), tell)
    return CheckedDemand(tables, split.failures, shape, costs)
