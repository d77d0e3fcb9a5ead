"""Dense algebra on many small matrices, with the batch as the last axis.

Every operation is elementwise along that axis, so it fills the vector lanes of any device and
calls no library.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arrays import stored, total

Vectors = Float[Array, "rows batch"]
Matrices = Float[Array, "rows columns batch"]

# Pivots per pass over the matrix. More compile slowly, and fewer wait for the cache.
_BLOCK = 4


def product(matrices: Matrices, x: Vectors, axis: int) -> Vectors:
    """The sum over `axis` of the matrices' entries times x: 1 gives A x, and 0 gives Aᵀ x."""
    slices = (lax.index_in_dim(matrices, i, axis, keepdims=False) for i in range(len(x)))
    return total(each * lax.slice_in_dim(x, i, i + 1) for i, each in enumerate(slices))


def contract(matrices: Matrices, x: Vectors, axis: int) -> Vectors:
    """`product`, which XLA computes once however often it is read."""
    return stored(product(matrices, x, axis))


def _pivot_rows(panel: Matrices, start: Array) -> Matrices:
    """L⁻¹ times a block of rows, where L Lᵀ is their diagonal block. That block becomes L⁻¹."""
    block = lax.dynamic_slice_in_dim(panel, start, _BLOCK, axis=1)
    column = jnp.arange(panel.shape[1])[:, None] - start
    lower, rows = {}, []
    for i in range(_BLOCK):
        for j in range(i + 1):
            rest = total([block[j, i], *(-lower[i, k] * lower[j, k] for k in range(j))])
            lower[i, j] = lax.rsqrt(rest) if i == j else rest * lower[j, j]
        row = jnp.where((column >= 0) & (column < _BLOCK), column == i, panel[i])
        rows.append(total([row, *(-lower[i, k] * rows[k] for k in range(i))]) * lower[i, i])
    return stored(jnp.stack(rows))


def inverse_cholesky(matrices: Matrices) -> Matrices:
    """The lower triangular W with Wᵀ W = A⁻¹. It holds NaN where A is not positive definite."""
    n = len(matrices)
    size = n + -n % _BLOCK
    index = np.arange(size)
    work = jnp.pad(matrices, ((0, size - n), (0, size - n), (0, 0)))
    work = jnp.where(np.diag(index >= n)[..., None], 1, work) if size > n else work
    column = jnp.arange(size)[:, None]

    # Columns that are eliminated hold W, and the others the Schur complement.
    def eliminate(step: Array, work: Matrices) -> Matrices:
        start, stop = step * _BLOCK, (step + 1) * _BLOCK
        rows = _pivot_rows(lax.dynamic_slice_in_dim(work, start, _BLOCK), start)
        cleared = jnp.where((column >= start) & (column < stop), 0, work)
        updated = cleared - total(rows[i, :, None] * rows[i] for i in range(_BLOCK))
        work = jnp.where(column[..., None] >= stop, updated, work)
        return lax.dynamic_update_slice_in_dim(work, jnp.where(column < stop, rows, 0), start, 0)

    return lax.fori_loop(0, size // _BLOCK, eliminate, work)[:n, :n]
