"""How many digits the columns of `nvjax order` are written with."""

import numpy as np
from numpy.typing import ArrayLike

from nvjax.core.arrays import Floats
from nvjax.tables.policy.orders.pipeline import AMOUNTS

# For a program, an amount is written with this many digits if it differs by rounding alone.
SHORT_DIGITS = 6
# That is, by this share of it.
ROUNDING = 1e-11
# For a person, a figure has this many significant digits, or all those before the decimal point.
READABLE_DIGITS = 3
# But no more decimals than this.
MOST_DECIMALS = 4
# The columns that are neither amounts of the product nor dates.
OTHER_FIGURES = ("service level", "expected service level", "worth of capacity")


def _without_noise(amounts: Floats) -> Floats:
    """The amounts without the last digits of a solver's rounding, as in 1.0000000000002138."""
    short = np.array([float(f"{each:.{SHORT_DIGITS}g}") for each in amounts])
    short = np.where(np.abs(short - amounts) <= ROUNDING * amounts, short, amounts)
    return np.where(amounts < ROUNDING * np.nanmax(amounts, initial=0.0), 0.0, short)


def _readable(values: Floats, *, downward: bool = False) -> Floats:
    size = np.maximum(np.nan_to_num(values), 10.0**-MOST_DECIMALS)
    decimals = np.clip(READABLE_DIGITS - 1 - np.floor(np.log10(size)), 0, MOST_DECIMALS)
    scaled = values * 10**decimals
    return np.asarray((np.floor(scaled) if downward else np.round(scaled)) / 10**decimals)


def with_digits(
    columns: dict[str, ArrayLike], *, for_person: bool, in_packs: bool
) -> dict[str, ArrayLike]:
    """The columns as they are written. Programs have been promised an order's full digits.

    Whole packs stay as they are, and orders within a capacity are never rounded up.
    """
    is_limited = "worth of capacity" in columns
    written = dict(columns)
    for name, values in columns.items():
        figures = np.asarray(values)
        if name == "order" and (in_packs or (is_limited and not for_person)):
            continue
        if name == "order" and is_limited:
            written[name] = _readable(figures, downward=True)
        elif name in OTHER_FIGURES or (name in AMOUNTS and for_person):
            written[name] = _readable(figures)
        elif name in AMOUNTS:
            written[name] = _without_noise(figures)
    return written
