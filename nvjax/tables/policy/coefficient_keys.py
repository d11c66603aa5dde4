"""The key under which a policy file holds each coefficient.

Keys are made from a recipe's saved fields, and never change. Those of the first five kinds of term
read like their names in nvjax 0.1, but nothing here asks for a name, so names can be reworded.
"""

from typing import Any

from nvjax.tables.features.recipe import Recipe
from nvjax.tables.files.calendar_words import MONTHS, WEEKDAYS


def _periods(clock: dict[str, Any], nearest: int, farthest: int) -> str:
    unit, size = clock["unit"], clock["step"]
    larger, many = {"minute": ("hour", 60), "day": ("week", 7), "month": ("month", 1)}[unit]
    unit, size = (unit, size) if size % many else (larger, size // many)
    start = f"{nearest * size} to " if nearest != farthest else ""
    return f"{start}{farthest * size} {unit}{'s' * (farthest * size != 1)}"


def _term_key(recipe: dict[str, Any], index: int) -> str:
    match recipe["terms"][index]:
        case {"kind": "number", "column": column}:
            return str(column)
        case {"kind": "level", "column": column, "category": category}:
            return f"{column} = {category}" if category else f"{column} is missing"
        case {"kind": "calendar", "part": part, "value": value}:
            words: dict[str, Any] = {"weekday": WEEKDAYS, "month": MONTHS, "hour": range(24)}
            return f"{part} is {words[part][value]}"
        case {"kind": "trend", "start": start}:
            return f"years since {start.date()}"
        case {"kind": "past_demand", "nearest": nearest, "farthest": farthest}:
            span = _periods(recipe["clock"], nearest, farthest)
            return f"{'mean ' * (nearest != farthest)}{recipe['target']} {span} earlier"
    return f"term {index}"


def coefficient_keys(recipe: Recipe) -> list[str]:
    """The key of each of the recipe's features."""
    saved = recipe.model_dump()
    return [" * ".join(_term_key(saved, i) for i in feature) for feature in recipe.features]
