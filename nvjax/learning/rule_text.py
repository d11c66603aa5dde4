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
    values = list(coefs)
    suffixes = [f" * {name}" for name in names]
    if intercept is not None:
        values.insert(0, intercept)
        suffixes.insert(0, "")
    magnitudes = [f"{abs(value):.5g}" for value in values]
    width = max(map(len, magnitudes))
    heading = f"{result} ="
    indent = " " * len(heading)

    lines: list[str] = []
    for value, magnitude, suffix in zip(values, magnitudes, suffixes, strict=True):
        is_first = not lines
        if value < 0:
            sign = "-"
        elif is_first:
            sign = " "
        else:
            sign = "+"
        start = heading if is_first else indent
        lines.append(f"{start} {sign} {magnitude:>{width}}{suffix}")
    if clip:
        lines.append(f"{indent} and at least 0")
    return "\n".join(lines)
