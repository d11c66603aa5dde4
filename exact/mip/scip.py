"""The SCIP back end.

cvxpy compiles the program, but its own call to SCIP passes no start, loses the incumbent at Ctrl-C
and reads the whole matrix once for every cone. So its compiled data are loaded into SCIP here.
"""

from typing import Any

import numpy as np
import pyscipopt
import scipy.sparse
from pyscipopt.scip import PY_SCIP_EVENTTYPE

from nvjax.core.runtime.memory import memory_limit

from .backend import BackendRequest, Outcome, Stop
from .conic import conic_form
from .program import Program, ProgramPoint

STOPS: dict[str, Stop] = {
    "optimal": "finished",
    "gaplimit": "finished",
    "timelimit": "time_limit",
    "memlimit": "memory_limit",
    "userinterrupt": "interrupted",
}

# SCIP's nonlinear heuristics only find the start again, and aggregating dense rows finds no useful
# cuts. Together they took nine tenths of the time on 100 rows and 30 features.
DEFAULTS = {"nlp/disable": True, "separating/aggregation/freq": -1}
# The most that SCIP's parameter for threads accepts.
MOST_THREADS = 64


class _ProgressHandler(pyscipopt.Eventhdlr):
    def __init__(self, request: BackendRequest) -> None:
        self.request = request

    def eventinit(self) -> None:
        self.model.catchEvent(PY_SCIP_EVENTTYPE.NODESOLVED, self)

    def eventexec(self, _event: Any) -> None:
        if not self.request.carry_on(self.model.getNTotalNodes(), self.model.getDualbound()):
            self.model.interruptSolve()


def _configure(model: Any, request: BackendRequest) -> None:
    model.hideOutput(not request.log)
    model.setParam("misc/catchctrlc", False)
    model.setParam("limits/gap", request.gap)
    model.setParam("limits/memory", memory_limit(on_host=True) / 2**20)
    if request.threads is not None:
        model.setParam("lp/threads", min(request.threads, MOST_THREADS))
    for name, value in (DEFAULTS | dict(request.parameters)).items():
        try:
            model.setParam(name, value)
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"SCIP does not accept the parameter {name!r} with the value {value!r}. "
                "pyscipopt.Model().getParams() lists its parameters."
            ) from error


def _load(model: Any, program: Program, request: BackendRequest) -> dict[str, list[Any]] | None:
    """Add the program, and return its variables by name; or `None` if time runs out first."""
    conic = conic_form(program, integer=True)
    data = conic.problem.get_problem_data("SCIP")[0]
    A, b, cones = scipy.sparse.csr_array(data["A"]), data["b"], data["dims"]
    x = [
        model.addVar(obj=cost, vtype="B")
        if index in data["bool_vars_idx"]
        else model.addVar(obj=cost, lb=None)
        for index, cost in enumerate(data["c"])
    ]

    def slack(row: int) -> Any:
        span = slice(A.indptr[row], A.indptr[row + 1])
        entries = zip(A.indices[span].tolist(), A.data[span].tolist(), strict=True)
        return float(b[row]) - pyscipopt.quicksum(entry * x[j] for j, entry in entries)

    for row in range(cones.nonneg):
        if not request.seconds_left():
            return None
        model.addCons(slack(row) >= 0)
    for row in range(cones.nonneg, len(b), 3):
        # Multiplied out, a cone is `ridge v^2 <= mu s` again and needs no further variables.
        excess = (slack(row + 1) ** 2 + slack(row + 2) ** 2 - slack(row) ** 2) / 4
        model.addCons(pyscipopt.Expr({term: k for term, k in excess.terms.items() if k}) <= 0)

    first = data["param_prob"].var_id_to_col
    return {name: x[first[part.id] :][: part.size] for name, part in conic.variables.items()}


def _finish(model: Any, program: Program, named: dict[str, list[Any]], start: ProgramPoint) -> None:
    """Add the indicator constraints, and the start, which must set their slack variables too."""
    values = [
        pair
        for name, variables in named.items()
        for pair in zip(variables, getattr(start, name), strict=True)
    ]
    for j in program.switched:
        for side in (1, -1):
            rule = model.addConsIndicator(side * named["v"][j] <= 0, named["s"][j], activeone=False)
            values.append((model.getSlackVarIndicator(rule), max(side * start.v[j], 0.0)))
    solution = model.createSol()
    for variable, value in values:
        model.setSolVal(solution, variable, value)
    model.addSol(solution)


def solve_program(program: Program, start: ProgramPoint, request: BackendRequest) -> Outcome:
    """Search from `start`."""
    model = pyscipopt.Model()
    _configure(model, request)
    if (named := _load(model, program, request)) is None:
        return Outcome("time_limit")
    _finish(model, program, named, start)
    model.includeEventhdlr(_ProgressHandler(request), "progress", "reports after each node")
    model.setParam("limits/time", min(request.seconds_left(), model.getParam("limits/time")))
    try:
        request.run(model.optimizeNogil, model.interruptSolve)
        status: str = model.getStatus()
    except MemoryError:
        status = "memlimit"
    except Exception:  # pyscipopt has no narrower class for SCIP's numerical failures.
        status = "error"
    outcome = Outcome(
        STOPS.get(status, "other_limit" if status.endswith("limit") else "failed"),
        np.array([model.getVal(s) for s in named["s"]]) if model.getNSols() else None,
        model.getDualbound(),
        model.getNTotalNodes(),
        model.getSolvingTime(),
    )
    # The model and its event handler refer to each other, which would keep the tree in memory.
    model.freeProb()
    return outcome
