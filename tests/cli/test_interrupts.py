"""Ctrl-C during an exact solve ends the command, and prints nothing to standard output."""

import os
import signal
import threading

import pandas as pd
import pytest

import nvjax
from nvjax.cli.main import main
from nvjax.exact.branch_and_bound.search import TreeSearch
from nvjax.exact.mip.backend import BackendRequest
from nvjax.selection import SOLVERS


@pytest.mark.skipif(os.name != "posix", reason="It sends this process a POSIX signal.")
@pytest.mark.parametrize("solver", ["gurobi", "scip", "branch_and_bound"])
def test_ctrl_c_exits_with_130_and_writes_nothing(solver, monkeypatch, capfd):
    # Noise, on which no solver finishes before the signal comes.
    data = nvjax.datasets.make_synthetic(60, 30, 7, snr=0.01)
    pd.DataFrame(data.X).add_prefix("x").assign(y=data.y).to_csv("sales.csv", index=False)
    if solver != "branch_and_bound":
        backend = nvjax.exact.BigM(solver, time_limit=60)
        monkeypatch.setitem(SOLVERS, solver, lambda: backend)
    owner, name = (
        (TreeSearch, "step") if solver == "branch_and_bound" else (BackendRequest, "carry_on")
    )
    original, once = getattr(owner, name), threading.Lock()

    def interrupting(*arguments):
        if once.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupting)
    options = "--service-level 0.7 --max-features 7 --gamma 50 --no-products --json --out p.json"
    options += " --all-columns"
    assert main(f"fit sales.csv --target y {options} --solver {solver}".split()) == 130
    assert capfd.readouterr().out == ""
    assert once.locked()
    assert not os.path.exists("p.json")
