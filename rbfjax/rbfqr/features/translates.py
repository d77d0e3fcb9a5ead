"""The kernel's own translates, and the polynomials that may be added to them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...expansions.harmonics import harmonic_degrees, spherical_harmonics
from ...expansions.monomials import monomial_laplacians, monomial_norms, monomials, taylor_exponents
from ...expansions.series import jets
from ...geometry.unisolvence import vandermonde
from ...kernels.base import Kernel
from ...operators.cartesian import Laplacian
from ...runtime.arrays import Nodes, Point, Points, Scalar, dot, is_traced, squared_distances
from ...runtime.threads import map_in_parts
from .base import Features

# NumPy works on so many entries at a time, which stay in the cache.
_CACHED_ENTRIES = 1 << 16
# More are shared among the cores.
_THREADED_ENTRIES = 1 << 21


def polynomials(x: Point, degree: int, sphere: bool) -> Float[Array, " q"]:
    return spherical_harmonics(x, degree) if sphere else monomials(x, degree)


def polynomials_at(x: Points, degree: int, sphere: bool) -> Float[Array, "m q"]:
    if sphere or is_traced(x):
        return jax.vmap(lambda y: polynomials(y, degree, sphere))(x)
    norms = monomial_norms(taylor_exponents(x.shape[1], degree))
    return norms * vandermonde(np.asarray(x)[None], degree)[0]  # pyright: ignore


def with_slopes(translates: Callable[[Point], Array], x: Point, slopes: bool) -> Array:
    """Functions of x − y_j, and with `slopes` then their derivatives in y_j, axis by axis."""
    if not slopes:
        return translates(x)
    return jnp.concatenate([translates(x), -jax.jacfwd(translates)(x).T.ravel()])


class Translates(Features):
    kernel: Kernel
    centers: Nodes
    radius: Scalar
    degree: int = eqx.field(static=True)
    sphere: bool = eqx.field(static=True)
    hermite: int = eqx.field(static=True)
    slopes: bool = eqx.field(static=True, default=False)

    @property
    def translates(self) -> slice:
        return slice(len(self.centers))

    @property
    def added(self) -> int:
        return self.degree

    @property
    def run_in_numpy(self) -> bool:
        return self.kernel.runs_in_numpy and not (self.sphere or self.hermite or self.slopes)

    def in_numpy(self, x: Points) -> Float[Array, "m features"]:
        n, added = len(self.centers), polynomials_at(x, self.degree, sphere=False)
        found: Any = np.empty((len(x), n + added.shape[1]))
        found[:, n:], scaled = added, self.kernel.scaled

        def fill(rows: np.ndarray) -> None:
            part = slice(rows[0], rows[-1] + 1)
            with np.errstate(all="ignore"):
                found[part, :n] = scaled(squared_distances(x[part], self.centers), self.radius)

        map_in_parts(
            fill,
            np.arange(len(x)),
            max(_CACHED_ENTRIES // n, 1),
            threads=found.size > _THREADED_ENTRIES,
        )
        return found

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
        radial = with_slopes(self._radial, x, self.slopes)
        if k := self.hermite:
            radial = radial.at[-k:].set(Laplacian()(self._radial)(x)[-k:])
        return radial, polynomials(x, self.degree, self.sphere)

    def laplacian_power(self, k: int, x: Point) -> Float[Array, " features"]:
        def radial(x: Point) -> Float[Array, " n"]:
            r2 = self._squared_distances(x)
            jet = self.kernel.scaled_jet(r2, self.radius, 2 * k + 1)
            if self.sphere:
                return jets.zonal_laplacian(jet, r2, k)
            return jets.laplacian_factors(jet, r2, np.array(0), len(x), k)[0]

        if self.sphere:
            mu = harmonic_degrees(self.degree)
            added = spherical_harmonics(x, self.degree) * (-mu * (mu + 1.0)) ** k
        else:
            added = monomial_laplacians(x, self.degree, k + 1)[k]
        return jnp.concatenate([with_slopes(radial, x, self.slopes), added])
