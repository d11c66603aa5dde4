"""The newsvendor objective with an l1 penalty, solved on a working set of features."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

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
# Working sets come in these few numbers of terms, since each is compiled; larger ones grow by half.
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


class _WorkingSetFit(NamedTuple):
    """A fit on some slots, every feature's slope, and whether each slot `matters` to the cost."""

    fit: Fit
    slope: Float[Array, " features"]
    matters: Bool[Array, " slots"]


@kernel("several_forced")
def _solve(
    design: Design,
    slots: Int[Array, " slots"],
    l1: Float[Array, " terms"],
    start: Float[Array, " terms"],
    barrier: float,
    several_forced: bool,
) -> _WorkingSetFit:
    rows = design.rows
    A = design.terms(slots)
    l1 = jnp.where(jnp.pad(slots, (1, 0)) == EMPTY, 0.0, l1)
    ridge = design.penalties(slots)
    terms = A
    back = jnp.eye(len(A))
    if several_forced:
        # Forced features may be nearly dependent. They have no l1 penalty, so they can be rotated.
        is_forced = (l1 == 0) & jnp.pad(slots != EMPTY, (1, 0))
        columns = Columns.in_slots(design, jnp.where(is_forced[1:], slots, EMPTY))
        rotation = rotate(columns, rows.weight, ridge, steps=jnp.sum(is_forced) + 1)
        terms = jnp.where(is_forced[:, None], rotation.terms, A)
        back = jnp.where(is_forced[None, :], rotation.back, back)
        start = jnp.where(is_forced, 0.0, start)
    fit = interior_point(terms, ridge, rows, start, barrier, l1=l1)
    fit = fit._replace(coef=dot(back, fit.coef))

    effect = jnp.abs(fit.coef) * jnp.sqrt(jnp.sum(rows.weight[None, :] * A * A, axis=1))
    effect *= rows.shortage + rows.holding
    matters = effect[1:] > NO_EFFECT * fit.objective + rows.roundoff()
    return _WorkingSetFit(fit=fit, slope=design.slopes(fit.dual), matters=matters)


def _capacity(task: Task, needed: int) -> int:
    """The number of slots of a working set that must hold `needed` features."""
    terms = next((size for size in SIZES if size > needed), SIZES[-1])
    while terms <= needed:
        terms += 2 ** (terms.bit_length() - 2)  # This gives 192, 256, 384, 512, and so on.
    for_all_features = slot_count(len(task.forced) + len(task.free))
    most_slots = max(for_all_features, SIZES[0] - 1)
    return min(terms - 1, most_slots)


def _fit(task: Task, working: Indices, penalty: float, start: L1Fit | None) -> L1Fit:
    """Solve on the forced features and `working`."""
    features = np.append(task.forced, working)
    forced_count = len(task.forced)
    slots = _capacity(task, len(features))
    require_memory(fit_numbers(task.problem.n_rows, slots), f"A fit of {len(features):,} features")

    # The intercept is term 0, so the features' terms start at 1.
    feature_terms = slice(1, len(features) + 1)
    l1 = np.where(np.arange(slots + 1) > forced_count, penalty, 0.0)
    first_coef = np.zeros(slots + 1)
    if start is not None:
        first_coef[0] = start.intercept
        first_coef[feature_terms] = start.coef[features]
    found = _solve(
        task.design,
        to_slots(features, slots),
        l1,
        start=first_coef,
        barrier=COLD if start is None else WARM,
        several_forced=forced_count > 1,
    )
    fit, slope, matters = jax.device_get(found)
    warn_unless(fit.converged)

    values = fit.coef[feature_terms]
    is_at_penalty = np.abs(slope[features]) >= penalty * (1 - AT_PENALTY)
    is_active = (is_at_penalty & (values != 0)) | matters[: len(features)]
    is_active[:forced_count] = True
    coef = np.zeros(task.problem.n_features)
    coef[features] = np.where(is_active, values, 0.0)
    return L1Fit(
        penalty=penalty,
        support=np.sort(features[is_active]),
        coef=coef,
        intercept=float(fit.coef[0]),
        slope=slope,
    )


def _steepest_slope(task: Task, fit: L1Fit) -> float:
    """The largest slope of a free feature in size."""
    return float(np.abs(fit.slope[task.free]).max(initial=0.0))


def forced_only(task: Task) -> L1Fit:
    """The fit on the forced features alone, at a penalty that admits no others."""
    fit = _fit(task, working=task.free[:0], penalty=0.0, start=None)
    return fit._replace(penalty=_steepest_slope(task, fit))


def fit_penalty(task: Task, penalty: float, start: L1Fit) -> L1Fit:
    """The solution at `penalty`, from that at another.

    The working set is the support and the features whose slopes are steepest. It grows until no
    feature outside it has a slope above the penalty, which is the condition for optimality.
    """
    current = start
    working = np.setdiff1d(start.support, task.forced)
    is_solved = not len(working) and penalty >= _steepest_slope(task, start)
    while True:
        outside = np.setdiff1d(task.free, working)
        steepness = np.abs(current.slope[outside])
        if is_solved and not np.any(steepness > penalty * (1 + AT_PENALTY)):
            return current._replace(penalty=penalty)
        # Slopes rise as the penalty falls. Taking in those just below it saves a second solve.
        threshold = penalty if is_solved else penalty * LIKELY
        likely_count = int(np.sum(steepness > threshold))
        newcomer_count = min(likely_count, len(working) + NEWCOMERS)
        held_count = len(task.forced) + len(working)
        spare_slots = _capacity(task, held_count + newcomer_count) - held_count
        steepest_first = np.argsort(-steepness, kind="stable")
        working = np.append(working, outside[steepest_first[:spare_slots]])
        current = _fit(task, working, penalty, start=current)
        is_solved = True
