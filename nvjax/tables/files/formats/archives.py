"""Opening a path or a stream, and the file inside it if it is a zip, gzip or tar archive."""

import gzip
import os
import re
import sys
import tarfile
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
_OTHER_ARCHIVES = {
    b"BZh91AY": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"7z\xbc\xaf": "7z",
    b"Rar!\x1a": "RAR",
}
# A tar archive has its mark after the name of its first file.
_TAR_MARKS = (b"ustar\0", b"ustar  \0")
_TAR_MARK_PLACE = 257
# Enough for a .tar.gz in a zip. An archive can be made to hold itself, so there must be a limit.
MOST_LAYERS = 3
# The flag of a zip archive's member that has a password.
_ENCRYPTED = 0x1
# A workbook is a zip archive too, with one of these in it.
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_TABLE_NAME = re.compile(r"(?i)\.(csv|tsv|txt|tab|dat|xlsx|xlsm|xls|ods|parquet)(\.gz)?$")
_DESCRIPTION_NAME = re.compile(r"(?i)(^|/)(read_?me|licen[cs]e)[^/]*\.txt$")
# Standard input is copied so that it can be read twice. Beyond this size the copy is on disk.
MOST_BYTES_COPIED_IN_MEMORY = 50 * BYTES_A_MB
# The best ratio that gzip's compression can reach.
BEST_COMPRESSION = 1032


class OpenFile(NamedTuple):
    """A stream that can be rewound.

    Attributes:
        size: Its unpacked size.
        options: Those that are left to apply.
        notes: Lines for the user about the other files of its archive.
    """

    stream: IO[bytes]
    size: int
    options: ReadOptions
    notes: tuple[str, ...] = ()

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
    return file._replace(stream=stream, size=size)


def _is_called(member: str, wanted: str) -> bool:
    """Whether `wanted` names a file of an archive, with or without its folders."""
    return fold(wanted) in (fold(member), fold(Path(member).name))


class _ChosenFile(NamedTuple):
    """The name of an archive's table, with the `options` and `notes` of an `OpenFile`."""

    name: str
    options: ReadOptions
    notes: tuple[str, ...]


def _could_be_table(name: str) -> bool:
    return bool(_TABLE_NAME.search(name)) and not _DESCRIPTION_NAME.search(name)


def _choose_file(members: list[str], archive: OpenFile) -> _ChosenFile:
    # macOS adds a hidden file for each real one.
    names = [name for name in members if not PurePosixPath(name).name.startswith(".")]
    if not names:
        raise TableError("the archive holds no file")
    options = archive.options
    called = [name for name in names if options.sheet and _is_called(name, options.sheet)]
    tables = called or [name for name in names if _could_be_table(name)] or names
    if len(tables) > 1:
        raise TableError(
            f"several files in the archive could be the table ({listing(tables)}); "
            "choose one with --sheet"
        )
    (table,) = tables
    notes = archive.notes
    if called:
        # The option has chosen the file, and so is not about a sheet inside it.
        options = replace(options, sheet=None)
    elif len(names) > 1:
        others = listing([name for name in names if name != table])
        notes += (f"read {quote(table)} from the archive, and not {others}",)
    return _ChosenFile(name=table, options=options, notes=notes)


def _inside_zip(file: OpenFile, log: bool, stack: ExitStack) -> OpenFile | None:
    """None if the archive is a workbook."""
    archive = stack.enter_context(zipfile.ZipFile(file.stream))
    if _WORKBOOK_PARTS & set(archive.namelist()):
        return None
    chosen = _choose_file([name for name in archive.namelist() if not name.endswith("/")], file)
    member = archive.getinfo(chosen.name)
    if member.flag_bits & _ENCRYPTED:
        raise TableError("the archive has a password; unpack it first")
    # zipfile reads no further than the declared size.
    file.options.check_size(member.file_size, "unpacked, the file is", log=log)
    stream = stack.enter_context(archive.open(member))
    return OpenFile(stream, member.file_size, chosen.options, chosen.notes)


def _inside_tar(file: OpenFile, log: bool, stack: ExitStack) -> OpenFile:
    file.stream.seek(0)
    archive = stack.enter_context(tarfile.TarFile(fileobj=file.stream))
    members = {member.name: member for member in archive if member.isfile()}
    chosen = _choose_file(list(members), file)
    member = members[chosen.name]
    file.options.check_size(member.size, "unpacked, the file is", log=log)
    stream = archive.extractfile(member)
    assert stream is not None
    return OpenFile(stack.enter_context(stream), member.size, chosen.options, chosen.notes)


def _inside(file: OpenFile, log: bool, stack: ExitStack) -> OpenFile | None:
    """The file inside an archive; None if this is no archive."""
    start = file.read(tarfile.BLOCKSIZE)
    if start.startswith(GZIP):
        return _inside_gzip(file, log)
    if start.startswith(ZIP):
        return _inside_zip(file, log, stack)
    if start.startswith(_TAR_MARKS, _TAR_MARK_PLACE):
        return _inside_tar(file, log, stack)
    for mark, kind in _OTHER_ARCHIVES.items():
        if start.startswith(mark):
            raise TableError(f"the file is packed with {kind}; unpack it, or use zip or gzip")
    return None


def _unpacked(file: OpenFile, log: bool, stack: ExitStack) -> OpenFile:
    for _ in range(MOST_LAYERS + 1):
        inner = _inside(file, log, stack)
        if inner is None:
            return file
        file = inner
    raise TableError(f"the file is packed more than {MOST_LAYERS} times over; unpack it")


@contextmanager
def opened(source: Source, options: ReadOptions, log: bool) -> Iterator[OpenFile]:
    """Open a file that is within the size limit, or within that of a `log`, once unpacked."""
    try:
        with ExitStack() as stack:
            yield _unpacked(_rewindable(source, options, log, stack), log, stack)
    except (zipfile.BadZipFile, gzip.BadGzipFile, tarfile.TarError, zlib.error, EOFError) as error:
        raise TableError(
            f"this is not a readable xlsx or ods workbook, nor an archive ({quote(error)}); "
            "it may be damaged or cut short"
        ) from error
    except NotImplementedError as error:
        raise TableError(f"the archive cannot be unpacked here ({error}); unpack it") from error
    except OSError as error:
        raise TableError(f"cannot be read ({error.strerror or error}); check the path") from error
