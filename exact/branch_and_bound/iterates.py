"""The iterates that open nodes resume from. They stay on the device, and a node holds a number."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from nvjax.core.design import padded

# The store starts with this many rows, and doubles when it is full.
FIRST_ROWS = 16


@partial(jax.jit, donate_argnums=0)
def _overwritten(rows: Any, numbers: Any, values: Any) -> Any:
    return rows.at[numbers].set(values)


class IterateStore:
    """One iterate in each row. A row that no open node uses is written again. Row 0 is `first`."""

    def __init__(self, first: Float[Any, " numbers"]) -> None:
        self.rows = padded(first[None], FIRST_ROWS)
        self.users = np.zeros(FIRST_ROWS, np.int64)

    def count_users(self, numbers: Int[Any, " nodes"], change: int) -> None:
        """Note that nodes which resume from these rows were opened (1) or closed (-1)."""
        np.add.at(self.users, numbers, change)

    def add(self, values: Float[Any, "nodes numbers"]) -> Int[Any, " nodes"]:
        """Store iterates and give their rows. Unless they get users, the next call reuses those."""
        while np.count_nonzero(self.users == 0) < len(values):
            doubled = 2 * len(self.users)
            self.rows = padded(self.rows, doubled)
            self.users = padded(self.users, doubled)
        unused = np.flatnonzero(self.users == 0)
        numbers = unused[: len(values)]
        if isinstance(self.rows, np.ndarray):
            self.rows[numbers] = values
        else:
            self.rows = _overwritten(self.rows, numbers, values)
        return numbers
