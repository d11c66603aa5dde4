"""How a column spells its periods, such as "Q1 2024", so that later ones can be written alike.

A label is cut into pieces. Each piece must show the same part of the date in all of the labels, or
else never change.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd
from pydantic import Field

from nvjax.core.arrays import Dates, Integers
from nvjax.tables.files.calendar_words import MONTHS, WEEKDAYS, month_number
from nvjax.tables.saved import Saved

# In the order in which they are tried. A "count" is the number of a period that is only counted.
Shown = Literal[
    "count", "year", "month", "day", "week", "quarter", "hour", "minute", "second", "weekday"
]
# The value of each part in some dates.
DateParts = Mapping[Shown, Integers]

# A style is learnt from at most this many labels, which are spread over the column.
MOST_LABELS = 200
# A longer run of digits is no part of a date.
MOST_DIGITS = 4
# 202401 and 20240131 are a year and pairs of digits.
_PIECE = re.compile(r"(?<!\d)\d{4}(?=\d\d(?:\d\d)?\b)|(?<=\d{4})\d\d|\d+|[^\W\d_]+|[\W_]+")
_ENGLISH_NAMES: dict[Shown, dict[int, str]] = {
    "month": dict(enumerate(MONTHS, 1)),
    "weekday": dict(enumerate(WEEKDAYS, 1)),
}


class LabelPiece(Saved):
    """A piece of a label.

    Attributes:
        shows: The part of the date that it shows; None if it is always its `text`.
        digits: The least number of digits. A year with 2 has only its last two.
        names: If it is a word, the one for each number of the part.
    """

    shows: Shown | None = None
    text: str = ""
    digits: int = Field(default=1, ge=1, le=MOST_DIGITS)
    names: tuple[tuple[int, str], ...] = ()

    def written(self, number: int) -> str | None:
        """The piece for one number of its part; None if the word for that is not known."""
        if self.names:
            return dict(self.names).get(number)
        if self.shows == "year" and self.digits == 2:
            number %= 100
        return str(number).zfill(self.digits)


class PeriodStyle(Saved):
    """The pieces of a column's labels.

    Attributes:
        by_weeks: Whether a year is that of the ISO week, and a day that of the week.
    """

    column: str
    pieces: tuple[LabelPiece, ...]
    by_weeks: bool = False

    @property
    def shown(self) -> set[Shown]:
        """The parts of the date that it shows."""
        return {piece.shows for piece in self.pieces if piece.shows is not None}

    def labels(self, dates: Dates, counts: Integers | None = None) -> list[str] | None:
        """A label for each date; None if one needs a word that the column never had."""
        parts = _parts_of(dates, counts, by_weeks=self.by_weeks)
        labels = [""] * len(dates)
        for piece in self.pieces:
            if piece.shows is not None and piece.shows not in parts:
                return None
            for row in range(len(dates)):
                text = piece.text if piece.shows is None else piece.written(parts[piece.shows][row])
                if text is None:
                    return None
                labels[row] += text
        return labels


def _parts_of(dates: Dates, counts: Integers | None, *, by_weeks: bool) -> DateParts:
    if counts is not None:
        return {"count": counts}
    days = pd.DatetimeIndex(dates)
    parts: dict[Shown, Integers] = {"weekday": np.asarray(days.day_of_week) + 1}
    name: Shown
    for name in ("year", "quarter", "month", "day", "hour", "minute", "second"):
        parts[name] = np.asarray(getattr(days, name))
    if by_weeks:
        iso = days.isocalendar()
        for name in ("year", "week", "day"):
            parts[name] = iso[name].to_numpy(np.int64)
        del parts["month"], parts["quarter"]
    return parts


def _number_piece(texts: Sequence[str], parts: DateParts, *, is_alone: bool) -> LabelPiece | None:
    digits = min(map(len, texts))
    for shows in get_args(Shown):
        if shows not in parts or digits > MOST_DIGITS:
            continue
        # 10, 11 and 12 cannot show whether 9 would be 09. Within a date it usually would.
        usually_padded = shows == "year" or not (is_alone or shows == "count")
        is_padded = usually_padded or any(text.startswith("0") for text in texts)
        piece = LabelPiece(shows=shows, digits=digits if is_padded else 1)
        if all(
            piece.written(number) == text for number, text in zip(parts[shows], texts, strict=True)
        ):
            return piece
    return None


def _name_piece(texts: Sequence[str], shows: Shown, numbers: Integers) -> LabelPiece | None:
    names = dict(zip(numbers.tolist(), texts, strict=True))
    if [names[number] for number in numbers] != list(texts):
        return None
    # English names are known for the months and weekdays that the column lacks, too.
    whole = _ENGLISH_NAMES[shows]
    for english in ({number: name[:3] for number, name in whole.items()}, whole):
        if names.items() <= english.items():
            names = english
            break
    return LabelPiece(shows=shows, names=tuple(sorted(names.items())))


def _piece(texts: Sequence[str], parts: DateParts, *, is_alone: bool) -> LabelPiece | None:
    """The piece that gives these texts for dates with these parts, if there is one."""
    first = texts[0]
    if first.isdigit():
        return _number_piece(texts, parts, is_alone=is_alone)
    could_be_name = first.isalpha() and len(first) > 1
    if could_be_name and "month" in parts and month_number(first) == parts["month"][0]:
        return _name_piece(texts, "month", parts["month"])
    if len(set(texts)) == 1:
        return LabelPiece(text=first)
    if could_be_name and "weekday" in parts:
        return _name_piece(texts, "weekday", parts["weekday"])
    return None


def spread_sample(count: int) -> Integers:
    """The positions of at most `MOST_LABELS` among so many."""
    return np.unique(np.linspace(0, count - 1, MOST_LABELS).astype(np.int64))


def learn_style(
    column: str,
    labels: Sequence[str],
    dates: Dates,
    *,
    counts: Integers | None = None,
    by_weeks: bool = False,
) -> PeriodStyle | None:
    """The style that gives each label from its date, or from its count, if there is one."""
    split_labels = [_PIECE.findall(label) for label in labels]
    if len({len(each) for each in split_labels}) != 1:
        return None
    parts = _parts_of(dates, counts, by_weeks=by_weeks)
    pieces = []
    for texts in zip(*split_labels, strict=True):
        piece = _piece(texts, parts, is_alone=len(split_labels[0]) == 1)
        if piece is None:
            return None
        pieces.append(piece)
    return PeriodStyle(column=column, pieces=tuple(pieces), by_weeks=by_weeks)


def learn_date_style(column: str, labels: Sequence[str], dates: Dates) -> PeriodStyle | None:
    """The style of whole labels, which may be those of weeks. None if they are like 2024-01-31."""
    if list(labels) == dates.astype("datetime64[D]").astype(str).tolist():
        return None
    by_months = learn_style(column, labels, dates)
    return by_months or learn_style(column, labels, dates, by_weeks=True)
