"""A rule in parts that a planner recognises: the base, the calendar, each column, safety stock."""

from enum import IntEnum, auto
from typing import NamedTuple

from nvjax.learning.rule_text import format_rule
from nvjax.tables.features.patterns import TimeOfMonth, TimeOfYear
from nvjax.tables.features.terms import Term
from nvjax.tables.features.terms.calendar import Calendar
from nvjax.tables.features.terms.column_past import ClosedBefore
from nvjax.tables.features.terms.level import Level, LevelGap, MeanError, Surprise, in_words
from nvjax.tables.features.terms.month import MonthEdge, WorkingDays
from nvjax.tables.features.terms.recent_demand import RecentQuantile
from nvjax.tables.features.terms.trend import Trend
from nvjax.tables.policy.rules import OrderRule
from nvjax.tables.policy.wording.score_text import printable

BASE = "base"


class _Rank(IntEnum):
    """The order of the parts."""

    BASE = auto()
    BASE_BY_CALENDAR = auto()
    BASE_BY_COLUMNS = auto()
    CALENDAR = auto()
    ALL_SERIES = auto()
    COLUMNS = auto()
    SAFETY_STOCK = auto()


class _Place(NamedTuple):
    rank: _Rank
    heading: str


_BASE_PLACE = _Place(_Rank.BASE, BASE)


class RulePart(NamedTuple):
    """Some of a rule's features, by their positions, under a heading."""

    heading: str
    features: list[int]


def _is_safety_stock(term: Term) -> bool:
    if isinstance(term, RecentQuantile):
        return term.share > 0.5
    return isinstance(term, MeanError | LevelGap)


def _is_calendar(term: Term) -> bool:
    """The only columns that it meets are those of the holidays and of the slot."""
    if term.columns or isinstance(term, Calendar | MonthEdge | WorkingDays | ClosedBefore | Trend):
        return True
    patterns = term.by if isinstance(term, Level) else ()
    return any(isinstance(pattern, TimeOfMonth | TimeOfYear) for pattern in patterns)


def _place(terms: tuple[Term, ...], columns: tuple[str, ...]) -> _Place:
    """That of a feature with these terms, which needs these columns."""
    # A level is a whole forecast, and no addition to one, whatever it is adjusted for.
    is_level = len(terms) == 1 and isinstance(terms[0], Level)
    named = in_words(sorted(columns))
    if columns and is_level:
        return _Place(_Rank.BASE_BY_COLUMNS, f"{BASE}, adjusted for {named}")
    if columns:
        return _Place(_Rank.COLUMNS, f"column {named}" if len(columns) == 1 else f"columns {named}")
    if any(isinstance(term, Surprise) for term in terms):
        return _Place(_Rank.ALL_SERIES, "all series' recent sales")
    is_calendar = any(map(_is_calendar, terms))
    if is_calendar and is_level:
        return _Place(_Rank.BASE_BY_CALENDAR, f"{BASE}, adjusted for the calendar")
    if is_calendar:
        return _Place(_Rank.CALENDAR, "calendar")
    if any(map(_is_safety_stock, terms)):
        return _Place(_Rank.SAFETY_STOCK, "safety stock")
    return _BASE_PLACE


def has_intercept(rule: OrderRule) -> bool:
    """A rule that starts from the level of demand has none."""
    return not rule.training.weighted and rule.training.kind != "formula"


def parts_of(rule: OrderRule) -> list[RulePart]:
    """The parts that have any features. The base, where an intercept belongs, is always first."""
    recipe = rule.recipe
    if rule.training.kind == "formula":
        return [RulePart(BASE, list(range(len(recipe.features))))]
    features_at: dict[_Place, list[int]] = {_BASE_PLACE: []}
    for feature, columns in enumerate(recipe.needs):
        features_at.setdefault(_place(recipe.terms_of(feature), columns), []).append(feature)
    return [RulePart(place.heading, features_at[place]) for place in sorted(features_at)]


def rule_text(rule: OrderRule, result: str = "order") -> str:
    """The formula for `result`, a term to a line, and under headings if it has several parts."""
    parts = parts_of(rule)
    in_order = [feature for part in parts for feature in part.features]
    names = rule.recipe.short_names
    coefficients = list(rule.coefficients.values())
    intercept = rule.intercept if has_intercept(rule) else None
    text = format_rule(
        intercept,
        [coefficients[feature] for feature in in_order],
        [printable(names[feature]) for feature in in_order],
        clip=len(parts) == 1,
        result=result,
    )
    if len(parts) == 1:
        return text

    start = f"{result} ="
    term_lines = iter(f"   {line[len(start) :]}" for line in text.splitlines())
    lines = [f"{start} the sum of these parts, and at least 0"]
    for part in parts:
        count = len(part.features)
        if part.heading == BASE and intercept is not None:
            count += 1
        if count:
            lines.append(f"  {printable(part.heading)}")
            lines += [next(term_lines) for _ in range(count)]
    return "\n".join(lines)
