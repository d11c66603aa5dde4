"""A linear order rule as text."""

from collections.abc import Sequence


def format_rule(intercept: float, coefs: Sequence[float], names: Sequence[str], clip: bool) -> str:
    """One term to a line, aligned."""
    numbers = [f"{abs(value):.5g}" for value in (intercept, *coefs)]
    width = max(map(len, numbers))
    lines = [f"order = {'-' if intercept < 0 else ' '} {numbers[0]:>{width}}"]
    for value, number, name in zip(coefs, numbers[1:], names, strict=True):
        lines.append(f"        {'-' if value < 0 else '+'} {number:>{width}} * {name}")
    return "\n".join([*lines, "        and at least 0"] if clip else lines)
