"""Truncated Taylor series, for derivatives that nested autodiff cannot reach.

A jet holds f^(i)(x₀) / i! along its last axis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.experimental.jet import jet
from jaxtyping import Array, Float, Int

from ...runtime.arrays import module_of
from .powers import power

Jet = Float[Array, "*batch order"]

# The cost of nested autodiff doubles with each order.
_LONGEST_NESTED = 7


def taylor_jet(function: Callable[[Array], Any], at: Array, length: int) -> Jet:
    """The jet of an elementwise function: by Taylor mode, or by nested autodiff if that fails."""
    series = [jnp.ones_like(at)] + [jnp.zeros_like(at)] * (length - 2)
    try:
        value, derivatives = jet(function, (at,), (series,))
    except KeyError as missing:
        if length > _LONGEST_NESTED:
            raise ValueError(
                f"The function of `kernel` uses `{missing.args[0]}`, for which JAX has no Taylor "
                f"mode, so `power` can be at most {_LONGEST_NESTED // 2}. Lower it."
            ) from None
        for _ in range(length - 1):
            function = partial(_with_next_derivative, function)
        value, *derivatives = jax.tree.leaves(function(at))
    return jnp.stack([value, *derivatives], axis=-1) / scipy.special.factorial(np.arange(length))


def _with_next_derivative(function: Callable, x: Array) -> list[Array]:
    values, slopes = jax.jvp(function, (x,), (jnp.ones_like(x),))
    return [*jax.tree.leaves(values), jax.tree.leaves(slopes)[-1]]


def times_variable(jet: Jet, at: Array) -> Jet:
    """The jet of x f(x) about x = at."""
    xp = module_of(jet)
    return at * jet + xp.concatenate([xp.zeros_like(jet[..., :1]), jet[..., :-1]], axis=-1)


def product(a: Jet, b: Jet) -> Jet:
    i = np.arange(a.shape[-1])
    return jnp.sum(a[..., None, :] * jnp.where(i[:, None] >= i, b[..., i[:, None] - i], 0), axis=-1)


def exponential(rate: Array, at: Array, length: int) -> Jet:
    """The jet of exp(rate · x)."""
    i = np.arange(length)
    return jnp.exp(rate * at)[..., None] * power(rate, i, length) / scipy.special.factorial(i)


def monomial(exponent: Int[np.ndarray, "*batch"], at: Array, length: int) -> Jet:
    """The jet of x ** exponent."""
    i, k = np.arange(length), exponent[..., None]
    return power(at, np.maximum(k - i, 0), int(k.max(initial=0))) * scipy.special.comb(k, i)


def slope(jet: Jet) -> Jet:
    return jnp.roll(jet * np.arange(jet.shape[-1]), -1, axis=-1)


def laplacian_factors(
    jet: Jet, q: Array, degree: Int[np.ndarray, "..."] | int, dim: int, k: int, terms: int = 1
) -> Float[Array, "terms *batch"]:
    """F_i for i < terms, where Δ^k [G(|x|²) p(x)] = Σ_i F_i Δ^i p and p is homogeneous.

    `jet` is that of G about q = |x|², of length 2k + 1, and `degree` is that of p. This is the
    recursion (A.57) to (A.65) of Larsson et al. (2013), written in q so that r = 0 is regular:
    Δ [G p] = (4 q G'' + (4 degree + 2 dim) G') p + G Δp.
    """
    batch = jnp.broadcast_shapes(jet.shape[:-1], np.shape(degree))
    lowered = np.arange(terms).reshape(-1, *[1] * len(batch))
    factor = (4 * (degree - 2 * lowered) + 2 * dim)[..., None]
    start = jnp.zeros((terms, *batch, jet.shape[-1])).at[0].set(jet)

    def step(state: Jet, _: None) -> tuple[Jet, None]:
        new = 4 * times_variable(slope(slope(state)), q[..., None]) + factor * slope(state)
        return new.at[1:].add(state[:-1]), None

    return lax.scan(step, start, length=k)[0][..., 0]


def zonal_laplacian(jet: Jet, q: Array, k: int) -> Array:
    """The k-th power of the Laplace–Beltrami operator on G(q), q = |x - y|², on the unit sphere."""

    def step(state: Jet, _: None) -> tuple[Jet, None]:
        inner = times_variable(slope(state), q[..., None])
        return slope(4 * inner - times_variable(inner, q[..., None])), None

    return lax.scan(step, jet, length=k)[0][..., 0]
