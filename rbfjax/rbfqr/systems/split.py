"""A stable basis for any smooth kernel, from the split of `kernels/splitting.py`.

The kernel is V W Vᵀ + s^P tail. Let block 1 be the terms up to degree P and block 2 the others.
Eliminating W₁₁ gives the saddle-point system of docs/method.md, with

    C = V₁ + V₂ W₂₁ W₁₁⁻¹,    Λ = s^P W₁₁⁻¹,    T = tail − V₂ W₂₁ W₁₁⁻¹ W₁₂ V₂ᵀ / s^P.

Entry (α, β) of W is a number times s^((k_α + k_β) / 2), so no negative power of s remains. Added
polynomials are left out of W, and are columns of C with Λ = 0.

A split may have spare degrees, beyond the P that n nodes need. Everything is still divided by s^P,
and the row and the column of a term of degree P + e share a factor s^e, so that Λ stays finite.

Smoothing λ adds μ = λ / s^P to the diagonal of T, which may be of any size. Then T + μ is divided
by u = max(μ, 1), Λ is multiplied by it, and each term is scaled to an entry of uΛ of at most 1.
"""

import contextlib
import dataclasses
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from ...kernels.base import Kernel
from ...kernels.bessel import Bessel
from ...kernels.fields import Constraint
from ...kernels.splitting import Piece, PieceIndex, Split, split_of
from ...runtime.arrays import EPSILON, Flags, Matrix, Scalar, detached, namespace, updated
from ..features.base import Functions
from ..features.fields import FieldFeatures, FieldTerms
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
from .factorised import FactorisedBasis, collocated, factorised, ridge_unit, with_ridge

# Above this degree the terms are too nearly dependent on any nodes to beat the kernel matrix.
_HIGHEST_DEGREE = 30
# The digits of the elimination. What it leaves of a block counts as zero below this share.
_DIGITS, _ZERO = 100, 1e-40
# A Bessel kernel's a_m fall so fast that each further degree gains a digit. The quadrics' do not.
_SPARE_DEGREES = 2
# With smoothing, the most columns of C in each dimension: those up to degree 20, 20 and 10.
_SMOOTHED_COLUMNS = {1: 21, 2: 231, 3: 286}
# With smoothing this s stands in for 0, and the ridge is held below e to this power.
_LEAST_S, _LARGEST_LOG = 1e-60, 500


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


def _negated_laplacian(piece: Piece) -> Piece:
    """−Δ of the polynomial in 3-D, at s = 1."""
    a = piece.coefficients
    return piece._replace(coefficients=[-2 * m * (2 * m + 1) * a[m] for m in range(1, len(a))])


def _eliminate_family(context: Any, piece: Piece, dim: int, added: int) -> _Parts:
    with context.workdps(_DIGITS):
        mus = harmonic_degrees(dim, len(piece.coefficients) - 1)
        blocks = [_eliminate_block(context, piece, dim, mu, added) for mu in mus]
    *matrices, degrees = (block_diagonal(dim, list(each)) for each in zip(*blocks, strict=True))
    return _Parts(*matrices, degrees=degrees.diagonal().astype(int))  # pyright: ignore


def _without_first(parts: _Parts, terms: int, columns: int) -> _Parts:
    lift, slack, schur, degrees = parts
    return _Parts(
        lift[terms:, columns:], slack[columns:, columns:], schur[terms:, terms:], degrees[columns:]
    )


@lru_cache(256)
def _eliminate_piece(
    split: Split, index: int, dim: int, added: int, constraint: Constraint | None
) -> _Parts:
    context, piece, top = split.context, split.pieces[index], split.degree
    if constraint is None:
        return _eliminate_family(context, piece, dim, added)
    # A field's potential has one degree more. Its constant has no field, and is left out of W.
    first = _eliminate_family(context, piece, dim, added + 1)
    if not FieldTerms(dim, top, constraint).has_two_families:
        return _without_first(first, 1, 1)

    def without_radial_terms(parts: _Parts, top: int) -> _Parts:
        return _without_first(parts, top + 1, int(np.sum(parts.lift[: top + 1].any(axis=0))))

    with context.workdps(_DIGITS):
        second = _eliminate_family(context, _negated_laplacian(piece), dim, added)
    first, second = without_radial_terms(first, top), without_radial_terms(second, top - 1)
    matrices = map(scipy.linalg.block_diag, first[:3], second[:3])
    return _Parts(*matrices, degrees=np.r_[first.degrees, second.degrees + 1])  # pyright: ignore


def _degrees(dim: int, top: int, constraint: Constraint | None) -> Int[np.ndarray, " terms"]:
    return (FieldTerms(dim, top, constraint) if constraint else PolarTerms.of(dim, top)).degrees


@lru_cache(256)
def eliminate(
    split: Split, dim: int, added: int, n: int, constraint: Constraint | None = None
) -> SchurComplement | None:
    """None if C has under n columns, or a zero among the a_m would bring a negative power of s."""
    pieces = [_eliminate_piece(split, i, dim, added, constraint) for i in range(len(split.pieces))]
    k, own = _degrees(dim, split.degree, constraint), pieces[0].degrees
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


def columns_for(n: int, dim: int, smooths: bool) -> int:
    """The columns that C must have. Smoothing needs only those that it leaves a part of."""
    return min(n, _SMOOTHED_COLUMNS[dim]) if smooths else n


def split_for(
    kernel: Kernel, dim: int, n: int, added: int, constraint: Constraint | None = None
) -> Split | None:
    """The split of the least degree that has n columns, with its spare degrees, if any."""
    spare = _SPARE_DEGREES * isinstance(kernel, Bessel)
    for top in range(max(added + bool(constraint), 1) + spare, _HIGHEST_DEGREE + 1):
        if np.sum(_degrees(dim, top - spare, constraint) <= top - spare) < n:
            continue
        if (split := split_of(kernel, top)) is None or eliminate(split, dim, added, n, constraint):
            return split
    return None


class _Smoothed(NamedTuple):
    """The `ridge` on the tails, and the factors on the functions T and C. `slack` is the new Λ."""

    ridge: Float[Array, " n"]
    on_tails: Scalar
    on_terms: Float[Array, " columns"]
    slack: Matrix


def _smoothed(
    found: SchurComplement, s: Scalar, piece: PieceIndex, degree: int, smoothing: Array
) -> _Smoothed:
    """Computed in logarithms, since μ may overflow. The scales take no gradient."""
    xp = namespace(s, piece, smoothing)
    log_s, largest = xp.log(s), xp.maximum(detached(smoothing).max(), 1e-300)
    slack, scale = (xp.asarray(x.numbers)[piece] for x in (found.slack, found.scales))
    log_ridge = xp.log(largest) - degree * log_s
    log_mu = log_ridge + xp.log(abs(scale[0, 0])) + found.scales.exponents[0, 0] * log_s
    log_u = detached(xp.maximum(log_mu, 0) * (largest > 1e-300))
    # Past this the tails are far below rounding, and may be taken as larger than they are.
    excess = detached(xp.maximum(log_ridge - _LARGEST_LOG, 0))
    logs = log_u + found.slack.exponents * log_s
    log_terms = detached(-xp.maximum(logs.diagonal() + xp.log(abs(slack.diagonal()) + 1e-300), 0))
    log_terms = log_terms * (slack.diagonal() != 0) / 2
    return _Smoothed(
        smoothing / largest * xp.exp(log_ridge - excess),
        xp.exp(excess * (largest > 1e-300) - log_u),
        xp.exp(log_terms),
        slack * xp.exp((logs + log_terms[:, None] + log_terms) * (slack != 0)),
    )


def split_system(problem: Problem, top: int, added: int, usable: Flags) -> FactorisedBasis:
    """The functions [T C], and the side conditions [Cᵀ −Λ]. Unless `usable`, ε is made harmless."""
    (n, dim), frame, smoothing = problem.nodes.shape, problem.frame, problem.smoothing
    xp, split = namespace(problem), split_of(problem.kernel, top)
    columns = columns_for(n, dim, smoothing is not None)
    found = split and eliminate(split, dim, added, columns, problem.constraint)
    assert split and found
    kernel = problem.kernel.with_eps(xp.where(usable, problem.kernel.eps, 0.1 / frame.radius))
    s, centers = (kernel.eps * frame.radius) ** 2, frame(problem.distinct_nodes)
    piece = xp.minimum(split.piece_for(s), len(found.scales.numbers) - 1)
    features = SplitFeatures(kernel, centers, frame.radius, piece, top, added, problem.slopes)
    features = FieldFeatures(features, problem.constraint) if problem.constraint else features
    at_nodes = collocated(Functions(frame, features), dataclasses.replace(problem, smoothing=None))
    s, terms, later = s if smoothing is None else s + _LEAST_S, at_nodes[:, n:], found.later

    lift, side_lift, slack, schur, scales = (
        x.at(s, piece)
        for x in (found.lift, found.side_lift, found.slack, found.schur, found.scales)
    )
    if smoothing is not None:
        ridge, on_tails, on_terms, slack = _smoothed(
            found, s, piece, top, smoothing * ridge_unit(problem, frame.radius)
        )
        at_nodes = with_ridge(at_nodes, kernel.normalisation(frame.radius) * ridge)
        lift, side_lift = lift * on_terms, side_lift * on_terms
        schur, scales = schur * on_tails, scales * on_tails

    blank = xp.zeros((n + len(lift), n + lift.shape[1]))
    mixing = updated(blank, np.s_[:n, :n], scales * np.eye(n))
    mixing = updated(mixing, np.s_[n:, n:], lift)
    mixing = updated(mixing, np.s_[n + later, :n], -schur @ terms[:, later].T)
    rounding = updated(blank, np.s_[n + later, :n], EPSILON * abs(schur) @ abs(terms[:, later].T))
    basis = Basis(frame, features, mixing, rounding, xp.hstack([(terms @ side_lift).T, -slack]))
    if problem.data is not None:
        return FactorisedBasis.of(basis, problem)
    return factorised(basis, problem.nodes, at_nodes)
