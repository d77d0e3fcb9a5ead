"""The expansion of Bessel kernels in 2-D: Fornberg, Larsson and Flyer (2011), Appendix C.

Gegenbauer's addition theorem gives the functions r^j Y_μ(θ) ₀F₁(; d/2 + j; -s r²/4). For d = 2
only μ = j occurs. The series is cut where its terms are below rounding, so there is no tail.
"""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from ...expansions.chebyshev import polar_indices, polar_powers
from ...expansions.series import jets
from ...expansions.series.powers import hypergeometric, power
from ...kernels.base import Kernel
from ...kernels.bessel import Bessel
from ...runtime.arrays import Nodes, Point, Scalar, TermValues, dot
from .expansion import Expansion
from .gaussian_powers import radial_times_harmonics

# The expansion has no closed-form tail, so it keeps this many degrees beyond those of the nodes.
EXTRA_DEGREES = 18


class BesselExpansion(Expansion):
    d: int = eqx.field(static=True)

    flat_below: ClassVar[float] = 1.0
    useless_above: ClassVar[float] = 8.0

    @classmethod
    def of(cls, kernel: Kernel, radius: Scalar, centers: Nodes, degree: int, added: int) -> Self:
        assert isinstance(kernel, Bessel)
        return cls((kernel.eps * radius) ** 2, 2, degree, kernel.d)

    @property
    def _present(self) -> Int[np.ndarray, " terms"]:
        j, mu, _ = polar_indices(2, self.degree)
        return np.flatnonzero((j == mu) | (self.d > 2))

    @property
    def degrees(self) -> Int[np.ndarray, " terms"]:
        return polar_indices(2, self.degree)[0][self._present]

    def log_scales(self) -> Float[np.ndarray, " terms+1"]:
        j, mu, order = self.degrees, polar_indices(2, self.degree)[1][self._present], self.d / 2 - 1
        low, high = (j - mu) // 2, np.maximum((j + mu) // 2, 1)
        log = (
            scipy.special.gammaln(order + 1)
            - j * np.log(4)
            - 2 * scipy.special.gammaln(order + j + 1)
            + (mu > 0) * np.log(2)
        )
        log += np.log(
            (order + np.maximum(j, 1))
            * scipy.special.poch(order, low)
            / scipy.special.factorial(low)
        )
        log += scipy.special.gammaln(order + high) - scipy.special.gammaln(high + 1)
        return np.r_[0, log[1:], log[-1]]

    def _radial(self, r2: Array, shift: np.ndarray | int = 0) -> Array:
        orders = self.d / 2 + np.arange(self.degree + 1)[:, None] + shift
        return hypergeometric([], [orders], -self.s * r2 / 4, 40)

    def columns(self, y: Point) -> TermValues:
        return (
            polar_powers(y, self.degree)[self._present] * self._radial(dot(y, y))[self.degrees, 0]
        )

    def _padded(self, values: TermValues, x: Point, centers: Nodes) -> Array:
        """With the empty tail, and NaN so far out that the series do not converge."""
        size = self.s * dot(x, x)
        near = (size < 200) & (self.s * size < 6000)
        return jnp.pad(values, (0, len(centers))) * jnp.where(near, 1, jnp.nan)

    def features(self, x: Point, centers: Nodes, added: int) -> Float[Array, " features"]:
        return self._padded(self.columns(x), x, centers)

    def laplacian_power(self, k: int, x: Point, centers: Nodes, added: int) -> Array:
        (j, mu, _), r2, i = polar_indices(2, self.degree), dot(x, x), np.arange(2 * k + 1)
        scales = power(-self.s / 4, i, 2 * k) / (
            scipy.special.factorial(i) * scipy.special.poch(self.d / 2 + j[:, None], i)
        )
        jet = jets.product(
            scales * self._radial(r2, i)[j], jets.monomial((j - mu) // 2, r2, len(i))
        )
        return self._padded(
            radial_times_harmonics(jet, x, self.degree, k)[self._present], x, centers
        )
