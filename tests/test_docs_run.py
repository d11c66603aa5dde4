"""The code blocks of the docs run as written, and so do the docstrings' examples.

A page's blocks run in order, in one folder and one namespace. A `text` block straight after a code
block holds lines that the code must print. `test_examples.py` runs the README's blocks.
"""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest

import nvjax
from nvjax.cli.main import main
from tests.favorita_files import write_files
from tests.releases.interface import command_line
from tests.tables.sales_files import as_log, as_wide, tidy_sales

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)
PAGES = sorted((ROOT / "docs").glob("*.md"))
# The commands that are not run here, and what covers each instead.
NOT_RUN = {
    "pip install": "the test command's own installation",
    "nvjax demo": "tests/cli/test_commands.py",
    "dask ": "tests/tables/test_many_series.py",
    "nvjax fit sales.csv ... ": "tests/tables/test_many_series.py",
    "python -m examples.paper": "tests/test_paper_study.py",
}
PACKAGES = (nvjax, nvjax.tables, nvjax.exact, nvjax.datasets)
PUBLIC = [getattr(package, name) for package in PACKAGES for name in package.__all__]
matplotlib.use("agg")


@pytest.fixture
def users_files(own_folders):
    """The example data, and short stand-ins for the files that the pages say a user has."""
    data = shutil.copytree(ROOT / "examples" / "data", Path("examples/data"))
    bakery = pd.read_parquet(data / "bakery.parquet")
    short = (bakery["store"] == bakery["store"].min()) & (bakery["date"].rank(method="dense") <= 60)
    bakery[short][["date", "store", "product", "demand"]].to_parquet(data / "bakery.parquet")
    sales = pd.read_csv(data / "sales.csv", usecols=["date", "demand"])
    sales[:60].to_csv("sales.csv", index=False)
    sales[60:61][["date"]].to_csv("tomorrow.csv", index=False)
    sales[60:70].to_csv("later.csv", index=False)
    days, weeks = tidy_sales((5, 9), 30), tidy_sales((5, 9), 30, frequency="7D")
    names = {"sku": "product", "date": "time", "demand": "quantity"}
    as_log(days).rename(columns=names).to_csv("receipts.csv", index=False)
    for name, values in (("weeks", weeks.demand), ("in_stock", weeks.demand > 2)):
        wide = as_wide(weeks.assign(demand=values)).rename(columns=names)
        wide.to_csv(f"{name}.csv", index=False)
    Path("stock.csv").write_text("product,stock,this_week,next_week\n001,3,5,5\n011,0,9,9\n")
    Path("favorita").mkdir()
    write_files(Path("favorita"), "item")


def run_commands(code):
    for line in code.replace("\\\n", "").splitlines():
        if not line.startswith(tuple(NOT_RUN)):
            program, *arguments = shlex.split(line, comments=True)
            assert (program, main(arguments)) == ("nvjax", 0), line


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.stem
)
@pytest.mark.usefixtures("users_files")
def test_a_pages_code_runs_and_prints_what_the_page_shows(page, capsys):
    namespace = {"__name__": "__main__"}
    for language, code, shown in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, namespace)
        else:
            run_commands(code)
        assert set(shown.splitlines()) <= set(printed := capsys.readouterr().out.splitlines()), (
            printed
        )
    plt.close("all")


@pytest.mark.parametrize(
    "documented",
    [each for each in PUBLIC if ">>>" in (each.__doc__ or "")],
    ids=lambda f: f.__name__,
)
def test_a_docstrings_example(documented):
    example = doctest.DocTestParser().get_doctest(documented.__doc__, {"nvjax": nvjax}, "", "", 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_command_lines_page_names_every_option():
    page = (ROOT / "docs" / "command-line.md").read_text("utf-8")
    flags = {name.split()[-1] for name in command_line() if "--" in name}
    assert len(flags) > 40
    assert {flag for flag in flags if not re.search(rf"{flag}\b(?!-)", page)} == set()
