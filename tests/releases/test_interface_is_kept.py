"""A program that was written against a release keeps working."""

import pickle

import numpy as np
import pytest

import nvjax
from nvjax.solvers.base import Solver
from tests.releases import interface, samples


def test_every_public_name_takes_the_same_calls(release):
    current = interface.public_names()
    assert set(release.names) <= set(current)
    for name, old in release.names.items():
        new = current[name]
        assert (old.get("value"), old.get("bases")) == (new.get("value"), new.get("bases")), name
        assert not interface.broken_calls(old.get("parameters", []), new.get("parameters", [])), (
            name
        )
        for member, parameters in old.get("members", {}).items():
            assert member in new["members"], name
            now = new["members"][member]
            assert (parameters is None) == (now is None), f"{name}.{member}"
            assert not interface.broken_calls(parameters or [], now or []), f"{name}.{member}"


@pytest.mark.parametrize(
    ("function", "breaks"),
    [
        (lambda a, b=1, c=2, *, d=3, e=4: None, False),
        (lambda a=0, b=1, *, d=3: None, False),
        (lambda a, b, *, d=3: None, True),
        (lambda a, c=2, b=1, *, d=3: None, True),
        (lambda a, b=2, *, d=3: None, True),
        (lambda a, b=1: None, True),
        (lambda a, b=1, *, d=3, e: None, True),
    ],
)
def test_only_new_optional_parameters_count_as_no_break(function, breaks):
    released = interface.parameters_of(lambda a, b=1, *, d=3: None)
    assert bool(interface.broken_calls(released, interface.parameters_of(function))) == breaks


def test_a_pickle_finds_every_public_name_where_the_release_had_it(release):
    current = interface.public_names()

    def load(place):
        return pickle.loads(f"c{place.replace(':', chr(10))}\n.".encode())

    for name, old in release.names.items():
        if "pickled_as" in old:
            assert load(old["pickled_as"]) is load(current[name]["pickled_as"])


# These take any number that they took, and now the name of a column too.
NUMBER_OR_COLUMN = ("--shortage-cost", "--holding-cost", "--service-level", "--pack")


def test_every_flag_keeps_its_type_and_default(release):
    current = interface.command_line()
    for flag, old in release.flags.items():
        # An argument that was required may become optional, since every old call still gives it.
        allowed = [old, old.replace(" = required", " | None = None")]
        if flag.rpartition(" ")[2] in NUMBER_OR_COLUMN:
            allowed.append(old.replace("float", "str"))
        if flag.endswith(" --history"):
            # It may now be given several times.
            allowed.append(old.replace("str", "list[str]"))
        assert current.get(flag) in allowed, flag
    added = set(current) - set(release.flags)
    commands = {flag.rpartition(" ")[0] for flag in release.flags}
    required = [flag for flag in added if current[flag].endswith(interface.REQUIRED)]
    assert not [flag for flag in required if flag.rpartition(" ")[0] in commands]


@pytest.mark.usefixtures("own_folders")
def test_every_json_key_keeps_its_type(release):
    current = samples.keys_of_each_command(release.folder)
    for command, keys in release.json_keys.items():
        assert set(keys) <= set(current[command]), command


class MostCorrelated(Solver):
    """The solver of the architecture page in 413e739."""

    name = "most_correlated"

    def select(self, task):
        X, y = task.problem.X[:, task.free], task.problem.y
        score = np.abs((y - y.mean()) @ X) / X.std(axis=0)
        chosen = task.free[np.argsort(-score)[: task.room]]
        return nvjax.fit_support(task.problem, [*task.forced, *chosen])


def test_a_users_own_solver_runs():
    assert nvjax.Solver is Solver
    X = np.random.default_rng(0).standard_normal((60, 10))
    y = 20 + 5 * X[:, 7] - 4 * X[:, 2] + X[:, 0]
    solution = nvjax.solve(nvjax.Problem(X, y, 2, 1), 3, MostCorrelated(), always_include=[5])
    assert (list(solution.support), solution.stats["solver"]) == ([2, 5, 7], "most_correlated")
    assert list(nvjax.SparseNewsvendor(2, solver=MostCorrelated()).fit(X, y).support_) == [2, 7]
