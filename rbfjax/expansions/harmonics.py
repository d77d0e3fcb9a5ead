"""Real solid harmonics r^μ Y_μ^ν in 1-D, 2-D and 3-D, as polynomials in the Cartesian point.

1-D: 1 and x. 2-D: Y = cos μθ (ν = μ) and sin μθ (ν = -μ). 3-D: Y = P̄_μ^|ν|(cos θ) times cos νφ
(ν ≥ 0) or sin |ν|φ, where ∫P̄² = 1 on [-1, 1] and P̄ carries the phase (-1)^ν.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..runtime.arrays import Point, TermValues, dot, module_of
from ..runtime.batching import scan
from ..runtime.settings import with_library_settings
from .series.powers import power

Index = Int[np.ndarray, " terms"]


def harmonic_orders(dim: int, mu: int) -> list[int]:
    """The values of ν that belong to degree μ."""
    if dim == 1:
        return [0] if mu < 2 else []
    if dim == 2:
        return [mu, -mu] if mu else [0]
    return list(range(-mu, mu + 1))


def mean_square(dim: int, nu: Index) -> Float[np.ndarray, " terms"]:
    """The mean of Y² over the unit sphere."""
    return np.where(nu == 0, 1.0, 0.5) * (0.5 if dim == 3 else 1.0)


def _legendre(z: Array, r2: Array, top: int) -> Float[Array, "mu nu"]:
    """r^(μ-ν) P̄_μ^ν(z / r) / sin^ν θ, by the recurrence in μ."""
    mu, nu = np.ogrid[: top + 1, : top + 1]
    below = nu < mu
    gap = np.where(below, mu**2 - nu**2, 1)
    first = np.sqrt(below * (4 * mu**2 - 1) / gap)
    second = first * np.sqrt(np.maximum((mu - 1) ** 2 - nu**2, 0) / abs(4 * (mu - 1) ** 2 - 1))
    k = np.arange(1, top + 1)
    diagonal = np.diag(np.cumprod(np.r_[np.sqrt(0.5), -np.sqrt(1 + 0.5 / k)]))

    def step(state: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Array]:
        a, b, start = row
        new = a * z[..., None] * state[0] - b * r2[..., None] * state[1] + start
        return (new, state[0]), new

    xp = module_of(z)
    zeros = xp.zeros((*z.shape, top + 1))
    return xp.moveaxis(scan(xp, step, (zeros, zeros), (first, second, diagonal))[1], 0, -2)


def solid_harmonics(x: Point, mu: Index, nu: Index) -> TermValues:
    """r^μ Y_μ^ν(x / r) for each pair (μ, ν)."""
    xp, top, dim = module_of(x), int(mu.max(initial=0)), x.shape[-1]
    if dim == 1:
        return power(x, mu, 1)
    z = x[..., :1] + 1j * x[..., 1:2] if xp is np else lax.complex(x[0], x[1])
    circle = power(z, np.arange(top + 1), top)
    azimuthal = xp.concatenate([circle.real, circle.imag], -1)[..., abs(nu) + (top + 1) * (nu < 0)]
    if dim == 2:
        return azimuthal
    return azimuthal * _legendre(x[..., 2], dot(x, x), top)[..., mu, abs(nu)]


def harmonic_degrees(degree: int) -> Index:
    """μ for each of the `spherical_harmonics`."""
    return np.repeat(np.arange(degree + 1), 2 * np.arange(degree + 1) + 1)


@with_library_settings
def spherical_harmonics(x: Point, degree: int) -> TermValues:
    """The real harmonics of mean square 1 at a point of the unit sphere, ordered by μ and ν."""
    mu = harmonic_degrees(degree)
    nu = np.arange(len(mu)) - mu * (mu + 1)
    return solid_harmonics(jnp.asarray(x, dtype=float), mu, nu) / np.sqrt(mean_square(3, nu))
