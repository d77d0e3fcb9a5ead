"""The kernels in ball arithmetic, from their definitions and not from the package's formulas."""

import math
from collections.abc import Callable
from typing import Any

from ..expansions.series.precise import Arithmetic, Unsupported, in_arithmetic
from ..kernels.base import Kernel
from ..kernels.bessel import Bessel
from ..kernels.piecewise import Matern, Polyharmonic, Wendland
from ..kernels.smooth import Gaussian, Quadric
from ..runtime.optional import require

# A ball of python-flint, a power series of balls, and a matrix of them.
Ball = Any
Series = Any
Balls = Any
# φ and its derivatives in q = (εr)², from q and the highest order.
Derivatives = Callable[[Ball, int], list[Ball]]


def flint() -> Any:
    return require("flint", "reference")


def _coefficients(series: Series, count: int) -> list[Ball]:
    found = series.coeffs() if hasattr(series, "coeffs") else [series]
    return (found + [flint().arb(0)] * count)[:count]


def _by_series(function: Callable[[Series], Series]) -> Derivatives:
    def derivatives(q: Ball, order: int) -> list[Ball]:
        if order == 0:
            return [function(q)]
        found = _coefficients(function(flint().arb_series([q, 1], order + 1)), order + 1)
        return [math.factorial(k) * c for k, c in enumerate(found)]

    return derivatives


def _of_radius(function: Callable[[Series], Series]) -> Derivatives:
    """At r = 0 only the even powers count, which is right up to the kernel's smoothness."""

    def derivatives(q: Ball, order: int) -> list[Ball]:
        if not q.is_zero():
            return _by_series(lambda q: function(q.sqrt()))(q, order)
        found = _coefficients(function(flint().arb_series([0, 1], 2 * order + 2)), 2 * order + 1)
        return [math.factorial(k) * c for k, c in enumerate(found[::2])]

    return derivatives


def _constant_term(x: Series) -> Ball:
    return _coefficients(x, 1)[0]


def _polyharmonic(power: int, r: Series) -> Series:
    return r**power if power % 2 or _constant_term(r).is_zero() else r**power * r.log()


def _matern(p: int, r: Series) -> Series:
    f = math.factorial
    terms = (f(p + i) // (f(i) * f(p - i)) * math.prod([2 * r] * (p - i)) for i in range(p + 1))
    return (-r).exp() * sum(terms) * f(p) / f(2 * p)


def _wendland(smoothness: int, r: Series) -> Series:
    cubic = 1 + 8 * r + 25 * r * r + 32 * r * r * r
    factor = [1, 1 + 4 * r, (3 + 18 * r + 35 * r * r) / 3, cubic][smoothness // 2]
    return math.prod([1 - r] * (smoothness + 2)) * factor * int(_constant_term(r).mid() < 1)


def _gaussian(q: Ball, order: int) -> list[Ball]:
    value = (-q).exp()
    return [value * (-1) ** k for k in range(order + 1)]


def _bessel(d: int) -> Derivatives:
    def derivatives(q: Ball, order: int) -> list[Ball]:
        b = flint().arb(d) / 2
        return [(-q / 4).hypgeom_0f1(b + k) / (b.rising(k) * (-4) ** k) for k in range(order + 1)]

    return derivatives


def _custom(kernel: Kernel) -> Derivatives:
    balls = Arithmetic(
        flint().arb, lambda name, x: getattr(x, name)(), lambda x: _constant_term(x).mid()
    )
    function = in_arithmetic(kernel.profile, balls)
    try:
        function(flint().arb(1))
    except Unsupported as error:
        raise ValueError(
            f"The function of `kernel` {error}, which ball arithmetic lacks here. Write it with "
            "powers, exponentials, logarithms and trigonometric functions."
        ) from None
    return _by_series(function)


def derivatives_of(kernel: Kernel) -> Derivatives:
    match kernel:
        case Gaussian():
            return _gaussian
        case Quadric(exponent=exponent):
            return _by_series(lambda q: (1 + q) ** flint().arb(exponent))
        case Bessel(d=d):
            return _bessel(d)
        case Polyharmonic(power=power):
            return _of_radius(lambda r: _polyharmonic(power, r))
        case Matern(nu=nu):
            return _of_radius(lambda r: _matern(int(nu), r))
        case Wendland(derivatives=smoothness):
            return _of_radius(lambda r: _wendland(smoothness, r))
    return _custom(kernel)
