"""The examples and the README's code run as they are written."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

from tests.tables.sales_files import as_wide, tidy_sales

ROOT = Path(__file__).parents[1]
matplotlib.use("agg")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("greedy_selection", r"optimal at 0\.\d+, with \[0 1 2 3 4\]"),
        ("sweep", r"Saturday +1\.0"),
        ("sources", r"within a standard error: \['weekday'\]"),
        ("own_model", r"features \[0, 1, 2\]\nhalf-life \d+ days"),
    ],
)
def test_examples(name, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.long
def test_a_network_trained_through_selection_beats_the_raw_features(capsys):
    runpy.run_path(str(ROOT / "examples" / "network_through_selection.py"), run_name="__main__")
    raw, untrained, trained = map(float, re.findall(r"cost (\S+)", capsys.readouterr().out))
    assert trained < min(raw, untrained) / 2


def test_vn2_is_played_from_files_in_its_layout(tmp_path, monkeypatch, capsys):
    sales = tidy_sales((4, 9), 40, frequency="7D")
    keys = pd.DataFrame({"Store": [0, 1], "Product": [126, 126]})
    for name, values in (("sales", sales.demand), ("in_stock", sales.index != 3)):
        wide = as_wide(sales.assign(demand=values)).drop(columns="sku")
        keys.join(wide).to_csv(tmp_path / f"{name}.csv", index=False)
    stock = {"End Inventory": 30, "In Transit W+1": 0, "In Transit W+2": 0}
    keys.assign(Sales=0, **stock).to_csv(tmp_path / "start.csv", index=False)
    monkeypatch.setattr("sys.argv", ["vn2.py", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "vn2.py"), run_name="__main__")
    left = 30 - sales.demand.to_numpy().reshape(2, 40)[:, 32:34].cumsum(axis=1)
    fixed, score = re.findall(r"(?:change|to 8): (\S+)", capsys.readouterr().out)
    assert float(fixed) == pytest.approx(0.2 * left.sum())
    assert 0 < float(score) < 0.5 * sales.demand[sales.date >= sales.date[34]].sum()


def readme_blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)


def test_the_python_in_the_readme(capsys):
    (block,) = readme_blocks("python")
    exec(block, {})
    assert "[0 1 2 3 4] optimal" in capsys.readouterr().out


def test_the_source_of_a_clone_finds_exact_without_an_editable_installation():
    """With -S, Python sees the dependencies, but not the finder that such an installation adds."""
    environment = os.environ | {"PYTHONPATH": sysconfig.get_path("purelib")}
    code = "import nvjax.exact; print(nvjax.exact.__file__)"
    command = [sys.executable, "-S", "-c", code]
    found = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    assert Path(found.strip()).resolve() == (ROOT / "exact" / "__init__.py").resolve()


def test_the_commands_in_the_readme(tmp_path):
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    (block,) = readme_blocks("sh")
    # The installation is the test command's own, and the demo has a test beside the commands.
    install, demo, *lines = block.replace("\\\n", "").splitlines()
    assert (install, demo) == ("pip install .", "nvjax demo")
    environment = os.environ | {"NVJAX_CACHE_DIR": str(tmp_path / "cache")}
    outputs = {}
    for line in lines:
        program, *arguments = shlex.split(line)
        command = [Path(sysconfig.get_path("scripts")) / program, *arguments]
        printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
        outputs[arguments[0]] = printed
    assert re.fullmatch(r"date,.*,order\n2015-11-07,.*,\d+\n", outputs["order"])
    assert outputs["update"].startswith("The history ends on 2015-11-07.")
    assert (tmp_path / "report.html").stat().st_size > 10_000
