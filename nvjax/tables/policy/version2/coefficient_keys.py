"""The key under which a file or a pickle of version 1 or 2 holds each coefficient.

Keys are made from a recipe's saved fields, and never change. Those of the first five kinds of term
read like names, but nothing here asks a term for its name, so names can be reworded.
"""

from typing import Any

from nvjax.tables.features.recipe import Recipe
from nvjax.tables.files.calendar_words import MONTHS, WEEKDAYS

_CALENDAR_WORDS: dict[str, Any] = {"weekday": WEEKDAYS, "month": MONTHS, "hour": range(24)}
# Each unit of a clock, the larger unit in which it is written if it can be, and how many make one.
_LARGER_UNITS = {"minute": ("hour", 60), "day": ("week", 7), "month": ("month", 1)}


def _periods(clock: dict[str, Any], nearest: int, farthest: int) -> str:
    unit = clock["unit"]
    size = clock["step"]
    larger_unit, how_many = _LARGER_UNITS[unit]
    if size % how_many == 0:
        unit = larger_unit
        size //= how_many
    start = f"{nearest * size} to " if nearest != farthest else ""
    plural = "s" if farthest * size != 1 else ""
    return f"{start}{farthest * size} {unit}{plural}"


def _term_key(recipe: dict[str, Any], index: int) -> str:
    match recipe["terms"][index]:
        case {"kind": "number", "column": column}:
            return str(column)
        case {"kind": "level", "column": column, "category": category}:
            return f"{column} = {category}" if category else f"{column} is missing"
        case {"kind": "calendar", "part": part, "value": value}:
            return f"{part} is {_CALENDAR_WORDS[part][value]}"
        case {"kind": "trend", "start": start}:
            return f"years since {start.date()}"
        case {"kind": "past_demand", "nearest": nearest, "farthest": farthest}:
            mean = "mean " if nearest != farthest else ""
            span = _periods(recipe["clock"], nearest, farthest)
            return f"{mean}{recipe['target']} {span} earlier"
    return f"term {index}"


def coefficient_keys(recipe: Recipe) -> list[str]:
    """The key of each of the recipe's features."""
    saved = recipe.model_dump()
    return [" * ".join(_term_key(saved, index) for index in terms) for terms in recipe.features]
