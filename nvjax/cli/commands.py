"""The commands and their options. Each imports its work when it runs, so `--help` is quick."""

import time
from typing import TYPE_CHECKING, Annotated, cast

import typer

from nvjax.cli.option_groups import SALES, OptionGroup, option, split_names, with_groups
from nvjax.cli.options import (
    capacity_options,
    fit_settings,
    given_costs,
    pack_options,
    reading_options,
)
from nvjax.tables.defaults import REFITS

if TYPE_CHECKING:
    from nvjax.cli.fit import FitRequest
    from nvjax.cli.later_files import PolicyRequest
    from nvjax.tables.demand.tidying.shape import Absent
    from nvjax.tables.files.read_options import ReadOptions
    from nvjax.tables.policy.aim import Capacity
    from nvjax.tables.policy.costs import GivenCosts
    from nvjax.tables.policy.pack_sizes import Packs
    from nvjax.tables.settings import FitSettings

app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})

PolicyFile = Annotated[str, typer.Argument(metavar="POLICY", help="What nvjax fit --out wrote.")]
TableFile = Annotated[
    str, typer.Argument(metavar="FILE", help="CSV, a workbook or Parquet; - for standard input.")
]
Json = Annotated[bool, option("--json", None, "Print the result as JSON.")]
Quiet = Annotated[bool, option("--quiet", None, "Print no progress and no notes.")]
Join = Annotated[
    list[str] | None, option("--join", "FILE", "A side table, matched on shared columns.", SALES)
]
Reading = Annotated["ReadOptions", OptionGroup(reading_options)]
Rounding = Annotated["Packs", OptionGroup(pack_options)]
OtherCosts = Annotated["GivenCosts", OptionGroup(given_costs)]
Gaps = Annotated[
    str | None,
    option("--absent", "MEANING", "A gap in the sales is zero, closed or unknown.", SALES),
]
Complete = Annotated[
    bool, option("--complete", None, "A log's first and last period are whole.", SALES)
]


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


def _fit_request(
    file: TableFile,
    settings: Annotated["FitSettings", OptionGroup(fit_settings)],
    reading: Reading,
    join: Join = None,
    as_json: Json = False,
    quiet: Quiet = False,
) -> "FitRequest":
    from nvjax.cli.fit import FitRequest

    return FitRequest(
        file=file, reading=reading, join=join or [], settings=settings, as_json=as_json, quiet=quiet
    )


def _policy_request(
    policy: PolicyFile,
    reading: Reading,
    history: Annotated[
        list[str] | None,
        option("--history", "FILE", "Sales that the policy has not been given; can be repeated."),
    ] = None,
    history_sheet: Annotated[str | None, option("--history-sheet", "NAME", "Its sheet.")] = None,
    join: Join = None,
    absent: Gaps = None,
    complete: Complete = False,
    quiet: Quiet = False,
) -> "PolicyRequest":
    from nvjax.cli.later_files import PolicyRequest

    return PolicyRequest(
        policy=policy,
        sales=history or [],
        sheet=history_sheet,
        absent=cast("Absent | None", absent),
        complete=complete,
        join=join or [],
        reading=reading,
        quiet=quiet,
    )


@app.command()
@with_groups
def fit(
    request: Annotated["FitRequest", OptionGroup(_fit_request)],
    out: Annotated[
        str | None, option("--out", "FILE", "Where to save the policy; policy/ makes a folder.")
    ] = None,
) -> int:
    """Learn a policy from a table of past demand."""
    from nvjax.cli.fit import run_fit

    return run_fit(request, out)


@app.command()
@with_groups
def backtest(
    request: Annotated["FitRequest", OptionGroup(_fit_request)],
    refits: Annotated[int, option("--refits", "N", "How many times to fit.")] = REFITS,
    out: Annotated[str | None, option("--out", "FILE", "Where to write every order.")] = None,
) -> int:
    """Refit at several past dates, and score the orders by date and by series."""
    from nvjax.cli.fit import run_backtest

    return run_backtest(request, out, refits)


@app.command()
@with_groups
def order(
    request: Annotated["PolicyRequest", OptionGroup(_policy_request)],
    costs: OtherCosts,
    packs: Rounding,
    capacity: Annotated["Capacity", OptionGroup(capacity_options)],
    file: Annotated[
        str | None,
        typer.Argument(metavar="[FILE]", help="The rows to order for; - for standard input."),
    ] = None,
    periods: Annotated[
        int | None, option("--next", "N", "Order for the N periods after the latest demand.")
    ] = None,
    start: Annotated[
        str | None, option("--from", "DATE", "The first period of --next, if it is another.")
    ] = None,
    out: Annotated[
        str | None, option("--out", "FILE", "Where to write; standard output by default.")
    ] = None,
    on_hand: Annotated[
        str | None, option("--on-hand", "COLUMN", "With a lead time, the stock now.")
    ] = None,
    arriving: Annotated[
        list[str] | None,
        option("--arriving", "COLUMNS", "The deliveries of each period before the order's own."),
    ] = None,
    details: Annotated[
        bool, option("--details", None, "Add expected demand, recent sales and the service level.")
    ] = False,
) -> int:
    """Write a table's rows with an order column."""
    if file is None and periods is None:
        raise typer.BadParameter("give a FILE of rows to order for, or --next N.")
    from nvjax.cli.saved_policy import order
    from nvjax.tables.policy.aim import GivenAim
    from nvjax.tables.policy.orders.pipeline import OrderOptions
    from nvjax.tables.policy.orders.stock import StockColumns

    stock = StockColumns(on_hand, split_names(arriving))
    options = OrderOptions(stock, next_periods=periods, start=start, details=details)
    return order(request, file, out, GivenAim(costs, packs, capacity), options)


@app.command()
@with_groups
def update(
    policy: PolicyFile,
    reading: Reading,
    files: Annotated[
        list[str] | None,
        typer.Argument(metavar="FILE...", help="New or corrected sales; - for standard input."),
    ] = None,
    join: Join = None,
    absent: Gaps = None,
    complete: Complete = False,
    ignore: Annotated[
        list[str] | None,
        option("--ignore", "DATES", "To leave out: 2020-03-15..2020-05-01.", SALES),
    ] = None,
    as_json: Json = False,
    quiet: Quiet = False,
) -> int:
    """Add sales to a policy's history, and say how its orders have done."""
    if not files and not ignore:
        raise typer.BadParameter("give a FILE of sales, or --ignore.")
    from nvjax.cli.later_files import PolicyRequest
    from nvjax.cli.saved_policy import update

    request = PolicyRequest(
        policy=policy,
        sales=files or [],
        sheet=reading.sheet,
        absent=cast("Absent | None", absent),
        complete=complete,
        join=join or [],
        reading=reading,
        quiet=quiet,
    )
    return update(request, ignore or [], as_json)


@app.command()
def show(policy: PolicyFile, as_json: Json = False) -> int:
    """Print a policy's rules, what they need, and how they scored."""
    from nvjax.cli.saved_policy import show

    return show(policy, as_json)


@app.command()
@with_groups
def evaluate(
    request: Annotated["PolicyRequest", OptionGroup(_policy_request)],
    file: TableFile,
    costs: OtherCosts,
    packs: Rounding,
    as_json: Json = False,
) -> int:
    """Score a policy on later rows whose demand is known."""
    from nvjax.cli.saved_policy import evaluate
    from nvjax.tables.policy.aim import GivenAim

    return evaluate(request, file, GivenAim(costs, packs), as_json)


@app.command()
def demo(
    item: Annotated[str, option("--item", "NAME", "An ingredient, such as lamb.")] = "steak",
) -> int:
    """Learn a policy from a restaurant's real demand, and score it."""
    started = time.perf_counter()
    from nvjax.cli.demo import run

    run(item)
    print(f"\nTook {time.perf_counter() - started:.1f} s, with loading and compiling.")
    return 0
