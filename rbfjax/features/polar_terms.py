"""A smooth kernel's Taylor polynomial, as a form in polynomials of its two points.

With h = dim / 2 and Y the solid harmonics of mean square 1 on the unit sphere,

    |x − y|^(2m) = m! (h)_m Σ (−1)^μ p_μνi(x) p_μνl(y),    p_μνi = |x|^(2i) Y_μν / (i! (h)_(μ+i)),

over μ + i + l = m. So the kernel's Taylor polynomial of degree P is V W Vᵀ, where V holds the terms
|x|^(2i) Y_μν with μ + i ≤ P, and W has one small block for each μ and ν.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ..arrays import Matrix, Point, Scalar, Terms, dot
from ..expansions.harmonics import Index, harmonic_orders, mean_square, solid_harmonics
from ..kernels.taylor import TaylorSplit
from ..series import jets
from ..series.powers import power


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
        return solid_harmonics(x, self.mu, self.nu) / np.sqrt(mean_square(x.shape[-1], self.nu))

    def __call__(self, x: Point) -> Terms:
        return power(dot(x, x)[..., None], self.i, int(self.i.max())) * self._harmonics(x)

    def laplacian_power(self, k: int, x: Point) -> Terms:
        jet = jets.monomial(self.i, dot(x, x), 2 * k + 1)
        return jets.laplacian_factors(jet, dot(x, x), self.mu, len(x), k)[0] * self._harmonics(x)


class Graded(NamedTuple):
    """A matrix whose entries are `numbers` times s to the `exponents`."""

    numbers: Float[np.ndarray, "rows columns"]
    exponents: Int[np.ndarray, "rows columns"]

    @staticmethod
    def of(numbers: np.ndarray, degrees: np.ndarray) -> "Graded":
        """`degrees` are the powers of εR."""
        return Graded(numbers, np.where(numbers == 0, 0, degrees // 2))

    def at(self, s: Scalar) -> Matrix:
        return power(s, self.exponents, int(self.exponents.max(initial=1))) * self.numbers


def coupling_block(split: TaylorSplit, dim: int, mu: int) -> np.ndarray:
    """That of W at s = 1, in high precision."""
    context, size = split.context, len(split.coefficients) - mu
    h, block = context.mpf(dim) / 2, np.zeros((size, size), object)
    weights = [context.factorial(m) * context.rf(h, m) for m in range(mu, mu + size)]
    norms = [context.factorial(i) * context.rf(h, mu + i) for i in range(size)]
    for i in range(size):
        for j in range(size - i):
            moment = (-1) ** mu * split.coefficients[mu + i + j] * weights[i + j]
            block[i, j] = moment / (norms[i] * norms[j])
    return block


@lru_cache(64)
def couplings(split: TaylorSplit, dim: int) -> Graded:
    """W."""
    top = len(split.coefficients) - 1
    blocks = [coupling_block(split, dim, mu).astype(float) for mu in range(top + 1)]
    every = [blocks[mu] for mu in range(top + 1) for _ in harmonic_orders(dim, mu)]
    k = PolarTerms.of(dim, top).degrees
    return Graded.of(scipy.linalg.block_diag(*every), k[:, None] + k)


