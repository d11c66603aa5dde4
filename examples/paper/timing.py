"""Solves whose time limits and timings are not spent on compiling."""

import time

import jax

import nvjax

# A solve counts once compiling took less than this share of it.
NEGLIGIBLE = 0.05


def reject_interrupted(solution):
    """Exact solvers catch Ctrl-C, but what they have by then must not be kept as a result."""
    if solution.stats.get("stopped") == "interrupted":
        raise KeyboardInterrupt


def compiled_solve(problem, d, solver):
    """The solution and its seconds, from the first attempt that hardly had to compile."""
    compiling = []

    def listen(event, seconds, **_):
        if event.startswith("/jax/core/compile/"):
            compiling.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        while True:
            compiling.clear()
            began = time.perf_counter()
            solution = nvjax.solve(problem, d, solver)
            seconds = time.perf_counter() - began
            reject_interrupted(solution)
            if sum(compiling) <= NEGLIGIBLE * seconds:
                return solution, seconds
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
