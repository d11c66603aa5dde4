"""Algebra of many symmetric 2 x 2 matrices at once, for the perspective constraints."""

from typing import NamedTuple

from nvjax.core.arrays import Array


class Sym(NamedTuple):
    """The matrices `[[top, off], [off, bottom]]`, one for each entry of the arrays."""

    top: Array
    off: Array
    bottom: Array

    def determinant(self) -> Array:
        return self.top * self.bottom - self.off**2

    def inverse(self) -> "Sym":
        determinant = self.determinant()
        return Sym(
            top=self.bottom / determinant,
            off=-self.off / determinant,
            bottom=self.top / determinant,
        )

    def inner(self, other: "Sym") -> Array:
        """The trace of the product."""
        return self.top * other.top + 2 * self.off * other.off + self.bottom * other.bottom

    def shrink_rate(self, step: "Sym") -> Array:
        """One over the longest multiple of `step` that keeps the matrix positive definite."""
        half_trace = -self.inverse().inner(step) / 2
        discriminant = half_trace**2 - step.determinant() / self.determinant()
        return half_trace + discriminant.clip(0.0) ** 0.5


def sandwich(left: Sym, middle: Sym, right: Sym) -> Sym:
    """The symmetric part of `left @ middle @ right`."""
    # `left @ middle` is `[[a, b], [c, d]]`.
    a = left.top * middle.top + left.off * middle.off
    b = left.top * middle.off + left.off * middle.bottom
    c = left.off * middle.top + left.bottom * middle.off
    d = left.off * middle.off + left.bottom * middle.bottom
    off = (a * right.off + b * right.bottom + c * right.top + d * right.off) / 2
    return Sym(top=a * right.top + b * right.off, off=off, bottom=c * right.off + d * right.bottom)
