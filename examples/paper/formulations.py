"""Big-M against perspective, both on SCIP, with BranchAndBound beside them: the paper's Table 1."""

from functools import partial
from itertools import product

import numpy as np

import nvjax
from examples.paper import summary, synthetic
from examples.paper.timing import compiled_solve
from nvjax import exact

# For each size: the shapes (n, D, d), and the seconds that each solver gets.
GRIDS = {
    "tiny": ([(30, 8, 3)], 5),
    "default": ([(100, 30, 5), (500, 100, 50), (500, 500, 50)], 12),
    "full": ([(n, D, 50) for D in (100, 500, 1000, 2000) for n in (500, 1000, 5000)], 1800),
}
# (sigma, gamma): as the paper states them, and a pair whose objectives are like those it prints.
NOISES = ((1, 50), (10, 5))
BIG_M = 100
WARM_UP_SECONDS = 0.5
FORMULATIONS = {"Big-M": exact.BigM, "perspective": exact.Perspective}
COLOURS = {"Big-M": "#d55e00", "perspective": "#0072b2", "BranchAndBound": "#000000"}


def _instance(n, D, d, sigma, gamma):
    data = nvjax.datasets.make_synthetic(n, D, d, sigma=sigma)
    return data, nvjax.Problem(data.X, data.y, *synthetic.COSTS, gamma)


def race(solver, n, D, d, sigma, gamma, time_limit):
    data, problem = _instance(n, D, d, sigma, gamma)
    # All three start from local search, so a short search spares each a repeated attempt.
    synthetic.search(problem, d, WARM_UP_SECONDS)
    if solver in FORMULATIONS:
        method = FORMULATIONS[solver](backend="scip", time_limit=time_limit, big_m=BIG_M)
    else:
        method = exact.BranchAndBound(time_limit=time_limit)
    solution, seconds = compiled_solve(problem, d, method)
    false = len(np.setdiff1d(solution.support, data.support))
    return {
        "objective": solution.objective,
        "gap %": 100 * solution.gap,
        "seconds": seconds,
        "FDP %": 100 * nvjax.false_discovery_proportion(solution.support, data.support),
        "false / (D - d) %": 100 * false / (D - d),
        "status": solution.status,
    }


def relaxation(solver, n, D, d, sigma, gamma):
    _, problem = _instance(n, D, d, sigma, gamma)
    return {"relaxation": FORMULATIONS[solver](big_m=BIG_M).relax(problem, d).objective}


def jobs(size):
    shapes, time_limit = GRIDS[size]
    names = "n", "D", "d", "sigma", "gamma"
    settings = [dict(zip(names, a + b, strict=True)) for b, a in product(NOISES, shapes)]
    return [
        *(partial(relaxation, solver=name, **each) for each in settings for name in FORMULATIONS),
        *(
            partial(race, solver=name, **each, time_limit=time_limit)
            for each, name in product(settings, COLOURS)
        ),
    ]


def report(frame):
    table = frame.groupby(["sigma", "gamma", "n", "D", "d", "solver"]).first()
    figure, axes = summary.panels(2, len(NOISES))
    for column, (sigma, gamma) in zip(axes.T, NOISES, strict=True):
        for ax, metric in zip(column, ["gap %", "seconds"], strict=True):
            values = table.loc[sigma].loc[gamma][metric].unstack("solver")
            places = np.arange(len(values))
            for shift, (solver, colour) in zip((-0.3, 0, 0.3), COLOURS.items(), strict=True):
                bars = ax.bar(places + shift, values[solver], 0.3, color=colour, label=solver)
                ax.bar_label(bars, fmt="%.1f", fontsize=7)
            ax.set_xticks(places, [f"n={n}\nD={D}\nd={d}" for n, D, d in values.index], fontsize=7)
            ax.set(ylabel=metric, ymargin=0.12)
        column[0].set(title=f"sigma = {sigma}, gamma = {gamma}")
    return {"table": table.drop(columns="time_limit")}, summary.with_legend(figure)
