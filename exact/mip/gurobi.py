"""The Gurobi back end, on gurobipy's matrix interface.

The model has `rows + 3 features + 1` variables at most, and one for each source. So small ones
fit a size-limited licence.
"""

from functools import partial
from typing import Any

import gurobipy as gp
import numpy as np
from gurobipy import GRB

from nvjax.core.runtime.memory import memory_limit

from .backend import BackendRequest, BackendUnavailableError, Outcome, Stop
from .program import Program, ProgramPoint

STOPS: dict[int, Stop] = {
    GRB.OPTIMAL: "finished",
    GRB.TIME_LIMIT: "time_limit",
    GRB.MEM_LIMIT: "memory_limit",
    GRB.INTERRUPTED: "interrupted",
    GRB.NODE_LIMIT: "other_limit",
    GRB.ITERATION_LIMIT: "other_limit",
    GRB.SOLUTION_LIMIT: "other_limit",
    GRB.USER_OBJ_LIMIT: "other_limit",
    GRB.WORK_LIMIT: "other_limit",
}


def _start(environment: gp.Env, request: BackendRequest) -> None:
    settings: dict[str, Any] = {
        "OutputFlag": int(request.log),
        "MIPGap": request.gap,
        "SoftMemLimit": memory_limit(on_host=True) / 1e9,
        "Threads": request.threads or 0,
    }
    # Licence parameters take effect only if they are set before the environment starts.
    for name, value in (settings | dict(request.parameters)).items():
        try:
            environment.setParam(name, value)
        except (gp.GurobiError, TypeError, ValueError) as error:
            raise ValueError(f"Gurobi does not accept the parameter {name!r}: {error}") from error
    try:
        environment.start()
    except gp.GurobiError as error:
        raise BackendUnavailableError(
            f"Gurobi has no licence that it can use ({error}). Renew or install one."
        ) from error


def _load(model: gp.Model, program: Program, start: ProgramPoint) -> Any:
    """Add the program with its start, and return the selectors.

    The variables are named as in `ProgramPoint`.
    """
    rows, features = program.X.shape
    # gurobipy's stubs know neither index arrays nor arrays as attributes, hence `Any`.
    lower, upper = program.within(program.limit)
    v: Any = model.addMVar(features, lb=lower, ub=upper)
    s: Any = model.addMVar(features, lb=program.forced.astype(np.float64), vtype=GRB.BINARY)
    c: Any = model.addMVar(1, lb=-np.inf)
    u: Any = model.addMVar(rows)
    v.Start = start.v
    s.Start = start.s
    c.Start = start.c
    u.Start = start.u

    model.addConstr(u + program.X @ v + c >= program.y)
    model.addConstr(s.sum() <= program.budget)
    for sign, columns, size in program.reaches:
        model.addConstr(sign * v[columns] <= size * s[columns])
    if program.price_list is not None:
        z: Any = model.addMVar(len(start.z), vtype=GRB.BINARY)
        z.Start = start.z
        feature, source = np.nonzero(program.price_list.needs)
        model.addConstr(s[feature] <= z[source])
        model.addConstr(program.price_list.prices @ z <= 1)
    for j in program.switched:
        model.addGenConstrIndicator(s[j].item(), False, v[j].item() == 0)

    objective = program.intercept_cost * c.sum() + program.row_cost @ u
    penalised = program.penalised
    if len(penalised):
        squares = program.ridge[penalised] * v[penalised] * v[penalised]
        if program.perspective:
            mu: Any = model.addMVar(len(penalised))
            mu.Start = start.mu
            model.addConstr(squares <= mu * s[penalised])
            objective += mu.sum()
        else:
            objective += squares.sum()
    model.setObjective(objective)
    return s


def solve_program(program: Program, start: ProgramPoint, request: BackendRequest) -> Outcome:
    """Search from `start`."""

    # Once Gurobi has run out of memory, nothing more can be read from its model.
    so_far = Outcome("memory_limit")

    def callback(model: gp.Model, where: int) -> None:
        nonlocal so_far
        if where == GRB.Callback.MIPSOL:
            objective = model.cbGet(GRB.Callback.MIPSOL_OBJ)
            best_objective = model.cbGet(GRB.Callback.MIPSOL_OBJBST)
            if objective <= best_objective:
                so_far = so_far._replace(selectors=np.array(model.cbGetSolution(selectors)))
        if where == GRB.Callback.MIP:
            nodes = int(model.cbGet(GRB.Callback.MIP_NODCNT))
            bound = model.cbGet(GRB.Callback.MIP_OBJBND)
            so_far = so_far._replace(nodes=nodes, bound=bound)
            if not request.carry_on(nodes, bound):
                model.terminate()

    with gp.Env(empty=True) as environment:
        _start(environment, request)
        with gp.Model(env=environment) as model:
            try:
                selectors = _load(model, program, start)
                model.Params.TimeLimit = min(request.seconds_left(), model.Params.TimeLimit)
                request.run(partial(model.optimize, callback), model.terminate)
            except gp.GurobiError as error:
                if error.errno == GRB.Error.OUT_OF_MEMORY:
                    return so_far
                if error.errno != GRB.Error.SIZE_LIMIT_EXCEEDED:
                    raise
                raise BackendUnavailableError(
                    f"The model, with {model.NumVars:,} variables, is too large for Gurobi's "
                    "size-limited licence. Install a full licence."
                ) from error
            return Outcome(
                stopped=STOPS.get(model.Status, "failed"),
                selectors=selectors.X if model.SolCount else None,
                bound=getattr(model, "ObjBound", -np.inf),
                nodes=int(model.NodeCount),
                seconds=model.Runtime,
            )
