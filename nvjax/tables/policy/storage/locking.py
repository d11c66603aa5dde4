"""Taking turns at a saved policy, so that two programs that change it lose nothing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nvjax.tables.errors import TableError
from nvjax.tables.policy.storage.history_files import INDEX_NAME

# Seconds after which waiting for another program is given up.
LONGEST_WAIT = 600


def lock_file(policy: str | os.PathLike[str]) -> Path:
    """The hidden file that stands for a policy. The policy's own file is replaced at each save."""
    path = Path(policy).resolve()
    if path.is_dir():
        path /= INDEX_NAME
    return path.with_name(f".{path.name}.lock")


@contextmanager
def locked(policy: str | os.PathLike[str]) -> Iterator[None]:
    """Wait for a turn. The operating system ends it if the program is killed."""
    from filelock import FileLock, Timeout

    lock = FileLock(lock_file(policy), timeout=LONGEST_WAIT)
    try:
        lock.acquire()
    except Timeout as error:
        raise TableError(
            f"{os.fspath(policy)}: another program has been changing it for {LONGEST_WAIT} "
            "seconds; try again when that has ended"
        ) from error
    except OSError as error:
        raise TableError(f"{os.fspath(policy)}: cannot be changed ({error.strerror})") from error
    try:
        yield
    finally:
        lock.release()
