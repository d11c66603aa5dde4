"""Learning a feature recipe from one series' training rows, without looking at their demand."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nvjax.tables.columns import (
    Dates,
    Floats,
    Integers,
    TableError,
    as_numbers,
    find_column,
    get_column,
    listing,
    quote,
)
from nvjax.tables.defaults import MAX_CELLS, MAX_GENERATED
from nvjax.tables.history import Clock, learn_clock
from nvjax.tables.recipe import Recipe, check_cells
from nvjax.tables.terms import (
    Calendar,
    CalendarPart,
    Level,
    Number,
    PastDemand,
    Rows,
    Term,
    Trend,
    calendar_part,
)

# A weight fitted on fewer rows than this is noise.
MIN_ROWS = 5
# Text with more categories than this is taken for identifiers or free text.
MAX_LEVELS = 100
# Whole numbers with at most this many values may be codes; the hours of a day just fit.
MAX_CODES = 24
# Fewer distinct values than this are too few to be told from identifiers.
MIN_IDENTIFIERS = 20
# Row numbers rise by one fixed step, and numbers parse, in all but a few rows.
MOSTLY = 0.9
# A column repeats the calendar if it does so on this share of rows, which allows for typos.
CALENDAR_AGREEMENT = 0.99
# Months need most of a year behind them, or the months to come would all be unseen.
DAYS_FOR_MONTHS = 330
# Over less than a quarter, a trend cannot be told from a passing swing.
DAYS_FOR_TREND = 90
# Rows without full history are lost to fitting, so default lags reach over at most this share.
MAX_WARM_UP_SHARE = 1 / 3
_IDENTIFIER_NAME = re.compile(r"(?i:(^|[\s_-])id)$|[a-z]I[dD]$")


@dataclass(frozen=True)
class Learnt:
    """A recipe, and lines for the user about the columns that it leaves out."""

    recipe: Recipe
    notes: tuple[str, ...]


def learn_recipe(
    table: pd.DataFrame,
    target: str,
    *,
    date: str | None = None,
    horizon: int = 1,
    drop: Sequence[str] = (),
    past_demand: bool = True,
    products: bool = True,
    max_generated: int = MAX_GENERATED,
    max_cells: int = MAX_CELLS,
) -> Learnt:
    """Learn which features to make from the training rows of one series.

    The recipe depends neither on the demand nor on the order of the rows. Get the training matrix
    with `recipe.build(table, strict=False)`, and fit on its `complete` rows that have a demand.

    Args:
        table: The training rows. Every column but the target, the date and `drop` is a source.
        target: The demand column.
        date: The date column. Without one there are no calendar terms and no past demand.
        horizon: How many periods ahead orders are placed. A period is the spacing of the dates.
        drop: Columns to leave out (`--drop`).
        past_demand: Whether to make lags and rolling means of demand.
        products: Whether to make products of pairs of terms (`--no-products`).
        max_generated: The most features to allow (`--max-generated`).
        max_cells: The most rows times features to allow (`--max-cells`).

    Raises:
        TableError: For a missing column, a bad cell or setting, or a size above a limit.
    """
    if not len(table):
        raise TableError("the table has no rows to learn from")
    if horizon < 1 or horizon != int(horizon):
        raise TableError(f"--horizon must be a whole number of periods, 1 or more, not {horizon}")
    if date is None and horizon != 1:
        raise TableError("--horizon counts periods between dates, so it needs --date")
    target = str(find_column(table, target))
    date = None if date is None else str(find_column(table, date))
    if date == target:
        raise TableError(f"{quote(target)} cannot be both --target and --date")
    excluded = {target, date, *(str(find_column(table, name)) for name in drop)}
    sources = [str(column) for column in table.columns if str(column) not in excluded]
    if len(sources) > max_generated:
        raise _too_many(len(sources), max_generated)

    rows, notes = Rows(table, date), list[str]()
    terms: list[Term] = []
    clock = slot = None
    parts: dict[CalendarPart, Integers] = {}
    if date is not None:
        clock = learn_clock(rows.dates)
        parts = _calendar_parts(rows.dates, clock)
        terms += _date_terms(rows.dates, parts)
    if clock is not None and past_demand:
        periods = clock.periods(rows.dates)
        terms += (past := _past_terms(clock, int(horizon), int(periods.max()) + 1))
        if not past:
            notes.append("the series is too short for lags of demand at this horizon")
        elif (distinct := len(np.unique(periods))) < len(periods):
            slot = _find_slot(rows, sources, periods) if distinct < MOSTLY * len(periods) else None
            within = f"for the same {quote(slot)}" if slot else "as the mean of a date's rows"
            notes.append(f"dates repeat, so past demand is taken {within}")
    for column in sources:
        made = _column_terms(rows, column, parts)
        if isinstance(made, str):
            notes.append(f"left out {quote(column)}: {made}")
        else:
            terms += made
    if len(terms) > max_generated:
        raise _too_many(len(terms), max_generated)
    check_cells(len(table), len(terms), max_cells)

    pruner = _Pruner(rows, terms)
    repeats = pruner.repeated_columns(terms)
    notes += [f"left out {quote(column)}: it repeats other features" for column in repeats]
    features: list[tuple[int, ...]] = [(index,) for index in range(len(pruner.terms))]
    if products:
        features += pruner.products(max_generated, max_cells)
    texts = dict.fromkeys(term.column for term in pruner.terms if isinstance(term, Level))
    numeric = {term.column for term in terms if isinstance(term, Number)}
    recipe = Recipe(
        target=target,
        date=date,
        clock=clock,
        horizon=int(horizon),
        slot=slot,
        terms=tuple(pruner.terms),
        features=tuple(features),
        levels=tuple((c, tuple(rows.labels(c)[1])) for c in texts if c not in numeric),
    )
    if clashes := [name for name, count in Counter(recipe.names).items() if count > 1]:
        raise TableError(f"two features would be called {listing(clashes)}; rename that column")
    return Learnt(recipe, tuple(notes))


def _too_many(count: int, limit: int) -> TableError:
    return TableError(
        f"the table would give up to {count:,} features, above the limit of {limit:,}; "
        "use --no-products or --drop, or raise --max-generated"
    )


def _days_spanned(dates: Dates) -> int:
    return int((dates.max() - dates.min()) // np.timedelta64(1, "D"))


def _calendar_parts(dates: Dates, clock: Clock) -> dict[CalendarPart, Integers]:
    wanted: dict[CalendarPart, bool] = {
        "weekday": clock.per_week > 1,
        "month": _days_spanned(dates) >= DAYS_FOR_MONTHS,
        "hour": len(np.unique(dates)) > len(np.unique(dates.astype("datetime64[D]"))),
    }
    return {part: calendar_part(dates, part) for part in wanted if wanted[part]}


def _date_terms(dates: Dates, parts: dict[CalendarPart, Integers]) -> Iterable[Term]:
    for part, values in parts.items():
        counts = np.bincount(values)
        for value in np.flatnonzero((counts >= MIN_ROWS) & (counts < len(dates))):
            yield Calendar(part=part, value=int(value))
    if _days_spanned(dates) >= DAYS_FOR_TREND:
        yield Trend(start=dates.min().item(), end=dates.max().item())


def _past_terms(clock: Clock, horizon: int, span: int) -> list[Term]:
    """Choose the newest lag allowed, the newest seasonal lags, and two rolling means."""

    def seasonal(cycle: int) -> int:
        return -(-horizon // cycle) * cycle

    if clock.unit == "minute":
        day, week = clock.per_week // 7, clock.per_week
        lags, windows = (seasonal(day), seasonal(week)), (day, week)
    elif clock.per_week == 7:
        lags, windows = (seasonal(7), seasonal(7) + 7), (7, 28)
    else:
        year = max(1, (12 if clock.unit == "month" else 364) // clock.step)
        lags = (horizon + 1, seasonal(year))
        windows = (3, year) if clock.unit == "month" else (4, 13)
    spans = [(lag, lag) for lag in sorted({horizon, *lags})]
    spans += [(horizon, horizon + window - 1) for window in windows]
    return [
        PastDemand(nearest=nearest, farthest=farthest)
        for nearest, farthest in dict.fromkeys(spans)
        if farthest <= MAX_WARM_UP_SHARE * span
    ]


def _find_slot(rows: Rows, sources: list[str], periods: Integers) -> str | None:
    """Find the column that tells each period's rows apart and recurs in most periods."""
    fullest = np.unique(periods, return_counts=True)[1].max()
    for column in sources:
        if get_column(rows.table, column).nunique() <= fullest / MOSTLY:
            codes, labels = rows.labels(column)
            # An hour repeats when the clocks go back, so a few repeats are allowed.
            if len(np.unique(periods * len(labels) + codes)) >= CALENDAR_AGREEMENT * len(codes):
                return column
    return None


def _column_terms(rows: Rows, name: str, parts: dict[CalendarPart, Integers]) -> list[Term] | str:
    """Return a source column's terms, or the reason to leave it out."""
    column = get_column(rows.table, name)
    if column.dtype == object:
        column = column.infer_objects()
    if column.dtype.kind in "Mm":
        return "it holds dates or times, and is not the --date column"
    terms: list[Term] = []
    if column.dtype.kind in "biuf":
        numbers = rows.numbers(name)
        known = numbers[~np.isnan(numbers)]
        distinct = np.unique(known)
        whole = bool((distinct == np.round(distinct)).all())
        if whole and (reason := _counts_something_else(rows, name, distinct, bool(parts))):
            return reason
        if len(distinct) > 1:
            terms.append(Number(column=name, fill=float(np.median(known)) + 0.0))
        if not (whole and 2 < len(distinct) <= MAX_CODES):
            if len(known) and len(numbers) - len(known) >= MIN_ROWS:
                terms.append(Level(column=name, level=""))
            return terms or "it never changes"
    elif (count := column.nunique()) > MAX_LEVELS or count > max(MIN_IDENTIFIERS, len(column) / 2):
        if pd.to_numeric(column.dropna(), errors="coerce").notna().mean() >= MOSTLY:
            # A typo among numbers must not cost the whole column: this names the cell.
            as_numbers(column)
        return f"its {count:,} different values look like identifiers or free text"
    codes, labels = rows.labels(name)
    if len(labels) == 1:
        return "it never changes"
    for part, values in parts.items():
        if _same_groups(codes, values):
            return f"the {part} is taken from the date"
    counts = np.bincount(codes)
    # Of two categories, the indicator of the rarer says everything.
    chosen = [int(counts.argmin())] if len(labels) == 2 else range(len(labels))
    terms += [Level(column=name, level=labels[i]) for i in chosen if counts[i] >= MIN_ROWS]
    return terms or f"its categories are too rare, under {MIN_ROWS} rows"


def _counts_something_else(rows: Rows, name: str, distinct: Floats, dated: bool) -> str | None:
    """Recognise whole numbers whose future values lie outside anything seen in training."""
    numbers = rows.numbers(name)
    if len(distinct) >= MIN_IDENTIFIERS and _IDENTIFIER_NAME.search(name):
        return "it looks like an identifier"
    if len(distinct) == len(numbers) >= MIN_IDENTIFIERS:
        steps = np.diff(distinct)
        if np.mean(steps == np.median(steps)) >= MOSTLY:
            return "it looks like a row number"
    if dated and len(distinct) > 1 and _days_spanned(rows.dates) >= DAYS_FOR_TREND:
        years = rows.dates.astype("datetime64[Y]").astype(np.int64)
        if np.ptp(numbers - years) == 0:
            return "it is the year, and the trend is taken from the date"
    return None


def _same_groups(first: Integers, second: Integers) -> bool:
    """Tell whether two codings split the rows in the same way, but for a few typos."""
    counts = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(counts, (first, second), 1)
    agreeing = min(counts.max(axis=0).sum(), counts.max(axis=1).sum())
    return bool(agreeing >= CALENDAR_AGREEMENT * len(first)) and counts.any(axis=0).sum() > 2


class _Pruner:
    """Drops repeated terms, and finds the useful products without computing any.

    Each value becomes a 64-bit code (0 and 1 stay themselves), and a column's fingerprint is a
    randomly weighted sum of its codes. So one integer matrix product gives the fingerprints of
    all products, exactly. Past demand gets random codes, so that no decision depends on demand.
    """

    def __init__(self, rows: Rows, terms: list[Term]) -> None:
        random = np.random.default_rng(0)
        count = len(rows.table)
        self._weights = random.integers(2**64, size=count, dtype=np.uint64)
        self._seen = {0, int(self._weights.sum())}
        self.terms: list[Term] = []
        kept = []
        for term in terms:
            values = random.random(count) if isinstance(term, PastDemand) else term.values(rows)
            codes = (values == 1).astype(np.uint64)
            other = (values != 0) & (values != 1)
            codes[other] = pd.util.hash_array(values[other]) | np.uint64(1)
            if self._is_new(int(codes @ self._weights)):
                self.terms.append(term)
                kept.append(codes)
        self._codes = np.array(kept, dtype=np.uint64).reshape(len(kept), count)

    def repeated_columns(self, terms: list[Term]) -> list[str]:
        """List the source columns of `terms` that have no term left."""
        kept = {term.column for term in self.terms if isinstance(term, Number | Level)}
        offered = dict.fromkeys(term.column for term in terms if isinstance(term, Number | Level))
        return [column for column in offered if column not in kept]

    def products(self, max_generated: int, max_cells: int) -> list[tuple[int, ...]]:
        """List the pairs from different columns whose product is new and often enough nonzero."""
        nonzero = (self._codes != 0).astype(np.float32)
        origin = np.array([getattr(t, "column", f"\0{i}") for i, t in enumerate(self.terms)])
        useful = (nonzero @ nonzero.T >= MIN_ROWS) & (origin[:, None] != origin)
        pairs = np.argwhere(np.triu(useful, 1)).tolist()
        count = len(self.terms) + len(pairs)
        if count > max_generated:
            raise _too_many(count, max_generated)
        check_cells(nonzero.shape[1], count, max_cells)
        prints = ((self._codes * self._weights) @ self._codes.T).tolist()
        return [(first, second) for first, second in pairs if self._is_new(prints[first][second])]

    def _is_new(self, fingerprint: int) -> bool:
        new = fingerprint not in self._seen
        self._seen.add(fingerprint)
        return new
