"""Bessel kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from ..expansions.series.jets import Jet
from ..expansions.series.precise import Number
from ..runtime.arrays import ArrayLike, Scalar
from ..runtime.inputs import as_integer
from ..runtime.settings import with_library_settings
from .base import Kernel

# From this argument on, the asymptotic series is exact to rounding.
_ASYMPTOTIC = 40.0


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@with_library_settings
def _normalised_bessel(order: float, q: Array) -> Array:
    """Γ(order + 1) J_order(z) / (z/2)^order at z = √q: Poisson's integral, or Hankel's series."""
    z = jnp.sqrt(q)
    nodes, weights = (
        part[20:] for part in scipy.special.roots_jacobi(40, order - 0.5, order - 0.5)[:2]
    )
    near = 1 - 2 * jnp.sin(z[..., None] * nodes / 2) ** 2 @ (weights / weights.sum())
    k, z = np.arange(1, 50), jnp.maximum(z, _ASYMPTOTIC)
    series = np.cumprod(np.r_[1, 1j * (4 * order**2 - (2 * k - 1) ** 2) / (8 * k)])
    wave = jnp.polyval(series[::-1], 1 / z) * jnp.exp(1j * (z - (order / 2 + 0.25) * np.pi))
    far = scipy.special.gamma(order + 1) * (2 / z) ** (order + 0.5) / np.sqrt(np.pi) * wave.real
    return jnp.where(q < _ASYMPTOTIC**2, near, far)


@_normalised_bessel.defjvp
def _(order: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    slope = -_normalised_bessel(order + 1, *primals) / (4 * order + 4)
    return _normalised_bessel(order, *primals), slope * tangents[0]


class Bessel(Kernel):
    """J_(d/2-1)(εr) / (εr)^(d/2-1), scaled to 1 at r = 0, for nodes in at most d dimensions.

    In d dimensions every interpolant solves Δs = -ε²s, so that it cannot approximate general
    functions.
    """

    d: int = eqx.field(static=True)

    def __init__(self, eps: ArrayLike, *, d: int = 4):
        self.eps, self.d = eps, as_integer("d", d, 2, 20)

    @property
    def highest_dimension(self) -> int:
        return self.d

    def profile(self, q: Array) -> Array:
        return _normalised_bessel(self.d / 2 - 1, q)

    def precise_profile(self, context: Any) -> Callable[[Number], Number]:
        return lambda q: context.hyp0f1(self.d / 2, -q / 4)

    def scaled_jet(self, r2: Array, radius: Scalar, length: int) -> Jet:
        s, b = (self.eps * radius) ** 2, self.d / 2
        terms = [
            (-s / 4) ** i
            / (scipy.special.factorial(i) * scipy.special.poch(b, i))
            * _normalised_bessel(b - 1 + i, s * r2)
            for i in range(length)
        ]
        return jnp.stack(terms, axis=-1)
