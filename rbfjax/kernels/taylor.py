"""A smooth kernel as its Taylor polynomial in q = (εr)² and a tail, found in high precision.

    φ(q) = Σ_(m ≤ P) a_m q^m + q^(P+1) g(q).

Near 0 the subtraction that gives g cancels, so there g is kept as a Chebyshev series.
"""

import dataclasses
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..arrays import EPSILON, module_of
from ..series.elementwise import elementwise
from ..series.precise import Number, Unsupported
from .base import Kernel

# The coefficients come from values at multiples of 10 to minus this.
_STEP_DIGITS, _NEGLIGIBLE = 20, 1e-60
# The subtraction takes over where it loses no more than this factor.
_HARMLESS = 8
# Samples of g, and the share of its size that their last Chebyshev coefficient may have.
_SAMPLES, _CONVERGED = 96, 1e-28


@dataclasses.dataclass(frozen=True, eq=False)
class TaylorSplit:
    """`coefficients` are the a_m, and `chebyshev` is the series of g on [0, `handover`].

    Both are numbers of `context`, mpmath's arithmetic at their precision.
    """

    context: Any
    coefficients: list[Number]
    chebyshev: np.ndarray
    handover: float

    @property
    def polynomial(self) -> np.ndarray:
        return np.array(self.coefficients, float)

    @lru_cache(64)  # noqa: B019
    def _series(self, order: int) -> np.ndarray:
        """That of a derivative of g, rounded only after it is differentiated."""
        series = np.polynomial.chebyshev.chebder(self.chebyshev, order, 2 / self.handover)
        series = series.astype(float)
        return np.polynomial.chebyshev.chebtrim(series, EPSILON / 16 * abs(series).max())

    def tail(self, q: Array, order: int = 0) -> Array:
        """g, or a derivative of it, for q up to `handover`."""
        return (_tail if module_of(q) is np else _tails)(q, split=self, order=order)


def _tail(q: Array, *, split: TaylorSplit, order: int) -> Array:
    """Clenshaw's recurrence."""
    series, x = split._series(order), q * (2 / split.handover) - 1
    twice, later, latest = 2 * x, module_of(q).zeros_like(q), 0.0
    for c in series[:0:-1]:
        later, latest = twice * later - latest + c, later
    return x * later - latest + series[0]


_tails = elementwise(_tail, lambda q, *, split, order: split.tail(q, order + 1))


def _taylor_coefficients(phi: Callable, context: Any, degree: int) -> list[Number]:
    """Those of the polynomial through points just right of 0, where φ may be 0 / 0."""
    points = [(k + 1) * context.mpf(10) ** -_STEP_DIGITS for k in range(degree + 4)]
    table = [phi(q) for q in points]
    for k in range(1, len(points)):  # Divided differences, and from them the powers of q.
        for i in reversed(range(k, len(points))):
            table[i] = (table[i] - table[i - 1]) / (points[i] - points[i - k])
    for k in reversed(range(len(points) - 1)):
        for i in range(k, len(points) - 1):
            table[i] -= points[k] * table[i + 1]
    # What is this small next to the coefficients round it is the error of that polynomial.
    sizes = [max(map(abs, table[max(m - 3, 0) : m + 3])) for m in range(degree + 1)]
    return [c * (abs(c) > size * _NEGLIGIBLE) for c, size in zip(table, sizes, strict=False)]


def _chebyshev_series(function: Callable, context: Any, end: float) -> np.ndarray:
    """That of the interpolant at Chebyshev points of [0, end]."""
    with context.workdps(60):
        cosines = [context.cospi(context.mpf(k) / (2 * _SAMPLES)) for k in range(4 * _SAMPLES)]
    odd = range(1, 2 * _SAMPLES, 2)
    values = [function((1 + cosines[j]) * end / 2) for j in odd]
    with context.workdps(60):
        pairs = [(+value, j) for value, j in zip(values, odd, strict=True)]
        sums = [
            context.fdot((value, cosines[j * k % len(cosines)]) for value, j in pairs)
            for k in range(_SAMPLES)
        ]
    return np.array([sums[0], *(2 * each for each in sums[1:])], object) / _SAMPLES


def _split(kernel: Kernel, degree: int) -> TaylorSplit | None:
    import mpmath  # On first use, since it is slow to import.

    context = mpmath.mp.clone()
    context.dps = _STEP_DIGITS * (degree + 8)
    phi = kernel.precise_profile(context)
    a = _taylor_coefficients(phi, context, degree)

    def tail(q: Number) -> Number:
        return phi(q) - context.fdot((c, q**m) for m, c in enumerate(a))

    def is_harmless(q: Number) -> bool:
        return context.fdot((abs(c), q**m) for m, c in enumerate(a)) < _HARMLESS * abs(tail(q))

    handover = next((q for q in 2 ** np.arange(-30, 30, 0.5) if is_harmless(context.mpf(q))), None)
    for end in [] if handover is None else float(handover) / 2 ** np.arange(3):
        series = _chebyshev_series(lambda q: tail(q) / q ** (degree + 1), context, float(end))
        if max(abs(series[-4:])) < _CONVERGED * max(abs(series)):
            return TaylorSplit(context, a, series, float(end))
    return None


@lru_cache(256)
def _cached_split(family: Any, degree: int) -> TaylorSplit | None:
    try:
        return _split(jax.tree.unflatten(family, [1.0] * family.num_leaves), degree)
    except (Unsupported, ArithmeticError):
        return None


def taylor_split(kernel: Kernel, degree: int) -> TaylorSplit | None:
    """The split after that degree, or None if the kernel is not known to be analytic at 0."""
    family = jax.tree.structure(kernel)
    analytic = kernel.smoothness == np.inf and family.num_leaves == 1
    return _cached_split(family, degree) if analytic else None
