"""Row reduction of an expansion's coefficients, degree by degree.

With C the matrix of c_α at the nodes, a reduction is a matrix X for which row i of X C vanishes
on the degrees below some k_i. Row i of X Φ is then of size s^k_i, which can be divided out.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import EPSILON, Matrix, Nodes, Point, Scalar, Terms, dot, stored, total
from ..features.expansion import Expansion
from ..linalg import dense_lu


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
    # The least ratio of a chosen column's residual to what rounding could explain.
    clearance: Scalar


class _Sweep(NamedTuple):
    """`shares` is the noise that each residual has taken on from each chosen column."""

    residuals: Float[Array, "n terms"]
    shares: Float[Array, "n terms"]
    rank: Int[Array, " terms"]


def _reduction(
    lead: Array | np.ndarray, unit: Array, square: Matrix, others: Matrix, solved: Matrix
) -> Reduction:
    """`solved` is X [others, I], and X is the inverse of `square`."""
    correction, inverse = solved[:, : others.shape[1]].T, solved[:, others.shape[1] :].T
    noise = EPSILON * abs(inverse).max(axis=0)
    # On a lattice a pivot may be rounding and nothing else. Its unit entry is then no more certain.
    unit_error = abs(square).max(axis=0) * noise
    correction_error = jnp.minimum(jnp.outer(abs(others).max(axis=0), noise), abs(correction))
    return Reduction(lead, unit, correction, unit_error, correction_error, inverse)


def reduce_in_order(expansion: Expansion, nodes: Nodes) -> Reduction:
    """The reduction for nodes in general position, which needs no choice of columns.

    Rows whose pivots may be small by chance stay in echelon form, undivided. If the nodes fill a
    part of the highest degree, these are all its rows. If they fill it, they are the last two,
    unless s is so small that a small pivot cannot inflate the corrections.
    """
    n, degrees = len(nodes), expansion.degrees
    low = divided = int(np.sum(degrees < degrees[n - 1]))
    if np.sum(degrees <= degrees[n - 1]) == n:
        low = max(low, n - 2)
        divided = jnp.where(expansion.s < 0.03, n, low)
    columns = jax.vmap(expansion.columns)(nodes)
    lu, square = dense_lu.factor_leading(columns[:, :n], divided)
    others = jnp.where(np.arange(low, len(degrees)) < divided, 0, columns[:, low:])
    solved = dense_lu.solve(lu, square, jnp.concatenate([others, jnp.eye(n)], axis=1))
    unit = jnp.eye(len(degrees), n) * (np.arange(n) < divided)
    return _reduction(np.minimum(np.arange(n), low), unit, square, others, solved)


def _squares(matrix: Matrix) -> Terms:
    """Those of the columns' lengths. XLA vectorises sums of a few rows, and a product."""
    size = -(-len(matrix) // 8)
    blocks = jnp.pad(matrix, ((0, -len(matrix) % size), (0, 0))).reshape(-1, size, matrix.shape[1])
    return jnp.ones(size) @ total(block**2 for block in blocks)


def choose_pivots(expansion: Expansion, nodes: Nodes, rounding: Point) -> Pivots:
    """Gram–Schmidt that pivots on √d_α times the residual of column α.

    A residual that an error of `rounding` in the coordinates can explain counts as zero.
    """
    expansion, nodes, rounding = lax.stop_gradient((expansion, nodes, rounding))
    n = len(nodes)
    columns, slopes = jax.vmap(lambda y: (expansion.columns(y), jax.jacfwd(expansion.columns)(y)))(
        nodes
    )
    noise = EPSILON * abs(columns) + dot(abs(slopes[..., : len(rounding)]), rounding)
    scale = jnp.maximum(noise.max(axis=0), 1e-300)
    weights = expansion.log_weights()[:-1] + jnp.log(scale)

    variances = jnp.sum((noise / scale) ** 2, axis=0)

    def step(state: _Sweep, i: Array) -> tuple[_Sweep, tuple[Array, Array, Array]]:
        residuals, shares, rank = state
        squares, variance = _squares(residuals), variances + _squares(shares)
        rank = jnp.where((rank == n) & (squares <= 4 * variance), i, rank)
        scores = jnp.where(rank == n, jnp.log(squares) / 2 + weights, -jnp.inf)
        j = jnp.argmax(scores)
        pivot = stored(residuals[:, j])  # Stored, these let XLA update the matrices in place.
        share = stored(jnp.where(jnp.arange(n) == i, jnp.sqrt(variances[j]), shares[:, j]))
        multiples = pivot @ residuals / squares[j]
        residuals = residuals - jnp.outer(pivot, multiples)
        state = _Sweep(residuals, shares - jnp.outer(share, multiples), rank.at[j].set(i + 1))
        return state, (j, scores[j], squares[j] / variance[j])

    start = _Sweep(columns / scale, jnp.zeros_like(columns), jnp.full(len(scale), n))
    end, (chosen, scores, clearances) = lax.scan(step, start, jnp.arange(n))
    return Pivots(chosen, end.rank, scores.min(), jnp.sqrt(clearances.min()))


def reduce_with_pivots(expansion: Expansion, nodes: Nodes, pivots: Pivots) -> Reduction:
    """The reduction for any distinct nodes: X is the inverse of the chosen columns."""
    n = len(nodes)
    columns = jax.vmap(expansion.columns)(nodes)
    square = columns[:, pivots.chosen]
    unit = (jnp.arange(columns.shape[1])[:, None] == pivots.chosen).astype(float)
    others = jnp.where(unit.any(axis=1), 0, columns)
    solved = dense_lu.solve_truncated(
        dense_lu.factor(square),
        square,
        jnp.concatenate([others, jnp.eye(n)], axis=1),
        jnp.concatenate([pivots.rank, jnp.full(n, n)]),
    )
    if expansion.on_quadric:  # The zeros stay zero, and their tangents are only rounding.
        solved = jnp.where(solved == 0, 0, solved)
    reduction = _reduction(pivots.chosen, unit, square, others, solved)
    if expansion.inexact:
        rounding = EPSILON * jnp.outer(abs(others).max(axis=0), abs(reduction.inverse).max(axis=0))
        return dataclasses.replace(reduction, correction_error=4 * rounding)
    return reduction


def sensitivity(expansion: Expansion, pivots: Pivots) -> Scalar:
    """The largest d of a dependent column over the smallest d chosen after it.

    A change in the nodes that breaks the dependence is amplified by this factor. It is infinite
    where the derivative in the nodes cannot be computed.
    """
    logs, n, degrees = 2 * expansion.log_weights()[:-1], len(pivots.chosen), expansion.degrees
    dependent = (pivots.rank < n).at[pivots.chosen].set(False)
    if expansion.on_quadric:
        # Multiples of the sphere's equation make as many columns dependent as there are
        # monomials two degrees lower.
        expected = np.searchsorted(degrees, degrees - 2, side="right")
        return jnp.where((jnp.cumsum(dependent) > expected).any(), jnp.inf, 1.0)
    later = lax.cummin(logs[pivots.chosen], reverse=True)
    gain = jnp.max(jnp.where(dependent, logs - later[jnp.minimum(pivots.rank, n - 1)], 0))
    broken = (gain > 230) | ((gain > 0) & (expansion.s < 1e-10))
    return jnp.where(broken, jnp.inf, jnp.exp(gain))
