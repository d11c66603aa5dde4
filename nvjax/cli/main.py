"""The `nvjax` program: it runs a command, and turns a mistake into one line and an exit code."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import typer

from nvjax.cli.commands import app

# The exit code for a mistake in a file or a setting.
FAILED = 1
# The usual exit code for a command line that cannot be parsed.
BAD_USAGE = 2
# What a shell reports after Ctrl-C: 128 and the number of SIGINT.
INTERRUPTED = 130
DEBUG_VARIABLE = "NVJAX_DEBUG"
# Imports make a million objects that never die. At Python's default of a few hundred allocations,
# searching them for garbage, and again at exit, takes a quarter of a short run.
ALLOCATIONS_A_COLLECTION = 100_000


def _say(severity: str, text: object) -> None:
    """Print one line, without the control characters that a file's cells may hold."""
    line = " ".join(str(text).split())
    printable = "".join(character for character in line if character.isprintable())
    print(f"{severity}: {printable}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)


def _run(arguments: list[str]) -> int:
    command = typer.main.get_command(app)
    code = command.main(arguments or ["--help"], prog_name="nvjax", standalone_mode=False)
    sys.stdout.flush()
    return int(code or 0)


def _explain(error: Exception) -> int:
    """Say what went wrong, and return the exit code for it."""
    # Typer's usage errors are click's or its own, depending on its version; both have this.
    if hasattr(error, "format_message"):
        _say("error", f"{error.format_message()} See --help.")
        return BAD_USAGE
    if isinstance(error, ValueError | MemoryError | OSError):
        _say("error", str(error) or "out of memory")
    else:
        _say("error", f"{type(error).__name__}: {error} ({DEBUG_VARIABLE}=1 shows where)")
    return FAILED


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in `arguments`, by default the process's own, and return its exit code."""
    if arguments is None:
        arguments = sys.argv[1:]
        gc.set_threshold(ALLOCATIONS_A_COLLECTION)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _run(list(arguments))
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python's last flush must not complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except Exception as error:
        if os.environ.get(DEBUG_VARIABLE):
            raise
        return _explain(error)
