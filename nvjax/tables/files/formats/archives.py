"""Opening a path or a stream, and the file inside it if it is a zip or a gzip archive."""

import gzip
import os
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, BinaryIO, NamedTuple, cast

from nvjax.tables.columns import fold
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.files.read_options import BYTES_A_MB, ReadOptions

Source = str | os.PathLike[str] | BinaryIO

# The first bytes of each kind of archive.
ZIP = b"PK\x03\x04"
GZIP = b"\x1f\x8b"
# The flag of a zip archive's member that has a password.
_ENCRYPTED = 0x1
# A workbook is a zip archive too, with one of these in it.
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet")
# Standard input is copied so that it can be read twice. Beyond this size the copy is on disk.
MOST_BYTES_COPIED_IN_MEMORY = 50 * BYTES_A_MB
# The best ratio that gzip's compression can reach.
BEST_COMPRESSION = 1032


class OpenFile(NamedTuple):
    """A stream that can be rewound, its unpacked size, and the options that are left to apply."""

    stream: IO[bytes]
    size: int
    options: ReadOptions

    def read(self, count: int = -1) -> bytes:
        """So many bytes from the start, or all of them."""
        self.stream.seek(0)
        return self.stream.read(count)


def _measured_chunks(
    stream: IO[bytes], options: ReadOptions, what: str, log: bool
) -> Iterator[bytes]:
    """A stream's bytes, until they are more than the limit allows."""
    size = 0
    while True:
        chunk = stream.read(BYTES_A_MB)
        if not chunk:
            return
        size += len(chunk)
        options.check_size(size, what, log=log)
        yield chunk


def _rewindable(source: Source, options: ReadOptions, log: bool, stack: ExitStack) -> OpenFile:
    """Open a file as it is, and copy a stream or a pipe. The `stack` closes what is opened."""
    stream: IO[bytes]
    if not isinstance(source, str | os.PathLike):
        stream = source
    elif source == "-":
        stream = sys.stdin.buffer
    else:
        path = Path(source)
        stream = stack.enter_context(path.open("rb"))
        if path.is_file():
            size = path.stat().st_size
            options.check_size(size, log=log)
            return OpenFile(stream, size, options)
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(MOST_BYTES_COPIED_IN_MEMORY))  # noqa: SIM115
    for chunk in _measured_chunks(stream, options, "the input is at least", log):
        copy.write(chunk)
    return OpenFile(copy, size=copy.tell(), options=options)


def _inside_gzip(file: OpenFile, log: bool) -> OpenFile:
    # The last four bytes give the size without its multiples of 4 GB. They allow an early refusal
    # unless they are plainly damaged, and the size is then counted anyway.
    file.stream.seek(max(file.size - 4, 0))
    declared = int.from_bytes(file.stream.read(4), "little")
    if declared <= BEST_COMPRESSION * file.size:
        file.options.check_size(declared, "unpacked, the file says that it is", log=log)
    file.stream.seek(0)
    stream = cast(IO[bytes], gzip.GzipFile(fileobj=file.stream, mode="rb"))
    chunks = _measured_chunks(stream, file.options, "unpacked, the file is at least", log)
    size = sum(len(chunk) for chunk in chunks)
    return OpenFile(stream, size, file.options)


def _visible_files(archive: zipfile.ZipFile) -> list[str]:
    """The archive's files, without the hidden one that macOS adds for each."""
    files = [name for name in archive.namelist() if not name.endswith("/")]
    return [name for name in files if not PurePosixPath(name).name.startswith(".")]


def _is_called(member: str, wanted: str) -> bool:
    """Whether `wanted` names a file of an archive, with or without its folders."""
    return fold(wanted) in (fold(member), fold(Path(member).name))


def _inside_zip(file: OpenFile, log: bool, stack: ExitStack) -> OpenFile:
    archive = stack.enter_context(zipfile.ZipFile(file.stream))
    if _WORKBOOK_PARTS & set(archive.namelist()):
        return file
    names = _visible_files(archive)
    if not names:
        raise TableError("the archive holds no file")
    options = file.options
    tables = [name for name in names if options.sheet and _is_called(name, options.sheet)]
    if tables:
        # The option has chosen the file, and so is not about a sheet inside it.
        options = replace(options, sheet=None)
    else:
        tables = [name for name in names if name.lower().endswith(_TABLE_SUFFIXES)] or names
    if len(tables) > 1:
        raise TableError(
            f"several files in the archive could be the table ({listing(tables)}); "
            "choose one with --sheet"
        )
    member = archive.getinfo(tables[0])
    if member.flag_bits & _ENCRYPTED:
        raise TableError("the archive has a password; unpack it first")
    # zipfile reads no further than the declared size.
    options.check_size(member.file_size, "unpacked, the file is", log=log)
    stream = stack.enter_context(archive.open(member))
    return OpenFile(stream, member.file_size, options)


@contextmanager
def opened(source: Source, options: ReadOptions, log: bool) -> Iterator[OpenFile]:
    """Open a file that is within the size limit, or within that of a `log`, once unpacked."""
    try:
        with ExitStack() as stack:
            file = _rewindable(source, options, log, stack)
            if file.read(len(GZIP)) == GZIP:
                file = _inside_gzip(file, log)
            elif file.read(len(ZIP)) == ZIP:
                file = _inside_zip(file, log, stack)
            yield file
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise TableError(
            f"this is not a readable xlsx or ods workbook, nor an archive ({quote(error)}); "
            "it may be damaged or cut short"
        ) from error
    except NotImplementedError as error:
        raise TableError(f"the archive cannot be unpacked here ({error}); unpack it") from error
    except OSError as error:
        raise TableError(f"cannot be read ({error.strerror or error}); check the path") from error
