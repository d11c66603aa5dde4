"""Mistakes in users' tables. Any function of this package raises `TableError` when it meets one."""

import math
from numbers import Integral, Real
from typing import Any

# Keeps a message on one readable line, whatever the cell or the header holds.
SHOWN_CHARACTERS = 60
SHOWN_NAMES = 12


class TableError(ValueError):
    """A mistake in a user's table or settings, with its cause and remedy on one line."""


class TableWarning(UserWarning):
    """Something in a table that may make a policy or its orders worse than they look."""


def quote(value: object) -> str:
    """Show a user's value inside a one-line message."""
    text = str(value)
    return repr(text if len(text) <= SHOWN_CHARACTERS else text[:SHOWN_CHARACTERS] + "...")


def listing(values: list[str]) -> str:
    """Show the first few of a user's values inside a one-line message."""
    more = ", ..." if len(values) > SHOWN_NAMES else ""
    return ", ".join(map(quote, values[:SHOWN_NAMES])) + more


def counted(count: int | float, noun: str) -> str:
    """A count with its noun, such as "1 row" or "1,200 rows"."""
    if count != 1 and not noun.endswith("s"):
        noun += "s"
    return f"{count:,.0f} {noun}"


def amount(value: float) -> str:
    """A cost or a quantity to four significant digits, or to the unit if it has more."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def check_option(holds: bool, option: str, wanted: str, value: object) -> None:
    """Refuse an option's value unless `holds`, and say what is `wanted` instead."""
    if not holds:
        shown = quote(value) if isinstance(value, str) else value
        raise TableError(f"{option} must be {wanted}, not {shown}")


def is_between(value: Any, low: float = 0.0, high: float = math.inf) -> bool:
    """Whether `value` is a number strictly between `low` and `high`."""
    return isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high


def check_count(option: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    whole = isinstance(value, Integral) and is_between(value, least - 1)
    check_option(whole, option, f"a whole number, {least} or more", value)
