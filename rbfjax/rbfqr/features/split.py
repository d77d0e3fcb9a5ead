"""The features of any smooth kernel near ε = 0: the tails of its translates, and polynomials."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...expansions.series import jets
from ...expansions.series.powers import power
from ...kernels.base import Kernel
from ...kernels.splitting import PieceIndex, Split, split_of
from ...runtime.arrays import Nodes, Point, Scalar, TermValues, dot, module_of
from ...runtime.batching import at_each
from .base import Features
from .polar_terms import Graded, PolarTerms, couplings
from .translates import with_slopes

# No point is remote within so many radii. Beyond, the split loses about (e|x|)^(2P) and the whole
# kernel e^(−P), where e is εR in the kernel's own scale: they break even at e³|x|² = `_EVEN`.
# Neither is a round number, on which a point might lie exactly.
_LEAST_REMOTE, _EVEN = 0.4 * np.pi, 0.5 * np.pi


class SplitFeatures(Features):
    """For each centre, (φ − its polynomial of degree `top`) / s^top; then the polar terms.

    Far outside the nodes those two would cancel. There the first is φ / s^top, less the part that
    the `added` polynomials take up, and only their terms are left, which gives the same
    interpolant. With `slopes`, the derivatives in the centres follow the first features.
    """

    kernel: Kernel
    centers: Nodes
    radius: Scalar
    piece: PieceIndex
    top: int = eqx.field(static=True)
    added: int = eqx.field(static=True)
    slopes: bool = eqx.field(static=True, default=False)

    cancel: ClassVar[bool] = True

    @property
    def translates(self) -> slice:
        return slice(len(self.centers))

    @property
    def run_in_numpy(self) -> bool:
        return self.kernel.runs_in_numpy and not self.slopes

    @property
    def terms(self) -> PolarTerms:
        return PolarTerms.of(self.centers.shape[1], self.top)

    @property
    def s(self) -> Scalar:
        return (self.kernel.eps * self.radius) ** 2

    @property
    def _split(self) -> Split:
        split = split_of(self.kernel, self.top)
        assert split is not None
        return split

    def is_remote(self, x: Point) -> Bool[Array, " 1"]:
        r2, e2 = dot(x, x)[..., None], 4 * self.s / self._split.scale
        return (r2 > _LEAST_REMOTE**2) & (e2**3 * r2**2 > _EVEN**2)

    def _ranges(self, r2: Array, remote: Array) -> tuple[Array, Array, Array, Array]:
        """Where the series is used, its q, and the q and s of the subtraction.

        Each gets harmless arguments out of its range, for the derivatives' sake. The ranges
        overlap, because XLA may compute q twice, and round it to either side of the series' end.
        """
        xp, q, end = module_of(r2), self.s * r2, self._split.table("end", self.piece)
        below, above = q < 1.01 * end, (q > 0.99 * end) | remote
        harmless = xp.where(below, q, 0), xp.where(above, q, end), xp.where(above, self.s, 1)
        return (q < end) & ~remote, *harmless

    def _factor(self) -> tuple[Array, Array]:
        """v and s^(v − top). A negative power comes only with an s that is not small."""
        v = self._split.table("vanishing", self.piece)
        xp, excess = module_of(v), v - self.top
        return v, xp.where(excess > 0, self.s, xp.where(excess > 0, 1, self.s) ** (1.0 * excess))

    def tails(self, r2: Array, remote: Array) -> Array:
        split, piece, (v, factor) = self._split, self.piece, self._factor()
        near, small, large, its_s = self._ranges(r2, remote)
        series = factor * power(r2, v, self.top + 1) * split.tail(small, piece)
        difference = self.kernel.profile(large) - ~remote * split.polynomial(large, piece)
        return module_of(r2).where(near, series, difference / its_s**self.top)

    def _tail_jets(self, r2: Array, remote: Array, length: int) -> jets.Jet:
        """The same, with its derivatives in r2."""
        split, piece, (v, factor), k = self._split, self.piece, self._factor(), np.arange(length)
        near, small, large, its_s = self._ranges(r2, remote)

        def jet_of(function: Callable, q: Array) -> jets.Jet:
            slopes = [function(q, piece, order) for order in range(length)]
            return jnp.stack(slopes, axis=-1) / np.cumprod(k.clip(1.0))

        monomial = jets.monomial(np.arange(self.top + 2), r2[:, None, None], length)[:, v]
        series = jets.product(monomial, jet_of(split.tail, small) * power(self.s, k, length))
        unit = self.kernel.with_eps(jnp.ones(()))
        whole = unit.scaled_jet(large, jnp.ones(()), length) / unit.normalisation(jnp.ones(()))
        difference = whole - ~remote * jet_of(split.polynomial, large)
        return jnp.where(
            near[:, None], factor * series, difference * its_s[:, None] ** (k - self.top)
        )

    def _taken_up(self, terms: TermValues, remote: Array) -> Array:
        """The rows of V W Vᵀ / s^top that the added polynomials replace, at a remote point."""
        xp, low = module_of(terms), np.flatnonzero(self.terms.degrees <= self.added)
        s, whole = xp.where(remote, self.s, 1), couplings(self._split, self.centers.shape[1])
        rows = Graded(whole.numbers[:, low], whole.exponents[low])
        in_centers = terms[..., low] @ rows.at(self.s, self.piece) * remote
        at_centers = at_each(lambda y: with_slopes(self.terms, y, self.slopes), self.centers)
        if self.slopes:  # These are derivatives in the terms' own point, and so of the other sign.
            values, *slopes = jnp.split(at_centers, 1 + self.centers.shape[1], axis=1)
            at_centers = jnp.concatenate([values, -jnp.concatenate(slopes)])
        return in_centers @ at_centers.T / s**self.top

    def _assembled(self, x: Point, tails: Callable, terms: TermValues) -> tuple[Array, Array]:
        """An operator on all features, from that on tails(r2, remote) and that on the terms."""
        remote = self.is_remote(x)

        def translates(x: Point) -> Array:
            return tails(dot(offsets := x[..., None, :] - self.centers, offsets), remote)

        first = with_slopes(translates, x, self.slopes)
        first = first if self.added < 0 else first - self._taken_up(terms, remote)
        return first, terms * (~remote | (self.terms.degrees <= self.added))

    def parts(self, x: Point) -> tuple[Array, ...]:
        return self._assembled(x, self.tails, self.terms(x))

    def values(self, x: Point) -> Float[Array, " features"]:
        return module_of(x).concatenate(self.parts(x), axis=-1)

    def laplacian_power(self, k: int, x: Point) -> Float[Array, " features"]:
        def tails(r2: Array, remote: Array) -> Array:
            jet = self._tail_jets(r2, remote, 2 * k + 1)
            return jets.laplacian_factors(jet, r2, 0, len(x), k)[0]

        return jnp.concatenate(self._assembled(x, tails, self.terms.laplacian_power(k, x)))
