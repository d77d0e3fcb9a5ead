"""Integer powers and hypergeometric series whose derivatives of every order are exact at 0."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...runtime.arrays import module_of
from .elementwise import elementwise

# Where `exp_tail` stops growing. Any Gaussian factor on it has underflowed by then.
_LARGEST_EXPONENT = 600.0


def _power(x: Array, exponent: Array, *, bits: int) -> Array:
    # Here and below, plain lax operations trace several times as fast as those of jax.numpy.
    one = result = lax.full_like(x, 1)
    for bit in range(bits):
        x = lax.mul(x, x) if bit else x
        is_set = lax.bitwise_and(exponent, exponent.dtype.type(1 << bit)).astype(bool)
        result = lax.mul(result, lax.select(is_set, x, one))
    return result


def _power_slope(x: Array, exponent: Array, *, bits: int) -> Array:
    return exponent.astype(x.dtype) * _powers(x, jnp.maximum(exponent - 1, 0), bits=bits)


_powers = elementwise(_power, _power_slope, None)


def power(x: Array, exponent: Int[Array | np.ndarray, "..."], largest: int) -> Array:
    """x ** exponent, broadcast, for integer exponents from 0 to `largest`."""
    if module_of(x, exponent) is np:
        return x**exponent
    return _powers(x, exponent, bits=int(largest).bit_length())


def signed_power(x: Array, exponent: Int[Array | np.ndarray, "..."], largest: int) -> Array:
    """`power` of x ≥ 0 for exponents of either sign. Negative powers saturate at 1e100."""
    xp = module_of(x, exponent)
    positive = power(x, xp.maximum(exponent, 0), largest)
    if isinstance(exponent, np.ndarray) and (exponent >= 0).all():
        return positive
    logarithm = xp.minimum(exponent, 0) * xp.log(xp.where(x > 1e-100, x, 1e-100))
    return positive * xp.exp(xp.where(logarithm < 230, logarithm, 230))


def horner(coefficients: np.ndarray, x: Array) -> Array:
    if module_of(x) is np:
        return np.polyval(coefficients[::-1], x)  # pyright: ignore
    result = lax.full_like(x, coefficients[-1])
    for c in coefficients[-2::-1]:
        result = lax.add(lax.mul(result, x), c)
    return result


def exp_tail_series(
    m: int, largest: float, tolerance: float = 2e-17
) -> Float[np.ndarray, " terms"]:
    """The terms z^k m! / (m + k)! of `exp_tail` / u^m at z = `largest`, down to the tolerance."""
    terms = np.cumprod(np.r_[1, largest / np.arange(m + 1, 10 * m + 20)])
    return terms[terms > tolerance]


def _exp_tail(u: Array, c: Array, *, m: int) -> Array:
    """With z = cu this is u^m ₁F₁(1; m + 1; z).

    Below |z| = m the terms of that series fall. Above it, the first m terms can be taken from
    exp(z) without cancellation. Both are written in z / m, so that no coefficient overflows.
    """
    xp = module_of(u, c)
    z = xp.clip(c * u, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    if m == 0:
        return xp.exp(z)
    y = z * (1 / m)
    head = np.cumprod(np.arange(m, 0, -1) / m)[::-1]
    small = abs(z) < m
    difference = head[0] * xp.exp(z) - horner(head, y)
    numerator = xp.where(small, horner(exp_tail_series(m, m), y), difference)
    return u**m * numerator / xp.where(small, 1, y**m)


def _slope_in_u(u: Array, c: Array, *, m: int) -> Array:
    return c * exp_tail(m, c, u) + (m * u ** (m - 1) if m else 0)


def _slope_in_c(u: Array, c: Array, *, m: int) -> Array:
    return u * exp_tail(m, c, u) - m / (m + 1) * exp_tail(m + 1, c, u)


_exp_tails = elementwise(_exp_tail, _slope_in_u, _slope_in_c)


def exp_tail(m: int, c: Array, u: Array) -> Array:
    """The series of exp(cu) from degree m on, over c^m / m!. It is u^m at c = 0."""
    return (_exp_tail if module_of(u, c) is np else _exp_tails)(u, c, m=m)


def exp_tails(degrees: Int[np.ndarray, "..."], c: Array, u: Array) -> Array:
    """`exp_tail` for an array of degrees, whose axes come last."""
    distinct, places = np.unique(degrees, return_inverse=True)
    return module_of(c, u).stack([exp_tail(int(m), c, u) for m in distinct], -1)[..., places]


def hypergeometric(upper: list, lower: list, z: Array, terms: int) -> Array:
    """The first `terms` terms of pFq(upper; lower; z), for arrays of parameters."""
    k = np.arange(terms).reshape(-1, *[1] * np.ndim(lower[0]))
    ratios = np.prod([a + k for a in upper], 0) / np.prod([b + k for b in lower], 0) / (k + 1)
    start = jnp.ones(jnp.broadcast_shapes(z.shape, ratios.shape[1:]))
    return lax.scan(lambda total, r: (1 + r * z * total, None), start, ratios, reverse=True)[0]
