"""The newsvendor objective with an l1 penalty, solved on a working set of features."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nvjax.core.arrays import Floats, Indices
from nvjax.core.design import EMPTY, Design, slot_count, to_slots
from nvjax.core.fit.basis import Columns, rotate
from nvjax.core.fit.candidates import WARM
from nvjax.core.fit.interior_point import COLD, Fit, interior_point
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.memory import fit_numbers, require_memory
from nvjax.core.runtime.precision import dot
from nvjax.core.solution import warn_unless
from nvjax.solvers.task import Task

# A slope within this share of the penalty counts as equal to it. The solver is accurate to 1e-9.
AT_PENALTY = 1e-7
# Below the penalty, a coefficient is zero if it moves the cost by less than this share.
NO_EFFECT = 1e-7
# Working sets come in these few sizes, since each is compiled; larger ones grow by half.
SIZES = (16, 32, 64, 128)
# How many features beyond twice the support may enter a working set at once.
NEWCOMERS = 8
# A feature whose slope at the last solution is this share of the new penalty may well enter.
LIKELY = 0.65


class L1Fit(NamedTuple):
    """The solution at one penalty. `intercept` is for centred data; `slope` is `X' p a`."""

    penalty: float
    support: Indices
    coef: Floats
    intercept: float
    slope: Floats


@kernel("several_forced")
def _solve(
    design: Design,
    slots: Int[Array, " slots"],
    l1: Float[Array, " terms"],
    start: Float[Array, " terms"],
    barrier: float,
    several_forced: bool,
) -> tuple[Fit, Array, Array]:
    A, p = design.terms(slots), design.rows.weight
    l1 = jnp.where(jnp.pad(slots, (1, 0)) == EMPTY, 0.0, l1)
    ridge, terms, back = design.penalties(slots), A, jnp.eye(len(A))
    if several_forced:
        # Forced features may be nearly dependent. They have no l1 penalty, so they can be rotated.
        forced = (l1 == 0) & jnp.pad(slots != EMPTY, (1, 0))
        columns = Columns.in_slots(design, jnp.where(forced[1:], slots, EMPTY))
        rotated, undo = rotate(columns, p, ridge, jnp.sum(forced) + 1)
        terms, back = jnp.where(forced[:, None], rotated, A), jnp.where(forced[None, :], undo, back)
        start = jnp.where(forced, 0.0, start)
    fit = interior_point(terms, ridge, design.rows, start, barrier, l1=l1)
    fit = fit._replace(coef=dot(back, fit.coef))
    effect = jnp.abs(fit.coef) * jnp.sqrt(jnp.sum(p[None, :] * A * A, axis=1))
    effect *= design.rows.shortage + design.rows.holding
    matters = effect[1:] > NO_EFFECT * fit.objective + design.rows.roundoff()
    return fit, design.slopes(fit.dual), matters


def _capacity(needed: int, most: int) -> int:
    size = next((size for size in SIZES if size > needed), SIZES[-1])
    while size <= needed:
        size += 2 ** (size.bit_length() - 2)
    return min(size - 1, max(slot_count(most), SIZES[0] - 1))


def _fit(task: Task, working: Indices, penalty: float, start: L1Fit | None) -> L1Fit:
    """Solve on the forced features and `working`."""
    features, forced = np.append(task.forced, working), len(task.forced)
    count = _capacity(len(features), forced + len(task.free))
    require_memory(fit_numbers(task.problem.n_rows, count), f"A fit of {len(features):,} features")
    l1 = np.where(np.arange(count + 1) > forced, penalty, 0.0)
    first = np.zeros(count + 1)
    if start is not None:
        first[: len(features) + 1] = start.intercept, *start.coef[features]
    barrier = COLD if start is None else WARM
    slots = to_slots(features, count)
    fit, slope, matters = jax.device_get(_solve(task.design, slots, l1, first, barrier, forced > 1))
    warn_unless(fit.converged)
    active = np.abs(slope[features]) >= penalty * (1 - AT_PENALTY)
    active &= fit.coef[1 : len(features) + 1] != 0
    active |= matters[: len(features)]
    active[:forced] = True
    coef = np.zeros(task.problem.n_features)
    coef[features] = np.where(active, fit.coef[1 : len(features) + 1], 0.0)
    return L1Fit(penalty, np.sort(features[active]), coef, float(fit.coef[0]), slope)


def forced_only(task: Task) -> L1Fit:
    """The fit on the forced features alone, at a penalty that admits no others."""
    fit = _fit(task, task.free[:0], 0.0, None)
    return fit._replace(penalty=float(np.abs(fit.slope[task.free]).max(initial=0.0)))


def fit_penalty(task: Task, penalty: float, start: L1Fit) -> L1Fit:
    """The solution at `penalty`, from that at another.

    The working set is the support and the features whose slopes are steepest. It grows until no
    feature outside it has a slope above the penalty, which is the condition for optimality.
    """
    forced, current, working = len(task.forced), start, np.setdiff1d(start.support, task.forced)
    solved = not len(working) and penalty >= np.abs(start.slope[task.free]).max(initial=0.0)
    while True:
        outside = np.setdiff1d(task.free, working)
        steepness = np.abs(current.slope[outside])
        violators = int(np.sum(steepness > penalty * (1 + AT_PENALTY)))
        if solved and not violators:
            return current._replace(penalty=penalty)
        # Slopes rise as the penalty falls. Taking in those just below it saves a second solve.
        likely = int(np.sum(steepness > penalty * (1 if solved else LIKELY)))
        needed = forced + len(working) + min(likely, len(working) + NEWCOMERS)
        spare = _capacity(needed, forced + len(task.free)) - forced - len(working)
        working = np.append(working, outside[np.argsort(-steepness, kind="stable")[:spare]])
        current, solved = _fit(task, working, penalty, current), True
