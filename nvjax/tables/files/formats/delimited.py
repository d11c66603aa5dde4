"""From the bytes of a CSV or TSV file to rows of text."""

import csv
import io
import re
from collections import Counter
from itertools import islice

from nvjax.tables.errors import TableError
from nvjax.tables.files.formats.archives import OpenFile
from nvjax.tables.files.formats.encodings import decode_file
from nvjax.tables.files.layout import SAMPLE_ROWS, CellGrid
from nvjax.tables.files.read_options import Conventions

# Enough text to hold the sample rows of a wide table.
SAMPLE_CHARACTERS = 500_000
# In order of preference: commas come last because numbers and names hold them too.
DELIMITERS = "\t;|,"
# A first line such as "sep=;", by which a file tells Excel its separator.
_DECLARATION = re.compile(r'"?sep=(?P<delimiter>[^"\r\n])"?[,;\t]*(?=[\r\n])')


def start_grid(
    start: str, *, encoding: str, given: str | None, hint: str | None, notes: list[str]
) -> CellGrid:
    """The rows of the text at a file's `start`.

    The separator is the one that is `given`, or else the one that the text declares or shows, or
    else the `hint`.
    """
    text = cleaned(start.lstrip("\ufeff"))
    declared = None
    declaration = _DECLARATION.match(text)
    if declaration:
        declared = declaration["delimiter"]
        text = text[declaration.end() :]
    delimiter = given or declared or _find_delimiter(text[:SAMPLE_CHARACTERS]) or hint or ","
    grid = CellGrid(
        rows=[], lines=[], counted_in="line", notes=notes, encoding=encoding, delimiter=delimiter
    )
    add_rows(grid, text, first_line=1)
    return grid


def cleaned(text: str) -> str:
    """Text without the padding and the mark at the end that old programs write."""
    return text.rstrip("\x1a").replace("\0", "")


def add_rows(grid: CellGrid, text: str, first_line: int) -> None:
    """Split some whole lines into cells, and add the rows that are not blank to `grid`."""
    assert grid.delimiter is not None
    reader = csv.reader(_lines(text), delimiter=grid.delimiter, skipinitialspace=True, strict=True)
    # Equal cells share one string, which makes a long sales table several times smaller.
    seen: dict[str, str] = {}
    line = first_line
    try:
        for row in reader:
            if "".join(row).strip():
                # `seen.setdefault(cell, cell)` for each cell; `map` is faster than a loop.
                shared_cells = map(seen.setdefault, row, row)
                grid.rows.append(tuple(shared_cells))
                grid.lines.append(line)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise TableError(
            f"line {line}: a quoted cell does not end properly ({error}); "
            "mend its quotation marks, or give the right --delimiter"
        ) from None


def read_delimited(file: OpenFile, hints: Conventions) -> CellGrid:
    """Decode and split a whole text file."""
    notes: list[str] = []
    text, encoding = decode_file(file, hints.encoding, notes)
    return start_grid(
        text, encoding=encoding, given=file.options.delimiter, hint=hints.delimiter, notes=notes
    )


def _lines(text: str) -> io.TextIOWrapper:
    # StringIO would hold four bytes for each character.
    return io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="")


def _find_delimiter(sample: str) -> str | None:
    """Pick the separator that splits the most lines into the same number of cells."""

    def agreeing_lines(delimiter: str) -> int:
        reader = csv.reader(_lines(sample), delimiter=delimiter, skipinitialspace=True)
        try:
            widths = Counter(len(row) for row in islice(reader, SAMPLE_ROWS) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    best = max(DELIMITERS, key=agreeing_lines)
    return best if agreeing_lines(best) else None
