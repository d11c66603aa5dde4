import shlex
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from nvjax.cli.main import main

CACHE_SETTINGS = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    """Work in an empty folder, and keep the compilation cache out of the home and other tests."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NVJAX_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("NVJAX_DEBUG", raising=False)
    before = {name: getattr(jax.config, name) for name in CACHE_SETTINGS}
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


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
    return lambda line: nvjax(f"fit {usual} --max-features 2 --gamma auto {line}")


@pytest.fixture
def saved_policy():
    """The version 1 fixture, as policy.json."""
    fixture = Path(__file__).parents[1] / "tables" / "data" / "policy-v1.json"
    Path("policy.json").write_bytes(fixture.read_bytes())
