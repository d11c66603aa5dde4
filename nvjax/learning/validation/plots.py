"""Figures of a sweep and of a frontier. matplotlib is loaded only when one is drawn."""

from typing import Any

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.learning.validation.choice import Setting, standard_error

# The map's colours stop at this quantile of the costs, or the smallest sizes would take them all.
COLOUR_QUANTILE = 0.8
# In a frontier's figure, each source's row takes this share of the height of the costs' axes.
ROW_HEIGHT = 0.09
_BESIDE = {"fontsize": "small", "loc": "center left", "bbox_to_anchor": (1, 0.5)}


def given_or_new_axes(ax: Any) -> Any:
    """`ax`, or if that is `None`, the axes of a new figure."""
    import matplotlib.pyplot as plt

    if ax is None:
        _figure, ax = plt.subplots(layout="constrained")
    return ax


def _size_axes(ax: Any, ylabel: str) -> Any:
    """Labelled axes with the number of features along the bottom."""
    from matplotlib.ticker import MaxNLocator

    ax = given_or_new_axes(ax)
    ax.set(xlabel="features", ylabel=ylabel)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def cost_against_size(
    gammas: Floats, cost: Floats, featureless: Floats, best: Setting, simple: Setting, ax: Any
) -> Any:
    """A line for each gamma, a band of one standard error on the best, and the two choices."""
    from matplotlib import colormaps

    ax = _size_axes(ax, "held-out cost")
    sizes = np.arange(cost.shape[1]) + 1
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(gammas)))
    for gamma, mean, colour in zip(gammas, cost.mean(axis=-1), colours, strict=True):
        ax.plot(sizes, mean, color=colour, label=f"gamma {gamma:.3g}")
    at_best = cost[best.gamma_index]
    colour = colours[best.gamma_index]
    mean = at_best.mean(axis=-1)
    error = standard_error(at_best)
    ax.fill_between(sizes, mean - error, mean + error, color=colour, alpha=0.15, lw=0)
    ax.axhline(featureless.mean(), color="grey", linestyle=":", label="no features")
    ax.plot(best.size, best.cost, "k*", markersize=10, label="best")
    ax.plot(simple.size, simple.cost, "ko", fillstyle="none", label="one standard error")
    ax.legend(**_BESIDE)
    return ax


def cost_map(gammas: Floats, mean: Floats, best: Setting, ax: Any) -> Any:
    """A cell for each gamma and size, with a star on the best."""
    ax = _size_axes(ax, "gamma")
    size_edges = np.arange(mean.shape[1] + 1) + 0.5
    gamma_edges = np.arange(len(gammas) + 1) - 0.5
    cells = ax.pcolormesh(size_edges, gamma_edges, mean, vmax=np.quantile(mean, COLOUR_QUANTILE))
    ax.set_yticks(range(len(gammas)), [f"{gamma:.3g}" for gamma in gammas])
    ax.plot(best.size, best.gamma_index, "w*", markersize=10)
    ax.figure.colorbar(cells, ax=ax, label="held-out cost", extend="max")
    return ax


def coefficient_path(coefs: Floats, labels: list[str], ax: Any) -> Any:
    """A line for each column of `coefs`, whose rows are the sizes from 1."""
    from matplotlib import colormaps

    ax = _size_axes(ax, "coefficient")
    # This map has a dark and a light shade of each hue in turn. The dark ones are used first.
    dark_then_light = [*range(0, 20, 2), *range(1, 20, 2)]
    ax.set_prop_cycle(color=colormaps["tab20"](dark_then_light))
    lines = ax.plot(np.arange(len(coefs)) + 1, coefs, marker=".")
    for text in ax.legend(lines, labels, **_BESIDE).get_texts():
        text.set_parse_math(False)
    return ax


def cost_against_price(limits: Floats, cost: Floats, bought: list[list[Any]], ax: Any) -> Any:
    """Each limit's cost, and a staircase of the best so far. Below, what that one has `bought`."""
    ax = given_or_new_axes(ax)
    mean = cost.mean(axis=-1)
    ax.step(limits, np.minimum.accumulate(mean), where="post", label="the best up to this limit")
    error = standard_error(cost)
    ax.errorbar(limits, mean, error, fmt=".", color="grey", lw=1, label="at this limit")
    ax.set(ylabel="held-out cost")
    ax.tick_params(labelbottom=False)
    ax.legend(fontsize="small", loc="upper right")

    # Sources are listed in the order in which they are first bought.
    shown = list(dict.fromkeys(name for each in bought for name in each))
    height = min(ROW_HEIGHT * (len(shown) + 1), 1.0)
    grid = ax.inset_axes([0, -height, 1, height], sharex=ax)
    for limit, each in zip(limits, bought, strict=True):
        grid.plot([limit] * len(each), [shown.index(name) for name in each], "s", color="C0")
    grid.set_yticks(range(len(shown)), [str(name) for name in shown], parse_math=False)
    grid.set(xlabel="limit on the price of sources", ylim=(len(shown), -1))
    # The grid shrinks with the axes, so a figure's layout needs a further pass to settle.
    ax.figure.canvas.draw()
    return ax
