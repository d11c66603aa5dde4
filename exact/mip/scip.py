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
# In cvxpy's data, each cone takes this many rows: its radius and two coordinates.
CONE_ROWS = 3

# SCIP's variables, under the names of the fields of `ProgramPoint`.
_Variables = dict[str, list[Any]]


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


def _add_variables(model: Any, data: dict[str, Any]) -> list[Any]:
    """Add a variable for each column of cvxpy's compiled `data`."""
    variables = []
    for column, cost in enumerate(data["c"]):
        if column in data["bool_vars_idx"]:
            variables.append(model.addVar(obj=cost, vtype="B"))
        else:
            variables.append(model.addVar(obj=cost, lb=None))
    return variables


def _load(model: Any, program: Program, request: BackendRequest) -> _Variables | None:
    """Add the program, and return its variables by name; or `None` if time runs out first.

    cvxpy states it by the slacks `b - A x`. The first are not negative, and the rest lie in cones.
    """
    conic = conic_form(program, integer=True)
    data, _chain, _inverse_data = conic.problem.get_problem_data("SCIP")
    A = scipy.sparse.csr_array(data["A"])
    b = data["b"]
    x = _add_variables(model, data)

    def slack(row: int) -> Any:
        span = slice(A.indptr[row], A.indptr[row + 1])
        entries = zip(A.indices[span].tolist(), A.data[span].tolist(), strict=True)
        return float(b[row]) - pyscipopt.quicksum(entry * x[j] for j, entry in entries)

    linear_rows = data["dims"].nonneg
    for row in range(linear_rows):
        if not request.seconds_left():
            return None
        model.addCons(slack(row) >= 0)
    for row in range(linear_rows, len(b), CONE_ROWS):
        # Multiplied out, a cone is `ridge v^2 <= mu s` again and needs no further variables.
        excess = (slack(row + 1) ** 2 + slack(row + 2) ** 2 - slack(row) ** 2) / 4
        terms = {term: factor for term, factor in excess.terms.items() if factor}
        model.addCons(pyscipopt.Expr(terms) <= 0)

    variables = {}
    for name, variable in conic.variables.items():
        first = data["param_prob"].var_id_to_col[variable.id]
        variables[name] = x[first : first + variable.size]
    return variables


def _add_indicators_and_start(
    model: Any, program: Program, variables: _Variables, start: ProgramPoint
) -> None:
    """Add the indicator constraints, and the start, which must set their slack variables too."""
    start_values: list[tuple[Any, float]] = []
    for name, group in variables.items():
        start_values.extend(zip(group, getattr(start, name), strict=True))
    for j in program.switched:
        coef = variables["v"][j]
        selector = variables["s"][j]
        for side in (1, -1):
            indicator = model.addConsIndicator(side * coef <= 0, selector, activeone=False)
            slack = model.getSlackVarIndicator(indicator)
            start_values.append((slack, max(side * start.v[j], 0.0)))
    solution = model.createSol()
    for variable, value in start_values:
        model.setSolVal(solution, variable, value)
    model.addSol(solution)


def _optimize(model: Any, request: BackendRequest) -> Stop:
    """Run the search, and say why it stopped."""
    try:
        request.run(model.optimizeNogil, model.interruptSolve)
        status: str = model.getStatus()
    except MemoryError:
        return "memory_limit"
    except Exception:  # pyscipopt has no narrower class for SCIP's numerical failures.
        return "failed"
    if status in STOPS:
        return STOPS[status]
    return "other_limit" if status.endswith("limit") else "failed"


def solve_program(program: Program, start: ProgramPoint, request: BackendRequest) -> Outcome:
    """Search from `start`."""
    model = pyscipopt.Model()
    _configure(model, request)
    variables = _load(model, program, request)
    if variables is None:
        return Outcome("time_limit")
    _add_indicators_and_start(model, program, variables, start)
    model.includeEventhdlr(_ProgressHandler(request), "progress", "reports after each node")
    model.setParam("limits/time", min(request.seconds_left(), model.getParam("limits/time")))
    stopped = _optimize(model, request)
    selectors = None
    if model.getNSols():
        selectors = np.array([model.getVal(selector) for selector in variables["s"]])
    outcome = Outcome(
        stopped=stopped,
        selectors=selectors,
        bound=model.getDualbound(),
        nodes=model.getNTotalNodes(),
        seconds=model.getSolvingTime(),
    )
    # The model and its event handler refer to each other, which would keep the tree in memory.
    model.freeProb()
    return outcome
