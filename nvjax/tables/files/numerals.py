"""Numbers as people write them."""

import re
import unicodedata
from typing import NamedTuple

from nvjax.tables.files.read_options import Decimal

# A float64 holds 15 digits exactly; longer whole numbers are identifiers.
MAX_DIGITS = 15
_BLANKS = frozenset(
    {"", "-", "--", "\u2013", "\u2014", "?", ".", "na", "n/a", "n.a.", "<na>", "nan", "nat"}
    | {"null", "none", "\\n", "#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
    | {"#spill!", "#calc!"}
)
_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺]|(?:EUR|USD|GBP|CHF) )"
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_CURRENCY})? ?(?P<inner>-?)"
    r"(?P<digits>[0-9](?:[0-9.,' ]*[0-9])?\.?|[.,][0-9]+)(?P<exponent>[eE][-+]?[0-9]{1,3})?"
    rf"(?P<after> ?(?:{_CURRENCY}|%|°[CF]?|kg|g|ml|mm|cm|km|pcs)| [^\W\d]{{1,6}}(?:/\w+)?\.?)?"
    r"(?P<trailing>-?)"
)
# Groups are of three digits, or of two before the last three as in India.
_WITH_POINT = re.compile(
    r"(?:[0-9]*|[1-9][0-9]{0,2}(?:[, ][0-9]{3})+|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3})(?:\.[0-9]*)?"
)
_WITH_COMMA = re.compile(r"(?:[0-9]*|[1-9][0-9]{0,2}(?:[. ][0-9]{3})+)(?:,[0-9]+)?")
# The commonest numbers, which need no other pattern. 1.234 is not among them: it may be 1234.
_PLAIN = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(?:\.(?:[0-9]{1,2}|[0-9]{4,}))?")
# The typographic minus, dash and apostrophe.
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


class Numeral(NamedTuple):
    """A number's value under each decimal mark (None where it cannot be), and its unit."""

    with_point: float | None
    with_comma: float | None
    unit: str = ""

    @property
    def depends_on_mark(self) -> bool:
        """Whether the decimal mark makes a difference."""
        return self.with_point != self.with_comma

    def value(self, decimal: Decimal) -> float | None:
        """Return the value under one decimal mark."""
        return self.with_point if decimal == "." else self.with_comma


def is_blank(text: str) -> bool:
    """Tell whether text in a column of numbers or dates stands for no value."""
    return text.lower() in _BLANKS


def is_identifier(text: str) -> bool:
    """Tell whether digits would lose something as a number: 007, or a long barcode."""
    return text.isdigit() and len(text) > 1 and (text[0] == "0" or len(text) > MAX_DIGITS)


def split_number(text: str) -> Numeral | None:
    """Read text such as 1.234,5 or (12.50) or 5 kg, or return None if it is no number."""
    if _PLAIN.fullmatch(text):
        number = float(text)
        return Numeral(with_point=number, with_comma=None if "." in text else number)
    text = unicodedata.normalize("NFKC", text).translate(_SIGNS).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    match = _NUMBER.fullmatch(text)
    if match is None:
        return None
    sign = match["sign"] + match["inner"] + match["trailing"]
    if len(sign) > 1:
        return None
    digits = match["digits"].replace("'", " ")
    unit = ((match["before"] or "") + (match["after"] or "")).strip()
    exponent = int(match["exponent"][1:]) if match["exponent"] else 0
    if unit == "%":
        # Moving the exponent keeps 7% equal to 0.07 to the last bit.
        exponent -= 2

    def value(pattern: re.Pattern[str], grouping: str) -> float | None:
        if not pattern.fullmatch(digits):
            return None
        if match["exponent"] and grouping in digits:
            return None
        plain = digits.replace(grouping, "").replace(" ", "").replace(",", ".")
        return float(f"{sign}{plain}e{exponent}")

    with_point = value(_WITH_POINT, grouping=",")
    with_comma = value(_WITH_COMMA, grouping=".")
    if with_point is None and with_comma is None:
        return None
    return Numeral(with_point=with_point, with_comma=with_comma, unit=unit)
