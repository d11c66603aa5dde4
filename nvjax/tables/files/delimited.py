"""From the bytes of a CSV or TSV file to rows of text."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.layout import SAMPLE_ROWS, CellGrid
from nvjax.tables.files.read_options import Conventions, ReadOptions

# Enough text to hold the sample rows of a wide table.
SAMPLE_CHARACTERS = 500_000
# In order of preference: commas come last because numbers and names hold them too.
DELIMITERS = "\t;|,"
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What other code pages look like when read as Windows-1252: unassigned or rare characters, runs
# of accented letters, words of nothing else, symbols inside words, and pieces of UTF-8.
_NOT_WESTERN = re.compile(
    r"[\ufffd\u0192\u201a\u02c6\u02dc†‡¤¦¨¬¯\xb8¶Ÿ]|[^\0-\x7f\xa0]{4}|[ŒŠŽ‰\u2039\u203a][^\0-\x7f]"
    r"|(?<![A-Za-zÀ-ÿ])[À-ÿ]{2,3}(?![A-Za-zÀ-ÿ])"
    r"|[£¥¹³¼½¾±][A-Za-zÀ-ÿ]{2}|[a-zà-ÿ][£¥¹¼½¾±¿¡]|[¡-¿][À-ÿ¡-¿]{2}|[ÂÃ][\xa0-¿]|â€"
)


def read_delimited(data: bytes, options: ReadOptions, hints: Conventions) -> CellGrid:
    """Decode and split a text file."""
    notes: list[str] = []
    text, encoding = _decode(data, options.encoding, hints.encoding, notes)
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")
    delimiter = options.delimiter
    if declared := re.match(r'"?sep=([^"\r\n])"?[,;\t]*(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = delimiter or _find_delimiter(text[:SAMPLE_CHARACTERS]) or hints.delimiter or ","
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    grid = CellGrid([], [], "line", notes, encoding, delimiter)
    # Equal cells share one string, which makes a long sales table several times smaller.
    share = dict[str, str]().setdefault
    line = 1
    try:
        for row in reader:
            if "".join(row).strip():
                grid.rows.append(tuple(map(share, row, row)))
                grid.lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise TableError(
            f"line {line}: a quoted cell does not end properly ({error}); "
            "mend its quotation marks, or give the right --delimiter"
        ) from None
    return grid


def _lines(text: str) -> io.TextIOWrapper:
    # StringIO would hold four bytes for each character.
    return io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="")


def _decode(data: bytes, given: str | None, hint: str | None, notes: list[str]) -> tuple[str, str]:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:SAMPLE_ROWS]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if marked is None and high_bytes.count(0) > len(high_bytes) / 2:
            marked = name
    encoding = given or marked or "utf-8"
    try:
        return data.decode(encoding), encoding
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        problem = f"line {line}: the byte 0x{error.object[error.start]:02X} is not {encoding}"
    if given or marked:
        raise TableError(f"{problem}; give the right --encoding, or save the file as UTF-8")
    if hint is not None and not hint.lower().startswith(("utf", "cp1252")):
        try:
            text = data.decode(hint)
        except (UnicodeError, LookupError):
            pass
        else:
            notes.append(f"read as {hint}, like the training file; --encoding overrides that")
            return text, hint
    text = data.decode("cp1252", errors="replace")
    if b"\0" in data[:SAMPLE_CHARACTERS]:
        raise TableError("this is not a CSV, TSV, xlsx or Parquet file; save it as one of them")
    if odd := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise TableError(
            f"line {line}: the file is not all UTF-8, and as Western European text it reads "
            f"{quote(_word_at(text, odd.start()))}; save it as UTF-8, or name its code page with "
            "--encoding (such as cp1250, cp1251, cp1252, gbk, cp932 or cp949)"
        )
    example = re.search(r"[^\0-\x7f]", text)
    assert example is not None
    notes.append(
        f"read as Windows-1252 (Latin-1); if {quote(_word_at(text, example.start()))} "
        "looks wrong, give --encoding"
    )
    return text, "cp1252"


def _word_at(text: str, position: int) -> str:
    breaks = r"[,;|\t\r\n]"
    before, after = text[max(position - 20, 0) : position], text[position : position + 20]
    return re.split(breaks, before)[-1] + re.split(breaks, after)[0]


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
