"""Writing a policy as a file or as a folder, and reading one of any version."""

import codecs
import json
import os
import re
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.write import write_atomically
from nvjax.tables.policy.contents import FORMAT, VERSION, PolicyContents
from nvjax.tables.policy.history import SalesHistory
from nvjax.tables.policy.storage import history_files
from nvjax.tables.policy.storage.history_files import INDEX_NAME, HistoryFileName
from nvjax.tables.policy.storage.locking import lock_file, locked
from nvjax.tables.policy.version2.upgrade import upgraded_document

Document = dict[str, Any]
AnyPath = str | os.PathLike[str]

# For each earlier version, the function that turns its JSON document into that of the next one.
# Version 2 only added fields, and their defaults mean what version 1 did.
MIGRATIONS: dict[int, Callable[[Document], Document]] = {1: dict, 2: upgraded_document}
# Enough of a file's start to see whether it is JSON at all, before reading the rest.
OPENING_BYTES = 4096


class _PolicyFile(PolicyContents):
    """A policy whose history goes on in `history_files`, which lie beside it, the latest last."""

    history_files: tuple[HistoryFileName, ...] = ()


def _names_folder(path: AnyPath) -> bool:
    return os.fspath(path).endswith(("/", os.sep))


def path_to_write(path: AnyPath) -> str:
    """What saving a policy at `path` would make or replace, for a check before the fit."""
    if not _names_folder(path):
        return os.fspath(path)
    folder = Path(path)
    if folder.is_dir():
        return str(folder / INDEX_NAME)
    if folder.exists():
        raise TableError(f"{os.fspath(path)}: there is a file of that name, and no folder")
    return str(folder)


def _write_json(policy: PolicyContents, path: AnyPath) -> None:
    write_atomically(path, policy.model_dump_json(indent=2).encode() + b"\n")


def _holds(path: Path, data: bytes) -> bool:
    """Whether a file has this content already, as the history has after an update."""
    with suppress(OSError):
        return path.read_bytes() == data
    return False


def _write_folder(policy: PolicyContents, folder: Path) -> None:
    """The JSON file is replaced last, so the folder holds a whole policy at every moment."""
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise TableError(f"{folder}: the folder cannot be made ({error.strerror})") from error
    data = history_files.as_parquet(policy.history)
    name = history_files.file_name(data)
    if not _holds(folder / name, data):
        write_atomically(folder / name, data)

    trackless = (each.model_copy(update={"tracks": ()}) for each in policy.history.series)
    history = SalesHistory(series=tuple(trackless))
    index = _PolicyFile(**policy.field_values() | {"history": history, "history_files": (name,)})
    _write_json(index, folder / INDEX_NAME)

    for file in folder.iterdir():
        if file.name != name and re.match(history_files.NAME_PATTERN, file.name):
            # A file that cannot be removed does no harm, since the policy no longer lists it.
            with suppress(OSError):
                file.unlink()


def write_policy(policy: PolicyContents, path: AnyPath) -> None:
    """Write one JSON file or, if `path` ends in a slash, a folder with the history in Parquet."""
    # An update that is under way would put the old rules back.
    with locked(path) if lock_file(path).exists() else nullcontext():
        if _names_folder(path):
            _write_folder(policy, Path(path))
        else:
            _write_json(policy, path)


def rewrite_policy(policy: PolicyContents, path: AnyPath) -> None:
    """Replace the policy that was read from `path`, in the form that it has there."""
    target = Path(path)
    if target.name == INDEX_NAME and any(target.parent.glob("history-*.parquet")):
        target = target.parent
    if target.is_dir():
        _write_folder(policy, target)
    else:
        _write_json(policy, target)


def _migrated(data: bytes) -> bytes:
    """A policy file's text in the current version of the format."""
    document = TypeAdapter(Document).validate_json(data)
    if document.get("format") != FORMAT:
        raise TableError("this is not a policy file; nvjax fit --out writes one")
    version = document.get("version")
    if type(version) is not int:
        raise TableError("the policy file is damaged (it has no version number)")
    if version == VERSION:
        return data
    if version > VERSION:
        raise TableError(
            f"the policy file has version {version}, and this nvjax reads "
            f"up to version {VERSION}; upgrade nvjax"
        )
    if version not in MIGRATIONS:
        raise TableError(f"the policy file is damaged at 'version' (there was never a {version})")
    for step in range(version, VERSION):
        document = MIGRATIONS[step](document) | {"version": step + 1}
    return json.dumps(document).encode()


def _json_in(path: Path) -> bytes:
    """A file's text, or an empty document if it plainly is no JSON object."""
    with path.open("rb") as file:
        opening = file.read(OPENING_BYTES).removeprefix(codecs.BOM_UTF8)
        if not opening.lstrip().startswith(b"{"):
            return b"{}"
        return opening + file.read()


def _read(path: Path) -> PolicyContents:
    if path.is_dir():
        path /= INDEX_NAME
        if not path.exists():
            raise TableError(f"this folder has no {INDEX_NAME}, so it is no policy")
    saved = _PolicyFile.model_validate_json(_migrated(_json_in(path)))
    history = saved.history
    for name in saved.history_files:
        later = history_files.read_history(path.parent / name)
        history = history.appended(later, saved.clock_of)
    return PolicyContents(**saved.field_values(PolicyContents) | {"history": history})


def read_policy(path: AnyPath) -> PolicyContents:
    """Read a file or a folder, bring it up to the current version, and validate it."""
    try:
        return _read(Path(path))
    except OSError as error:
        cause = f"cannot be read ({error.strerror}); check the path"
    except TableError as error:
        cause = str(error)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        where = f" at {quote(place)}" if place else ""
        cause = f"the policy file is damaged{where} ({first['msg']}); restore it or fit again"
    raise TableError(f"{os.fspath(path)}: {cause}")
