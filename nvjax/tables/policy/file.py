"""Writing a policy file, and reading one of any version."""

import codecs
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from nvjax.tables.demand.keys import key_order
from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.write import write_atomically
from nvjax.tables.policy.contents import FORMAT, VERSION, PolicyContents
from nvjax.tables.policy.rule import Rule, SeriesRecord

Contents = TypeVar("Contents", bound=PolicyContents)

# For each earlier version, the function that turns its JSON document into that of the next one.
# Version 2 only added fields, and their defaults mean what version 1 did.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {1: dict}
# Enough of a file's start to see whether it is JSON at all, before reading the rest.
OPENING_BYTES = 4096


class _PolicyFile(PolicyContents):
    """A policy in which `rules` has only the series' own. The other series are in `sharing`."""

    sharing: tuple[SeriesRecord, ...] = ()

    def all_rules(self) -> tuple[Rule, ...]:
        """A rule for every series, in the order of their keys."""
        numbers = [series.shared for series in self.sharing]
        if not set(numbers) <= set(range(len(self.shared))) or not (self.rules or self.sharing):
            raise TableError("the policy file is damaged (a series has no rule); fit again")
        joined = [Rule.of(self.shared[series.shared or 0], series) for series in self.sharing]
        own = [rule.model_copy(update={"shared": None}) for rule in self.rules]
        return tuple(sorted(own + joined, key=lambda rule: key_order(rule.key)) if joined else own)


def write_policy(policy: PolicyContents, path: str | os.PathLike[str]) -> None:
    """Write the current version of the format, which holds a shared rule once."""
    sharing = (rule for rule in policy.rules if rule.shared is not None)
    records = tuple(
        SeriesRecord.model_construct(**{name: vars(r)[name] for name in SeriesRecord.model_fields})
        for r in sharing
    )
    own = tuple(rule for rule in policy.rules if rule.shared is None)
    file = _PolicyFile.model_construct(**vars(policy) | {"rules": own, "sharing": records})
    write_atomically(path, file.model_dump_json(indent=2).encode() + b"\n")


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
        saved = _PolicyFile.model_validate_json(_migrated(data))
        fields = {name: getattr(saved, name) for name in cls.model_fields}
        return cls(**fields | {"rules": saved.all_rules()})
    except OSError as error:
        cause = f"cannot be read ({error.strerror}); check the path"
    except TableError as error:
        cause = str(error)
    except ValidationError as error:
        first = error.errors()[0]
        where = f" at {quote('.'.join(map(str, first['loc'])))}" if first["loc"] else ""
        cause = f"the policy file is damaged{where} ({first['msg']}); restore it or fit again"
    raise TableError(f"{os.fspath(path)}: {cause}")
