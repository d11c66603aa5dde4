"""Finding the encoding of a text file."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.formats.archives import OpenFile
from nvjax.tables.files.layout import SAMPLE_ROWS
from nvjax.tables.files.read_options import BYTES_A_MB

# A code page is judged on this many of the lines that are not plain ASCII.
JUDGED_LINES = 50_000
# The code pages in which Windows and its spreadsheets save text outside Western Europe.
CODE_PAGES = [*(f"cp{n}" for n in (1250, 1251, *range(1253, 1259), 874, 932, 949, 950)), "gbk"]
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


def _word_at(text: str, position: int) -> str:
    breaks = r"[,;|\t\r\n]"
    before, after = text[max(position - 20, 0) : position], text[position : position + 20]
    return re.split(breaks, before)[-1] + re.split(breaks, after)[0]


def _chunks(file: OpenFile) -> Iterator[bytes]:
    """The file from its start, in pieces that end with a line."""
    file.stream.seek(0)
    while chunk := file.stream.read(BYTES_A_MB):
        yield chunk + file.stream.readline(BYTES_A_MB)


def _fault(file: OpenFile, encoding: str) -> str | None:
    """Say where the file is first not in an encoding, if it is anywhere."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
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
            numbered = enumerate(chunk.split(b"\n"), first)
            yield from ((number, line) for number, line in numbered if not line.isascii())
        first += chunk.count(b"\n")


def _suggestion(lines: list[bytes], shown: bytes) -> str:
    """Name the code page that fits the lines best, and show how the line `shown` reads in it."""
    import charset_normalizer

    # Numbers and separators say nothing of a language, and many of them count as a misreading.
    words = dict.fromkeys(re.findall(rb"[^\s,;|\d\"]*[\x80-\xff][^,;|\t\r\"]*", b"\t".join(lines)))
    found = charset_normalizer.from_bytes(b" ".join(words), cp_isolation=CODE_PAGES)
    for name in (match.encoding for match in found):
        text = shown.decode(name, errors="replace")
        if letter := re.search(r"[^\0-\x7f]", text):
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
        if odd := _NOT_WESTERN.search(text):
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


def find_encoding(file: OpenFile, hint: str | None, notes: list[str]) -> str:
    """The encoding that is given or marked, or else UTF-8, the `hint`, or Windows-1252."""
    given, head = file.options.encoding, file.read(SAMPLE_ROWS)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if marked is None and high_bytes.count(0) > len(high_bytes) / 2:
            marked = name
    encoding = given or marked or "utf-8"
    if (fault := _fault(file, encoding)) is None:
        return encoding
    if given or marked:
        raise TableError(f"{fault}; give the right --encoding, or save the file as UTF-8")
    if hint is not None and not hint.lower().startswith(("utf", "cp1252")):
        with suppress(LookupError):
            # A policy file could name a codec that is not one for text, which this refuses.
            "".encode(hint)
            if _fault(file, hint) is None:
                notes.append(f"read as {hint}, like the training file; --encoding overrides that")
                return hint
    return _western(file, notes)
