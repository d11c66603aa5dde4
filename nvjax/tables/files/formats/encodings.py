"""Finding the encoding of a text file."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.formats.archives import OpenFile
from nvjax.tables.files.read_options import BYTES_A_MB

# A code page is judged on this many of the lines that are not plain ASCII.
JUDGED_LINES = 50_000
# UTF-16 without a byte-order mark is recognised by the zeros among this many first bytes.
HEAD_BYTES = 100
# A message shows at most this many characters on each side of a doubtful one.
SHOWN_AROUND = 20
# The code pages in which Windows and its spreadsheets save text outside Western Europe.
CODE_PAGES = [
    "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258",
    "cp874", "cp932", "cp949", "cp950", "gbk",
]  # fmt: skip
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
# A fraction before a unit, as in "½kg", is no symbol inside a word.
_FRACTION_OF_UNIT = re.compile(
    r"(?i)(?<![^\W\d])[¼½¾](?=(?:kg|kilo|lbs?|oz|pfd|pfund|[cdm]l|lt|ltr|liter|litre|pt|pint|gal"
    r"|doz|dz|cm|in|inch)\b)"
)
_CELL_BREAK = re.compile(r"[,;|\t\r\n]")
# A word with a byte outside ASCII, and the rest of its cell.
_FOREIGN_WORDS = re.compile(rb"[^\s,;|\d\"]*[\x80-\xff][^,;|\t\r\"]*")


def _word_at(text: str, position: int) -> str:
    """The text around a position, as far as it is in the same cell."""
    before = text[max(position - SHOWN_AROUND, 0) : position]
    after = text[position : position + SHOWN_AROUND]
    return _CELL_BREAK.split(before)[-1] + _CELL_BREAK.split(after)[0]


def _chunks(file: OpenFile) -> Iterator[bytes]:
    """The file from its start, in pieces that end with a line."""
    file.stream.seek(0)
    while True:
        chunk = file.stream.read(BYTES_A_MB)
        if not chunk:
            return
        yield chunk + file.stream.readline(BYTES_A_MB)


def _fault(file: OpenFile, encoding: str) -> str | None:
    """Say where the file is first not in an encoding, if it is anywhere."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    try:
        for chunk in _chunks(file):
            decoder.decode(chunk)
            line += chunk.count(b"\n")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        line += error.object.count(b"\n", 0, error.start)
        return f"line {line}: the byte 0x{error.object[error.start]:02X} is not {encoding}"
    except UnicodeError as error:
        return f"the file is not {encoding} ({error})"
    return None


def _foreign_lines(file: OpenFile) -> Iterator[tuple[int, bytes]]:
    """The lines that are not plain ASCII, with their numbers."""
    first = 1
    for chunk in _chunks(file):
        if not chunk.isascii():
            for number, line in enumerate(chunk.split(b"\n"), first):
                if not line.isascii():
                    yield number, line
        first += chunk.count(b"\n")


def _suggestion(lines: list[bytes], shown: bytes) -> str:
    """Name the code page that fits the lines best, and show how the line `shown` reads in it."""
    import charset_normalizer

    # Numbers and separators say nothing of a language, and many of them count as a misreading.
    words = _FOREIGN_WORDS.findall(b"\t".join(lines))
    sample = b" ".join(dict.fromkeys(words))
    for match in charset_normalizer.from_bytes(sample, cp_isolation=CODE_PAGES):
        name = match.encoding
        text = shown.decode(name, errors="replace")
        letter = re.search(r"[^\0-\x7f]", text)
        if letter:
            return f": most likely {name}, which reads {quote(_word_at(text, letter.start()))}"
    return " (such as cp1250, cp1251, cp1252, gbk, cp932 or cp949)"


def _western(file: OpenFile, notes: list[str]) -> str:
    """Take a file that is not UTF-8 for Windows-1252, unless its text then looks wrong."""
    if b"\0" in file.read(BYTES_A_MB):
        raise TableError(
            "this is not a CSV, TSV, xlsx, xls, ods or Parquet file; save it as one of them"
        )
    lines = dict(islice(_foreign_lines(file), JUDGED_LINES))
    texts = {number: line.decode("cp1252", errors="replace") for number, line in lines.items()}
    for number, text in texts.items():
        # A space in its place keeps the positions.
        odd = _NOT_WESTERN.search(_FRACTION_OF_UNIT.sub(" ", text))
        if odd:
            raise TableError(
                f"line {number}: the file is not all UTF-8, and as Western European text it reads "
                f"{quote(_word_at(text, odd.start()))}; save it as UTF-8, or name its code page "
                f"with --encoding{_suggestion(list(lines.values()), lines[number])}"
            )
    first = next(iter(texts.values()))
    position = next(index for index, letter in enumerate(first) if not letter.isascii())
    notes.append(
        f"read as Windows-1252 (Latin-1); if {quote(_word_at(first, position))} "
        "looks wrong, give --encoding"
    )
    return "cp1252"


def _declared_encoding(file: OpenFile) -> str | None:
    """The encoding that the user gave, or else the one that the file's first bytes show."""
    if file.options.encoding:
        return file.options.encoding
    head = file.read(HEAD_BYTES)
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    # In UTF-16, one of the two bytes of an ASCII character is zero.
    if _is_mostly_zeros(head[1::2]):
        return "utf-16-le"
    if _is_mostly_zeros(head[::2]):
        return "utf-16-be"
    return None


def _is_mostly_zeros(data: bytes) -> bool:
    return data.count(0) > len(data) / 2


def decode_file(file: OpenFile, hint: str | None, notes: list[str]) -> tuple[str, str]:
    """A file's whole text, and the encoding that `find_encoding` would give."""
    encoding = _declared_encoding(file) or "utf-8"
    # Most files are in this encoding, and decoding them is then the only check that they need.
    with suppress(UnicodeError):
        decoder = codecs.getincrementaldecoder(encoding)()
        return decoder.decode(file.read(), final=True), encoding
    encoding = find_encoding(file, hint, notes)
    return file.read().decode(encoding, errors="replace"), encoding


def find_encoding(file: OpenFile, hint: str | None, notes: list[str]) -> str:
    """The encoding that is given or marked, or else UTF-8, the `hint`, or Windows-1252."""
    declared = _declared_encoding(file)
    encoding = declared or "utf-8"
    fault = _fault(file, encoding)
    if fault is None:
        return encoding
    if declared:
        raise TableError(f"{fault}; give the right --encoding, or save the file as UTF-8")
    if hint is not None and not hint.lower().startswith(("utf", "cp1252")):
        with suppress(LookupError):
            # A policy file could name a codec that is not one for text, which this refuses.
            "".encode(hint)
            if _fault(file, hint) is None:
                notes.append(f"read as {hint}, like the training file; --encoding overrides that")
                return hint
    return _western(file, notes)
