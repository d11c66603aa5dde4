"""JAX's persistent compilation cache, so that a second run compiles nothing."""

import os
import warnings
from pathlib import Path

import platformdirs

FOLDER_VARIABLE = "NVJAX_CACHE_DIR"


def use_compilation_cache() -> None:
    """Keep compiled code in the user's own cache folder, if that can be written."""
    import jax

    # A full disk or a half-written entry only means compiling again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        folder = Path(os.environ.get(FOLDER_VARIABLE) or platformdirs.user_cache_dir("nvjax"))
        try:
            # Entries are machine code, so no one else may write them.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
