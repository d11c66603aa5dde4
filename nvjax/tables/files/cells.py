"""Giving a column of cells its type: numbers, dates, true and false, or text."""

import math
import numbers
import re
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal as ExactNumber
from itertools import pairwise
from typing import Generic, Literal, TypeVar

import numpy as np
import pandas as pd

from nvjax.tables.columns import clean_text, place, whole_as_int
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.files.dates import (
    SERIAL_ZERO,
    Readings,
    certain,
    number_as_date,
    split_date,
    split_label,
    split_period_number,
)
from nvjax.tables.files.numerals import MAX_DIGITS, Numeral, is_blank, is_identifier, split_number
from nvjax.tables.files.read_options import DATE_ORDERS, DateOrder, Decimal

# A column that is wanted as "period" holds dates, or stays text if its periods are only numbered.
Kind = Literal["number", "date", "flag", "text", "period"]
T = TypeVar("T")

# If this share of a column's cells are numbers, or dates, the others are typos and not categories.
TYPED_SHARE = 0.75
# A column is text if none of its first so many different cells is a number or a date.
TRIAL_CELLS = 200
# A column with at most this many different numbers holds codes, if its words recur as well.
MOST_NUMBERED_CODES = 10
_FLAGS = {"true": True, "false": False}
_NAME_AND_TWO_DIGITS = re.compile(r"[^\W\d_]{3,}\W{0,2}\d\d")
_DATE_NAME = re.compile(r"(?i)(^|[\s_-])(date|datum|fecha)($|[\s_-])")


@dataclass(frozen=True)
class Choice(Generic[T]):
    """What settles a column that its own cells leave ambiguous.

    Attributes:
        given: The user's option, which every cell must obey.
        likely: What the file's other columns prove, or else a hint.
        reason: Why `likely` is believed, for a note; empty if the file proves it.
    """

    given: T | None
    likely: T | None
    reason: str = ""


@dataclass
class Column:
    """A column's different cells, each parsed once.

    Attributes:
        cells: The column as it is in the file.
        wanted: The type that it must have, if that is known.
        day_zero: The day from which dates are counted if they are stored as numbers.
        notes: Lines for the user about how it was read.
    """

    cells: pd.Series
    wanted: Kind | None
    day_zero: datetime = SERIAL_ZERO
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        try:
            codes, distinct = pd.factorize(self.cells, use_na_sentinel=False)
        except TypeError:  # Lists and records cannot be hashed.
            codes, distinct = pd.factorize(self.cells.map(str))
        self._codes = codes.astype(np.min_scalar_type(-len(distinct)))
        self._values = ["" if pd.isna(value) else value for value in distinct.tolist()]
        self._texts = [clean_text(whole_as_int(value)) for value in self._values]
        self._used = [i for i, text in enumerate(self._texts) if not is_blank(text)]
        self._numerals: dict[int, Numeral] = {}
        self._readings: dict[int, Readings] = {}
        self.kind = self._find_kind()

    def _find_kind(self) -> Kind:
        used, texts, wanted = self._used, self._texts, self.wanted
        if wanted == "period":
            wanted = "text" if all(split_period_number(texts[i]) for i in used) else "date"
        if wanted == "text":
            return "text"
        if wanted != "date" and used and all(texts[i].lower() in _FLAGS for i in used):
            return "flag"
        if wanted != "number":
            serials = wanted == "date" or bool(_DATE_NAME.search(str(self.cells.name)))
            if wanted or any(self._reading(i, serials) for i in used[:TRIAL_CELLS]):
                self._readings = {i: found for i in used if (found := self._reading(i, serials))}
            if wanted or (self._readings and self._share(list(self._readings)) >= TYPED_SHARE):
                return "date"
        padded = not wanted and any(is_identifier(texts[i]) for i in used)
        if padded and not any("." in text or "," in text for text in texts):
            return "text"
        if wanted or any(map(self._numeral, used[:TRIAL_CELLS])):
            self._numerals = {i: number for i in used if (number := self._numeral(i))}
        if wanted or not used:
            return "number"
        if self._numerals and len(self._units) <= 1:
            if self._share(list(self._numerals)) >= TYPED_SHARE and not self._holds_codes():
                return "number"
            other = next(i for i in used if i not in self._numerals)
            self.notes.append(f"{self._show(other)} is no number, so the column is read as text")
        elif self._numerals:
            self._note(f"has several units ({listing(self._units)}), so it is read as text")
        return "text"

    def _holds_codes(self) -> bool:
        """Whether the words among the numbers are codes, as in 0, a and b, and not typos."""
        words = [index for index in self._used if index not in self._numerals]
        rows = np.bincount(self._codes)[words].sum()
        recur = rows > 2 and rows >= 2 * len(words) and len(self._numerals) <= MOST_NUMBERED_CODES
        return bool(words and (recur or len(self._numerals) == 1))

    def _reading(self, index: int, serials: bool) -> Readings | None:
        value, text = self._values[index], self._texts[index]
        if isinstance(value, date):
            return certain(value)
        if not serials:
            return split_date(text)
        return number_as_date(text, self.day_zero) or split_date(text) or split_label(text)

    def _numeral(self, index: int) -> Numeral | None:
        value = self._values[index]
        if not isinstance(value, str) and isinstance(value, numbers.Real | ExactNumber):
            return Numeral(float(value), float(value))
        return split_number(self._texts[index])

    def _share(self, parsed: list[int]) -> float:
        counts = np.bincount(self._codes)
        return float(counts[parsed].sum() / counts[self._used].sum())

    @property
    def _units(self) -> list[str]:
        return sorted({numeral.unit for numeral in self._numerals.values()} - {""})

    def _show(self, index: int) -> str:
        row = int((self._codes == index).argmax())
        return f"{place(self.cells, row)}: {quote(self._texts[index])}"

    def _note(self, text: str) -> None:
        self.notes.append(f"{quote(self.cells.name)} {text}")

    def _refuse(self, index: int, cause: str) -> TableError:
        other = (
            "" if self.wanted else f", or keep the column as text: --text {quote(self.cells.name)}"
        )
        return TableError(f"{self._show(index)} {cause}; correct the cell{other}")

    @property
    def decimal_marks(self) -> set[Decimal]:
        """The decimal marks that some cell of a column of numbers proves."""
        found = self._numerals.values() if self.kind == "number" else ()
        return {"," if n.with_point is None else "." for n in found if None in n[:2]}

    @property
    def has_commas(self) -> bool:
        """Whether any cell holds a comma."""
        return any("," in text for text in self._texts)

    @property
    def date_order(self) -> DateOrder | None:
        """The order that a column of dates proves, if it does."""
        orders = self._valid_orders() if self.kind == "date" else []
        return orders[0] if len(orders) == 1 else None

    def _valid_orders(self) -> list[DateOrder]:
        found = [reading.by_order for reading in self._readings.values()]
        spans = {
            order: max(dates) - min(dates)
            for order in DATE_ORDERS
            if len(dates := [r[order] for r in found if order in r]) == len(found) > 0
        }
        # 13/01/24 could be in 2013, but that is believed only if it brings the dates closer.
        if "ymd" in spans and sum(span <= spans["ymd"] for span in spans.values()) > 1:
            del spans["ymd"]
        return list(spans)

    def typed(
        self, decimal: Choice[Decimal], order: Choice[DateOrder], *, compact: bool = False
    ) -> pd.Series:
        """Convert the column. A cell that is ambiguous, or of another type, is an error.

        `compact` text is categorical, which takes a tenth of the memory.
        """
        values: pd.Series
        if self.kind == "text":
            values = pd.Series([text or None for text in self._texts], dtype=object).infer_objects()
            values = values.astype("category") if compact else values
        elif self.kind == "flag":
            flags = [_FLAGS.get(text.lower()) for text in self._texts]
            values = pd.Series(flags, dtype="boolean" if None in flags else bool)
        else:
            values = self._dates(order) if self.kind == "date" else self._numbers(decimal)
            if blanks := [text for text in self._texts if text and is_blank(text)]:
                self._note(f"holds {listing(blanks)}, read as empty")
        return pd.Series(values.array.take(self._codes), self.cells.index, copy=False)

    def _numbers(self, choice: Choice[Decimal]) -> pd.Series:
        marks = self.decimal_marks
        proven = sorted(marks, key=self._misfits)
        mark = choice.given or (proven[0] if proven else choice.likely)
        unclear = [i for i, n in self._numerals.items() if n.with_point != n.with_comma]
        if unclear and mark is None:
            point, comma, _ = self._numerals[unclear[0]]
            raise TableError(
                f"{self._show(unclear[0])} could be {point:g} or {comma:g}; "
                "say which with --decimal . or --decimal ,"
            )
        if unclear and not (choice.given or marks) and choice.reason:
            self._note(f"is read with the decimal mark {quote(mark)}, {choice.reason}")
        values = np.full(len(self._texts), np.nan)
        for index in self._used:
            if index not in self._numerals:
                raise self._refuse(index, "is not a number")
            if (value := self._numerals[index].value(mark or ".")) is None:
                raise self._refuse(index, f"is not a number with the --decimal mark {quote(mark)}")
            if not math.isfinite(value):
                raise self._refuse(index, "is not a finite number")
            values[index] = value
        if len(units := self._units) > 1:
            raise TableError(f"{quote(self.cells.name)} mixes the units {listing(units)}; use one")
        if units:
            how = "as a fraction: 5% is 0.05" if units == ["%"] else f"without {quote(units[0])}"
            self._note(f"is read {how}")
        whole = (values == np.round(values)).all() and np.abs(values).max() < 10**MAX_DIGITS
        return pd.Series(values.astype(np.int64) if whole else values)

    def _misfits(self, mark: Decimal) -> tuple[int, Decimal]:
        return sum(numeral.value(mark) is None for numeral in self._numerals.values()), mark

    def _dates(self, choice: Choice[DateOrder]) -> pd.Series:
        for index in self._used:
            if index not in self._readings:
                raise self._refuse(index, "is not a date like 2024-01-31")
        self._check_has_years()
        found = {index: reading.by_order for index, reading in self._readings.items()}
        order = choice.given or self._choose_order(found, choice)
        for index, readings in found.items():
            if order not in readings:
                raise self._refuse(index, f"is not a date in the --date-order {order}")
        stored = [i for i in found if isinstance(self._values[i], date)]
        written = [i for i in found if len(found[i]) == 1]
        if written and len(stored) > 1 and all(found[i][order].day <= 12 for i in stored):
            raise TableError(
                f"{self._show(written[0])} is text among dates whose day and month a spreadsheet "
                "may have swapped; import the original file again with the right date order"
            )
        if any(reading.zoned for reading in self._readings.values()):
            self._note("is read as clock times, without their time zones")
        dates = [found[i][order] if i in found else None for i in range(len(self._texts))]
        return pd.Series(np.array(dates, dtype="datetime64[s]"))

    def _check_has_years(self) -> None:
        """Jan-21 is read as a month. But if Jan-22 and Jan-23 follow, they are days."""
        short = [i for i in self._used if _NAME_AND_TWO_DIGITS.fullmatch(self._texts[i])]
        same_month = [self._texts[a][:-2] == self._texts[b][:-2] for a, b in pairwise(short)]
        if len(same_month) > 1 and np.mean(same_month) > 0.5:
            raise self._refuse(short[0], "seems to be a day without its year")

    def _choose_order(
        self, found: dict[int, dict[DateOrder, datetime]], choice: Choice[DateOrder]
    ) -> DateOrder:
        orders = self._valid_orders()
        if not orders:
            # The order that fits the most cells, so that the message names one of the few.
            fits = {o: sum(o in r for r in found.values()) for o in DATE_ORDERS}
            return max(fits, key=fits.__getitem__)
        unclear = [i for i, r in found.items() if len({r[order] for order in orders}) > 1]
        if choice.likely == "ymd" and all("ymd" in r for r in found.values()):
            orders = [*orders, "ymd"]
            unclear = [i for i, r in found.items() if len(set(r.values())) > 1]
        if not unclear:
            return orders[0]
        if choice.likely is not None and choice.likely in orders:
            if choice.reason:
                self._note(f"is read in the date order {choice.likely}, {choice.reason}")
            return choice.likely
        if orders == ["dmy", "mdy"] and all(self._texts[i].count(".") >= 2 for i in unclear):
            self._note("is read day first, as dates with dots are; --date-order overrides that")
            return "dmy"
        meanings = " or ".join(str(found[unclear[0]][order].date()) for order in orders)
        raise TableError(
            f"{self._show(unclear[0])} could be {meanings}; "
            f"say which with --date-order {' or '.join(orders)}"
        )
