"""A limit on the sources, with one for each column of eight public tables."""

from functools import partial

import numpy as np

import nvjax
from benchmarks import peers
from benchmarks.common import HOLDING, SHORTAGE, isolated, once, row, table, timed
from benchmarks.public_tables import TABLES
from nvjax import exact

LIMIT = 3
GAMMAS = (50, np.inf)
TIME_LIMIT = 60
# The seconds that one call is repeated for.
SECONDS = 1.0


def solve(X, y, origins, gamma, solver="local_search"):
    """From arrays, as skscope starts, so that the checks of the input are timed too."""
    problem = nvjax.Problem(X, y, SHORTAGE, HOLDING, gamma)
    return nvjax.solve(problem, solver=solver, sources=nvjax.Sources(origins, LIMIT))


def our_timings(public_table):
    arrays = public_table.arrays_with_origins()
    return {gamma: timed(partial(solve, *arrays, gamma), SECONDS) for gamma in GAMMAS}


def their_timing(public_table):
    """skscope's features, and its time less that of compiling its objective."""
    import jax

    compiling = []

    def listen(event, seconds, **_details):
        if "/compile/" in event:
            compiling.append(seconds)

    arrays = public_table.arrays_with_origins()
    jax.monitoring.register_event_duration_secs_listener(listen)
    support, seconds = once(partial(peers.skscope_groups, *arrays, LIMIT))
    return support, seconds - sum(compiling)


def proof(public_table):
    solver = exact.BranchAndBound(time_limit=TIME_LIMIT)
    return solve(*public_table.arrays_with_origins(), GAMMAS[0], solver)


def compare(public_table):
    X, y, origins = public_table.arrays_with_origins()
    their_support, their_seconds = isolated(their_timing, public_table)
    ours = isolated(our_timings, public_table)
    proved = isolated(proof, public_table)
    times = []
    excesses = []
    for gamma, timing in ours.items():
        theirs = nvjax.fit_support(nvjax.Problem(X, y, SHORTAGE, HOLDING, gamma), their_support)
        times.append(f"{timing.seconds / their_seconds:.2f}")
        excesses.append(f"{timing.result.objective / theirs.objective - 1:+.1%}")
    outcome = f"gap {proved.gap:.1%}"
    if proved.status == "optimal":
        outcome = f"proved in {proved.stats['seconds']:.0f} s"
    row(
        public_table.name,
        origins.max() + 1,
        their_seconds,
        ", ".join(times),
        ", ".join(excesses),
        outcome,
        f"{ours[GAMMAS[0]].result.objective / proved.objective - 1:+.2%}",
    )


def run():
    table(
        f"At most {LIMIT} sources. Pairs are at gamma 50 and without a ridge.",
        "table",
        "sources",
        "skscope, seconds",
        "the default's time over skscope's",
        "its objective against skscope's",
        f"branch and bound, {TIME_LIMIT} s",
        "the default against that",
    )
    for public_table in TABLES:
        compare(public_table)
