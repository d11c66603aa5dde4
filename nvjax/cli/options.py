"""The groups of options. Each imports its class when it is called, so `--help` is quick."""

from typing import TYPE_CHECKING, Annotated, Literal, cast

import typer

from nvjax.cli.option_groups import (
    COSTS,
    FEATURES,
    MANY,
    READING,
    RULE,
    SALES,
    OptionGroup,
    option,
    split_names,
)
from nvjax.tables.defaults import HOLDOUT, MAX_CELLS, MAX_FILE_MB, MAX_GENERATED, MOST_TERMS

if TYPE_CHECKING:
    from nvjax.tables.demand.roles import GivenColumns
    from nvjax.tables.demand.tidying.options import PeriodOptions
    from nvjax.tables.demand.tidying.shape import Absent, Per
    from nvjax.tables.features.sources import FeatureOptions
    from nvjax.tables.files.read_options import DateOrder, ReadOptions
    from nvjax.tables.policy.aim import Capacity
    from nvjax.tables.policy.costs import GivenCosts
    from nvjax.tables.policy.pack_sizes import Packs
    from nvjax.tables.settings import CostOptions, FitSettings, RunOptions, SearchOptions

Count = Annotated[bool, option("--count", None, "Demand is the number of rows in a period.", SALES)]


def reading_options(
    encoding: Annotated[
        str | None, option("--encoding", "NAME", "A text file's encoding, such as cp1250.", READING)
    ] = None,
    delimiter: Annotated[
        str | None, option("--delimiter", "CHAR", "A text file's separator, or 'tab'.", READING)
    ] = None,
    decimal: Annotated[
        str | None, option("--decimal", "MARK", "The decimal mark: '.' or ','.", READING)
    ] = None,
    date_order: Annotated[
        str | None,
        option("--date-order", "ORDER", "How to read 01/02/2024: dmy, mdy or ymd.", READING),
    ] = None,
    sheet: Annotated[
        str | None, option("--sheet", "NAME", "A workbook's sheet, by name or number.", READING)
    ] = None,
    header_row: Annotated[
        int | None, option("--header-row", "N", "The line with the column names, from 1.", READING)
    ] = None,
    text: Annotated[
        list[str] | None, option("--text", "COLUMNS", "Columns to keep as text.", READING)
    ] = None,
    max_file_mb: Annotated[
        float, option("--max-file-mb", "MB", "The largest file to read.", READING)
    ] = MAX_FILE_MB,
) -> "ReadOptions":
    from nvjax.tables.files.read_options import ReadOptions

    return ReadOptions(
        encoding=encoding,
        delimiter=delimiter,
        decimal=cast("Literal['.', ','] | None", decimal),
        date_order=cast("DateOrder | None", date_order),
        sheet=sheet,
        header_row=header_row,
        text=split_names(text),
        max_file_mb=max_file_mb,
    )


def _number_or_word(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def pack_options(
    pack: Annotated[
        str | None, option("--pack", "N", "Round to packs of N, or of a column's sizes.", COSTS)
    ] = None,
    rounding: Annotated[
        str | None, option("--round", "WAY", "Round to the nearest, up or down.", COSTS)
    ] = None,
) -> "Packs":
    from nvjax.tables.policy.pack_sizes import Packs

    return Packs(_number_or_word(pack), rounding)


def column_options(
    target: Annotated[
        str | None, option("--target", "COLUMNS", "The demand column, or one for each product.")
    ] = None,
    date: Annotated[
        str | None, option("--date", "COLUMNS", "The date, or its parts: year,month.")
    ] = None,
    count: Count = False,
    by: Annotated[
        list[str] | None, option("--by", "COLUMNS", "What tells series apart: store,product.", MANY)
    ] = None,
    closed: Annotated[
        str | None, option("--closed", "COLUMN", "True where nothing is to be ordered.", FEATURES)
    ] = None,
    open: Annotated[
        str | None, option("--open", "COLUMN", "False where nothing is to be ordered.", FEATURES)
    ] = None,
    in_stock: Annotated[
        str | None, option("--in-stock", "COLUMN", "False where demand is unknown.", SALES)
    ] = None,
    sold_out: Annotated[
        str | None, option("--sold-out", "COLUMN", "True where stock ran out.", SALES)
    ] = None,
    past_only: Annotated[
        list[str] | None, option("--past-only", "COLUMNS", "Known only afterwards.", SALES)
    ] = None,
    drop: Annotated[
        list[str] | None, option("--drop", "COLUMNS", "Columns not to use.", FEATURES)
    ] = None,
    holidays: Annotated[
        str | None, option("--holidays", "REGION", "Public holidays, such as DE-BW.", FEATURES)
    ] = None,
) -> "GivenColumns":
    """`target` and `date` stay whole: only the table can say if a comma in one makes a list."""
    if target is None and not count:
        raise typer.BadParameter("give the demand column with --target, or --count.")
    from nvjax.tables.demand.roles import GivenColumns

    return GivenColumns(
        target="count" if target is None else target,
        date=date,
        by=split_names(by),
        closed=closed,
        open=open,
        in_stock=in_stock,
        sold_out=sold_out,
        past_only=split_names(past_only),
        drop=split_names(drop),
        holidays=holidays,
    )


def period_options(
    per: Annotated[
        str | None, option("--per", "PERIOD", "Sum by hour, day, week or month; or row.", SALES)
    ] = None,
    count: Count = False,
    absent: Annotated[
        str | None, option("--absent", "MEANING", "No row is zero, closed or unknown.", SALES)
    ] = None,
    week_start: Annotated[
        str | None, option("--week-start", "DAY", "With --per week; monday by default.", SALES)
    ] = None,
    ignore: Annotated[
        list[str] | None,
        option("--ignore", "DATES", "To leave out: 2020-03-15..2020-05-01.", SALES),
    ] = None,
) -> "PeriodOptions":
    from nvjax.tables.demand.tidying.options import PeriodOptions

    return PeriodOptions(
        per=cast("Per | None", per),
        count=count,
        absent=cast("Absent | None", absent),
        week_start=week_start,
        ignore=ignore,
    )


def given_costs(
    shortage_cost: Annotated[
        str | None, option("--shortage-cost", "COST", "Of a unit too few; or a column.", COSTS)
    ] = None,
    holding_cost: Annotated[
        str | None, option("--holding-cost", "COST", "Of a unit too many; or a column.", COSTS)
    ] = None,
    service_level: Annotated[
        str | None,
        option("--service-level", "SHARE", "In place of the costs: 0.95, or a column.", COSTS),
    ] = None,
) -> "GivenCosts":
    from nvjax.tables.policy.costs import GivenCosts

    return GivenCosts(
        shortage_cost=_number_or_word(shortage_cost),
        holding_cost=_number_or_word(holding_cost),
        service_level=_number_or_word(service_level),
    )


def capacity_options(
    capacity: Annotated[
        str | None,
        option("--capacity", "N", "A limit on each date's orders together; or a column.", COSTS),
    ] = None,
    uses: Annotated[
        str | None, option("--uses", "COLUMN", "What a unit takes of the capacity.", COSTS)
    ] = None,
    within: Annotated[
        list[str] | None, option("--within", "COLUMNS", "Who shares one, such as store.", COSTS)
    ] = None,
) -> "Capacity":
    from nvjax.tables.policy.aim import Capacity

    return Capacity(_number_or_word(capacity), _number_or_word(uses), split_names(within))


def cost_options(
    costs: Annotated["GivenCosts", OptionGroup(given_costs)],
    lead_time: Annotated[
        int | None,
        option("--lead-time", "N", "Stock keeps, and an order arrives N periods later.", COSTS),
    ] = None,
) -> "CostOptions":
    from nvjax.tables.settings import CostOptions

    return CostOptions(
        shortage_cost=costs.shortage_cost,
        holding_cost=costs.holding_cost,
        service_level=costs.service_level,
        lead_time=lead_time,
    )


def feature_options(
    horizon: Annotated[
        int, option("--horizon", "N", "How many periods ahead orders are placed.", FEATURES)
    ] = 1,
    keep: Annotated[
        list[str] | None, option("--keep", "NAMES", "Features or columns to force in.", RULE)
    ] = None,
    no_products: Annotated[
        bool, option("--no-products", None, "Make fewer products of features.", FEATURES)
    ] = False,
    no_past_demand: Annotated[
        bool, option("--no-past-demand", None, "Make no features of past demand.", FEATURES)
    ] = False,
    outliers: Annotated[
        str, option("--outliers", "WAY", "One-off sales in the history: cap or keep.", SALES)
    ] = "cap",
    max_generated: Annotated[
        int, option("--max-generated", "N", "The most candidates to allow.", FEATURES)
    ] = MAX_GENERATED,
    max_cells: Annotated[
        int, option("--max-cells", "N", "The most rows times candidates.", FEATURES)
    ] = MAX_CELLS,
) -> "FeatureOptions":
    from nvjax.tables.features.sources import FeatureOptions

    return FeatureOptions(
        horizon=horizon,
        keep=split_names(keep),
        products=not no_products,
        past_demand=not no_past_demand,
        outliers=outliers,
        max_generated=max_generated,
        max_cells=max_cells,
    )


def _column_costs(given: list[str] | None) -> dict[str, float]:
    from nvjax.tables.errors import TableError, check_option, quote

    costs = {}
    for entry in split_names(given):
        name, _, text = entry.rpartition("=")
        name = name.strip()
        cost = _number_or_word(text)
        wanted = "a column and its cost with a decimal point, such as weather=0.4"
        check_option(bool(name) and isinstance(cost, float), "--column-cost", wanted, entry)
        if name in costs:
            raise TableError(f"--column-cost names {quote(name)} twice")
        costs[name] = float(text)
    return costs


def search_options(
    max_features: Annotated[
        int | None,
        option("--max-features", "N", f"Cross-validated, up to {MOST_TERMS}, if absent.", RULE),
    ] = None,
    gamma: Annotated[
        str | None,
        option("--gamma", "G", "Inverse ridge, inf or auto. Cross-validated if absent.", RULE),
    ] = None,
    solver: Annotated[
        str | None,
        option("--solver", "NAME", "Such as local_search, greedy or branch_and_bound.", RULE),
    ] = None,
    time_limit: Annotated[
        float | None, option("--time-limit", "SECONDS", "For each exact solve.", RULE)
    ] = None,
    pool: Annotated[
        str, option("--pool", "WAY", "One rule for all, none shared, or auto to validate.", MANY)
    ] = "auto",
    max_columns: Annotated[
        int | None, option("--max-columns", "N", "The most columns that ordering may need.", RULE)
    ] = None,
    column_cost: Annotated[
        list[str] | None,
        option("--column-cost", "COSTS", "What columns cost a period: weather=0.4.", RULE),
    ] = None,
    all_columns: Annotated[
        bool, option("--all-columns", None, "Offer columns without evidence too.", RULE)
    ] = False,
) -> "SearchOptions":
    from nvjax.tables.settings import SearchOptions

    return SearchOptions(
        max_features=max_features,
        gamma=_number_or_word(gamma),
        solver=solver,
        time_limit=time_limit,
        pool=pool,
        max_columns=max_columns,
        column_cost=_column_costs(column_cost),
        all_columns=all_columns,
    )


def run_options(
    jobs: Annotated[
        int | None, option("--jobs", "N", "Local processes; by default one a core.", MANY)
    ] = None,
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "Fit on this Dask cluster.", MANY)
    ] = None,
) -> "RunOptions":
    from nvjax.tables.settings import RunOptions

    return RunOptions(jobs=jobs, scheduler=scheduler)


def fit_settings(
    columns: Annotated["GivenColumns", OptionGroup(column_options)],
    periods: Annotated["PeriodOptions", OptionGroup(period_options)],
    costs: Annotated["CostOptions", OptionGroup(cost_options)],
    packs: Annotated["Packs", OptionGroup(pack_options)],
    search: Annotated["SearchOptions", OptionGroup(search_options)],
    features: Annotated["FeatureOptions", OptionGroup(feature_options)],
    run: Annotated["RunOptions", OptionGroup(run_options)],
    holdout: Annotated[
        float,
        option("--holdout", "SHARE", "The last share, which is scored; 0 for a fit without.", RULE),
    ] = HOLDOUT,
    report: Annotated[str | None, option("--report", "FILE", "Write an HTML report.")] = None,
) -> "FitSettings":
    from nvjax.tables.settings import FitSettings

    return FitSettings(
        columns=columns,
        periods=periods,
        costs=costs,
        packs=packs,
        features=features,
        search=search,
        run=run,
        holdout=holdout,
        report=report,
    )
