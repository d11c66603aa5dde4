"""Reading a policy file of any version."""

import codecs
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from nvjax.tables.errors import TableError, quote
from nvjax.tables.policy.contents import FORMAT, VERSION, PolicyContents

Contents = TypeVar("Contents", bound=PolicyContents)

# For each earlier version, the function that turns its JSON document into that of the next one.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
# Enough of a file's start to see whether it is JSON at all, before reading the rest.
OPENING_BYTES = 4096


def _migrated(data: bytes) -> bytes:
    """A policy file's text in the current version of the format."""
    document = TypeAdapter(dict[str, Any]).validate_json(data)
    if document.get("format") != FORMAT:
        raise TableError("this is not a policy file; nvjax fit --out writes one")
    if type(version := document.get("version")) is not int:
        raise TableError("the policy file is damaged (it has no version number)")
    if version > VERSION:
        raise TableError(
            f"the policy file has version {version}, and this nvjax reads "
            f"up to version {VERSION}; upgrade nvjax"
        )
    if version not in MIGRATIONS:
        return data
    return _migrated(json.dumps(MIGRATIONS[version](document) | {"version": version + 1}).encode())


def read_policy(cls: type[Contents], path: str | os.PathLike[str]) -> Contents:
    """Read a file, bring it up to the current version, and validate it."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(OPENING_BYTES).removeprefix(codecs.BOM_UTF8)
            data = data + file.read() if data.lstrip().startswith(b"{") else b"{}"
        return cls.model_validate_json(_migrated(data))
    except OSError as error:
        cause = f"cannot be read ({error.strerror}); check the path"
    except TableError as error:
        cause = str(error)
    except ValidationError as error:
        first = error.errors()[0]
        where = f" at {quote('.'.join(map(str, first['loc'])))}" if first["loc"] else ""
        cause = f"the policy file is damaged{where} ({first['msg']}); restore it or fit again"
    raise TableError(f"{os.fspath(path)}: {cause}")
