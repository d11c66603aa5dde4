"""What a sweep returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nvjax.core.arrays import Floats, Indices
from nvjax.core.checks import whole_number
from nvjax.core.design import to_support
from nvjax.learning.validation import plots
from nvjax.learning.validation.choice import Setting, choose, standard_error

if TYPE_CHECKING:
    import pandas as pd

# The fields that gain a first axis in a sweep over cost pairs.
_PER_PAIR = ("cost", "featureless_cost", "order", "coefs", "intercepts", "costs")


@dataclass(frozen=True, eq=False)
class Sweep:
    """Held-out costs and policies for every gamma, size and fold.

    After a sweep over cost pairs, every array but `gammas` has one more axis in front, and
    `for_costs` picks out the sweep of one pair.

    Attributes:
        gammas: The gammas, `(gammas,)`.
        cost: The mean newsvendor cost on the held-out rows, as `cost[gamma, size - 1, fold]`.
        featureless_cost: That of ordering the training quantile, `(folds,)`.
        order: The features in their order of entry, `(gammas, folds, sizes)`; -1 once none is left.
        coefs: `coefs[gamma, fold, size - 1]` has one coefficient for each of `order[gamma, fold]`.
        intercepts: The intercepts, `(gammas, folds, sizes)`.
        costs: The shortage cost and the holding cost.
        n_features: The number of candidate features.
        n_forced: The number of forced features. No smaller size is ever the best.
    """

    gammas: Floats
    cost: Floats
    featureless_cost: Floats
    order: Indices
    coefs: Floats
    intercepts: Floats
    costs: Floats
    n_features: int
    n_forced: int

    @property
    def sizes(self) -> Indices:
        """The sizes, from 1."""
        return np.arange(1, self.cost.shape[-2] + 1)

    @property
    def mean_cost(self) -> Floats:
        """The held-out cost averaged over folds, `(gammas, sizes)`."""
        return np.asarray(self.cost.mean(axis=-1))

    @property
    def standard_error(self) -> Floats:
        """The standard error of `mean_cost`; 0 with one fold."""
        return standard_error(self.cost)

    def for_costs(self, pair: int) -> "Sweep":
        """The sweep of the cost pair at position `pair`."""
        if self.costs.ndim == 1:
            raise ValueError("This sweep has one pair of costs. Pass costs= to sweep for several.")
        return replace(self, **{name: getattr(self, name)[pair] for name in _PER_PAIR})

    def _of_one_pair(self) -> "Sweep":
        if self.costs.ndim > 1:
            raise ValueError("This sweep has several cost pairs. Choose one with for_costs(i).")
        return self

    def _choose(self, one_standard_error: bool) -> Setting:
        smallest = max(self.n_forced, 1)
        chosen = choose(self._of_one_pair().cost[:, smallest - 1 :], one_standard_error)
        size = smallest + chosen.complexity
        return Setting(
            gamma=float(self.gammas[chosen.gamma_index]),
            gamma_index=chosen.gamma_index,
            size=size,
            cost=float(self.mean_cost[chosen.gamma_index, size - 1]),
            standard_error=float(self.standard_error[chosen.gamma_index, size - 1]),
        )

    @property
    def best(self) -> Setting:
        """The setting with the lowest mean cost."""
        return self._choose(one_standard_error=False)

    @property
    def one_standard_error(self) -> Setting:
        """The smallest size that comes within one standard error of `best`, at its best gamma."""
        return self._choose(one_standard_error=True)

    def support(self, gamma_index: int, size: int, fold: int) -> Indices:
        """The sorted features of the policy whose cost is `cost[gamma_index, size - 1, fold]`."""
        size = whole_number("size", size, 1, len(self.sizes))
        order = self._of_one_pair().order[gamma_index, fold, :size]
        is_used = self.coefs[gamma_index, fold, size - 1, :size] != 0
        is_forced = np.arange(size) < self.n_forced
        return np.sort(to_support(order[is_used | is_forced]))

    def frequency(self, gamma_index: int | None = None, size: int | None = None) -> Floats:
        """The share of folds that chose each feature, at a setting that is `best` by default."""
        index = self.best.gamma_index if gamma_index is None else gamma_index
        size = self.best.size if size is None else size
        chosen = [self.support(index, size, fold) for fold in range(self.cost.shape[-1])]
        return np.bincount(np.concatenate(chosen), minlength=self.n_features) / len(chosen)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each cell: the costs, `gamma`, `size`, `fold`, `cost` and `support`."""
        import pandas as pd

        if self.costs.ndim > 1:
            frames = [self.for_costs(pair).to_frame() for pair in range(len(self.costs))]
            return pd.concat(frames, ignore_index=True)
        columns = ["shortage_cost", "holding_cost", "gamma", "size", "fold", "cost", "support"]
        shortage, holding = self.costs
        rows = []
        for (gamma_index, size_index, fold), cost in np.ndenumerate(self.cost):
            size = size_index + 1
            support = tuple(self.support(gamma_index, size, fold).tolist())
            rows.append((shortage, holding, self.gammas[gamma_index], size, fold, cost, support))
        return pd.DataFrame(rows, columns=columns)

    def plot_cost(self, ax: Any = None) -> Any:
        """Draw held-out cost against size, a line for each gamma. Returns the matplotlib axes."""
        return plots.cost_against_size(
            self.gammas,
            self.cost,
            featureless=self.featureless_cost,
            best=self.best,
            simple=self.one_standard_error,
            ax=ax,
        )

    def plot_map(self, ax: Any = None) -> Any:
        """Draw held-out cost over gamma and size as colours. Returns the matplotlib axes."""
        return plots.cost_map(self.gammas, self.mean_cost, self.best, ax)

    def plot_path(
        self,
        gamma_index: int | None = None,
        fold: int = -1,
        names: Sequence[str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw one path's coefficients against size. Returns the matplotlib axes.

        Args:
            gamma_index: The position of the gamma; that of `best` by default.
            fold: The fold; the last by default.
            names: The name of every candidate feature.
            ax: The axes to draw on; new ones by default.
        """
        index = self.best.gamma_index if gamma_index is None else gamma_index
        if names is not None and len(names) != self.n_features:
            raise ValueError(f"names has {len(names)} entries for {self.n_features} features.")
        features = to_support(self._of_one_pair().order[index, fold])
        if names is None:
            labels = [f"x{j}" for j in features]
        else:
            # A pandas Series would look `j` up among its labels.
            by_position = list(names)
            labels = [str(by_position[j]) for j in features]
        return plots.coefficient_path(self.coefs[index, fold, :, : len(features)], labels, ax)


def summed(sweeps: list[Sweep]) -> Sweep:
    """The first of some sweeps along the same paths, with the held-out costs of all added up."""
    return replace(
        sweeps[0],
        cost=np.sum([sweep.cost for sweep in sweeps], axis=0),
        featureless_cost=np.sum([sweep.featureless_cost for sweep in sweeps], axis=0),
    )


def over_cost_pairs(sweeps: list[Sweep]) -> Sweep:
    """One sweep from those of each cost pair."""
    stacked: dict[str, Any] = {}
    for name in _PER_PAIR:
        stacked[name] = np.stack([getattr(sweep, name) for sweep in sweeps])
    return replace(sweeps[0], **stacked)
