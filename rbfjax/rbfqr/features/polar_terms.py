"""A smooth kernel's polynomial part, as a form in polynomials of its two points.

With h = dim / 2 and Y the solid harmonics of mean square 1 on the unit sphere,

    |x − y|^(2m) = m! (h)_m Σ (−1)^μ p_μνi(x) p_μνl(y),    p_μνi = |x|^(2i) Y_μν / (i! (h)_(μ+i)),

over μ + i + l = m. So the kernel's polynomial of degree P is V W Vᵀ, where V holds the terms
|x|^(2i) Y_μν with μ + i ≤ P, and W has one small block for each μ and ν.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ...expansions.harmonics import Index, harmonic_orders, mean_square, solid_harmonics
from ...expansions.series import jets
from ...expansions.series.powers import power
from ...kernels.splitting import Piece, PieceIndex, Split
from ...runtime.arrays import Matrix, Point, Scalar, TermValues, dot, module_of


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

    def _harmonics(self, x: Point) -> TermValues:
        return solid_harmonics(x, self.mu, self.nu) / np.sqrt(mean_square(x.shape[-1], self.nu))

    def __call__(self, x: Point) -> TermValues:
        return power(dot(x, x)[..., None], self.i, int(self.i.max())) * self._harmonics(x)

    def laplacian_power(self, k: int, x: Point) -> TermValues:
        jet = jets.monomial(self.i, dot(x, x), 2 * k + 1)
        return jets.laplacian_factors(jet, dot(x, x), self.mu, len(x), k)[0] * self._harmonics(x)


class Graded(NamedTuple):
    """For each piece of a split, a matrix of `numbers` times s to the `exponents`."""

    numbers: Float[np.ndarray, "pieces rows columns"]
    exponents: Int[np.ndarray, "rows columns"]

    @staticmethod
    def of(numbers: np.ndarray, degrees: np.ndarray) -> "Graded":
        """`degrees` are the powers of εR."""
        return Graded(numbers, np.where(numbers.any(axis=0), degrees // 2, 0))

    def at(self, s: Scalar, piece: PieceIndex) -> Matrix:
        numbers = module_of(piece).asarray(self.numbers)[piece]
        return power(s, self.exponents, int(self.exponents.max(initial=1))) * numbers


def coupling_block(context: Any, piece: Piece, dim: int, mu: int) -> np.ndarray:
    """One harmonic's block of W at s = 1, in high precision."""
    size, h = len(piece.coefficients) - mu, context.mpf(dim) / 2
    weights = [context.factorial(m) * context.rf(h, m) for m in range(mu, mu + size)]
    norms = [context.factorial(i) * context.rf(h, mu + i) for i in range(size)]
    block = np.zeros((size, size), object)
    for i in range(size):
        for j in range(size - i):
            moment = (-1) ** mu * piece.coefficients[mu + i + j] * weights[i + j]
            block[i, j] = moment / (norms[i] * norms[j])
    return block


def block_diagonal(dim: int, blocks: list[np.ndarray]) -> np.ndarray:
    """The matrix with block μ for each ν."""
    every = [block for mu, block in enumerate(blocks) for _ in harmonic_orders(dim, mu)]
    return scipy.linalg.block_diag(*every).astype(float)


def harmonic_degrees(dim: int, top: int) -> range:
    return range((min(top, 1) if dim == 1 else top) + 1)


@lru_cache(64)
def couplings(split: Split, dim: int) -> Graded:
    """W."""
    mus, k = harmonic_degrees(dim, split.degree), PolarTerms.of(dim, split.degree).degrees
    with split.context.workdps(30):
        blocks = [[coupling_block(split.context, x, dim, mu) for mu in mus] for x in split.pieces]
    return Graded.of(np.stack([block_diagonal(dim, each) for each in blocks]), k[:, None] + k)
