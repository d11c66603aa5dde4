"""Run one experiment of the paper, and write its tables and its figure."""

import argparse
from pathlib import Path

from examples.paper import budget, cost, estimation, formulations, recovery, retail, theory
from examples.paper.runs import run_all

# Each module has `jobs(size)`, and `report(frame)`, which returns named tables and a figure.
EXPERIMENTS = {
    module.__name__.rpartition(".")[2]: module
    for module in (formulations, recovery, budget, estimation, cost, theory, retail)
}
RESULTS = Path("results") / "paper"
DPI = 90


def _parser():
    parser = argparse.ArgumentParser("python -m examples.paper", description=__doc__)
    commands = parser.add_subparsers(dest="experiment", required=True)
    for name, module in EXPERIMENTS.items():
        add = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__
        ).add_argument
        add("--size", choices=["tiny", "default", "full"], default="default")
        add("--out", type=Path, default=RESULTS, help="the folder for runs, tables and figures")
        add("--minutes", type=float, help="start no further fit after this long")
        if module is retail:
            add("--favorita", metavar="FOLDER", help="your Favorita files, in place of Bakery")
            add("--lagged", action="store_true", help="use only what is known before each week")
            add("--solver", choices=retail.SOLVERS, help="exact at full size, else local_search")
    return parser


def _variant(options):
    """Words for the options that were given, so that each variant has its own folder."""
    return [value if name == "solver" else name for name, value in options.items() if value]


def main(arguments=None):
    """Return the exit status: 0 when finished, 1 when stopped with work left."""
    parser = _parser()
    options = vars(parser.parse_args(arguments))
    name, size, out, minutes = map(options.pop, ["experiment", "size", "out", "minutes"])
    try:
        jobs = EXPERIMENTS[name].jobs(size, **options)
        out.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    try:
        frame = run_all(jobs, out, minutes)
    except KeyboardInterrupt:
        frame = None
    if frame is None:
        print("Stopped. The same command carries on from here.")
        return 1
    tables, figure = EXPERIMENTS[name].report(frame)
    folder = out / "-".join([name, size, *_variant(options)])
    folder.mkdir(exist_ok=True)
    for title, table in tables.items():
        table.to_csv(folder / f"{title}.csv")
        print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}")
    figure.savefig(folder / "figure.png", dpi=DPI)
    print(f"\nThe tables and the figure are in {folder}.")
    return 0
