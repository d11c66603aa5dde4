"""`nvjax fit` and `nvjax backtest` as functions of a DataFrame."""

import inspect
import os
from collections.abc import Sequence
from typing import Any, Literal

import pandas as pd

from nvjax.core.runtime.progress import Reporter, reporter
from nvjax.solvers.base import Solver
from nvjax.tables.columns import as_frame
from nvjax.tables.defaults import HOLDOUT, MAX_CELLS, MAX_GENERATED, REFITS
from nvjax.tables.files.read_options import Conventions
from nvjax.tables.files.write import check_writable
from nvjax.tables.fitting.backtesting import Backtest, backtest_table
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.fitting.table_fit import fit_table
from nvjax.tables.messages import Message, warn_caller
from nvjax.tables.policy.policy import Policy


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given))


def _settings(arguments: dict[str, Any]) -> FitSettings:
    """The settings among the arguments of `fit_policy`."""
    columns = {name: arguments[name] for name in ("target", "date", "closed", "open", "holidays")}
    texts = {name: None if value is None else str(value) for name, value in columns.items()}
    lists = {name: _names(arguments[name]) for name in ("by", "drop", "keep")}
    settings = FitSettings.among(arguments | texts | lists)
    if settings.report is not None:
        check_writable(settings.report)
    return settings


def fit_policy(
    table: pd.DataFrame,
    target: str,
    *,
    shortage_cost: float | None = None,
    holding_cost: float | None = None,
    service_level: float | None = None,
    date: str | None = None,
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
) -> Policy:
    """Learn an order rule for each series of a table of past demand.

    Features are made from the columns, the date and past demand. The whole procedure is first run
    on the earlier rows and scored on the rest, and then run on all rows. A leak, or a series that
    fails, gives a `TableWarning`. Messages spell arguments as the command line does.

    Args:
        table: One row for each period of each series.
        target: The demand column. Rows in which it is empty are left out.
        shortage_cost: The cost of each unit ordered too few.
        holding_cost: The cost of each unit ordered too many.
        service_level: In place of the costs, the share of periods to cover in full, such as 0.95.
        date: The date column. It brings features that follow the level, and forward validation.
        by: The columns that tell series apart.
        horizon: How many periods ahead orders are placed. No lag is shorter.
        max_features: The most features in a rule; by default cross-validated, up to 20, or up to
            30 in a shared rule.
        gamma: The inverse strength of the ridge, `inf` or `"auto"`; by default cross-validated.
        solver: A solver or its name; by default greedy after cross-validation, else local search.
        time_limit: The seconds that an exact solver may take for each solve.
        drop: Columns not to use, such as those that are known only afterwards.
        keep: Features, or whole columns, that every rule must use.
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

    Raises:
        TableError: For a mistake in the table or the settings, or if no series can be fitted.

    Examples:
        >>> sales = nvjax.datasets.load_yaz("steak")[["date", "temperature", "demand"]]
        >>> policy = nvjax.tables.fit_policy(sales[:60], "demand", date="date", service_level=0.9)
        >>> policy.order(sales[60:61], pack=1).tolist()
        [27.0]
    """
    settings = _settings(locals())
    messages: list[Message] = []
    with reporter(progress) as draw:
        fitted = fit_table(as_frame(table, "table"), Conventions(), settings, messages.append, draw)
    warn_caller(message for message in messages if message.level == "warning")
    if report is not None:
        from nvjax.tables.report.page import write_report

        write_report(fitted, report)
    return fitted.policy


def backtest(table: pd.DataFrame, target: str, *, refits: int = REFITS, **options: Any) -> Backtest:
    """Refit at several past dates, and score the orders that each fit would have placed.

    The last `holdout` share of the dates is cut into `refits` parts. Each is ordered for, one
    horizon ahead, by a policy that was learnt from the rows before it.

    Args:
        table: One row for each period of each series.
        target: The demand column.
        refits: How many times to fit.
        **options: Any of `fit_policy`. `date` is needed, and `report` gives a page with charts.

    Raises:
        TableError: For a mistake in the table or the settings, or if the table is too short.
    """
    arguments = inspect.signature(fit_policy).bind(table, target, **options)
    arguments.apply_defaults()
    settings, messages = _settings(arguments.arguments), list[Message]()
    with reporter(arguments.arguments["progress"]) as draw:
        result, trials = backtest_table(
            as_frame(table, "table"), refits, settings, messages.append, draw
        )
    warn_caller(message for message in messages if message.level == "warning")
    if settings.report is not None:
        from nvjax.tables.report.page import write_backtest

        write_backtest(result, trials, settings.report)
    return result
