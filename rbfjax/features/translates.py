"""The kernel's own translates, and the polynomials that may be added to them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Nodes, Point, Scalar, dot
from ..expansions.harmonics import harmonic_degrees, spherical_harmonics
from ..expansions.monomials import monomial_laplacians, monomials
from ..kernels.base import Kernel
from ..operators.cartesian import Laplacian
from ..series import jets
from .base import Features


def polynomials(x: Point, degree: int, sphere: bool) -> Float[Array, " q"]:
    return spherical_harmonics(x, degree) if sphere else monomials(x, degree)


class Translates(Features):
    kernel: Kernel
    centers: Nodes
    radius: Scalar
    degree: int = eqx.field(static=True)
    sphere: bool = eqx.field(static=True)
    hermite: int = eqx.field(static=True)

    @property
    def translates(self) -> slice:
        return slice(len(self.centers))

    def _squared_distances(self, x: Point) -> Float[Array, " n"]:
        offsets = x - self.centers
        r2 = dot(offsets, offsets)
        # Normalising twice moves a point by rounding, and a kernel with a kink would see that.
        return r2 - jax.lax.stop_gradient(r2) * (r2 < 1e-30) if self.sphere else r2

    def _radial(self, x: Point) -> Float[Array, " n"]:
        return self.kernel.scaled(self._squared_distances(x), self.radius)

    def values(self, x: Point) -> Float[Array, " features"]:
        return jnp.concatenate(self.parts(x))

    def parts(self, x: Point) -> tuple[Array, ...]:
        radial = self._radial(x)
        if k := self.hermite:
            radial = radial.at[-k:].set(Laplacian()(self._radial)(x)[-k:])
        return radial, polynomials(x, self.degree, self.sphere)

    def laplacian_power(self, k: int, x: Point) -> Float[Array, " features"]:
        r2 = self._squared_distances(x)
        jet = self.kernel.scaled_jet(r2, self.radius, 2 * k + 1)
        if self.sphere:
            mu = harmonic_degrees(self.degree)
            added = spherical_harmonics(x, self.degree) * (-mu * (mu + 1.0)) ** k
            return jnp.concatenate([jets.zonal_laplacian(jet, r2, k), added])
        radial = jets.laplacian_factors(jet, r2, np.array(0), len(x), k)[0]
        return jnp.concatenate([radial, monomial_laplacians(x, self.degree, k + 1)[k]])
