"""The data and the calls from which a release's files are made, and with which they are checked."""

import contextlib
import io
import json

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import nvjax
from nvjax.cli.main import main
from tests.releases.interface import json_keys

COSTS = ["--target", "demand", "--shortage-cost", "2", "--holding-cost", "1"]


def run(*arguments):
    """The exit code and the output of a command."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        code = main(list(map(str, arguments)))
    return code, out.getvalue()


def keys_of_each_command(folder):
    """The JSON keys of the three commands that have them, on two series of which one fails."""
    sales, policy = folder / "json-keys.csv", folder / "many-series.json"
    given = ["--date", "date", "--by", "store", "--max-features", 2, "--gamma", "auto"]
    lines = {
        # A rule that reads no past demand has null for `history_needed`.
        "fit": [[sales, *COSTS, *given, off] for off in ("--no-products", "--no-past-demand")],
        "show": [[policy]],
        "evaluate": [[policy, folder / "many-series.csv"]],
    }
    return {
        name: sorted(
            {k for line in some for k in json_keys(json.loads(run(name, *line, "--json")[1]))}
        )
        for name, some in lines.items()
    }


def features(folder):
    return pd.read_csv(folder / "features.csv")


def untrained_policies():
    """A policy of each kind. A saved one is loaded into these."""
    own = eqx.nn.Linear(6, "scalar", key=jax.random.key(0))
    problem = nvjax.Problem(np.eye(6), np.arange(6.0), 2, 1)
    return {
        "linear": nvjax.LinearPolicy(6, 3),
        "network": nvjax.NetworkPolicy(6, 3, width=4, depth=1),
        "scaled": nvjax.train_policy(own, problem, steps=1, batch_size=4, bandwidth=100.0),
    }


def contents(value):
    """Everything public that an object holds, as JSON values."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [contents(each) for each in value]
    if isinstance(value, dict):
        return {name: contents(each) for name, each in value.items() if not name.startswith("_")}
    if hasattr(value, "__dict__"):
        return {"class": type(value).__name__, **contents(vars(value))}
    return value
