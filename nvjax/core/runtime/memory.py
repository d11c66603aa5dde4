"""The memory limit, and the refusal of work that would pass it."""

import os
import re
from functools import cache

import psutil

LIMIT_VARIABLE = "NVJAX_MEMORY_LIMIT"
# The default limit as a share of the machine's memory, leaving some to everything else.
DEFAULT_SHARE = 0.8
BYTES_PER_NUMBER = 8
# The caller's X, a standardised copy and the padded copy that the kernels read.
COPIES_OF_X = 3
# Vectors as long as the data that one interior point solve keeps alive.
ROW_VECTORS = 24

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


@cache
def _machine_memory() -> int:
    return int(psutil.virtual_memory().total)


def memory_limit() -> int:
    """The number of bytes that one call may use."""
    text = os.environ.get(LIMIT_VARIABLE)
    if not text:
        return int(DEFAULT_SHARE * _machine_memory())
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([kmgt]?)b?\s*", text.lower())
    if match is None:
        raise ValueError(f"{LIMIT_VARIABLE} is {text!r}; write a size such as 500MB or 16GB.")
    return int(float(match[1]) * _UNITS[match[2]])


def fit_numbers(rows: int, terms: int) -> int:
    """How many numbers one fixed-support solve with `terms` coefficients holds."""
    return rows * (2 * terms + ROW_VECTORS) + 3 * min(rows, terms) ** 2


def require_memory(numbers: float, what: str) -> None:
    """Raise `MemoryError` unless `numbers` float64 values fit within the limit."""
    needed, limit = numbers * BYTES_PER_NUMBER, memory_limit()
    if needed > limit:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and the limit is "
            f"{limit / 1e9:.3g} GB. Use fewer rows or features, or raise the limit with the "
            f"environment variable {LIMIT_VARIABLE}, for example "
            f"{LIMIT_VARIABLE}={int(needed / 1e9) + 1}GB."
        )
