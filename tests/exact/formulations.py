"""What the tests of the mixed-integer formulations share."""

from functools import partial

import pytest

from nvjax import fit_support
from nvjax.exact import BigM, Perspective
from nvjax.exact.mip import formulations

FORMS = {"perspective": Perspective, "m_free": partial(Perspective, big_m=None), "big_m": BigM}

each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
each_backend = pytest.mark.parametrize("backend", ["gurobi", "scip"])


class _LastFeatures:
    def select(self, task):
        return fit_support(task.problem, [*task.forced, *task.free[::-1][: task.room]])


def start_badly(monkeypatch):
    """Local search finds the optimum of most small problems, which would hide a broken back end."""
    monkeypatch.setattr(formulations, "LocalSearch", _LastFeatures)
