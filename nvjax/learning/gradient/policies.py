"""Ordering policies as Equinox modules. Each maps one row of features to one order."""

from abc import abstractmethod
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from nvjax.core.arrays import Indices
from nvjax.core.checks import checked_budget, column_indices, feature_matrix, whole_number
from nvjax.core.runtime.precision import dot, in_float64, is_traced
from nvjax.core.solution import Solution

# Rows that `predict` passes through a module at once, which bounds its memory.
PREDICT_BATCH = 4096
# The weight decay of a network, as a share of the noise in a gradient. It also stops the later
# layers from growing to undo the penalty on the inputs.
DECAY = 0.01


class Units(NamedTuple):
    """Standard inputs are `(row - mean) factor`, and the order is `level + scale output`."""

    mean: Any
    factor: Any
    level: Any
    scale: Any

    @classmethod
    def plain(cls, features: int) -> "Units":
        """The units that change nothing."""
        return cls(
            mean=np.zeros(features), factor=np.ones(features), level=np.zeros(()), scale=np.ones(())
        )

    def is_plain(self) -> bool:
        """Whether these units change nothing."""
        plain = self.plain(len(self.mean))
        return all(np.array_equal(own, other) for own, other in zip(self, plain, strict=True))

    def positive_scale(self) -> float:
        """A scale to divide by: 1 where demand is constant, and `scale` is therefore 0."""
        return float(self.scale) or 1.0

    def around(self, module: Any, row: Array) -> Array:
        """The order of a module that works in standard units. The units are not parameters."""
        units = stop_gradient(self)
        output = one_order(module, (row - units.mean) * units.factor)
        order: Array = units.level + units.scale * output
        return order


def one_order(module: Any, row: Array) -> Array:
    """`module(row)` as a scalar."""
    order = jnp.asarray(module(row))
    if order.size != 1:
        raise ValueError(
            "A policy must map one row of features to one order, but its result has the shape "
            f"{order.shape}."
        )
    return order.reshape(())


@eqx.filter_jit
def orders_of(module: Any, X: Float[Array, "rows features"]) -> Float[Array, " rows"]:
    """The order for each row, a batch at a time."""
    orders: Array = jax.lax.map(lambda row: one_order(module, row), X, batch_size=PREDICT_BATCH)
    return orders


class PolicyModule(eqx.Module):
    """A module that takes one row of features, in the units of the data, and gives an order."""

    n_features: int = eqx.field(static=True)

    @abstractmethod
    def __call__(self, row: Float[Array, " features"]) -> Float[Array, ""]:
        """The order for one row, not clipped at zero."""

    @abstractmethod
    def _for_training(self, units: Units) -> tuple[Any, Units]:
        """The module to train, and the units that it works in: its own, or else `units`."""

    @abstractmethod
    def _from_training(self, trained: Any, units: Units) -> Self:
        """The inverse of `_for_training`."""

    def predict(self, X: Any) -> Any:
        """The order for each row of `X`, not clipped at zero; float64 NumPy unless it is traced."""
        X = feature_matrix(X)
        if X.shape[1] != self.n_features:
            raise ValueError(f"X has {X.shape[1]} columns, but the policy takes {self.n_features}.")
        if is_traced((X, self)):
            return orders_of(self, jnp.asarray(X))
        return np.asarray(in_float64(orders_of)(self, X), np.float64)


class ScaledPolicy(PolicyModule):
    """Your own module, with the standardisation that `train_policy` put around it.

    Attributes:
        module: The trained module, which works in standard units.
    """

    module: Any
    units: Units

    def __call__(self, row: Float[Array, " features"]) -> Float[Array, ""]:
        """The order for one row, not clipped at zero."""
        return self.units.around(self.module, row)

    def _for_training(self, units: Units) -> tuple[Any, Units]:
        return self.module, self.units

    def _from_training(self, trained: Any, units: Units) -> Self:
        return type(self)(n_features=self.n_features, module=trained, units=units)


class SparsePolicy(PolicyModule):
    """A policy that reads at most `max_features` features, `always_include` among them."""

    max_features: int = eqx.field(static=True)
    always_include: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, n_features: int, max_features: int, always_include: Any) -> None:
        self.n_features = whole_number("n_features", n_features, 1)
        budget, forced = checked_budget(self.n_features, max_features, always_include)
        self.max_features = min(budget, self.n_features)
        self.always_include = tuple(forced.tolist())

    @abstractmethod
    def _squares(self) -> Float[Array, " features"]:
        """The sum of the squared weights on each feature."""

    @abstractmethod
    def _only(self, kept: Bool[Array, " features"]) -> Self:
        """The policy with no weight on the other features."""

    def _forced(self) -> Any:
        """The mask of the features in `always_include`."""
        return np.isin(np.arange(self.n_features), self.always_include)

    def _largest(self, count: Any) -> Bool[Array, " features"]:
        """The mask of `count` features: the forced ones, then those with the largest weights."""
        priority = jnp.where(self._forced(), jnp.inf, self._squares())
        ranked = jnp.argsort(-priority)
        is_kept = jnp.arange(self.n_features) < count
        return jnp.zeros(self.n_features, bool).at[ranked].set(is_kept)

    def _penalty(self, noise: Array, strength: Array) -> Array:
        """A group lasso, which drives the weights on useless features to zero."""
        squares = self._squares()
        counted = (squares > 0) & ~self._forced()
        # The square root has no gradient at zero, so it is not taken there.
        norms = jnp.sqrt(jnp.where(counted, squares, 1.0))
        return strength * noise * jnp.sum(jnp.where(counted, norms, 0.0))

    def project(self, size: Any = None) -> Self:
        """The policy on its forced features and those with the largest weights, `size` in all.

        Call it after each update in a training loop of your own. Weights are compared as they
        are, so the features should be on one scale.

        Args:
            size: How many features to keep; `max_features` by default. It may be traced.
        """
        if size is None:
            size = self.max_features
        elif not is_traced(size):
            whole_number("size", size, len(self.always_include))
        return self._only(self._largest(size))


class LinearPolicy(SparsePolicy):
    """The order `coef . row + intercept`, with at most `max_features` nonzero coefficients.

    It starts at zero. `from_solution` starts it from a solver's result.

    Args:
        n_features: The number of candidate features.
        max_features: How many of them the policy may use.
        always_include: Column numbers that are always kept. They count toward the budget.

    Attributes:
        coef: One coefficient for every candidate feature, in the units of the data.
        intercept: The order when every feature is zero.
    """

    coef: Any
    intercept: Any

    def __init__(self, n_features: int, max_features: int, *, always_include: Any = ()) -> None:
        super().__init__(n_features, max_features, always_include)
        self.coef = np.zeros(n_features)
        self.intercept = np.zeros(())

    @classmethod
    def from_solution(
        cls, solution: Solution, max_features: int | None = None, *, always_include: Any = ()
    ) -> Self:
        """The policy that gives the orders of `solution`.

        Args:
            solution: The result of `solve` or `fit_support`, or an estimator's `solution_`.
            max_features: The budget for further training; by default, the features in use.
            always_include: Column numbers that further training must keep.
        """
        if not isinstance(solution, Solution):
            raise TypeError(f"solution must be an nvjax.Solution, not {type(solution).__name__}.")
        features = len(solution.coef)
        forced = column_indices("always_include", always_include, features)
        if is_traced(solution.support):
            used = len(solution.support) + len(forced)
        else:
            used = len(np.union1d(solution.support, forced))
        budget = used if max_features is None else whole_number("max_features", max_features, used)
        xp: Any = jnp if is_traced(solution) else np
        policy = cls(features, budget, always_include=forced)
        return policy._with(xp.array(solution.coef), xp.array(solution.intercept))

    @property
    def support(self) -> Indices:
        """The features that are forced or have a nonzero coefficient, as sorted column numbers."""
        return np.flatnonzero((np.asarray(self.coef) != 0) | self._forced())

    def __call__(self, row: Float[Array, " features"]) -> Float[Array, ""]:
        """The order for one row, not clipped at zero."""
        order: Array = dot(self.coef, row) + self.intercept
        return order

    def _with(self, coef: Any, intercept: Any) -> Self:
        changed: Self = eqx.tree_at(lambda own: (own.coef, own.intercept), self, (coef, intercept))
        return changed

    def _squares(self) -> Float[Array, " features"]:
        return jnp.square(self.coef)

    def _only(self, kept: Bool[Array, " features"]) -> Self:
        return self._with(jnp.where(kept, self.coef, 0.0), self.intercept)

    def _for_training(self, units: Units) -> tuple[Any, Units]:
        coef = np.asarray(self.coef, np.float64)
        slopes = np.divide(coef, units.factor, out=np.zeros_like(coef), where=units.factor > 0)
        if coef.any() or self.intercept != 0:
            offset = float(self.intercept) + coef @ units.mean - units.level
        else:
            # A policy that is still all zeros starts from the featureless order.
            offset = 0.0
        scale = units.positive_scale()
        return self._with(slopes / scale, np.asarray(offset / scale)), units

    def _from_training(self, trained: Any, units: Units) -> Self:
        coef = units.scale * units.factor * np.asarray(trained.coef, np.float64)
        intercept = units.level + units.scale * float(trained.intercept) - coef @ units.mean
        return self._with(coef, np.asarray(intercept))


def _perceptron(inputs: int, width: int, depth: int, seed: int) -> eqx.nn.MLP:
    """A network with weights drawn by NumPy, since JAX takes seconds to compile its generator."""

    def untrained() -> eqx.nn.MLP:
        return eqx.nn.MLP(
            in_size=inputs,
            out_size="scalar",
            width_size=width,
            depth=depth,
            activation=jax.nn.silu,
            key=jax.random.key(0),
        )

    shapes = eqx.filter_eval_shape(untrained)
    generator = np.random.default_rng(seed)

    def drawn(layer: Any) -> Any:
        limit = layer.in_features**-0.5
        return jax.tree.map(
            lambda leaf: jax.device_put(generator.uniform(-limit, limit, leaf.shape)), layer
        )

    layers = tuple(map(drawn, shapes.layers))
    network: eqx.nn.MLP = eqx.tree_at(lambda own: own.layers, shapes, layers)
    return network


class NetworkPolicy(SparsePolicy):
    """A small neural network that reads at most `max_features` of its inputs.

    Args:
        n_features: The number of candidate features.
        max_features: How many of them the network may read.
        always_include: Column numbers that are always read. They count toward the budget.
        width: The units in each hidden layer.
        depth: The number of hidden layers.
        seed: The same seed gives the same first weights.

    Attributes:
        network: An `equinox.nn.MLP`, which works in standard units once it is trained.
    """

    network: eqx.nn.MLP
    reads: Any
    units: Units

    def __init__(
        self,
        n_features: int,
        max_features: int,
        *,
        always_include: Any = (),
        width: int = 32,
        depth: int = 2,
        seed: int = 0,
    ) -> None:
        super().__init__(n_features, max_features, always_include)
        self.network = _perceptron(
            inputs=self.n_features,
            width=whole_number("width", width, 1),
            depth=whole_number("depth", depth, 1),
            seed=whole_number("seed", seed),
        )
        self.units = Units.plain(self.n_features)
        # The other inputs keep their first weights, so that training can start from all of them.
        self.reads = self._largest(self.max_features)

    @property
    def support(self) -> Indices:
        """The features that the network reads, as sorted column numbers."""
        return np.flatnonzero(self.reads)

    def __call__(self, row: Float[Array, " features"]) -> Float[Array, ""]:
        """The order for one row, not clipped at zero."""
        return self.units.around(self._forward, row)

    def _forward(self, row: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return self.network(jnp.where(self.reads, row, 0.0))

    def _squares(self) -> Float[Array, " features"]:
        return jnp.sum(self.network.layers[0].weight ** 2, axis=0)

    def _only(self, kept: Bool[Array, " features"]) -> Self:
        kept &= (self._squares() > 0) | self._forced()
        weight = jnp.where(kept[None, :], self.network.layers[0].weight, 0.0)
        changed: Self = eqx.tree_at(
            lambda own: (own.network.layers[0].weight, own.reads), self, (weight, kept)
        )
        return changed

    def _penalty(self, noise: Array, strength: Array) -> Array:
        decay = sum(jnp.sum(layer.weight**2) for layer in self.network.layers)
        return super()._penalty(noise, strength) + DECAY * noise * decay

    def _for_training(self, units: Units) -> tuple[Any, Units]:
        is_untrained = self.units.is_plain()
        bare = self._from_training(self, Units.plain(self.n_features))
        return bare, (units if is_untrained else self.units)

    def _from_training(self, trained: Any, units: Units) -> Self:
        changed: Self = eqx.tree_at(lambda own: own.units, trained, units)
        return changed
