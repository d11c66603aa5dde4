"""`nvjax fit` as a function of a DataFrame."""

import os
from collections.abc import Sequence

import pandas as pd

from nvjax.core.runtime.progress import Reporter, reporter
from nvjax.solvers.base import Solver
from nvjax.tables.columns import as_frame
from nvjax.tables.defaults import HOLDOUT, MAX_CELLS, MAX_GENERATED
from nvjax.tables.files.read_options import Conventions
from nvjax.tables.files.write import check_writable
from nvjax.tables.fitting.all_series import fit_table
from nvjax.tables.fitting.settings import FitSettings
from nvjax.tables.messages import Message, warn_caller
from nvjax.tables.policy.policy import Policy


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given))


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
) -> Policy:
    """Learn an order rule for each series of a table of past demand.

    Features are made from the columns, the date and past demand. The settings are chosen on the
    earlier rows and scored on the rest; the rule is then fitted on all rows. A leak, or a series
    that fails, gives a `TableWarning`. Messages spell arguments as the command line does.

    Args:
        table: One row for each period of each series.
        target: The demand column. Rows in which it is empty are left out.
        shortage_cost: The cost of each unit ordered too few.
        holding_cost: The cost of each unit ordered too many.
        service_level: In place of the costs, the share of periods to cover in full, such as 0.95.
        date: The date column. It brings calendar features, lags, and validation forward in time.
        by: The columns that tell series apart.
        horizon: How many periods ahead orders are placed. No lag is shorter.
        max_features: The most features in a rule; by default cross-validated, up to 20.
        gamma: The inverse strength of the ridge, `inf` or `"auto"`; by default cross-validated.
        solver: A solver or its name; by default greedy after cross-validation, else local search.
        time_limit: The seconds that an exact solver may take for each solve.
        drop: Columns not to use, such as those that are known only afterwards.
        keep: Features, or whole columns, that every rule must use.
        products: Whether to make products of pairs of features.
        past_demand: Whether to make lags and rolling means of demand.
        holdout: The share of each series that is held out for the score; 0 for no score.
        max_generated: The most candidate features to allow.
        max_cells: The most rows times candidate features to allow in a series.
        jobs: The number of processes for many series; by default it follows the cores.
        scheduler: The address of a Dask scheduler to fit the series on.
        report: Where to write a report, as one HTML page.
        progress: `True` for a progress bar, or a function that is called with each `Progress`.

    Raises:
        TableError: For a mistake in the table or the settings, or if no series can be fitted.

    Examples:
        >>> sales = nvjax.datasets.load_yaz("steak")[["date", "temperature", "demand"]]
        >>> policy = nvjax.tables.fit_policy(sales[:60], "demand", date="date", service_level=0.9)
        >>> policy.order(sales[60:61], pack=1).tolist()
        [32.0]
    """
    target, date = str(target), None if date is None else str(date)
    by, drop, keep = map(_names, (by, drop, keep))
    settings = FitSettings.among(locals())
    if report is not None:
        check_writable(report)
    messages: list[Message] = []
    with reporter(progress) as draw:
        fitted = fit_table(as_frame(table, "table"), Conventions(), settings, messages.append, draw)
    warn_caller(message for message in messages if message.level == "warning")
    if report is not None:
        from nvjax.tables.report.page import write_report

        write_report(fitted, report)
    return fitted.policy
