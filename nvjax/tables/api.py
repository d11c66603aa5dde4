"""`nvjax fit` and `nvjax backtest` as functions of a DataFrame."""

import inspect
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from nvjax.core.runtime.progress import Reporter, reporter
from nvjax.solvers.base import Solver
from nvjax.tables.columns import as_frame
from nvjax.tables.defaults import HOLDOUT, MAX_CELLS, MAX_GENERATED, REFITS
from nvjax.tables.demand.roles import GivenColumns
from nvjax.tables.demand.tidying.options import GivenDays, PeriodOptions
from nvjax.tables.demand.tidying.shape import Absent, Per
from nvjax.tables.demand.tidying.side_tables import Join, side_tables
from nvjax.tables.features.sources import FeatureOptions
from nvjax.tables.files.read_options import Conventions, ReadOptions
from nvjax.tables.files.write import check_writable
from nvjax.tables.fitting.backtesting import Backtest, backtest_table
from nvjax.tables.fitting.intake import GivenSales
from nvjax.tables.fitting.left_out import left_out_warnings
from nvjax.tables.fitting.runner import Runner
from nvjax.tables.fitting.table_fit import fit_table
from nvjax.tables.messages import Message, Tell, only_warnings, warn_caller
from nvjax.tables.policy.pack_sizes import Packs
from nvjax.tables.policy.policy import Policy
from nvjax.tables.settings import CostOptions, FitSettings, RunOptions, SearchOptions


def _sales(table: pd.DataFrame, join: Join, settings: FitSettings, tell: Tell) -> GivenSales:
    """The table with its side tables, once it is clear that any report can be written."""
    if settings.report is not None:
        check_writable(settings.report)
    sides = side_tables(join, settings.shape(), ReadOptions(), Conventions(), tell)
    return GivenSales(as_frame(table, "table"), sides)


def fit_policy(
    table: pd.DataFrame,
    target: str | Sequence[str],
    *,
    shortage_cost: float | str | None = None,
    holding_cost: float | str | None = None,
    service_level: float | str | None = None,
    date: str | Sequence[str] | None = None,
    by: str | Sequence[str] = (),
    horizon: int = 1,
    max_features: int | None = None,
    gamma: float | str | None = None,
    solver: Solver | str | None = None,
    time_limit: float | None = None,
    drop: str | Sequence[str] = (),
    keep: str | Sequence[str] = (),
    products: bool = True,
    past_demand: bool = True,
    holdout: float = HOLDOUT,
    max_generated: int = MAX_GENERATED,
    max_cells: int = MAX_CELLS,
    jobs: int | None = None,
    scheduler: str | None = None,
    report: str | os.PathLike[str] | None = None,
    progress: bool | Reporter = False,
    pool: Literal["auto", "all", "none"] = "auto",
    closed: str | None = None,
    open: str | None = None,
    holidays: str | None = None,
    per: Per | None = None,
    count: bool = False,
    absent: Absent | None = None,
    in_stock: str | None = None,
    sold_out: str | None = None,
    past_only: str | Sequence[str] = (),
    join: Join = None,
    lead_time: int | None = None,
    max_columns: int | None = None,
    column_cost: Mapping[str, float] | None = None,
    all_columns: bool = False,
    week_start: str | None = None,
    outliers: Literal["cap", "keep"] = "cap",
    ignore: GivenDays = (),
    pack: float | str | None = None,
    rounding: Literal["nearest", "up", "down"] | None = None,
) -> Policy:
    """Learn an order rule for each series of a table of past demand.

    Features are made from the date, past demand, and the columns that show an effect on demand.
    The whole procedure is first run on the earlier rows and scored on the rest, and then run on
    all rows. A leak, a column that cannot be used, or a series that fails gives a `TableWarning`.
    Messages spell arguments as the command line does.

    Args:
        table: One row for each period of each series; or a log, with `per`; or a wide table with
            a column for each period, for which `target` and `date` name the two new columns.
        target: The demand column, or a list with one for each product. Empty cells are left out.
        shortage_cost: The cost of each unit ordered too few, or the column that has each row's.
        holding_cost: The cost of each unit ordered too many, or its column.
        service_level: In place of the costs, the share of periods to cover in full, such as 0.95;
            or its column. With dates, the orders then follow their past misses.
        date: The date column, or a list such as `["year", "month"]`. It brings features that
            follow the level, and forward validation.
        by: The columns that tell series apart.
        horizon: How many periods ahead orders are placed. No lag is shorter.
        max_features: The most features in a rule; by default cross-validated, up to 12.
        gamma: The inverse strength of the ridge, `inf` or `"auto"`; by default cross-validated.
        solver: A solver or its name; by default local search, or greedy for one series after
            cross-validation.
        time_limit: The seconds that an exact solver may take for each solve.
        drop: Columns not to use.
        keep: Features, or whole columns, that every rule must use, with or without evidence.
        products: Whether to make products of features, beyond those with the usual level.
        past_demand: Whether features may read past demand.
        holdout: The share of the periods that is held out for the score; 0 for no score.
        max_generated: The most candidate features to allow.
        max_cells: The most rows times candidate features to allow in one fit.
        jobs: The number of processes for many series; by default it follows the cores.
        scheduler: The address of a Dask scheduler to fit the series on.
        report: Where to write a report, as one HTML page.
        progress: `True` for a progress bar, or a function that is called with each `Progress`.
        pool: `"all"` for one rule that all series share, `"none"` for a rule each, or `"auto"` to
            let validation choose among those and a plain formula.
        closed: A column that is true in closed periods. They order 0, and say nothing of demand.
        open: A column that is false in closed periods.
        holidays: A country or a part of one, such as `"DE-BW"`, whose public holidays to use.
        per: `"hour"`, `"day"`, `"week"` or `"month"`, to sum the rows into those periods; or
            `"row"`, to fit rows that share a date one by one.
        count: Whether demand is the number of rows in a period. `target` then names the counts.
        absent: What a period without a row means: `"zero"`, `"closed"` or `"unknown"`. By default
            it is zero where rows are summed, and otherwise unknown.
        in_stock: A column that is false where nothing was in stock, so that demand is unknown.
        sold_out: A column that is true where stock ran out, so that demand was at least the sales.
        past_only: Columns that are known only afterwards, and are used only with a lag.
        join: A side table or its file, or a list of them, each matched on the columns that it
            shares with `table`. A dictionary such as `{"price": wide}` names a wide one's values.
        lead_time: How many periods after an order it can be sold. Stock then carries over, unmet
            demand is lost, and the holding cost is for each period that a unit is left.
        max_columns: The most columns that the policy may need, beside the date, `by` and closures.
        column_cost: What some columns cost for each period, for all series together. Each is used
            only if it saves more than that in validation.
        all_columns: Whether every column gives candidates, and not just those with evidence.
        week_start: With `per="week"`, the day on which weeks start, such as `"sunday"`.
        outliers: Whether one-off sales, such as a bulk order, are capped in the history that rules
            read. Scores use the true demand either way.
        ignore: Dates that say nothing about demand, such as `"2020-03-15..2020-05-01"`; or a list
            of such ranges and of single dates.
        pack: The size of a pack, or its column. Scores and later orders are rounded to it.
        rounding: The direction; to the nearest pack by default.

    Raises:
        TableError: For a mistake in the table or the settings, or if no series can be fitted.

    Examples:
        >>> sales = nvjax.datasets.load_yaz("steak")[["date", "temperature", "demand"]]
        >>> policy = nvjax.tables.fit_policy(sales[:60], "demand", date="date", service_level=0.9)
        >>> policy.order(sales[60:61], pack=1).tolist()
        [33.0]
    """
    settings = FitSettings(
        columns=GivenColumns(
            target=target,
            date=date,
            by=by,
            closed=closed,
            open=open,
            in_stock=in_stock,
            sold_out=sold_out,
            past_only=past_only,
            drop=drop,
            holidays=holidays,
        ),
        periods=PeriodOptions(
            per=per, count=count, absent=absent, week_start=week_start, ignore=ignore
        ),
        costs=CostOptions(
            shortage_cost=shortage_cost,
            holding_cost=holding_cost,
            service_level=service_level,
            lead_time=lead_time,
        ),
        packs=Packs(pack, rounding),
        features=FeatureOptions(
            horizon=horizon,
            keep=keep,
            products=products,
            past_demand=past_demand,
            outliers=outliers,
            max_generated=max_generated,
            max_cells=max_cells,
        ),
        search=SearchOptions(
            max_features=max_features,
            gamma=gamma,
            solver=solver,
            time_limit=time_limit,
            pool=pool,
            max_columns=max_columns,
            column_cost=column_cost,
            all_columns=all_columns,
        ),
        run=RunOptions(jobs=jobs, scheduler=scheduler),
        holdout=holdout,
        report=report,
    )
    warnings: list[Message] = []
    tell = only_warnings(warnings.append)
    sales = _sales(table, join, settings, tell)
    with reporter(progress) as on_progress:
        fitted = fit_table(sales, settings, Runner(settings.run, on_progress), tell)
    warnings += left_out_warnings(fitted.tables, fitted.policy.table_schema.shape, settings)
    warn_caller(warnings)
    if report is not None:
        from nvjax.tables.report.page import write_report

        write_report(fitted, report)
    return Policy(contents=fitted.policy)


def backtest(
    table: pd.DataFrame, target: str | Sequence[str], *, refits: int = REFITS, **options: Any
) -> Backtest:
    """Refit at several past dates, and score the orders that each fit would have placed.

    The last `holdout` share of the dates is cut into `refits` parts. Each is ordered for, one
    horizon ahead, by a policy that was learnt from the rows before it.

    Args:
        table: Past sales, in any form that `fit_policy` takes.
        target: The demand column, or a list with one for each product.
        refits: How many times to fit.
        **options: Any of `fit_policy`. `date` is needed, and `report` gives a page with charts.

    Raises:
        TableError: For a mistake in the table or the settings, or if the table is too short.
    """
    call = inspect.signature(fit_policy).bind(table, target, **options)
    call.apply_defaults()
    settings = FitSettings.from_keywords(call.arguments)
    warnings: list[Message] = []
    tell = only_warnings(warnings.append)
    sales = _sales(table, call.arguments["join"], settings, tell)
    with reporter(call.arguments["progress"]) as on_progress:
        result = backtest_table(sales, settings, Runner(settings.run, on_progress), tell, refits)
    warn_caller(warnings)
    if settings.report is not None:
        from nvjax.tables.report.page import write_backtest

        write_backtest(result, settings.report)
    return result
