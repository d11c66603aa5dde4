"""The public interface of the installed nvjax as plain data, and what would break an older one."""

import dataclasses
import inspect
from importlib import import_module
from typing import get_args

import typer

from nvjax.cli.commands import app

PACKAGES = ("nvjax", "nvjax.datasets", "nvjax.exact", "nvjax.tables")
# Solvers call the first two on each other, and the last is how a policy's file is laid out. The API
# reference leaves them out, so they may change.
INTERNAL = ("grow", "improve", "contents")
REQUIRED = "required"


def parameters_of(function):
    return [
        f"{each.name} | {each.kind.name.lower()} | "
        + (REQUIRED if each.default is each.empty else repr(each.default))
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls")
    ]


def fields_of(cls):
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return list(getattr(cls, "model_fields", ()))


def _members(cls):
    """The fields, properties and methods that nvjax itself gives a class."""
    members = {name: None for name in fields_of(cls) if name not in INTERNAL}
    for owner in (base for base in cls.__mro__ if base.__module__.startswith("nvjax")):
        for name in set(vars(owner)) - {*INTERNAL, *members}:
            if not name.startswith(("_", "model_", "set_")):
                value = getattr(cls, name)
                members[name] = parameters_of(value) if inspect.isroutine(value) else None
    return dict(sorted(members.items()))


def _describe(value):
    if inspect.ismodule(value):
        return {}
    if not callable(value):
        return {"value": repr(value)}
    found = {"pickled_as": f"{value.__module__}:{value.__qualname__}"}
    if not inspect.isclass(value):
        return found | {"parameters": parameters_of(value)}
    found["bases"] = [b.__name__ for b in value.__mro__ if b.__module__ == "builtins"]
    if issubclass(value, Exception):
        return found
    # A table's policy is made by fit_policy or loaded from a file, never by its constructor.
    parameters = [] if hasattr(value, "model_fields") else parameters_of(value)
    return found | {"parameters": parameters, "members": _members(value)}


def public_names():
    packages = {name: import_module(name) for name in PACKAGES}
    return {
        f"{prefix}.{name}": _describe(getattr(package, name))
        for prefix, package in packages.items()
        for name in package.__all__
    }


def command_line():
    """Each command's flags and positional arguments, with their types and defaults."""
    program = typer.main.get_command(app)
    found = {}
    for name, command in {"": program, **program.commands}.items():
        declared = inspect.signature(command.callback).parameters
        for position, each in enumerate(command.params):
            kind = inspect.formatannotation(get_args(declared[each.name].annotation)[0])
            default = REQUIRED if each.required else repr(each.default)
            for flag in each.opts if each.param_type_name == "option" else [f"#{position}"]:
                found[" ".join(f"nvjax {name} {flag}".split())] = f"{kind} = {default}"
    return found


def broken_calls(released, current):
    """The parameters for which a call that was valid would now fail or mean something else."""

    def positional(parameters):
        return [each for each in parameters if "| positional" in each]

    def as_released(parameter):
        """Every released call gave a required parameter, so it may gain a default."""
        name, kind, _ = parameter.split(" | ", 2)
        required = f"{name} | {kind} | {REQUIRED}"
        return required if required in released else parameter

    current = [as_released(each) for each in current]
    old, new = positional(released), positional(current)
    moved = [each for place, each in enumerate(old) if new[place : place + 1] != [each]]
    changed = [each for each in released if each not in current]
    demanded = [each for each in current if each.endswith(REQUIRED) and each not in released]
    return sorted({*moved, *changed, *demanded})


def json_keys(value, path=""):
    """The path and the type of every value in a JSON document. Users' own names are left out."""
    if isinstance(value, list):
        return {path + ": list"}.union(*(json_keys(each, f"{path}[]") for each in value))
    if isinstance(value, dict) and not path.endswith((".key", ".coefficients")):
        return set().union(*(json_keys(each, f"{path}.{name}") for name, each in value.items()))
    return {f"{path}: {type(value).__name__}"}
