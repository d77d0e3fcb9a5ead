"""QR of a wide matrix whose columns come in grades, and may depend on those of lower grades."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..runtime.arrays import EPSILON, Flag, Matrix, TermValues, prevent_fusion
from . import dense_lu

# Squares that are updated by subtraction say nothing below this share of their first value.
_RESOLVED = 1e-12
# A pivot stands this far above its column's rounding.
_CLEARANCE = 1e4


class GradedQR(NamedTuple):
    """`rows` is Qᵀ and `triangle` is R. Row i has its pivot in a `chosen` column of grades[i].

    The entries that count as `zero` are only rounding. If `is_echelon`, no row has another of a
    lower grade than its own. `pivots` is 0 where the columns ran out. `lengths` are the columns'.
    """

    rows: Float[Array, "n n"]
    triangle: Float[Array, "n terms"]
    grades: Int[Array, " n"]
    pivots: Float[Array, " n"]
    chosen: Bool[Array, " terms"]
    zero: Bool[Array, "n terms"]
    is_echelon: Flag
    lengths: TermValues
    # The angle by which rounding may have turned each row.
    tilts: Float[Array, " n"]


def _next_column(scores: TermValues, live: Bool[Array, " terms"]) -> Int[Array, ""]:
    """The live column with the largest score, or −1.

    Both go into one integer, whose maximum XLA finds several times as fast as an `argmax`.
    """
    keys = (lax.bitcast_convert_type(scores, np.int64) & ~0xFFFF) + np.arange(len(scores))
    best = jnp.where(live, keys, -1).max()
    return jnp.where(best < 0, -1, best & 0xFFFF)


def graded_qr(
    columns: Matrix, grades: np.ndarray, rounding: TermValues, merits: TermValues
) -> GradedQR:
    """Gram–Schmidt, twice over, that pivots on `merits` times the squares of the residuals.

    The columns come in ascending grades, and have relative errors of `rounding`.
    """
    n, forward = len(columns), {"allow_negative_indices": False}
    whole = jnp.sum(columns**2, axis=0)
    lengths, transposed = jnp.sqrt(whole), prevent_fusion(columns.T)
    noise = rounding * lengths
    least = jnp.maximum(_RESOLVED * whole, (_CLEARANCE * noise) ** 2)

    def step(state: tuple[Matrix, TermValues], i: Array) -> tuple[tuple, tuple]:
        rows, squares = state
        j = _next_column(merits * squares, squares > least)
        q = lax.dynamic_index_in_dim(transposed, j, keepdims=False, **forward)
        for _ in range(2):
            q = q - (rows @ q) @ rows
        q = q * lax.rsqrt(q @ q)
        r = q @ columns
        return (lax.dynamic_update_index_in_dim(rows, q, i, 0, **forward), squares - r**2), (j, r)

    (rows, _), (order, triangle) = lax.scan(step, (jnp.zeros((n, n)), whole), jnp.arange(n))
    own, square = jnp.asarray(grades)[order], triangle[:, order]
    below = own[:, None] > grades
    # Two draws of the rounding that each column takes on from the chosen ones.
    draws = noise[order, None] * np.random.default_rng(0).choice([-1.0, 1.0], (n, 2))
    shares = dense_lu.substitute_upper(square, draws).T @ triangle
    explained = 2 * jnp.sqrt(noise**2 + (shares[0] ** 2 + shares[1] ** 2) / 2)
    # What is left of each column from each row on. XLA's `cumsum` takes several times as long.
    _, left = lax.scan(lambda sums, r: (sums + r**2,) * 2, 0 * whole, triangle, reverse=True)
    zero = below & (left <= explained**2)
    return GradedQR(
        rows,
        triangle,
        own,
        jnp.diagonal(square) * (order >= 0),
        jnp.zeros(len(grades), bool).at[order].set(True),
        zero,
        (zero == below).all(),
        lengths,
        EPSILON * lengths[order] / jnp.diagonal(square),
    )
