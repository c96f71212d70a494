"""Batched matrices with about 32 digits, each held as the unevaluated sum of two NumPy arrays.

Sums and products of entries use the error-free transformations of Knuth and Dekker. A matrix
product cuts its factors into slices so short that BLAS multiplies them exactly (Ozaki's scheme).
"""

from __future__ import annotations

import math

import numpy as np

# Multiplying by this splits a float64 into two halves whose products are exact.
_SPLITTER = 2.0**27 + 1
# Three exact slices and a float64 remainder give 110 bits or more of the factors' norms.
_SLICES = 3


class DD:
    """Real or complex. In a product of entries at least one factor must be real."""

    __array_ufunc__ = None  # so that an array on the left defers to the methods here
    __slots__ = ("hi", "lo")

    def __init__(self, hi, lo=None):
        self.hi = np.asarray(hi, dtype=complex if np.iscomplexobj(hi) else float)
        self.lo = np.zeros_like(self.hi) if lo is None else lo

    def map(self, exact) -> DD:
        """Apply a linear function that does not round, such as a change of shape or sign."""
        return DD(exact(self.hi), exact(self.lo))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.hi.shape

    @property
    def H(self) -> DD:
        return self.map(adjoint)

    @property
    def real(self) -> DD:
        return self.map(np.real)

    def __getitem__(self, index) -> DD:
        return DD(self.hi[index], self.lo[index])

    def __setitem__(self, index, value: DD) -> None:
        self.hi[index], self.lo[index] = value.hi, value.lo

    def __neg__(self) -> DD:
        return DD(-self.hi, -self.lo)

    def __add__(self, other) -> DD:
        other = lift(other)
        total, error = _two_sum(self.hi, other.hi)
        return DD(*_two_sum(total, error + (self.lo + other.lo)))

    def __sub__(self, other) -> DD:
        return self + -other

    def __rsub__(self, other) -> DD:
        return -self + other

    def __mul__(self, other) -> DD:
        other = lift(other)
        (a, b), (c, d), product = _halves(self.hi), _halves(other.hi), self.hi * other.hi
        error = ((a * c - product) + a * d + b * c) + b * d
        return DD(*_two_sum(product, error + (self.hi * other.lo + self.lo * other.hi)))

    def __truediv__(self, divisor) -> DD:
        divisor = lift(divisor)
        first = DD(self.hi / divisor.hi)
        second = first + (self - first * divisor).hi / divisor.hi
        return second + (self - second * divisor).hi / divisor.hi

    def __matmul__(self, other) -> DD:
        other = lift(other)
        # A level sums this many real products, and each sum must fit in 53 bits.
        bits = (53 - math.ceil(math.log2(2 * _SLICES * max(self.shape[-1], 1)))) // 2
        (left, left_rest), (right, right_rest) = _cut(self, -1, bits), _cut(other, -2, bits)
        levels = [sum(left[i] @ right[n - i] for i in range(n + 1)) for n in range(_SLICES)]
        rest = sum(a @ b for a, b in zip(left, right_rest[::-1], strict=True))
        total, errors = levels[0], 0.0
        for term in (*levels[1:], rest + left_rest[-1] @ other.hi):
            total, error = _two_sum(total, term)
            errors = errors + error
        return DD(*_two_sum(total, errors))

    def __rmatmul__(self, other) -> DD:
        return DD(other) @ self

    __radd__, __rmul__ = __add__, __mul__


def lift(X) -> DD:
    return X if isinstance(X, DD) else DD(X)


def adjoint(X: np.ndarray) -> np.ndarray:
    return X.conj().swapaxes(-1, -2)


def norm(X) -> np.ndarray:
    """The Frobenius norm of each item, in float64."""
    X = X.hi if isinstance(X, DD) else X
    return np.sqrt((abs(X) ** 2).sum(tuple(range(1, X.ndim))))


def herm(X: DD) -> DD:
    return (X + X.H).map(lambda part: part / 2)


def inner(X, Y) -> DD:
    """Re tr(XᴴY) for each item, with shape (count, 1, 1)."""
    X, Y = (lift(Z).map(lambda part: part.reshape(len(part), -1, 1)) for Z in (X, Y))
    return (X.H @ Y).real


def trace(X: DD) -> DD:
    entries = X.real.map(lambda part: part.diagonal(0, 1, 2)[:, None])
    return entries @ np.ones((X.shape[-1], 1))


def join(blocks: list[DD], axis: int) -> DD:
    return DD(*(np.concatenate([getattr(X, part) for X in blocks], axis) for part in DD.__slots__))


def _two_sum(a, b):
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def _halves(a):
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


def _cut(X: DD, axis: int, bits: int):
    """Slices of so many bits, aligned along the axis, and what is left after each."""
    # The norm bounds the entries, and along a short axis NumPy finds it far sooner than a maximum.
    rows = X.hi.swapaxes(axis, -1)
    squares = np.expand_dims(np.einsum("...i,...i", rows.conj(), rows).real, axis)
    _, exponent = np.frexp(np.sqrt(squares))
    pivot = np.ldexp(1.5, exponent + 52) * (1 + 1j if np.iscomplexobj(X.hi) else 1)
    slices, rests, high, rest = [], [], X.hi, X.hi
    for _ in range(_SLICES):
        pivot = pivot * 2.0**-bits
        slices.append((rest + pivot) - pivot)
        high = high - slices[-1]
        rests.append(rest := high + X.lo)
    return slices, rests
