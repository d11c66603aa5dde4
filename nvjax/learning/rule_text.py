"""A linear order rule as text."""

from collections.abc import Sequence


def format_rule(
    intercept: float | None, coefs: Sequence[float], names: Sequence[str], clip: bool
) -> str:
    """One term to a line, aligned."""
    terms = [] if intercept is None else [(intercept, "")]
    terms += [(value, f" * {name}") for value, name in zip(coefs, names, strict=True)]
    numbers = [f"{abs(value):.5g}" for value, _ in terms]
    width, lines = max(map(len, numbers)), list[str]()
    for (value, name), number in zip(terms, numbers, strict=True):
        start, plus = ("       ", "+") if lines else ("order =", " ")
        lines.append(f"{start} {'-' if value < 0 else plus} {number:>{width}}{name}")
    return "\n".join([*lines, "        and at least 0"] if clip else lines)
