"""Integer powers and hypergeometric series whose derivatives of every order are exact at 0."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int
from scipy.special import gammaln

from .batching import batch_max

_BLOCK = 8
_MAX_TERMS = 2400


@partial(jax.custom_jvp, nondiff_argnums=(2,))
@partial(jax.jit, static_argnums=2, inline=True)
def power(x: Array, exponent: Int[Array | np.ndarray, "..."], largest: int) -> Array:
    """x ** exponent, broadcast, for integer exponents from 0 to `largest`."""
    result = jnp.where(exponent & 1, x, 1)
    for bit in range(1, int(largest).bit_length()):
        x = x * x
        result = result * jnp.where((exponent >> bit) & 1, x, 1)
    return result


@power.defjvp
def _(largest: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x, exponent = primals
    slope = exponent.astype(x.dtype) * power(x, jnp.maximum(exponent - 1, 0), largest)
    return power(x, exponent, largest), slope * tangents[0]


def signed_power(x: Array, exponent: Int[Array | np.ndarray, "..."], largest: int) -> Array:
    """`power` of x ≥ 0 for exponents of either sign. Negative powers saturate at 1e100."""
    positive = power(x, jnp.maximum(exponent, 0), largest)
    if isinstance(exponent, np.ndarray) and (exponent >= 0).all():
        return positive
    logarithm = jnp.minimum(exponent, 0) * jnp.log(jnp.where(x > 1e-100, x, 1e-100))
    return positive * jnp.exp(jnp.where(logarithm < 230, logarithm, 230))


@cache
def _reach(a: int, b: int) -> np.ndarray:
    """The largest |z| for which 1, 2, ... blocks of terms of ₁F₁(a; b; z) suffice."""
    k = np.arange(_BLOCK, _MAX_TERMS, _BLOCK)
    log_term = gammaln(a + k) - gammaln(a) - gammaln(b + k) + gammaln(b) - gammaln(k + 1)
    return np.exp((np.log(1e-17) - log_term) / k)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@partial(jax.jit, static_argnums=(0, 1))
def kummer(a: int, b: int | tuple[int, ...], z: Array) -> Array:
    """₁F₁(a; b; z) for |z| < 700, to rounding relative to its value at |z|.

    A tuple `b` runs along the last axis of z. The number of terms follows the largest |z|.
    """
    blocks = 1 + jnp.sum(batch_max(jnp.nan_to_num(abs(z))) > _reach(a, int(np.min(b))))
    lower = np.asarray(b)

    def horner(step: Array, total: Array) -> Array:
        for offset in reversed(range(_BLOCK)):
            k = (blocks - 1 - step) * _BLOCK + offset
            total = 1 + ((a + k) / ((lower + k) * (k + 1.0))).astype(z.dtype) * z * total
        return total

    return lax.fori_loop(0, blocks, horner, jnp.ones_like(z))


@kummer.defjvp
def _(a: int, b: int | tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    above = b + 1 if isinstance(b, int) else tuple(value + 1 for value in b)
    slope = (a / np.asarray(b)).astype(primals[0].dtype) * kummer(a + 1, above, primals[0])
    return kummer(a, b, primals[0]), slope * tangents[0]


def hypergeometric(upper: list, lower: list, z: Array, terms: int) -> Array:
    """The first `terms` terms of pFq(upper; lower; z), for arrays of parameters."""
    k = np.arange(terms).reshape(-1, *[1] * np.ndim(lower[0]))
    ratios = np.prod([a + k for a in upper], 0) / np.prod([b + k for b in lower], 0) / (k + 1)
    start = jnp.ones(jnp.broadcast_shapes(z.shape, ratios.shape[1:]))
    return lax.scan(lambda total, r: (1 + r * z * total, None), start, ratios, reverse=True)[0]
