"""The features of any smooth kernel near ε = 0: the tails of its translates, and polynomials.

With h = dim / 2 and Y the solid harmonics of mean square 1 on the unit sphere,

    |x − y|^(2m) = m! (h)_m Σ (−1)^μ p_μνi(x) p_μνl(y),    p_μνi = |x|^(2i) Y_μν / (i! (h)_(μ+i)),

over μ + i + l = m. So the kernel's Taylor polynomial of degree P is V W Vᵀ, where V holds the terms
|x|^(2i) Y_μν with μ + i ≤ P, and W has one small block for each μ and ν.
"""

from functools import cache
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Nodes, Point, Scalar, Terms, dot
from ..expansions.harmonics import Index, harmonic_orders, mean_square, solid_harmonics
from ..kernels.base import Kernel
from ..kernels.taylor import TaylorSplit, taylor_split
from ..series import jets
from ..series.powers import polynomial, power
from .base import Features
from .translates import with_slopes


class PolarTerms(NamedTuple):
    """The terms |x|^(2i) Y_μν, in order of μ, ν and i."""

    mu: Index
    nu: Index
    i: Index

    @staticmethod
    @cache
    def of(dim: int, top: int) -> "PolarTerms":
        rows = [
            (mu, nu, i)
            for mu in range(top + 1)
            for nu in harmonic_orders(dim, mu)
            for i in range(top - mu + 1)
        ]
        return PolarTerms(*np.array(rows).T)

    @property
    def degrees(self) -> Index:
        return self.mu + 2 * self.i

    def _harmonics(self, x: Point) -> Terms:
        return solid_harmonics(x, self.mu, self.nu) / np.sqrt(mean_square(len(x), self.nu))

    def __call__(self, x: Point) -> Terms:
        return power(dot(x, x), self.i, int(self.i.max())) * self._harmonics(x)

    def laplacian_power(self, k: int, x: Point) -> Terms:
        jet = jets.monomial(self.i, dot(x, x), 2 * k + 1)
        return jets.laplacian_factors(jet, dot(x, x), self.mu, len(x), k)[0] * self._harmonics(x)


class SplitFeatures(Features):
    """For each centre, (φ − its Taylor polynomial of degree `top`) / s^top; then the polar terms.

    With `slopes`, the tails' derivatives in their centres follow them.
    """

    kernel: Kernel
    centers: Nodes
    radius: Scalar
    top: int = eqx.field(static=True)
    slopes: bool = eqx.field(static=True, default=False)

    cancel: ClassVar[bool] = True

    @property
    def translates(self) -> slice:
        return slice(len(self.centers))

    @property
    def terms(self) -> PolarTerms:
        return PolarTerms.of(self.centers.shape[1], self.top)

    @property
    def s(self) -> Scalar:
        return (self.kernel.eps * self.radius) ** 2

    @property
    def _split(self) -> TaylorSplit:
        split = taylor_split(self.kernel, self.top)
        assert split is not None
        return split

    def _far_s(self, near: Array) -> Array:
        """s where the subtraction is used. Elsewhere 1, so that no derivative is infinite."""
        return jnp.where(near, 1, self.s)

    def tails(self, r2: Array) -> Array:
        split, s, top = self._split, self.s, self.top
        near = s * r2 < split.handover
        series = s * power(r2, np.array(top + 1), top + 1) * split.tail(jnp.where(near, s * r2, 0))
        q = jnp.where(near, split.handover, s * r2)
        difference = self.kernel.profile(q) - polynomial(split.polynomial, q)
        return jnp.where(near, series, difference / self._far_s(near) ** top)

    def _tail_jets(self, r2: Array, length: int) -> jets.Jet:
        split, s, top, k = self._split, self.s, self.top, np.arange(length)
        near = s * r2 < split.handover
        slopes = [split.tail(jnp.where(near, s * r2, 0), order) for order in range(length)]
        inner = (
            jnp.stack(slopes, axis=-1) * power(s, k + 1, length) / np.cumprod(k + (k == 0) * 1.0)
        )
        series = jets.product(jets.monomial(np.array(top + 1), r2[:, None], length), inner)

        q, unit = jnp.where(near, split.handover, s * r2), self.kernel.with_eps(jnp.ones(()))
        whole = unit.scaled_jet(q, jnp.ones(()), length) / unit.normalisation(jnp.ones(()))
        head = split.polynomial @ jets.monomial(np.arange(top + 1), q[:, None, None], length)
        difference = (whole - head) * self._far_s(near)[:, None] ** (k - top)
        return jnp.where(near[:, None], series, difference)

    def _squared_distances(self, x: Point) -> Float[Array, " n"]:
        return dot(x - self.centers, x - self.centers)

    def parts(self, x: Point) -> tuple[Array, ...]:
        tails = with_slopes(lambda x: self.tails(self._squared_distances(x)), x, self.slopes)
        return tails, self.terms(x)

    def values(self, x: Point) -> Float[Array, " features"]:
        return jnp.concatenate(self.parts(x))

    def laplacian_power(self, k: int, x: Point) -> Float[Array, " features"]:
        def tails(x: Point) -> Float[Array, " n"]:
            r2 = self._squared_distances(x)
            return jets.laplacian_factors(self._tail_jets(r2, 2 * k + 1), r2, 0, len(x), k)[0]

        parts = with_slopes(tails, x, self.slopes), self.terms.laplacian_power(k, x)
        return jnp.concatenate(parts)
