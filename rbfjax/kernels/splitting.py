"""A smooth kernel as a polynomial in q = (εr)² and a tail, found in high precision.

    φ(q) = Σ_(m ≤ P) a_m q^m + q^v g(q).

For the flattest kernels the polynomial is Taylor's, and v = P + 1. Where that one converges slowly
or not at all, it is the one that Chebyshev economisation gives on the range of q, and v = 2. The
subtraction that gives g cancels, so g is kept as a Chebyshev series.
"""

import dataclasses
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Int
from numpy.polynomial import chebyshev
from numpy.polynomial.polynomial import polyder, polyval

from ..expansions.series.elementwise import elementwise
from ..expansions.series.precise import Number, Unsupported
from ..runtime.arrays import EPSILON, AnyArray, Scalar, module_of
from ..runtime.batching import scan
from .base import Kernel

# Taylor's coefficients come from values at multiples of 10 to minus this, and are 0 below this
# share of the others.
_STEP_DIGITS, _NEGLIGIBLE = 20, 1e-60
# The kernel's scale is the q from which subtracting Taylor's polynomial loses at most this factor.
_HARMLESS = 8
# In units of the scale: the ranges of q of the economised polynomials, and where they take over.
_RANGES, _TAYLOR_RANGE = (0.05, 0.17, 0.55, 1.8, 5.6), 0.016
# They keep so many of Taylor's terms, which keeps the tail small for close pairs of nodes.
_KEPT = 2
# Samples of g, the bits to which they are summed, and the share that the last terms may have.
_SAMPLES, _BITS, _CONVERGED = 128, 200, 1e-26
# Terms in one step of a loop. The whole series would take seconds to compile.
_UNROLLED = 4

PieceIndex = Int[Array, ""]


class Piece(NamedTuple):
    """The a_m, v, and the Chebyshev series of g on [0, `end`], in high precision."""

    coefficients: list[Number]
    vanishing: int
    series: np.ndarray
    end: float


@dataclasses.dataclass(frozen=True, eq=False)
class Split:
    """The pieces for ever larger ε, Taylor's first. Their numbers are of mpmath's `context`."""

    context: Any
    pieces: tuple[Piece, ...]

    @property
    def degree(self) -> int:
        return len(self.pieces[0].coefficients) - 1

    @property
    def scale(self) -> float:
        return self.pieces[0].end

    @property
    def starts(self) -> list[float]:
        """The 4s from which each piece after the first takes over."""
        return [_TAYLOR_RANGE * self.scale, *(piece.end for piece in self.pieces[1:])][:-1]

    def piece_for(self, s: Scalar) -> PieceIndex:
        """The piece for nodes in the unit ball, between which q is at most 4s."""
        return (4 * s > np.array(self.starts)).sum(dtype=np.int32)

    def table(self, field: str, piece: PieceIndex) -> Array:
        return module_of(piece).asarray([getattr(each, field) for each in self.pieces])[piece]

    def polynomial(self, q: Array, piece: PieceIndex, order: int = 0) -> Array:
        """The polynomial, or a derivative of it."""
        function = _polynomial if module_of(q, piece) is np else _polynomials
        return function(q, piece, split=self, order=order)

    def tail(self, q: Array, piece: PieceIndex, order: int = 0) -> Array:
        """g, or a derivative of it, for q up to the piece's end."""
        return (_tail if module_of(q, piece) is np else _tails)(q, piece, split=self, order=order)


def _pick(piece: PieceIndex, numbers: np.ndarray) -> AnyArray:
    if module_of(piece) is np:
        return numbers[piece]
    return lax.select_n(piece, *(lax.full_like(piece, x, float) for x in numbers))


@lru_cache(256)
def tail_series(split: Split, order: int) -> np.ndarray:
    """A column for each piece. They are rounded only after they are differentiated."""
    columns = [chebyshev.chebder(each.series, order, 2 / each.end) for each in split.pieces]
    table = np.transpose(columns).astype(float)
    matters = (abs(table) >= EPSILON / 8 * abs(table).max(axis=0)).any(axis=1)
    return table[: np.flatnonzero(matters)[-1] + 1]


def _tail(q: Array, piece: PieceIndex, *, split: Split, order: int) -> Array:
    """Clenshaw's recurrence."""
    series, xp = tail_series(split, order), module_of(q, piece)
    x = q * _pick(piece, np.array([2 / each.end for each in split.pieces])) - 1

    def steps(state: tuple[Array, Array], rows: AnyArray) -> tuple[tuple[Array, Array], None]:
        later, latest = state
        for row in rows:
            later, latest = 2 * x * later - latest + _pick(piece, row), later
        return (later, latest), None

    rows = np.pad(series[:0:-1], ((-(len(series) - 1) % _UNROLLED, 0), (0, 0)))
    rows, zeros = rows.reshape(-1, _UNROLLED, len(split.pieces)), xp.zeros_like(x)
    later, latest = scan(xp, steps, (zeros, zeros), rows)[0]
    return x * later - latest + _pick(piece, series[0])


def _polynomial(q: Array, piece: PieceIndex, *, split: Split, order: int) -> Array:
    table, result = np.array([each.coefficients for each in split.pieces], float).T, 0.0
    for row in polyder(table, order)[::-1]:
        result = result * q + _pick(piece, row)
    return result  # pyright: ignore


_tails = elementwise(_tail, lambda *x, split, order: split.tail(*x, order=order + 1), None)
_polynomials = elementwise(
    _polynomial, lambda *x, split, order: split.polynomial(*x, order=order + 1), None
)


def _taylor_coefficients(phi: Callable, context: Any, degree: int) -> list[Number]:
    """The coefficients of the polynomial through points just right of 0, where φ may be 0 / 0."""
    points = [(k + 1) * context.mpf(10) ** -_STEP_DIGITS for k in range(degree + 4)]
    table = [phi(q) for q in points]
    for k in range(1, len(points)):  # Divided differences, and from them the powers of q.
        for i in reversed(range(k, len(points))):
            table[i] = (table[i] - table[i - 1]) / (points[i] - points[i - k])
    for k in reversed(range(len(points) - 1)):
        for i in range(k, len(points) - 1):
            table[i] -= points[k] * table[i + 1]
    sizes = [max(map(abs, table[max(m - 3, 0) : m + 3])) for m in range(degree + 1)]
    return [c * (abs(c) > size * _NEGLIGIBLE) for c, size in zip(table, sizes, strict=False)]


@cache
def _cosines() -> np.ndarray:
    """T_k at Chebyshev's points, row by row, as integers in units of 2^−`_BITS`."""
    context = _context(_BITS // 3)
    turn = [int(context.cospi(k / (2 * _SAMPLES)) * 2**_BITS) for k in range(4 * _SAMPLES)]
    k = np.arange(_SAMPLES)
    return np.array(turn, object)[np.outer(k, 2 * k + 1) % len(turn)]


def _chebyshev_series(function: Callable, context: Any, end: float) -> np.ndarray | None:
    """The series on [0, end], or None if it does not converge, as at a kink."""
    values = [function((1 + context.ldexp(x, -_BITS)) * end / 2) for x in _cosines()[1]]
    unit = context.ldexp(max(map(abs, values)), -_BITS)
    sums = _cosines() @ np.array([int(value / unit) for value in values], object)
    series = sums * np.r_[1, [2] * (_SAMPLES - 1)].astype(object) * (unit / 2**_BITS / _SAMPLES)
    return series if max(abs(series[-4:])) < _CONVERGED * max(abs(series)) else None


def _economised(kept: list[Number], series: np.ndarray, end: Number, degree: int) -> Piece:
    """The first terms of the series go into the polynomial."""
    count = degree + 1 - len(kept)
    in_x = np.polynomial.Polynomial(chebyshev.cheb2poly(series[:count]))
    in_q = in_x(np.polynomial.Polynomial(np.array([-1, 2 / end], object))).coef
    rest = series * (np.arange(len(series)) >= count).astype(object)
    return Piece([*kept, *in_q, *[0] * (count - len(in_q))], len(kept), rest, float(end))


def _context(digits: int) -> Any:
    import mpmath  # On first use, since it is slow to import.

    context = mpmath.mp.clone()
    context.dps = digits
    return context


def _split(kernel: Kernel, degree: int) -> Split | None:
    context = _context(_STEP_DIGITS * (degree + 8))
    phi = kernel.precise_profile(context)
    a = _taylor_coefficients(phi, context, degree)

    def tail(q: Number, terms: int) -> Number:
        return phi(q) - polyval(q, a[:terms])

    def is_harmless(q: Number) -> bool:
        return polyval(q, [abs(c) for c in a]) < _HARMLESS * abs(tail(q, len(a)))

    def series_of(terms: int, end: float) -> np.ndarray | None:
        return _chebyshev_series(lambda q: tail(q, terms) / q**terms, context, end)

    scales = (q for q in (2 ** np.arange(-30, 30, 0.5)).tolist() if is_harmless(context.mpf(q)))
    if (scale := next(scales, None)) is None or (series := series_of(len(a), scale)) is None:
        return None
    pieces = [Piece(a, len(a), series, scale)]
    for end in np.multiply(_RANGES, scale).tolist() if degree > _KEPT else []:
        if (series := series_of(_KEPT, end)) is None:
            break
        pieces.append(_economised(a[:_KEPT], series, context.mpf(end), degree))
    return Split(context, tuple(pieces))


@lru_cache(256)
def _cached_split(family: Any, degree: int) -> Split | None:
    try:
        return _split(jax.tree.unflatten(family, [1.0]), degree)
    except (Unsupported, ArithmeticError, ValueError, TypeError):  # Or it is not real and finite.
        return None


def split_of(kernel: Kernel, degree: int) -> Split | None:
    """The split after that degree, or None if the kernel is not known to be analytic at 0."""
    family = jax.tree.structure(kernel)
    analytic = kernel.smoothness == np.inf and family.num_leaves == 1
    return _cached_split(family, degree) if analytic else None
