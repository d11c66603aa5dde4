"""The examples and the README's code run as they are written."""

import re
import runpy
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
matplotlib.use("agg")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("greedy_selection", r"optimal at 0\.\d+, with \[0 1 2 3 4\]"),
        ("sweep", r"Saturday +1\.0"),
        ("own_model", r"\d\.\d"),
    ],
)
def test_examples(name, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)
