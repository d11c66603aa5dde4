"""Options that several commands share. A function declares a group, and makes one value of it."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import typer

COSTS = "Costs"
SALES = "Logs, side tables and stock-outs"
RULE = "The rule"
FEATURES = "Candidate features"
MANY = "Many series"
READING = "Reading files"
# The panels of `--help`, in their order. The first has the options without a panel.
PANELS = (None, COSTS, SALES, RULE, FEATURES, MANY, READING)


def option(flag: str, metavar: str | None, text: str, panel: str | None = None) -> Any:
    """An option, with its placeholder and its text in `--help`."""
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)


def split_names(given: list[str] | None) -> tuple[str, ...]:
    r"""The names in repeated options, each a comma-separated list; `\,` is a comma in a name."""
    names = []
    for entry in given or []:
        for name in entry.replace("\\,", "\0").split(","):
            names.append(name.replace("\0", ",").strip())
    return tuple(name for name in names if name)


class OptionGroup(NamedTuple):
    """Marks a parameter whose value is what `make` returns for the options that it declares."""

    make: Callable[..., Any]


def _declaration(parameter: inspect.Parameter) -> Any:
    """The option, argument or group with which a parameter is annotated."""
    (declaration,) = parameter.annotation.__metadata__
    return declaration


def _options_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Its parameters, with the options of each group in place of the group."""
    options: dict[str, inspect.Parameter] = {}
    for parameter in inspect.signature(function).parameters.values():
        declaration = _declaration(parameter)
        if isinstance(declaration, OptionGroup):
            options |= _options_of(declaration.make)
        else:
            options[parameter.name] = parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
    return options


def _call(function: Callable[..., Any], values: dict[str, Any]) -> Any:
    """Call a command or a group with the `values` of all the options."""
    arguments = {}
    for name, parameter in inspect.signature(function).parameters.items():
        declaration = _declaration(parameter)
        if isinstance(declaration, OptionGroup):
            arguments[name] = _call(declaration.make, values)
        else:
            arguments[name] = values[name]
    return function(**arguments)


def _place_in_help(parameter: inspect.Parameter) -> int:
    """Arguments come first, and then the options by their panels."""
    declaration = _declaration(parameter)
    if isinstance(declaration, typer.models.ArgumentInfo):
        return -1
    return PANELS.index(declaration.rich_help_panel)


def with_groups(command: Callable[..., int]) -> Callable[..., int]:
    """The command as Typer should see it, with the options of its groups."""

    @wraps(command)
    def with_flat_options(**values: Any) -> int:
        return int(_call(command, values))

    parameters = sorted(_options_of(command).values(), key=_place_in_help)
    with_flat_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flat_options.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_flat_options
