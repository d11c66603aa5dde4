"""A linear order rule as text."""

from collections.abc import Sequence


def format_rule(
    intercept: float | None,
    coefs: Sequence[float],
    names: Sequence[str],
    clip: bool,
    result: str = "order",
) -> str:
    """One term to a line, aligned."""
    terms = [] if intercept is None else [(intercept, "")]
    terms += [(value, f" * {name}") for value, name in zip(coefs, names, strict=True)]
    numbers = [f"{abs(value):.5g}" for value, _ in terms]
    width, lines, indent = max(map(len, numbers)), list[str](), " " * len(f"{result} =")
    for (value, name), number in zip(terms, numbers, strict=True):
        start, plus = (indent, "+") if lines else (f"{result} =", " ")
        lines.append(f"{start} {'-' if value < 0 else plus} {number:>{width}}{name}")
    return "\n".join([*lines, f"{indent} and at least 0"] if clip else lines)
