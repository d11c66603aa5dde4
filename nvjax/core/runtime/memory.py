"""The memory limit, and the refusal of work that would pass it."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from nvjax.core.runtime.devices import devices_in_use

LIMIT_VARIABLE = "NVJAX_MEMORY_LIMIT"
# The default limit as a share of the machine's or container's memory, leaving some to the rest.
DEFAULT_SHARE = 0.8
BYTES_PER_NUMBER = 8
# The caller's X, a standardised copy and the padded copy that the kernels read.
COPIES_OF_X = 3
# Vectors as long as the data that one interior point solve keeps alive.
ROW_VECTORS = 24

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}

# Where Linux lists this process's control groups.
OWN_GROUPS = Path("/proc/self/cgroup")
# Where it keeps their limits.
GROUPS = Path("/sys/fs/cgroup")


def _limit_files(line: str) -> list[Path]:
    """The files with the memory limits of a group in `OWN_GROUPS` and of the groups above it."""
    _, controllers, path = line.split(":", 2)
    if not controllers:
        name = "memory.max"  # Version 2 of control groups.
    elif "memory" in controllers.split(","):
        name = "memory.limit_in_bytes"
    else:
        return []
    own = Path(path.lstrip("/"))
    return [GROUPS / controllers / group / name for group in (own, *own.parents)]


def _container_limits() -> Iterator[int]:
    """The memory limits of this process's control group (v1 or v2) and of the groups above it."""
    with suppress(OSError):
        for line in OWN_GROUPS.read_text().splitlines():
            for file in _limit_files(line):
                # A file is missing where the group is not visible, and says "max" for no limit.
                with suppress(OSError, ValueError):
                    yield int(file.read_text())


@cache
def _host_memory() -> int:
    return min([int(psutil.virtual_memory().total), *_container_limits()])


def _device_limits() -> list[int]:
    """What JAX may allocate on each accelerator in use. A CPU reports no limit of its own."""
    stats = [device.memory_stats() or {} for device in devices_in_use()]
    return [each["bytes_limit"] for each in stats if each.get("bytes_limit")]


def memory_limit(*, on_host: bool = False) -> int:
    """The bytes that one call may use: by default, the least of the host's and each device's.

    An accelerator holds its own copy of the data. A back end that runs `on_host` ignores it.
    """
    text = os.environ.get(LIMIT_VARIABLE)
    if not text:
        devices = [] if on_host else _device_limits()
        return min([int(DEFAULT_SHARE * _host_memory()), *devices])
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([kmgt]?)b?\s*", text.lower())
    if match is None:
        raise ValueError(f"{LIMIT_VARIABLE} is {text!r}; write a size such as 500MB or 16GB.")
    amount, unit = match.groups()
    return int(float(amount) * _UNITS[unit])


def fit_numbers(rows: int, terms: int) -> int:
    """How many numbers one fixed-support solve with `terms` coefficients holds."""
    return rows * (2 * terms + ROW_VECTORS) + 3 * min(rows, terms) ** 2


def require_memory(
    numbers: float, what: str, *, on_host: bool = False, remedy: str = "Use fewer rows or features"
) -> None:
    """Raise `MemoryError` unless `numbers` float64 values fit within the limit."""
    needed = numbers * BYTES_PER_NUMBER
    limit = memory_limit(on_host=on_host)
    if needed > limit:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and the limit is "
            f"{limit / 1e9:.3g} GB. {remedy}, or raise the limit with the "
            f"environment variable {LIMIT_VARIABLE}, for example "
            f"{LIMIT_VARIABLE}={int(needed / 1e9) + 1}GB."
        )
