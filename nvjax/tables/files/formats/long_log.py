"""Reading a log of millions of lines piece by piece, into a small code for each cell.

pyarrow splits the pieces that are regular. The first, the last and any irregular piece go through
the ordinary reader, so titles, totals, short rows and line numbers are treated as in a short file.
"""

import io
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from nvjax.core.arrays import Integers
from nvjax.tables.columns import name_key
from nvjax.tables.errors import listing
from nvjax.tables.files.formats.archives import OpenFile
from nvjax.tables.files.formats.delimited import SAMPLE_CHARACTERS, add_rows, cleaned, start_grid
from nvjax.tables.files.formats.encodings import find_encoding
from nvjax.tables.files.layout import CellGrid, Row, column_names, locate_table, rectangle
from nvjax.tables.files.read_options import BYTES_A_CELL, Conventions, LogColumns, ReadOptions

PIECE_CHARACTERS = 4_000_000
# A piece is extended by at most this many lines to close a quoted cell.
MOST_LINES_IN_A_CELL = 100
# A column with more different values numbers the receipts or the customers. Summing has no use
# for it, and it would take most of the time and the memory.
MOST_VALUES = 50_000
# Each different date is parsed once, so times are cut to tens of minutes: 14:37:05 becomes 14:30.
_EXACT_TIME = r"(^|[ T])(\d\d?:\d)\d(:\d\d([.,]\d+)?)?"


class CodedColumns:
    """Collects a log's rows, with each column as codes into its different values."""

    def __init__(self, names: Sequence[str], log: LogColumns, options: ReadOptions) -> None:
        def places(some: Iterable[str]) -> set[int]:
            keys = set(map(name_key, some))
            return {place for place, name in enumerate(names) if name_key(name) in keys}

        self.names, self.options = names, options
        self._times, self._needed = places(log.times), places(log.times + log.others)
        self._pieces: dict[int, list[pa.Array]] = {place: [] for place in range(len(names))}
        self._seen: dict[int, pa.Array] = {}
        self._lines: list[Integers] = []

    def _coded(self, place: int, values: pa.Array) -> pa.Array:
        if place in self._times and pa.types.is_timestamp(values.type):
            local = pc.local_timestamp(values) if values.type.tz else values
            values = pc.floor_temporal(local, 10, "minute")
        coded = values.dictionary_encode()
        if place in self._times and coded.dictionary.type in (pa.string(), pa.large_string()):
            cut = pc.replace_substring_regex(coded.dictionary, _EXACT_TIME, r"\1\20")
            coded = cut.dictionary_encode().take(coded.indices)
        return coded

    def add(self, columns: Sequence[pa.Array], lines: Integers) -> None:
        """Add some rows, given as an array for each column, with their line numbers."""
        self._lines.append(lines)
        for place in list(self._pieces):
            self._pieces[place].append(coded := self._coded(place, columns[place]))
            if place not in self._needed:
                values = [coded.dictionary, self._seen.get(place, coded.dictionary[:0])]
                self._seen[place] = pa.concat_arrays(values).unique()
                if len(self._seen[place]) > MOST_VALUES:
                    del self._pieces[place], self._seen[place]
        cells = sum(map(len, self._lines)) * len(self._pieces)
        self.options.check_size(cells * BYTES_A_CELL, "in memory, the table is over", log=True)

    def frame(self, counted_in: str, notes: list[str]) -> pd.DataFrame:
        """The table, with a categorical column for each one that was kept."""
        if lost := [name for place, name in enumerate(self.names) if place not in self._pieces]:
            notes.append(f"left out {listing(lost)}, with over {MOST_VALUES:,} different values")
        places = list(self._pieces)
        columns = {p: pa.chunked_array(self._pieces.pop(p)).to_pandas().array for p in places}
        index = pd.Index(np.concatenate(self._lines), name=counted_in)
        pa.default_memory_pool().release_unused()
        frame = pd.DataFrame(columns, index, copy=False)
        return frame.set_axis([self.names[place] for place in places], axis=1)


def _pieces(text: io.TextIOWrapper) -> Iterator[tuple[str, bool]]:
    """The text in pieces of whole rows, and whether each is the last. No last piece is tiny."""

    def read(count: int) -> str:
        piece = text.read(count) + text.readline(PIECE_CHARACTERS)
        quotes = piece.count('"')
        for _ in range(MOST_LINES_IN_A_CELL):
            if quotes % 2 == 0:
                break
            piece += (line := text.readline(PIECE_CHARACTERS))
            quotes += line.count('"')
        return piece

    piece = read(SAMPLE_CHARACTERS)
    while len(following := read(PIECE_CHARACTERS)) >= PIECE_CHARACTERS:
        yield piece, False
        piece = following
    yield piece + following, True


def _line_count(piece: str) -> int:
    return piece.count("\n") + (piece.count("\r") - piece.count("\r\n") if "\r" in piece else 0)


def _regular_rows(piece: str, header: Row, delimiter: str) -> pa.Table | None:
    """The piece's cells, if every line is a row as wide as the header; blank lines are not."""
    if f'{delimiter} "' in piece or not delimiter.isascii():
        return None
    names = [str(place) for place in range(len(header))]
    try:
        table = csv.read_csv(
            pa.py_buffer(piece.encode(errors="replace")),
            csv.ReadOptions(column_names=names),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    first = pc.utf8_trim_whitespace(table.column(0))
    # Such a first cell may start a repeat of the header, or a row of separators alone.
    suspect = table.filter(pc.is_in(first, pa.array(["", str(header[0]).strip()])))
    rows = zip(*(column.to_pylist() for column in suspect.columns), strict=True)
    if any(row == header or not "".join(row).strip() for row in rows):
        return None
    return table if len(table) == _line_count(piece) else None


def read_long_log(
    file: OpenFile, hints: Conventions, log: LogColumns
) -> tuple[pd.DataFrame, CellGrid]:
    """The cells of a long text file, and a grid with its notes, encoding and separator."""
    notes, options = list[str](), file.options
    encoding = find_encoding(file, hints.encoding, notes)
    file.stream.seek(0)
    pieces = _pieces(text := io.TextIOWrapper(file.stream, encoding, "replace", newline=""))
    try:
        start, is_last = next(pieces)
        grid = start_grid(start, encoding, options.delimiter, hints.delimiter, notes)
        top, body = locate_table(grid, options.header_row, has_end=is_last)
        header, line = grid.rows[top], 1 + _line_count(start)
        columns = CodedColumns(column_names(header), log, options)

        def add(part: CellGrid, rows: list[int]) -> None:
            cells = rectangle(part, rows, len(header)).reshape(len(rows), len(header))
            arrays = [pa.array(each, pa.string()) for each in cells.T]
            columns.add(arrays, np.array(part.lines, np.int64)[rows])

        add(grid, body)
        for piece, is_last in pieces:
            piece = cleaned(piece)
            table = None if is_last else _regular_rows(piece, header, str(grid.delimiter))
            if table is None:
                part = add_rows(grid._replace(rows=[header], lines=[0]), piece, line)
                add(part, locate_table(part, 0, has_start=False, has_end=is_last)[1])
            else:
                arrays = [column.combine_chunks() for column in table.columns]
                columns.add(arrays, np.arange(line, line + len(table)))
            line += _line_count(piece)
    finally:
        text.detach()
    grid.rows.clear()
    return columns.frame("line", notes), grid
