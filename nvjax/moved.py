"""Modules that a release had and this one lacks. Old pickles name them, so they still import.

A pickle records the module in which each class or function was defined. When one that a release
could pickle moves or is renamed, list its old place here.
"""

import pkgutil
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each former module, and where its names are now. Both are relative to `nvjax`.
MODULES = {
    "core.fixed_support": "core.fit.fixed_support",
    "core.progress": "core.runtime.progress",
    "exact.mip_search": "exact.mip.backend",
    "learning.estimator": "learning.estimators.sparse",
    "learning.estimator_cv": "learning.estimators.cross_validated",
    "learning.policies": "learning.gradient.policies",
    "learning.sweep": "learning.validation.sweep",
    "learning.sweep_result": "learning.validation.sweep_result",
    "learning.training": "learning.gradient.training",
    "learning.tuning": "learning.gradient.tuning",
    "solvers.driver": "selection",
    "tables.demand.history": "tables.version1.lag_history",
    "tables.history": "tables.version1.lag_history",
    "tables.options": "tables.files.read_options",
    "tables.policy.lead_time": "tables.policy.version2.layout",
    "tables.policy.rule": "tables.policy.version2.layout",
    "tables.read": "tables.files.read",
    "tables.recipe": "tables.features.recipe",
    "tables.rule": "tables.policy.version2.layout",
    "tables.scores": "tables.policy.scores",
    "tables.terms": "tables.features.terms",
}
# The names that did not go with the rest of their module, or were changed.
NAMES = {
    "tables.demand.history:History": "tables.version1.lag_history:LagHistory",
    "tables.history:Clock": "tables.demand.periods:Clock",
    "tables.history:History": "tables.version1.lag_history:LagHistory",
    "tables.policy.rule:FitSummary": "tables.policy.rules:FitSummary",
    "tables.rule:Training": "tables.policy.rules:FitSummary",
    "tables.terms:Level": "tables.features.terms:Category",
}


class MovedModules:
    """An import hook, which Python asks only about modules that it has not found elsewhere."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        """Claim the former modules."""
        moved = name.startswith("nvjax.") and name.removeprefix("nvjax.") in MODULES
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        """Let Python make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        """Make the module look each name up in its new place."""
        old = module.__name__.removeprefix("nvjax.")

        def look_up(name: str) -> Any:
            new_place = NAMES.get(f"{old}:{name}", f"{MODULES[old]}:{name}")
            return pkgutil.resolve_name(f"nvjax.{new_place}")

        vars(module)["__getattr__"] = look_up
