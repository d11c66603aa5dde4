"""JAX's persistent compilation cache, so that a second run compiles nothing."""

import glob
import os
import re
import stat
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

FOLDER_VARIABLE = "NVJAX_CACHE_DIR"
_UNREADABLE = "Error reading persistent compilation cache entry for '(?P<function>.*?)'"


class _Repairer:
    """Shows warnings, but answers JAX's warning of an unreadable entry by deleting the entry.

    JAX never overwrites one. The warning names only the function, so all its entries are deleted.
    """

    def __init__(self, folder: str) -> None:
        self.folder = Path(folder)
        self.show = warnings.showwarning

    def __call__(self, message: Any, *details: Any, **more: Any) -> None:
        unreadable = re.match(_UNREADABLE, str(message))
        if unreadable is None:
            self.show(message, *details, **more)
            return
        function = glob.escape(unreadable["function"])
        for entry in self.folder.glob(f"{function}-*-cache"):
            with suppress(OSError):
                entry.unlink()


def _others_can_write(status: os.stat_result) -> bool:
    # Windows has no such permission bits, and its cache folder is private already.
    if os.name != "posix":
        return False
    is_shared = bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
    is_ours_or_roots = status.st_uid in (os.getuid(), 0)
    return is_shared or not is_ours_or_roots


def _private_folder() -> Path | None:
    """The user's cache folder, unless it cannot be made or others can write to it."""
    folder = Path(os.environ.get(FOLDER_VARIABLE) or platformdirs.user_cache_dir("nvjax"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    # Entries are machine code, so whoever can write them can run code as this user.
    if _others_can_write(status):
        warnings.warn(
            f"others can write to {folder}, so compiled code is not kept there; make it private "
            f"(chmod 700), or name another folder in {FOLDER_VARIABLE}",
            stacklevel=2,
        )
        return None
    return folder


def use_compilation_cache() -> None:
    """Keep compiled code in the folder that JAX was given, or else in the user's own."""
    import jax

    folder = jax.config.jax_compilation_cache_dir or _private_folder()  # type: ignore[attr-defined]
    if folder is None:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if not os.access(folder, os.W_OK):
        # On a GPU, XLA keeps its autotuning results there too, and may fail without write access.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    # A full disk only means compiling again.
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    warnings.filterwarnings("always", _UNREADABLE)
    if not isinstance(warnings.showwarning, _Repairer):
        warnings.showwarning = _Repairer(str(folder))
