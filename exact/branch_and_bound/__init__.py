"""Branch and bound in JAX."""

from .solver import BranchAndBound as BranchAndBound
