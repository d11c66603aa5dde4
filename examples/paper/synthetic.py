"""One fit of one method to the paper's synthetic demand, and how near the truth it comes."""

from functools import lru_cache, partial
from itertools import product

import numpy as np
from scipy.stats import norm

import nvjax
from examples.paper.timing import compiled_solve
from nvjax import exact
from nvjax.datasets.synthetic import CORRELATION, NOISE_MEAN

COSTS = SHORTAGE, HOLDING = 2.0, 1.0
GAMMAS = 4.0 ** np.arange(-1, 5)
PENALTIES = np.geomspace(0.64, 0.02, 11)
METHODS = ("exact", "local search", "greedy", "rounding", "lasso")
# For each size: the features that demand depends on, and what is spent on a setting.
EFFORT = {
    "tiny": {"informative": 3, "trials": 2, "folds": 2, "time_limit": 5},
    "default": {"informative": 10, "trials": 5, "folds": 3, "time_limit": 1},
    "full": {"informative": 10, "trials": 5, "folds": 5, "time_limit": 1800},
}
# Compiling for a new number of rows takes longer than all the fits on it. So samples of a size in
# this range get rows of weight zero up to its end, which changes no objective.
PADDED = range(65, 513)


def jobs(size, n, D, snr, d=None, methods=METHODS):
    """A job for each method and trial, at each combination of these lists of settings."""
    effort = dict(EFFORT[size])
    trials, d = range(effort.pop("trials")), d or [effort["informative"]]
    names = "D", "d", "n", "snr", "trial", "method"
    grid = product(D, d, n, snr, trials, methods)
    return [partial(fit, **dict(zip(names, values, strict=True)), **effort) for values in grid]


def seed_of(n, D, snr, trial):
    """Each setting and trial has data of its own, so that their results are independent."""
    return int(np.random.SeedSequence([n, D, round(1000 * snr), trial]).generate_state(1)[0])


def sample(n, D, informative, snr, trial):
    """The data of one trial."""
    return nvjax.datasets.make_synthetic(n, D, informative, snr=snr, seed=seed_of(n, D, snr, trial))


def problem_of(data, gamma=np.inf, used=True):
    """The problem on the rows of `data` that are `used`."""
    n = len(data.y)
    rows = np.arange(PADDED[-1] if n in PADDED else n)
    weight = (rows < n) & np.resize(used, len(rows))
    return nvjax.Problem(data.X[rows % n], data.y[rows % n], *COSTS, gamma, weight)


def risk(data, coef, intercept):
    """A policy's expected cost. Its residual is normal, so this needs no test sample."""
    error, index = coef - data.coef, np.arange(len(coef))
    variance = error @ CORRELATION ** np.abs(index[:, None] - index) @ error
    mean, spread = NOISE_MEAN - intercept, np.sqrt(data.sigma**2 + variance)
    shortfall = mean * norm.cdf(mean / spread) + spread * norm.pdf(mean / spread)
    return float((SHORTAGE + HOLDING) * shortfall - HOLDING * mean)


def scores(data, solution):
    """The paper's measures of a policy."""
    intercept = data.best_intercept(*COSTS)
    errors = np.linalg.norm(solution.coef - data.coef), abs(solution.intercept - intercept)
    cost, least = risk(data, solution.coef, solution.intercept), risk(data, data.coef, intercept)
    return {
        "size": len(solution.support),
        "FDP": nvjax.false_discovery_proportion(solution.support, data.support),
        "NDP": nvjax.non_discovery_proportion(solution.support, data.support),
        "error": float(np.hypot(*errors)),
        "weight error": float(errors[0] / np.linalg.norm(data.coef)),
        "intercept error": errors[1] / abs(intercept),
        "cost": cost,
        "excess cost": cost - least,
        "objective": solution.objective,
        "gap": solution.gap,
        "proven": solution.status == "optimal",
    }


@lru_cache(maxsize=1)
def tuned_gamma(setting, d, folds):
    """The gamma that cross-validates best for greedy selection. The other methods borrow it."""
    data = sample(*setting)
    sweep = nvjax.sweep(nvjax.Problem(data.X, data.y, *COSTS), GAMMAS, d, folds)
    return float(GAMMAS[sweep.mean_cost[:, -1].argmin()])


def tuned_penalty(data, folds):
    """The Lasso's penalty that cross-validates best."""
    cost = np.zeros(len(PENALTIES))
    for k in range(folds):
        held = np.arange(len(data.y)) % folds == k
        path = nvjax.lasso_path(problem_of(data, used=~held), PENALTIES)
        orders = path.coefs @ data.X[held].T + path.intercepts[:, None]
        cost += nvjax.pinball_loss(data.y[held] - orders, *COSTS).sum(axis=1)
    return float(PENALTIES[cost.argmin()])


def search(problem, d, time_limit):
    """The exact method."""
    return compiled_solve(problem, d, exact.BranchAndBound(time_limit=time_limit))[0]


def fit(method, n, D, snr, d, trial, informative, folds, time_limit):
    """Rounding and the Lasso run as in the paper: one draw; no ridge and no refit."""
    setting = n, D, informative, snr, trial
    data = sample(*setting)
    if method == "lasso":
        return scores(data, nvjax.solve(problem_of(data), d, nvjax.Lasso(refit=False)))
    if method == "lasso cv":
        lasso = nvjax.Lasso(tuned_penalty(data, folds), refit=False)
        return scores(data, nvjax.solve(problem_of(data), D, lasso)) | {"penalty": lasso.penalty}
    problem = problem_of(data, tuned_gamma(setting, d, folds))
    if method == "exact":
        solution = search(problem, d, time_limit)
    else:
        solvers = {
            "local search": nvjax.LocalSearch(),
            "greedy": nvjax.Greedy(),
            "rounding": nvjax.Rounding(seed_of(n, D, snr, trial) + 1, 1, enforce_budget=False),
        }
        solution = nvjax.solve(problem, d, solvers[method])
    return scores(data, solution) | {"gamma": problem.gamma}
