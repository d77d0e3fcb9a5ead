"""A stable basis for any smooth kernel, from the split of `kernels/splitting.py`.

The kernel is V W Vᵀ + s^P tail. Let block 1 be the terms up to degree P and block 2 the others.
Eliminating W₁₁ gives the saddle-point system of docs/method.md, with

    C = V₁ + V₂ W₂₁ W₁₁⁻¹,    Λ = s^P W₁₁⁻¹,    T = tail − V₂ W₂₁ W₁₁⁻¹ W₁₂ V₂ᵀ / s^P.

Entry (α, β) of W is a number times s^((k_α + k_β) / 2), so no negative power of s remains. Added
polynomials are left out of W, and are columns of C with Λ = 0.

A split may have spare degrees, beyond the P that n nodes need. Everything is still divided by s^P,
and the row and the column of a term of degree P + e share a factor s^e, so that Λ stays finite.
"""

import contextlib
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Int

from ...geometry.unisolvence import generic_degree
from ...kernels.base import Kernel
from ...kernels.bessel import Bessel
from ...kernels.splitting import Piece, Split, split_of
from ...runtime.arrays import EPSILON, Flags, namespace, updated
from ..features.base import Functions
from ..features.polar_terms import (
    Graded,
    PolarTerms,
    block_diagonal,
    coupling_block,
    harmonic_degrees,
)
from ..features.split import SplitFeatures
from ..problem import Problem
from .basis import Basis
from .factorised import collocated

# Above this degree the terms are too nearly dependent on any nodes to beat the kernel matrix.
_HIGHEST_DEGREE = 30
# The digits of the elimination. What it leaves of a block counts as zero below this share.
_DIGITS, _ZERO = 100, 1e-40
# A Bessel kernel's a_m fall so fast that each further degree gains a digit. The quadrics' do not.
_SPARE_DEGREES = 2


class SchurComplement(NamedTuple):
    """C = V `lift`, Λ = `slack` and T = `scales` · tail − V₂ `schur` V₂ᵀ. V₂ is V[:, `later`].

    The rows Cᵀ take `side_lift` instead. It may have only the first of the split's pieces.
    """

    lift: Graded
    side_lift: Graded
    slack: Graded
    schur: Graded
    later: Int[np.ndarray, " terms"]
    scales: Graded


class _Parts(NamedTuple):
    """A `SchurComplement` at s = 1, for one piece or block. `degrees` are those of C's columns."""

    lift: np.ndarray
    slack: np.ndarray
    schur: np.ndarray
    degrees: np.ndarray


def _leading_inverse(context: Any, block: np.ndarray, most: int) -> np.ndarray:
    """The inverse of the largest regular leading block, of at most `most` rows.

    It has fewer for a kernel whose translates all solve one differential equation, as J₀'s do.
    """
    for size in range(most, 0, -1):
        with contextlib.suppress(ZeroDivisionError, TypeError):  # mpmath's errors if singular
            inverse = np.array((context.matrix(block[:size, :size].tolist()) ** -1).tolist())
            if (abs(inverse) @ abs(block[:size, :size])).diagonal().max() < 1 / _ZERO:
                return inverse
    return np.zeros((0, 0), object)


def _chopped(left: np.ndarray, right: np.ndarray, start: Any = 0) -> np.ndarray:
    """start + left @ right in floats, with the zeros that it has in exact arithmetic."""
    result = start + left @ right
    return np.where(abs(result) > _ZERO * (abs(left) @ abs(right)), result, 0).astype(float)


def _eliminate_block(context: Any, piece: Piece, dim: int, mu: int, added: int) -> _Parts:
    block = coupling_block(context, piece, dim, mu)
    k, top = mu + 2 * np.arange(len(block)), len(piece.coefficients) - 1
    free = int(np.sum(k <= added))
    rest = block[free:, free:]
    inverse = _leading_inverse(context, rest, int(np.sum(k <= top)) - free)
    size = len(inverse)
    lift = scipy.linalg.block_diag(np.eye(free), _chopped(rest[:, :size], inverse))
    schur = _chopped(rest[:, :size] @ inverse, rest[:size], -rest)
    slack, schur = (np.pad(x.astype(float), (free, 0)) for x in (inverse, schur))
    return _Parts(lift, slack, schur, np.diag(k[: free + size]))


@lru_cache(256)
def _eliminate_piece(split: Split, index: int, dim: int, added: int) -> _Parts:
    with split.context.workdps(_DIGITS):
        mus, piece = harmonic_degrees(dim, split.degree), split.pieces[index]
        blocks = [_eliminate_block(split.context, piece, dim, mu, added) for mu in mus]
    *matrices, degrees = (block_diagonal(dim, list(each)) for each in zip(*blocks, strict=True))
    return _Parts(*matrices, degrees=degrees.diagonal().astype(int))  # pyright: ignore


@lru_cache(256)
def eliminate(split: Split, dim: int, added: int, n: int) -> SchurComplement | None:
    """None if C has under n columns, or a zero among the a_m would bring a negative power of s."""
    pieces = [_eliminate_piece(split, i, dim, added) for i in range(len(split.pieces))]
    k, own = PolarTerms.of(dim, split.degree).degrees, pieces[0].degrees
    if len(own) < n:
        return None
    if not all(np.array_equal(each.degrees, own) for each in pieces):
        pieces = pieces[:1]  # Only Taylor's polynomial keeps a differential equation.
    lift, slack, schur, _ = map(np.stack, zip(*pieces, strict=True))
    # The kernel is scaled so that Λ is at most 1 in degree P.
    last = own == (top := np.sort(own)[n - 1])
    scales = abs(slack[:, last][..., last]).max(axis=(1, 2), keepdims=True)
    scales, later = np.where(scales > 0, scales, 1), np.flatnonzero(schur.any(axis=(0, 1)))
    # The terms' degrees, less the even powers of εR that their columns and their rows take.
    spare = np.maximum(own - top, 0)
    columns, rows = own - spare + spare % 2, own - spare - spare % 2
    found = SchurComplement(
        Graded.of(lift, k[:, None] - columns),
        Graded.of(lift, k[:, None] - rows),
        Graded.of(slack / scales, 2 * top - rows[:, None] - columns),
        Graded.of(scales * schur[:, later][..., later], k[later, None] + k[later] - 2 * top),
        later,
        Graded.of(scales, 2 * (split.degree - top)),
    )
    graded = found.lift, found.slack, found.schur
    return None if any(part.exponents.min(initial=0) < 0 for part in graded) else found


def split_for(kernel: Kernel, dim: int, n: int, added: int) -> Split | None:
    """The split of the least degree that serves n nodes, with its spare degrees, if any."""
    least = max(generic_degree(dim, n), 1) + _SPARE_DEGREES * isinstance(kernel, Bessel)
    for top in range(least, _HIGHEST_DEGREE + 1):
        if (split := split_of(kernel, top)) is None or eliminate(split, dim, added, n):
            return split
    return None


def split_basis(problem: Problem, top: int, added: int, usable: Flags) -> Basis:
    """The functions [T C], and the side conditions [Cᵀ −Λ]. Unless `usable`, ε is made harmless."""
    xp, frame, (n, dim) = namespace(problem), problem.frame, problem.nodes.shape
    split = split_of(problem.kernel, top)
    found = split and eliminate(split, dim, added, n)
    assert split and found
    kernel = problem.kernel.with_eps(xp.where(usable, problem.kernel.eps, 0.1 / frame.radius))
    s, centers = (kernel.eps * frame.radius) ** 2, frame(problem.distinct_nodes)
    piece = xp.minimum(split.piece_for(s), len(found.scales.numbers) - 1)
    features = SplitFeatures(kernel, centers, frame.radius, piece, top, added, problem.slopes)
    terms = collocated(Functions(frame, features), problem)[:, n:]
    lift, schur, later = found.lift.at(s, piece), found.schur.at(s, piece), found.later
    side = xp.hstack([(terms @ found.side_lift.at(s, piece)).T, -found.slack.at(s, piece)])

    blank = xp.zeros((n + len(lift), n + lift.shape[1]))
    mixing = updated(blank, np.s_[:n, :n], found.scales.at(s, piece) * np.eye(n))
    mixing = updated(mixing, np.s_[n:, n:], lift)
    mixing = updated(mixing, np.s_[n + later, :n], -schur @ terms[:, later].T)
    rounding = updated(blank, np.s_[n + later, :n], EPSILON * abs(schur) @ abs(terms[:, later].T))
    return Basis(frame, features, mixing, rounding, side)
