"""Reading a log of millions of lines piece by piece, into a small code for each cell.

pyarrow splits the pieces that are regular. The first, the last and any irregular piece go through
the ordinary reader, so titles, totals, short rows and line numbers are treated as in a short file.
"""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from nvjax.core.arrays import Integers
from nvjax.tables.columns import clean_text, name_key
from nvjax.tables.errors import listing, quote
from nvjax.tables.files.distinct_cells import TRIAL_CELLS
from nvjax.tables.files.formats.archives import OpenFile
from nvjax.tables.files.formats.delimited import SAMPLE_CHARACTERS, add_rows, cleaned, start_grid
from nvjax.tables.files.formats.encodings import find_encoding
from nvjax.tables.files.layout import (
    FOOTER_ROWS,
    CellGrid,
    Row,
    column_names,
    filled,
    locate_table,
    rectangle,
)
from nvjax.tables.files.read_options import (
    BYTES_A_CELL,
    LOG_MINUTES,
    Conventions,
    LogColumns,
    ReadOptions,
)

# Enough for pyarrow to be fast, and little beside the memory that the codes take.
PIECE_CHARACTERS = 4_000_000
# A piece is extended by at most this many lines to close a quoted cell.
MOST_LINES_IN_A_CELL = 100
# A column with more different values is left out if it describes single lines, as a receipt's
# number does. Summing has no use for it, and it would take most of the time and the memory.
MOST_VALUES = 50_000
# It does if it differs in over this share of the groups of lines that are otherwise alike.
MOST_DIFFERING = 0.01
# It does too if it has no fractions, and a new value in this share of the lines.
SERIAL_SHARE = 0.9
# So many of a piece's rows are enough to judge that.
JUDGED_ROWS = 50_000
_FRACTION = r"^-?\d*[.,]\d+$"
# A line that holds more than separators.
_CONTENT = re.compile(r'[^\s,;|"][^\r\n]*')
# Each different date is parsed once, so times are cut to tens of minutes: 14:37:05 becomes 14:30.
_EXACT_TIME = r"(^|[ T])(\d\d?:\d)\d(:\d\d([.,]\d+)?)?"
# Its first two groups, and then a zero.
_CUT_TIME = r"\1\2" + "0"


def _places_of(wanted: Iterable[str], names: Sequence[str]) -> set[int]:
    """The positions among `names` of the `wanted` ones."""
    keys = {name_key(name) for name in wanted}
    return {place for place, name in enumerate(names) if name_key(name) in keys}


def _coded_times(values: pa.Array) -> pa.Array:
    """Encode a column of dates and times, cut to tens of minutes."""
    if pa.types.is_timestamp(values.type):
        local = pc.local_timestamp(values) if values.type.tz else values
        return pc.floor_temporal(local, LOG_MINUTES, "minute").dictionary_encode()
    coded = values.dictionary_encode()
    if coded.dictionary.type not in (pa.string(), pa.large_string()):
        return coded
    cut = pc.replace_substring_regex(coded.dictionary, _EXACT_TIME, _CUT_TIME)
    return cut.dictionary_encode().take(coded.indices)


def _codes(coded: pa.Array) -> Integers:
    return np.asarray(coded.indices[:JUDGED_ROWS].cast(pa.int64()).fill_null(-1))


def _has_fractions(values: pa.Array) -> bool:
    texts = [str(value).strip() for value in values[:TRIAL_CELLS].to_pylist()]
    return any(re.match(_FRACTION, text) for text in texts)


def _describes_lines(coded: pa.Array, alike_in: list[pa.Array]) -> bool:
    """Whether a column is about single lines, judged by some rows and their needed columns."""
    is_serial = len(coded.dictionary) >= SERIAL_SHARE * len(coded)
    if is_serial and not _has_fractions(coded.dictionary):
        return True
    groups = pd.Series(_codes(coded)).groupby([_codes(column) for column in alike_in])
    return bool((groups.nunique() > 1).sum() > MOST_DIFFERING * (groups.size() > 1).sum())


class CodedColumns:
    """Collects a log's rows, with each column as codes into its different values."""

    def __init__(self, names: Sequence[str], log: LogColumns, options: ReadOptions) -> None:
        self._names = names
        self._options = options
        # A column is known by its place, since names may repeat.
        self._times = _places_of(log.times, names)
        self._needed = _places_of(log.times + log.others, names)
        self._kept = self._needed | _places_of(log.kept, names)
        if not self._times:
            # A side table brings the date, and any column may be the one to match it on.
            self._kept = set(range(len(names)))
        self._pieces: dict[int, list[pa.Array]] = {place: [] for place in range(len(names))}
        self._zoned: set[int] = set()
        self._seen: dict[int, pa.Array] = {}
        self._too_varied: set[int] = set()
        self._lines: list[Integers] = []

    def add(self, columns: Sequence[pa.Array], lines: Integers) -> None:
        """Add some rows, given as an array for each column, with their line numbers."""
        self._lines.append(lines)
        for place in list(self._pieces):
            values = columns[place]
            coded = _coded_times(values) if place in self._times else values.dictionary_encode()
            self._pieces[place].append(coded)
            if place in self._times and getattr(values.type, "tz", None):
                self._zoned.add(place)
        for place in self._pieces.keys() - self._kept:
            self._drop_if_too_varied(place)
        rows = sum(len(each) for each in self._lines)
        size = rows * len(self._pieces) * BYTES_A_CELL
        self._options.check_size(size, "in memory, the table is over", log=True)

    def _drop_if_too_varied(self, place: int) -> None:
        coded = self._pieces[place][-1]
        new_values = coded.dictionary
        if place in self._seen:
            new_values = pa.concat_arrays([new_values, self._seen[place]])
        self._seen[place] = new_values.unique()
        if len(self._seen[place]) <= MOST_VALUES:
            return
        del self._seen[place]
        if _describes_lines(coded, alike_in=[self._pieces[each][-1] for each in self._needed]):
            del self._pieces[place]
            self._too_varied.add(place)
        else:
            self._kept.add(place)

    def drop_if_empty(self, place: int) -> None:
        """Leave a column out, without a note, if none of its cells holds anything."""
        pieces = self._pieces.get(place)
        if pieces is not None and not any(filled(each.dictionary.to_pylist()) for each in pieces):
            del self._pieces[place]

    def frame(self, counted_in: str, notes: list[str]) -> pd.DataFrame:
        """The table, with a categorical column for each one that was kept."""
        lost = [name for place, name in enumerate(self._names) if place in self._too_varied]
        if lost:
            notes.append(f"left out {listing(lost)}, with over {MOST_VALUES:,} different values")
        for place in sorted(self._zoned):
            name = quote(self._names[place])
            notes.append(f"{name} is read as clock times, without their time zones")
        columns = {}
        for place in list(self._pieces):
            # Each column's pieces are let go before the next is converted.
            columns[place] = pa.chunked_array(self._pieces.pop(place)).to_pandas().array
        index = pd.Index(np.concatenate(self._lines), name=counted_in)
        pa.default_memory_pool().release_unused()
        frame = pd.DataFrame(columns, index=index, copy=False)
        return frame.set_axis([self._names[place] for place in columns], axis=1)


class _TextPiece(NamedTuple):
    """Some whole rows of a file, and the number of the line on which they start."""

    text: str
    first_line: int
    is_last: bool


def _read_rows(stream: io.TextIOWrapper, characters: int) -> str:
    """So many characters, and then the rest of their last row."""
    text = stream.read(characters) + stream.readline(PIECE_CHARACTERS)
    quotes = text.count('"')
    for _ in range(MOST_LINES_IN_A_CELL):
        if quotes % 2 == 0:
            break
        line = stream.readline(PIECE_CHARACTERS)
        text += line
        quotes += line.count('"')
    return text


def _line_count(text: str) -> int:
    count = text.count("\n")
    if "\r" in text:
        count += text.count("\r") - text.count("\r\n")
    return count


def _could_be_footer(text: str) -> bool:
    """Whether no more lines hold anything than a footer has."""
    return len(list(islice(_CONTENT.finditer(text), FOOTER_ROWS + 1))) <= FOOTER_ROWS


def _pieces(stream: io.TextIOWrapper) -> Iterator[_TextPiece]:
    """The text in pieces. A short rest joins the last one, which so holds the whole footer."""
    text = _read_rows(stream, SAMPLE_CHARACTERS)
    line = 1
    while True:
        following = _read_rows(stream, PIECE_CHARACTERS)
        parts = [text]
        # Spreadsheets write lines of separators alone, far beyond the totals.
        while following and _could_be_footer(following):
            parts.append(following)
            following = _read_rows(stream, PIECE_CHARACTERS)
        text = "".join(parts)
        if len(following) < PIECE_CHARACTERS:
            yield _TextPiece(cleaned(text + following), first_line=line, is_last=True)
            return
        text = cleaned(text)
        yield _TextPiece(text, first_line=line, is_last=False)
        line += _line_count(text)
        text = following


def _is_quoted_properly(data: bytes, delimiter: str) -> bool:
    """Whether each quoted cell ends at its closing mark. pyarrow would read on in silence."""
    if b'"' not in data:
        return True
    ends = rf"\x{ord(delimiter):02x}\r\n"
    cell = rf'(?:"(?:[^"]|"")*"|[^"{ends}][^{ends}]*)?'
    whole = rf"^{cell}(?:[{ends}]{cell})*$"
    return bool(pc.match_substring_regex(pa.scalar(data), whole).as_py())


def _regular_rows(text: str, header: Row, delimiter: str) -> pa.Table | None:
    """The text's cells, if every line is a row as wide as the header; blank lines are not."""
    # pyarrow knows no space before a quoted cell, and no separator of several bytes.
    if f'{delimiter} "' in text or not delimiter.isascii():
        return None
    data = text.encode(errors="replace")
    if not _is_quoted_properly(data, delimiter):
        return None
    names = [str(place) for place in range(len(header))]
    try:
        table = csv.read_csv(
            pa.py_buffer(data),
            read_options=csv.ReadOptions(column_names=names),
            parse_options=csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            convert_options=csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if _has_rows_to_skip(table, header) or len(table) != _line_count(text):
        return None
    return table


def _has_rows_to_skip(table: pa.Table, header: Row) -> bool:
    """Whether a row repeats the header, or holds separators alone."""
    first_cells = pc.utf8_trim_whitespace(table.column(0))
    suspect_starts = pa.array(["", str(header[0]).strip()])
    suspects = table.filter(pc.is_in(first_cells, suspect_starts))
    # The ordinary reader skips the spaces after a separator.
    columns = [pc.utf8_ltrim(column, " ").to_pylist() for column in suspects.columns]
    return any(row == header or not "".join(row).strip() for row in zip(*columns, strict=True))


def _add_grid_rows(columns: CodedColumns, grid: CellGrid, body: list[int], width: int) -> None:
    # The shape is spelt out because there may be no rows.
    cells = rectangle(grid, body, width).reshape(len(body), width)
    arrays = [pa.array(column, pa.string()) for column in cells.T]
    columns.add(arrays, lines=np.array(grid.lines, np.int64)[body])


def _add_piece(columns: CodedColumns, piece: _TextPiece, header: Row, start: CellGrid) -> None:
    """Add a piece after the first one, whose grid is `start`."""
    assert start.delimiter is not None
    table = None if piece.is_last else _regular_rows(piece.text, header, start.delimiter)
    if table is not None:
        arrays = [column.combine_chunks() for column in table.columns]
        columns.add(arrays, lines=piece.first_line + np.arange(len(table)))
        return
    # With the header put on a line 0, the piece is a table of its own.
    grid = start._replace(rows=[header], lines=[0])
    add_rows(grid, piece.text, piece.first_line)
    position = locate_table(grid, header_row=0, has_start=False, has_end=piece.is_last)
    _add_grid_rows(columns, grid, position.body, len(header))


def read_long_log(
    file: OpenFile, hints: Conventions, log: LogColumns
) -> tuple[pd.DataFrame, CellGrid]:
    """The cells of a long text file, and a grid with its notes, encoding and separator."""
    options = file.options
    notes: list[str] = []
    encoding = find_encoding(file, hints.encoding, notes)
    file.stream.seek(0)
    stream = io.TextIOWrapper(file.stream, encoding, errors="replace", newline="")
    try:
        pieces = _pieces(stream)
        first = next(pieces)
        grid = start_grid(
            first.text,
            encoding=encoding,
            given=options.delimiter,
            hint=hints.delimiter,
            notes=notes,
        )
        position = locate_table(grid, options.header_row, has_end=first.is_last)
        header = grid.rows[position.header]
        columns = CodedColumns(column_names(header), log, options)
        _add_grid_rows(columns, grid, position.body, len(header))
        for piece in pieces:
            _add_piece(columns, piece, header, start=grid)
    finally:
        # The wrapper would otherwise close a stream that is not its own.
        stream.detach()
    for place, name in enumerate(header):
        if not clean_text(name):
            columns.drop_if_empty(place)
    grid.rows.clear()
    return columns.frame("line", notes), grid
