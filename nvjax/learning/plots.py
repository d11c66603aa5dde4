"""Figures of a sweep."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MaxNLocator

from nvjax.core.design import to_support
from nvjax.learning.sweep_result import Sweep

# The map's colours stop at this quantile of the costs, or the smallest sizes would take them all.
COLOUR_QUANTILE = 0.8


def _axes(ax: Any, label: str) -> Any:
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    ax.set(xlabel="features", ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def cost_against_size(sweep: Sweep, ax: Any) -> Any:
    """A line for each gamma, a band of one standard error on the best, and the two choices."""
    ax, best, simple = _axes(ax, "held-out cost"), sweep.best, sweep.one_standard_error
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.9, len(sweep.gammas)))
    for gamma, mean, colour in zip(sweep.gammas, sweep.mean_cost, colours, strict=True):
        ax.plot(sweep.sizes, mean, color=colour, label=f"gamma {gamma:.3g}")
    mean, error = sweep.mean_cost[best.gamma_index], sweep.standard_error[best.gamma_index]
    colour = colours[best.gamma_index]
    ax.fill_between(sweep.sizes, mean - error, mean + error, color=colour, alpha=0.15, lw=0)
    ax.axhline(sweep.featureless_cost.mean(), color="grey", linestyle=":", label="no features")
    ax.plot(best.size, best.cost, "k*", markersize=10, label="best")
    ax.plot(simple.size, simple.cost, "ko", fillstyle="none", label="one standard error")
    ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def cost_map(sweep: Sweep, ax: Any) -> Any:
    """A cell for each gamma and size, with a star on the best."""
    ax, rows, mean = _axes(ax, "gamma"), np.arange(len(sweep.gammas)), sweep.mean_cost
    edges = np.arange(len(sweep.sizes) + 1) + 0.5, np.arange(len(rows) + 1) - 0.5
    cells = ax.pcolormesh(*edges, mean, vmax=np.quantile(mean, COLOUR_QUANTILE))
    ax.set_yticks(rows, [f"{gamma:.3g}" for gamma in sweep.gammas])
    ax.plot(sweep.best.size, sweep.best.gamma_index, "w*", markersize=10)
    ax.figure.colorbar(cells, ax=ax, label="held-out cost", extend="max")
    return ax


def coefficient_path(
    sweep: Sweep, index: int, fold: int, names: Sequence[str] | None, ax: Any
) -> Any:
    """A line for each feature, in the order of entry."""
    if names is not None and len(names) != sweep.n_features:
        raise ValueError(f"names has {len(names)} entries for {sweep.n_features} features.")
    ax, features = _axes(ax, "coefficient"), to_support(sweep.order[index, fold])
    ax.set_prop_cycle(color=plt.get_cmap("tab20")(np.r_[0:20:2, 1:20:2]))
    lines = ax.plot(sweep.sizes, sweep.coefs[index, fold, :, : len(features)], marker=".")
    labels = [f"x{j}" if names is None else str(list(names)[j]) for j in features]
    legend = ax.legend(lines, labels, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax
