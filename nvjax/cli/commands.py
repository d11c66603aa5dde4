"""The commands and their options. Each imports its work when it runs, so `--help` is quick."""

import time
from typing import Annotated, Any

import typer

from nvjax.cli.file_options import split_names, with_options_of, with_reading_options
from nvjax.tables.defaults import HOLDOUT, MAX_CELLS, MAX_GENERATED, REFITS

app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})


def _option(flag: str, metavar: str | None, text: str, panel: str | None = None) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)


COSTS, FEATURES, RULE, MANY = "Costs", "Candidate features", "The rule", "Many series"
SALES = "Logs, side tables and stock-outs"
PolicyFile = Annotated[str, typer.Argument(metavar="POLICY", help="A file from nvjax fit --out.")]
TableFile = Annotated[
    str, typer.Argument(metavar="FILE", help="CSV, a workbook or Parquet; - for standard input.")
]
Json = Annotated[bool, _option("--json", None, "Print the result as JSON.")]
Quiet = Annotated[bool, _option("--quiet", None, "Print no progress and no notes.")]
History = Annotated[
    str | None, _option("--history", "FILE", "The rows since the training data ended.")
]
HistorySheet = Annotated[str | None, _option("--history-sheet", "NAME", "Its sheet.")]
Join = Annotated[
    list[str] | None, _option("--join", "FILE", "A side table, matched on shared columns.", SALES)
]
Pack = Annotated[float | None, _option("--pack", "N", "Round to multiples of N; 1 for units.")]
Round = Annotated[str | None, _option("--round", "WAY", "Round to the nearest, up or down.")]


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"nvjax {version('nvjax')}")
        raise typer.Exit


@app.callback()
def nvjax(
    _: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Learn a short order rule from past demand, and place orders with it."""


def _with_target(arguments: dict[str, Any]) -> dict[str, Any]:
    if arguments["target"] is not None:
        return arguments
    if not arguments["count"]:
        raise typer.BadParameter("give the demand column with --target, or --count.")
    return arguments | {"target": "count"}


@app.command()
@with_reading_options
def fit(
    file: TableFile,
    reading: dict[str, Any],
    target: Annotated[
        str | None, _option("--target", "COLUMNS", "The demand column, or one for each product.")
    ] = None,
    date: Annotated[
        str | None, _option("--date", "COLUMNS", "The date, or its parts: year,month.")
    ] = None,
    out: Annotated[str | None, _option("--out", "FILE", "Where to save the policy.")] = None,
    report: Annotated[str | None, _option("--report", "FILE", "Write an HTML report.")] = None,
    as_json: Json = False,
    quiet: Quiet = False,
    shortage_cost: Annotated[
        float | None, _option("--shortage-cost", "COST", "Of a unit ordered too few.", COSTS)
    ] = None,
    holding_cost: Annotated[
        float | None, _option("--holding-cost", "COST", "Of a unit ordered too many.", COSTS)
    ] = None,
    service_level: Annotated[
        float | None,
        _option("--service-level", "SHARE", "In place of the costs, such as 0.95.", COSTS),
    ] = None,
    lead_time: Annotated[
        int | None,
        _option("--lead-time", "N", "Stock keeps, and an order arrives N periods later.", COSTS),
    ] = None,
    per: Annotated[
        str | None, _option("--per", "PERIOD", "Sum by hour, day, week or month; or row.", SALES)
    ] = None,
    count: Annotated[
        bool, _option("--count", None, "Demand is the number of rows in a period.", SALES)
    ] = False,
    absent: Annotated[
        str | None, _option("--absent", "MEANING", "No row is zero, closed or unknown.", SALES)
    ] = None,
    join: Join = None,
    in_stock: Annotated[
        str | None, _option("--in-stock", "COLUMN", "False where demand is unknown.", SALES)
    ] = None,
    sold_out: Annotated[
        str | None, _option("--sold-out", "COLUMN", "True where stock ran out.", SALES)
    ] = None,
    past_only: Annotated[
        list[str] | None, _option("--past-only", "COLUMNS", "Known only afterwards.", SALES)
    ] = None,
    max_features: Annotated[
        int | None, _option("--max-features", "N", "Cross-validated, up to 30, if absent.", RULE)
    ] = None,
    gamma: Annotated[
        str | None,
        _option("--gamma", "G", "Inverse ridge, inf or auto. Cross-validated if absent.", RULE),
    ] = None,
    keep: Annotated[
        list[str] | None, _option("--keep", "NAMES", "Features or columns to force in.", RULE)
    ] = None,
    solver: Annotated[
        str | None,
        _option("--solver", "NAME", "Such as local_search, greedy or branch_and_bound.", RULE),
    ] = None,
    time_limit: Annotated[
        float | None, _option("--time-limit", "SECONDS", "For each exact solve.", RULE)
    ] = None,
    holdout: Annotated[
        float, _option("--holdout", "SHARE", "The last share is scored first; 0 skips that.", RULE)
    ] = HOLDOUT,
    drop: Annotated[
        list[str] | None, _option("--drop", "COLUMNS", "Columns not to use.", FEATURES)
    ] = None,
    horizon: Annotated[
        int, _option("--horizon", "N", "How many periods ahead orders are placed.", FEATURES)
    ] = 1,
    closed: Annotated[
        str | None, _option("--closed", "COLUMN", "True where nothing is to be ordered.", FEATURES)
    ] = None,
    open: Annotated[
        str | None, _option("--open", "COLUMN", "False where nothing is to be ordered.", FEATURES)
    ] = None,
    holidays: Annotated[
        str | None, _option("--holidays", "REGION", "Public holidays, such as DE-BW.", FEATURES)
    ] = None,
    no_products: Annotated[
        bool, _option("--no-products", None, "Make fewer products of features.", FEATURES)
    ] = False,
    no_past_demand: Annotated[
        bool, _option("--no-past-demand", None, "Make no features of past demand.", FEATURES)
    ] = False,
    max_generated: Annotated[
        int, _option("--max-generated", "N", "The most candidates to allow.", FEATURES)
    ] = MAX_GENERATED,
    max_cells: Annotated[
        int, _option("--max-cells", "N", "The most rows times candidates.", FEATURES)
    ] = MAX_CELLS,
    by: Annotated[
        list[str] | None,
        _option("--by", "COLUMNS", "What tells series apart: store,product.", MANY),
    ] = None,
    pool: Annotated[
        str, _option("--pool", "WAY", "One rule for all, none shared, or auto to validate.", MANY)
    ] = "auto",
    jobs: Annotated[
        int | None, _option("--jobs", "N", "Local processes; by default one a core.", MANY)
    ] = None,
    scheduler: Annotated[
        str | None, _option("--scheduler", "ADDRESS", "Fit on this Dask cluster.", MANY)
    ] = None,
) -> int:
    """Learn a policy from a table of past demand."""
    arguments = _with_target(locals().copy())
    from nvjax.cli.fit import run_fit

    return run_fit(arguments)


@app.command()
@with_options_of(fit)
def backtest(
    refits: Annotated[int, _option("--refits", "N", "How many times to fit.")] = REFITS,
    holdout: Annotated[
        float, _option("--holdout", "SHARE", "The last share of the dates, which is ordered for.")
    ] = HOLDOUT,
    out: Annotated[str | None, _option("--out", "FILE", "Where to write every order.")] = None,
    **arguments: Any,
) -> int:
    """Refit at several past dates, and score the orders by date and by series."""
    from nvjax.cli.fit import run_backtest

    return run_backtest(
        _with_target(arguments) | {"refits": refits, "holdout": holdout, "out": out}
    )


@app.command()
@with_reading_options
def order(
    policy: PolicyFile,
    reading: dict[str, Any],
    file: Annotated[
        str | None,
        typer.Argument(metavar="[FILE]", help="The rows to order for; - for standard input."),
    ] = None,
    periods: Annotated[
        int | None, _option("--next", "N", "Order for the N periods after the latest demand.")
    ] = None,
    out: Annotated[
        str | None, _option("--out", "FILE", "Where to write; standard output by default.")
    ] = None,
    history: History = None,
    history_sheet: HistorySheet = None,
    pack: Pack = None,
    rounding: Round = None,
    join: Join = None,
    on_hand: Annotated[
        str | None, _option("--on-hand", "COLUMN", "With a lead time, the stock now.")
    ] = None,
    arriving: Annotated[
        list[str] | None,
        _option("--arriving", "COLUMNS", "The deliveries of each period before the order's own."),
    ] = None,
    quiet: Quiet = False,
) -> int:
    """Write a table's rows with an order column."""
    if file is None and periods is None:
        raise typer.BadParameter("give a FILE of rows to order for, or --next N.")
    from nvjax.cli.saved_policy import Request, order
    from nvjax.tables.policy.orders.stock_orders import StockColumns

    request = Request(
        policy, file, history, history_sheet, reading, pack, rounding, join or [], quiet
    )
    return order(request, out, periods, StockColumns(on_hand, split_names(arriving)))


@app.command()
def show(policy: PolicyFile, as_json: Json = False) -> int:
    """Print a policy's rules, what they need, and how they scored."""
    from nvjax.cli.saved_policy import show

    return show(policy, as_json)


@app.command()
@with_reading_options
def evaluate(
    policy: PolicyFile,
    file: TableFile,
    reading: dict[str, Any],
    history: History = None,
    history_sheet: HistorySheet = None,
    pack: Pack = None,
    rounding: Round = None,
    join: Join = None,
    as_json: Json = False,
    quiet: Quiet = False,
) -> int:
    """Score a policy on later rows whose demand is known."""
    from nvjax.cli.saved_policy import Request, evaluate

    request = Request(
        policy, file, history, history_sheet, reading, pack, rounding, join or [], quiet
    )
    return evaluate(request, as_json)


@app.command()
def demo(
    item: Annotated[str, _option("--item", "NAME", "An ingredient, such as lamb.")] = "steak",
) -> int:
    """Learn a policy from a restaurant's real demand, and score it."""
    started = time.perf_counter()
    from nvjax.cli.demo import run

    run(item)
    print(f"\nTook {time.perf_counter() - started:.1f} s, with loading and compiling.")
    return 0
