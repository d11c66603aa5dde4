import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from nvjax.cli.main import main


@pytest.fixture(autouse=True)
def _in_own_folders(own_folders):
    """Every test of a command works in its own folders."""


@pytest.fixture
def nvjax(capsys):
    """Run a command line in this process."""

    def run(line):
        code = main(shlex.split(line))
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture
def sales():
    """Seventy days, of which sales.csv has the first sixty and later.csv the rest."""
    random = np.random.default_rng(0)
    heat, sky = random.normal(10, 5, 70).round(2), random.choice(["Sun", "Rain"], 70)
    demand = (60 + 3 * heat - 25 * (sky == "Rain") + random.normal(0, 3, 70)).round()
    dates = pd.date_range("2024-01-01", periods=70)
    table = pd.DataFrame({"date": dates, "heat": heat, "sky": sky, "demand": demand.astype(int)})
    table[:60].to_csv("sales.csv", index=False)
    table[60:].to_csv("later.csv", index=False)
    return table


@pytest.fixture
def fit(nvjax):
    """Run `nvjax fit` on a problem that is small enough to share compiled code."""
    usual = "--target demand --date date --shortage-cost 2 --holding-cost 1 --no-products"
    return lambda line, command="fit": nvjax(
        f"{command} {usual} --max-features 2 --gamma auto {line}"
    )


@pytest.fixture
def saved_policy():
    """The version 1 fixture, as policy.json."""
    fixture = Path(__file__).parents[1] / "tables" / "data" / "policy-v1.json"
    Path("policy.json").write_bytes(fixture.read_bytes())
