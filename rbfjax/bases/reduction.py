"""Row reduction of an expansion's coefficients, degree by degree.

With C the matrix of c_α at the nodes, a reduction is a matrix X for which row i of X C vanishes
on the degrees below some k_i. Row i of X Φ is then of size s^k_i, which can be divided out.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..numerics import linalg
from ..numerics.arrays import EPSILON, Matrix, Nodes, Point, Scalar
from .expansion import Expansion


class Reduction(eqx.Module):
    """(X C)ᵀ = `own` + `rest`, where `rest` leaves out its leading rows of zeros.

    Row i is scaled as column lead[i]. Column i of `own` marks that column, or is zero if row i
    has no column of its own. `doubt` bounds the rounding errors in `rest`.
    """

    lead: Int[Array | np.ndarray, " n"]
    own: Float[Array, "terms n"]
    rest: Float[Array, "others n"]
    doubt: Float[Array, "others n"]
    inverse: Float[Array, "n n"]


class Pivots(eqx.Module):
    """Chosen columns, and for each column how many of them span it (n if it takes all)."""

    chosen: Int[Array, " n"]
    rank: Int[Array, " terms"]
    # log(√d · residual) of the weakest chosen column: -inf if the columns ran out.
    weakest: Scalar


def _reduction(lead: Array | np.ndarray, own: Array, others: Matrix, solved: Matrix):
    rest, inverse = solved[:, : others.shape[1]].T, solved[:, others.shape[1] :].T
    doubt = EPSILON * jnp.outer(abs(others).max(axis=0), abs(inverse).max(axis=0))
    return Reduction(lead, own, rest, jnp.minimum(doubt, abs(rest)), inverse)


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
    lu, square = linalg.factor_leading(columns[:, :n], divided)
    others = jnp.where(np.arange(low, len(degrees)) < divided, 0, columns[:, low:])
    solved = linalg.solve(lu, square, jnp.concatenate([others, jnp.eye(n)], axis=1))
    own = jnp.eye(len(degrees), n) * (np.arange(n) < divided)
    return _reduction(np.minimum(np.arange(n), low), own, others, solved)


def choose_pivots(expansion: Expansion, nodes: Nodes, rounding: Point) -> Pivots:
    """Gram–Schmidt that pivots on √d_α times the residual of column α.

    A residual that an error of `rounding` in the coordinates can explain counts as zero.
    """
    expansion, nodes, rounding = lax.stop_gradient((expansion, nodes, rounding))
    n = len(nodes)
    columns, slopes = jax.vmap(lambda y: (expansion.columns(y), jax.jacfwd(expansion.columns)(y)))(
        nodes
    )
    noise = EPSILON * abs(columns) + abs(slopes[..., : len(rounding)]) @ rounding
    scale = jnp.maximum(noise.max(axis=0), 1e-300)
    weights = expansion.log_weights()[:-1] + jnp.log(scale)

    def step(state: tuple, i: Array) -> tuple[tuple, tuple[Array, Array]]:
        work, variance, rank = state
        squares = jnp.sum(work**2, axis=0)
        rank = jnp.where((rank == n) & (squares <= 4 * variance), i, rank)
        alive: Bool[Array, " terms"] = rank == n
        scores = jnp.where(alive, jnp.log(squares) / 2 + weights, -jnp.inf)
        j = jnp.argmax(scores)
        pivot = work[:, j]
        multiples = pivot @ work / squares[j]
        work = work - jnp.outer(pivot, multiples)
        variance = variance + multiples**2 * variance[j]
        return (work, variance, rank.at[j].set(i + 1)), (j, scores[j])

    start = (columns / scale, jnp.sum((noise / scale) ** 2, axis=0), jnp.full(len(scale), n))
    (_, _, rank), (chosen, scores) = lax.scan(step, start, jnp.arange(n))
    return Pivots(chosen, rank, scores.min())


def reduce_with_pivots(expansion: Expansion, nodes: Nodes, pivots: Pivots) -> Reduction:
    """The reduction for any distinct nodes: X is the inverse of the chosen columns."""
    n = len(nodes)
    columns = jax.vmap(expansion.columns)(nodes)
    square = columns[:, pivots.chosen]
    own = (jnp.arange(columns.shape[1])[:, None] == pivots.chosen).astype(float)
    others = jnp.where(own.any(axis=1), 0, columns)
    solved = linalg.solve_truncated(
        linalg.factor(square),
        square,
        jnp.concatenate([others, jnp.eye(n)], axis=1),
        jnp.concatenate([pivots.rank, jnp.full(n, n)]),
    )
    if expansion.on_quadric:  # The zeros stay zero, and their tangents are only rounding.
        solved = jnp.where(solved == 0, 0, solved)
    reduction = _reduction(pivots.chosen, own, others, solved)
    if expansion.inexact:
        doubt = EPSILON * jnp.outer(abs(others).max(axis=0), abs(reduction.inverse).max(axis=0))
        return dataclasses.replace(reduction, doubt=4 * doubt)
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
