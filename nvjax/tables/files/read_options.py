"""What a user can say about a file, and what one file can tell about the next."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from nvjax.tables.defaults import LOG_ALLOWANCE, MAX_FILE_MB
from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.period_styles import PeriodStyle
from nvjax.tables.saved import Saved

Decimal = Literal[".", ","]
DateOrder = Literal["dmy", "mdy", "ymd"]
DATE_ORDERS: tuple[DateOrder, ...] = get_args(DateOrder)

BYTES_A_MB = 10**6
# Compression stores a run of equal or empty cells in no space, so each cell counts as this much.
BYTES_A_CELL = 8
# A long log's times are cut to this many minutes, since each different one is parsed.
LOG_MINUTES = 10


def _can_separate(delimiter: str) -> bool:
    return len(delimiter) == 1 and delimiter not in '"\r\n'


@dataclass(frozen=True)
class ReadOptions:
    """Settings for files that are ambiguous. Whatever is None is found from the file.

    Messages refer to each by its command-line spelling: `date_order` is `--date-order`.

    Attributes:
        encoding: A text file's encoding, such as "cp1250".
        delimiter: A text file's separator: one character, or "tab".
        decimal: The decimal mark of numbers written as text.
        date_order: The order of day, month and year in dates such as 01/02/2024.
        sheet: A workbook's sheet, by name or by number from 1; or a file in a zip archive.
        header_row: The line or sheet row with the column names, from 1.
        text: Columns to keep as text, whatever they look like.
        max_file_mb: The largest file to read, in megabytes after unpacking.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Decimal | None = None
    date_order: DateOrder | None = None
    sheet: str | None = None
    header_row: int | None = None
    text: tuple[str, ...] = ()
    max_file_mb: float = MAX_FILE_MB

    def __post_init__(self) -> None:
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and not _can_separate(self.delimiter):
            raise TableError(f"--delimiter is one character or 'tab', not {quote(self.delimiter)}")
        if self.decimal not in (None, *get_args(Decimal)):
            raise TableError(f"--decimal is '.' or ',', not {quote(self.decimal)}")
        if self.date_order not in (None, *DATE_ORDERS):
            raise TableError(f"--date-order is dmy, mdy or ymd, not {quote(self.date_order)}")
        if self.header_row is not None and self.header_row < 1:
            raise TableError(f"--header-row counts from 1, so it cannot be {self.header_row}")
        if not 0 < self.max_file_mb < math.inf:
            raise TableError(f"--max-file-mb must be a positive number, not {self.max_file_mb}")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise TableError(
                f"--encoding {quote(self.encoding)} is unknown; try utf-8, cp1252 or cp1250"
            ) from None

    def check_size(self, size: float, what: str = "the file is", *, log: bool = False) -> None:
        """Refuse a size in bytes that is above the limit, which is higher for a `log`."""
        limit = self.max_file_mb * LOG_ALLOWANCE if log else self.max_file_mb
        if size <= limit * BYTES_A_MB:
            return
        excess = f"{what} {size / BYTES_A_MB:,.1f} MB, above the limit of {limit:g} MB"
        if log:
            raise TableError(
                f"{excess} for a log ({LOG_ALLOWANCE} times --max-file-mb); "
                "raise it with --max-file-mb"
            )
        raise TableError(
            f"{excess}; raise it with --max-file-mb. "
            f"A CSV log that --per sums may be {LOG_ALLOWANCE} times as large"
        )


class LogColumns(NamedTuple):
    """The columns that the reader of a log must not leave out.

    Attributes:
        times: Those of its dates and times.
        others: The others that summing needs, such as the keys and the quantity.
        kept: Any more that will be used.
    """

    times: tuple[str, ...]
    others: tuple[str, ...]
    kept: tuple[str, ...] = ()


class Conventions(Saved):
    """How a file was written. Saved with a policy, it settles what a one-row file cannot.

    As hints, the encoding, the decimal mark and the date order count only where the new file is
    ambiguous, and the decimal mark only if the delimiter is the same. Columns keep their types.
    `period_styles` says how the columns of dates were spelt, for writing later ones alike.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Decimal | None = None
    date_order: DateOrder | None = None
    text_columns: tuple[str, ...] = ()
    number_columns: tuple[str, ...] = ()
    date_columns: tuple[str, ...] = ()
    period_styles: tuple[PeriodStyle, ...] = ()
