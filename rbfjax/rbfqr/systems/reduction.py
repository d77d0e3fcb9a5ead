"""Row reduction of an expansion's coefficients, degree by degree.

With C the matrix of c_α at the nodes, a reduction is a matrix X for which row i of X C vanishes
on the degrees below some k_i. Row i of X Φ is then of size s^k_i, which can be divided out.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...geometry.decimals import is_distorted
from ...linalg import dense_lu
from ...runtime.arrays import (
    EPSILON,
    Flag,
    Matrix,
    Nodes,
    Point,
    Scalar,
    TermValues,
    detached,
    dot,
    module_of,
    prevent_fusion,
    total,
    updated,
)
from ...runtime.batching import at_each, scan, select, where_needed
from ..features.expansion import Expansion
from ..problem import Problem

# On a lattice the chosen residuals are this far above what rounding could explain.
_CLEAR = 100
# A lattice that decimals have distorted needs only this gap between those and the residuals set to
# zero. On rounded hexagonal, square and body-centred lattices, wrong zeros left gaps up to 2.4.
_DISTORTED_GAP = 3
# A lattice in decimals stands for the ideal one where the two differ by this much in their weights.
_DECIMAL_EFFECT = 1e-3
# So it does if the decimals are within this factor of float64's rounding, which blurs them.
_BLURRED = 1e3


class Reduction(eqx.Module):
    """(X C)ᵀ = `unit` + `correction`, where `correction` leaves out its leading rows of zeros.

    Row i is scaled as column lead[i]. Column i of `unit` marks that column, or is zero if row i
    has no column of its own. `inverse` is Xᵀ. The errors bound the rounding in the two parts.
    """

    lead: Int[Array | np.ndarray, " n"]
    unit: Float[Array, "terms n"]
    correction: Float[Array, "others n"]
    unit_error: Float[Array, " n"]
    correction_error: Float[Array, "others n"]
    inverse: Float[Array, "n n"]


class Pivots(eqx.Module):
    """Chosen columns, and for each column how many of them span it (n if it takes all)."""

    chosen: Int[Array, " n"]
    rank: Int[Array, " terms"]
    # log(√d · residual) of the weakest chosen column: -inf if the columns ran out.
    weakest: Scalar
    # On a lattice each residual is either rounding or far above it. If they fall smoothly, as on
    # thin scattered nodes, those that were set to zero may be real, and this is false.
    clear: Flag
    # Whether the nodes are a lattice in too few decimals to tell its zeros.
    ambiguous: Flag


class _Sweep(NamedTuple):
    """`shares` is the noise that each residual has taken on from each chosen column."""

    residuals: Float[Array, "n terms"]
    shares: Float[Array, "n terms"]
    rank: Int[Array, " terms"]
    # The square of the residual that each column had when it was set to zero, and its noise's.
    dropped: Float[Array, "2 terms"]


class _Swept(NamedTuple):
    """`effect` is about the relative change in the weights from the residuals set to zero."""

    pivots: Pivots
    # The least chosen residual over the largest that was set to zero, each in units of its noise.
    gap: Scalar
    effect: Scalar
    # For each column, the number of chosen ones before the first later one with a smaller d.
    latest_rank: Int[Array, " terms"]


def _reduction(
    lead: Array | np.ndarray, unit: Array, square: Matrix, others: Matrix, solved: Matrix
) -> Reduction:
    """`solved` is X [others, I], and X is the inverse of `square`."""
    correction, inverse = solved[:, : others.shape[1]].T, solved[:, others.shape[1] :].T
    noise = EPSILON * abs(inverse).max(axis=0)
    # On a lattice a pivot may be rounding and nothing else. Its unit entry is then no more certain.
    unit_error = abs(square).max(axis=0) * noise
    bound = abs(others).max(axis=0)[:, None] * noise
    correction_error = module_of(solved).minimum(bound, abs(correction))
    return Reduction(lead, unit, correction, unit_error, correction_error, inverse)


def reduce_in_order(expansion: Expansion, nodes: Nodes) -> Reduction:
    """The reduction for nodes in general position, which needs no choice of columns.

    Rows whose pivots may be small by chance stay in echelon form, undivided. If the nodes fill a
    part of the highest degree, these are all its rows. If they fill it, they are the last two,
    unless s is so small that a small pivot cannot inflate the corrections.
    """
    xp = module_of(nodes, expansion.s)
    n, degrees = len(nodes), expansion.degrees
    low = divided = int(np.sum(degrees < degrees[n - 1]))
    if np.sum(degrees <= degrees[n - 1]) == n:
        low = max(low, n - 2)
        divided = xp.where(expansion.s < 0.03, n, low)
    columns = at_each(expansion.columns, nodes)
    lu, square = dense_lu.factor_leading(columns[:, :n], divided)
    others = xp.where(np.arange(low, len(degrees)) < divided, 0, columns[:, low:])
    solved = dense_lu.solve(lu, square, xp.concatenate([others, xp.eye(n)], axis=1))
    unit = xp.eye(len(degrees), n) * (np.arange(n) < divided)
    return _reduction(np.minimum(np.arange(n), low), unit, square, others, solved)


def _squares(matrix: Matrix) -> TermValues:
    """The squared length of each column. XLA vectorises sums of a few rows, and a product."""
    xp = module_of(matrix)
    size = -(-len(matrix) // 8)
    blocks = xp.pad(matrix, ((0, -len(matrix) % size), (0, 0))).reshape(-1, size, matrix.shape[1])
    return xp.ones(size) @ total(block**2 for block in blocks)


def _with_gradient(function: Callable[[Point], TermValues], y: Point) -> tuple[TermValues, Array]:
    """In NumPy by a complex step, for which the function must be a plain polynomial."""
    if module_of(y) is not np:
        return function(y), jax.jacfwd(function)(y)
    steps = 1e-30j * np.eye(y.shape[-1])
    return function(y), 1e30 * np.stack([function(y + step).imag for step in steps], axis=-1)  # pyright: ignore


def _sweep(expansion: Expansion, columns: Matrix, slopes: Array, rounding: Point) -> _Swept:
    """Gram–Schmidt that pivots on √d_α times the residual of column α.

    A residual that an error of `rounding` in the coordinates can explain counts as zero.
    """
    xp, n = module_of(columns, expansion.s), len(columns)
    noise = EPSILON * abs(columns) + dot(abs(slopes[..., : len(rounding)]), rounding)
    scale, logs = xp.maximum(noise.max(axis=0), 1e-300), expansion.log_weights()[:-1]
    weights, variances = logs + xp.log(scale), xp.sum((noise / scale) ** 2, axis=0)

    def step(state: _Sweep, i: Array) -> tuple[_Sweep, tuple[Array, Array, Array]]:
        residuals, shares, rank, dropped = state
        squares, variance = _squares(residuals), variances + _squares(shares)
        dropped = xp.where(rank == n, xp.stack([squares, variance]), dropped)
        rank = xp.where((rank == n) & (squares <= 4 * variance), i, rank)
        scores = xp.where(rank == n, xp.log(squares) / 2 + weights, -xp.inf)
        j = xp.argmax(scores)
        # Stored, these let XLA update the matrices in place.
        pivot = prevent_fusion(residuals[:, j])
        share = prevent_fusion(xp.where(xp.arange(n) == i, xp.sqrt(variances[j]), shares[:, j]))
        multiples = pivot @ residuals / squares[j]
        residuals, shares = (
            residuals - xp.outer(pivot, multiples),
            shares - xp.outer(share, multiples),
        )
        state = _Sweep(residuals, shares, updated(rank, j, i + 1), dropped)
        return state, (j, scores[j], squares[j] / variance[j])

    start = _Sweep(
        columns / scale, xp.zeros_like(columns), xp.full(len(scale), n), xp.ones((2, len(scale)))
    )
    end, (chosen, scores, clearances) = scan(xp, step, start, xp.arange(n))
    is_zero, (squares, variance) = updated(end.rank < n, chosen, False), end.dropped
    steps = xp.arange(n)[:, None]
    outweighs = is_zero & (steps >= end.rank) & (logs > logs[chosen, None])
    latest_rank = xp.where(is_zero, xp.where(outweighs, steps, n).min(axis=0), end.rank)
    # Had it stayed, a residual would enter a later row in the ratio of their d · residual.
    ratios = xp.log(squares + 1e-300) / 2 + weights + logs - (scores + logs[chosen])[:, None]
    effect = xp.exp(xp.minimum(xp.where(outweighs, ratios, -xp.inf).max(), 0))
    largest_zero = xp.where(outweighs.any(axis=0) & (squares > 0), squares / variance, 1e-30).max()
    pivots = Pivots(chosen, end.rank, scores.min(), clearances.min() >= _CLEAR**2, xp.bool_(False))
    return _Swept(pivots, xp.sqrt(clearances.min() / largest_zero), effect, latest_rank)


def choose_pivots(expansion: Expansion, problem: Problem, decimals: bool) -> Pivots:
    """The columns for the nodes as they are given, to within their floating-point rounding.

    With `decimals`, they are those of the ideal lattice if the nodes are one that was rounded to
    decimals, and if that matters.
    """
    expansion, problem = detached((expansion, problem))
    columns = at_each(partial(_with_gradient, expansion.columns), problem.centers())
    sweep, rounding = partial(_sweep, expansion, *columns), problem.local_rounding()
    as_given = sweep(rounding).pivots
    if not decimals:
        return as_given
    half_unit = problem.decimal_rounding

    def as_lattice() -> Pivots:
        coarse = problem.frame.errors(half_unit)
        pivots, gap, effect, rank = sweep(rounding + coarse)
        complete = pivots.weakest > -np.inf
        matters = ~complete | (effect > _DECIMAL_EFFECT) | (coarse < _BLURRED * rounding).all()
        clear = complete & (gap >= _DISTORTED_GAP)
        # A residual below so coarse a rounding may still be real, so it stays while it is harmless.
        ideal = dataclasses.replace(pivots, rank=rank, clear=clear)
        return select(matters & clear, ideal, dataclasses.replace(as_given, ambiguous=matters))

    return where_needed(
        is_distorted(problem.nodes, half_unit, problem.rounding), as_lattice, as_given
    )


def reduce_with_pivots(expansion: Expansion, nodes: Nodes, pivots: Pivots) -> Reduction:
    """The reduction for any distinct nodes: X is the inverse of the chosen columns."""
    xp, n = module_of(nodes, expansion.s), len(nodes)
    columns = at_each(expansion.columns, nodes)
    square = columns[:, pivots.chosen]
    unit = (xp.arange(columns.shape[1])[:, None] == pivots.chosen).astype(float)
    others = xp.where(unit.any(axis=1), 0, columns)
    solved = dense_lu.solve_truncated(
        dense_lu.factor(square),
        square,
        xp.concatenate([others, xp.eye(n)], axis=1),
        xp.concatenate([pivots.rank, xp.full(n, n)]),
    )
    if expansion.on_quadric:  # The zeros stay zero, and their tangents are only rounding.
        solved = xp.where(solved == 0, 0, solved)
    reduction = _reduction(pivots.chosen, unit, square, others, solved)
    if expansion.inexact:
        rounding = EPSILON * xp.outer(abs(others).max(axis=0), abs(reduction.inverse).max(axis=0))
        return dataclasses.replace(reduction, correction_error=4 * rounding)
    return reduction


def sensitivity(expansion: Expansion, pivots: Pivots) -> Scalar:
    """The largest d of a dependent column over the smallest d chosen after it.

    A change in the nodes that breaks the dependence is amplified by this factor. It is infinite
    where the derivative in the nodes cannot be computed.
    """
    xp = module_of(pivots.chosen)
    logs, n, degrees = 2 * expansion.log_weights()[:-1], len(pivots.chosen), expansion.degrees
    dependent = updated(pivots.rank < n, pivots.chosen, False)
    if expansion.on_quadric:
        # Multiples of the sphere's equation make as many columns dependent as there are
        # monomials two degrees lower.
        expected = np.searchsorted(degrees, degrees - 2, side="right")
        return xp.where((xp.cumsum(dependent) > expected).any(), xp.inf, 1.0)
    later = (np.minimum.accumulate if xp is np else lax.cummin)(logs[pivots.chosen][::-1])[::-1]
    gain = xp.max(xp.where(dependent, logs - later[xp.minimum(pivots.rank, n - 1)], 0))
    broken = (gain > 230) | ((gain > 0) & (expansion.s < 1e-10))
    return xp.where(broken, xp.inf, xp.exp(gain))
