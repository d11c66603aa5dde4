"""Options that several commands share: those for reading a file, and those of a fit."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from nvjax.tables.defaults import MAX_FILE_MB

# The name, type, default, placeholder and help of each field of `ReadOptions`.
_OPTIONS: list[tuple[str, Any, Any, str, str]] = [
    ("encoding", str | None, None, "NAME", "A text file's encoding, such as cp1250."),
    ("delimiter", str | None, None, "CHAR", "A text file's separator, or 'tab'."),
    ("decimal", str | None, None, "MARK", "The decimal mark: '.' or ','."),
    ("date_order", str | None, None, "ORDER", "How to read 01/02/2024: dmy, mdy or ymd."),
    ("sheet", str | None, None, "NAME", "A workbook's sheet, by name or number."),
    ("header_row", int | None, None, "N", "The line with the column names, from 1."),
    ("text", list[str] | None, None, "COLUMNS", "Columns to keep as text."),
    ("max_file_mb", float, MAX_FILE_MB, "MB", "The largest file to read."),
]


def split_names(given: list[str] | None) -> tuple[str, ...]:
    r"""The names in repeated options, each a comma-separated list; `\,` is a comma in a name."""
    lists = (entry.replace("\\,", "\0").split(",") for entry in given or [])
    return tuple(name.replace("\0", ",").strip() for each in lists for name in each if name.strip())


def _taking(
    function: Callable[..., int], parameters: list[inspect.Parameter]
) -> Callable[..., int]:
    """`function`, which now tells Typer that it has these parameters."""
    keywords = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in parameters]
    function.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    function.__annotations__ = {each.name: each.annotation for each in parameters}
    return function


def _reading_apart(command: Callable[..., int]) -> Callable[..., int]:
    @wraps(command)
    def wrapped(**arguments: Any) -> int:
        reading = {name: arguments.pop(name) for name, *_ in _OPTIONS}
        return command(reading=reading | {"text": split_names(reading["text"])}, **arguments)

    return wrapped


def with_reading_options(command: Callable[..., int]) -> Callable[..., int]:
    """Give a command the options, and pass them to it together as `reading`."""
    own = inspect.signature(command).parameters.values()
    parameters = [each for each in own if each.name != "reading"]
    for name, kind, default, metavar, text in _OPTIONS:
        flag = f"--{name.replace('_', '-')}"
        option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading files")
        parameters.append(
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=default,
                annotation=Annotated[kind, option],
            )
        )
    return _taking(_reading_apart(command), parameters)


def with_options_of(
    other: Callable[..., int],
) -> Callable[[Callable[..., int]], Callable[..., int]]:
    """Give a command, beside its own options, all those of one that has the reading options."""

    def decorate(command: Callable[..., int]) -> Callable[..., int]:
        both = {**inspect.signature(other).parameters, **inspect.signature(command).parameters}
        named = [each for each in both.values() if each.kind is not each.VAR_KEYWORD]
        return _taking(_reading_apart(command), named)

    return decorate
