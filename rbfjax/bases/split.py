"""A stable basis for any smooth kernel, from the split of `features/polar_terms.py`.

The kernel is V W Vᵀ + s^P tail. Let block 1 be the terms up to degree P and block 2 the others.
Eliminating W₁₁ gives the saddle-point system of docs/method.md, with

    C = V₁ + V₂ W₂₁ W₁₁⁻¹,    Λ = s^P W₁₁⁻¹,    T = tail − V₂ W₂₁ W₁₁⁻¹ W₁₂ V₂ᵀ / s^P.

Entry (α, β) of W is a number times s^((k_α + k_β) / 2), so no negative power of s remains. Added
polynomials are left out of W, and are columns of C with Λ = 0.
"""

import contextlib
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ..arrays import EPSILON, Matrix, Scalar, namespace, updated
from ..expansions.harmonics import harmonic_orders
from ..features.base import Functions
from ..features.polar_terms import Graded, PolarTerms, coupling_block
from ..features.split import SplitFeatures
from ..geometry.unisolvence import generic_degree
from ..kernels.base import Kernel
from ..kernels.taylor import TaylorSplit, taylor_split
from ..series.powers import power
from .basis import Basis
from .collocation import collocated
from .problem import Problem

# Above this degree the terms are too nearly dependent on any nodes to beat the kernel matrix.
_HIGHEST_DEGREE = 30
# What is left of a block after a step of the elimination counts as zero below this share.
_ZERO = 1e-40


class Elimination(NamedTuple):
    """C = V `lift`, Λ = `slack` and T = `scale` · tail − V₂ `schur` V₂ᵀ. V₂ is V[:, `later`]."""

    lift: Graded
    slack: Graded
    schur: Graded
    later: Int[np.ndarray, " terms"]
    scale: float


def _leading_inverse(context: Any, block: np.ndarray, most: int) -> np.ndarray:
    """That of the largest regular leading block, of at most `most` rows.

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


def _eliminate_block(split: TaylorSplit, dim: int, mu: int, added: int) -> tuple[np.ndarray, ...]:
    """The block's lift, slack and Schur complement at s = 1, and the degrees of its columns."""
    block = coupling_block(split, dim, mu)
    k, top = mu + 2 * np.arange(len(block)), len(split.coefficients) - 1
    free = int(np.sum(k <= added))
    rest = block[free:, free:]
    inverse = _leading_inverse(split.context, rest, int(np.sum(k <= top)) - free)
    size = len(inverse)
    lift = scipy.linalg.block_diag(np.eye(free), _chopped(rest[:, :size], inverse))
    schur = _chopped(rest[:, :size] @ inverse, rest[:size], -rest)
    slack, schur = (np.pad(x.astype(float), (free, 0)) for x in (inverse, schur))
    return lift, slack, schur, k[: free + size]


@lru_cache(256)
def _eliminate(split: TaylorSplit, dim: int, added: int) -> Elimination | None:
    top = len(split.coefficients) - 1
    with split.context.workdps(100):
        orders = [harmonic_orders(dim, mu) for mu in range(top + 1)]
        blocks = [_eliminate_block(split, dim, mu, added) for mu, nu in enumerate(orders) if nu]
    *matrices, degrees = zip(*(x for x, nu in zip(blocks, orders) for _ in nu), strict=True)  # noqa: B905
    lift, slack, schur = (scipy.linalg.block_diag(*each) for each in matrices)
    k, own = PolarTerms.of(dim, top).degrees, np.concatenate(degrees)
    # The kernel is scaled so that Λ is at most 1 in the top degree.
    on_top = abs(slack[np.ix_(own == top, own == top)]).max(initial=0)
    scale, later = float(on_top or 1 / abs(split.polynomial[-2:]).max()), schur.any(axis=1)
    parts = (
        Graded.of(lift, k[:, None] - own),
        Graded.of(slack / scale, 2 * top - own[:, None] - own),
        Graded.of(scale * schur[np.ix_(later, later)], k[later, None] + k[later] - 2 * top),
    )
    if any(part.exponents.min(initial=0) < 0 for part in parts):
        return None
    return Elimination(*parts, np.flatnonzero(later), scale)


def has_split(kernel: Kernel, dim: int, top: int, added: int) -> bool:
    split = taylor_split(kernel, top)
    return top >= added and split is not None and _eliminate(split, dim, added) is not None


def split_degree(kernel: Kernel, dim: int, n: int, added: int) -> int | None:
    """The least P that gives C a column for each of n nodes, or None if there is none."""
    for top in range(max(generic_degree(dim, n), 1), _HIGHEST_DEGREE + 1):
        if (split := taylor_split(kernel, top)) is None:
            return None
        found = _eliminate(split, dim, added)
        if found and len(found.slack.numbers) >= n:
            return top
    return None


def split_basis(problem: Problem, top: int, added: int, usable: Any) -> Basis:
    """The functions [T C], and the side conditions [Cᵀ −Λ]. Unless `usable`, ε is made harmless."""
    xp = namespace(problem)
    frame, n, dim = problem.frame, *problem.nodes.shape
    split = taylor_split(problem.kernel, top)
    found = split and _eliminate(split, dim, added)
    assert found
    kernel = problem.kernel.with_eps(xp.where(usable, problem.kernel.eps, 0.1 / frame.radius))
    centers = frame(problem.distinct_nodes)
    features = SplitFeatures(kernel, centers, frame.radius, top, added, problem.slopes)
    terms = collocated(Functions(frame, features), problem)[:, n:]
    lift, schur, later = found.lift.at(features.s), found.schur.at(features.s), found.later
    side = xp.hstack([(terms @ lift).T, -found.slack.at(features.s)])

    blank = xp.zeros((n + len(lift), n + lift.shape[1]))
    mixing = updated(updated(blank, np.s_[:n, :n], found.scale * np.eye(n)), np.s_[n:, n:], lift)
    mixing = updated(mixing, np.s_[n + later, :n], -schur @ terms[:, later].T)
    rounding = updated(blank, np.s_[n + later, :n], EPSILON * abs(schur) @ abs(terms[:, later].T))
    return Basis(frame, features, mixing, rounding, side)
