"""RBF-QR on a small cap of the unit sphere, where spherical harmonics are nearly dependent.

With the cap's centre as pole, let w be the tangential coordinates and ζ = 1 - cos θ. The kernels
are then functions of one scalar product of lifted points X, times a factor in each point:

    Gaussian:   exp(-2ε²ζ) exp(-2ε²ζ') exp(2ε² X·X'),         X = (w, ζ),
    (1 + q)^p:  (1 + 2ε²ζ)^p (1 + 2ε²ζ')^p (1 - 2ε² X·X')^p,   X = (w, √(1 + 2ε²) ζ) / (1 + 2ε²ζ).

Monomials in X span the same polynomials as the harmonics, and keep their relative accuracy.
"""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...expansions.monomials import log_scale, monomials, remainder
from ...expansions.series.powers import hypergeometric
from ...kernels.base import Kernel
from ...operators.surface import LaplaceBeltrami
from ...runtime.arrays import Nodes, Point, Scalar, TermValues, dot
from .expansion import Expansion
from .harmonic import exponent_of, log_derivatives

# The tail of (1 - z)^p is summed with enough terms for |z| up to the limit.
_TAIL_TERMS = 160
# The tail's series diverges at 1, and is too slow beyond this.
_TAIL_LIMIT = 0.8


class CapExpansion(Expansion):
    axes: Float[Array, "3 3"]
    radius: Scalar
    exponent: float | None = eqx.field(static=True)

    useless_above: ClassVar[float] = 5.0
    on_quadric: ClassVar[bool] = True

    @classmethod
    def of(cls, kernel: Kernel, radius: Scalar, centers: Nodes, degree: int, added: int) -> Self:
        centers = lax.stop_gradient(centers)
        pole = centers.sum(axis=0) + 1e-6 * centers[0]
        pole = pole / jnp.linalg.norm(pole)
        east = jnp.cross(pole, jnp.eye(3)[jnp.argmin(abs(pole))])
        east = east / jnp.linalg.norm(east)
        radius = jnp.linalg.norm(centers - pole, axis=1).max() + 1e-8
        axes = jnp.stack([east, jnp.cross(pole, east), pole])
        return cls((kernel.eps * radius) ** 2, 3, degree, axes, radius, exponent_of(kernel))

    def log_scales(self) -> Float[Array, " terms+1"]:
        k = np.r_[self.degrees, self.degree + 1]
        return log_derivatives(self.exponent, k, 0.0) + log_scale(k)

    def _lift(self, x: Point) -> tuple[Point, Scalar]:
        """X over the cap's radius, and the factor."""
        offset = (x - self.axes[2]) / self.radius
        r2 = dot(offset, offset)
        tangential, height = self.axes[:2] @ offset, self.radius * r2 / 2
        if self.exponent is None:
            return jnp.append(tangential, height), jnp.exp(-self.s * r2)
        height, base = height * jnp.sqrt(1 + 2 * self.s / self.radius**2), 1 + self.s * r2
        return jnp.append(tangential, height) / base, base**self.exponent

    def columns(self, y: Point) -> TermValues:
        sign = -1 if (self.exponent or 0) > 0 else 1
        return monomials(self._lift(y)[0], self.degree).at[0].multiply(sign)

    def features(self, x: Point, centers: Nodes, added: int) -> Float[Array, " features"]:
        lifted, factor = self._lift(x)
        others = eqx.filter_vmap(self._lift)(centers)[0]
        if self.exponent is None:
            tail = remainder(dot(lifted, others), self.s, self.degree)
        else:
            u, first = dot(lifted, others), np.float64(self.degree + 1)
            z = 2 * self.s * u
            series = hypergeometric(
                [1 + 0 * first, first - self.exponent], [first + 1], z, _TAIL_TERMS
            )
            tail = u ** (self.degree + 1) * series * jnp.where(abs(z) < _TAIL_LIMIT, 1, jnp.nan)
        return factor * jnp.concatenate([monomials(lifted, self.degree), tail])

    def laplacian_power(self, k: int, x: Point, centers: Nodes, added: int) -> Array:
        """By autodiff for the square. Higher powers give NaN, which leaves them to other bases."""
        if k > 2:
            return self.features(x, centers, added) * jnp.nan
        return LaplaceBeltrami(k)(lambda x: self.features(x, centers, added))(x)
