"""Dense algebra on many small matrices, with the batch as the last axis.

Every operation is elementwise along that axis, so it fills the vector lanes of any device and
calls no library.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arrays import stored, total

Vectors = Float[Array, "rows batch"]
Matrices = Float[Array, "rows columns batch"]

# Pivots per pass over the matrix. More compile slowly, and run no faster.
_BLOCK = 2


def _terms(matrices: Matrices, x: Vectors, axis: int) -> Iterator[Vectors]:
    for i in range(len(x)):
        yield lax.index_in_dim(matrices, i, axis, keepdims=False) * lax.slice_in_dim(x, i, i + 1)


def product(matrices: Matrices, x: Vectors, axis: int) -> Vectors:
    """The sum over `axis` of the matrices' entries times x: 1 gives A x, and 0 gives Aᵀ x."""
    return total(_terms(matrices, x, axis))


def absolute_product(matrices: Matrices, x: Vectors, axis: int) -> Vectors:
    """|A| |x| or |A|ᵀ |x|."""
    return total(map(abs, _terms(matrices, x, axis)))


def contract(matrices: Matrices, x: Vectors, axis: int) -> Vectors:
    """`product`, which XLA computes once however often it is read."""
    return stored(product(matrices, x, axis))


def largest(x: Vectors) -> Float[Array, " batch"]:
    """The largest entry of each vector, by halves, since XLA does not vectorise the reduction."""
    while len(x) > 1:
        x = jnp.maximum(x[: -(len(x) // 2)], x[len(x) // 2 :])
    return x[0]


def _outer_sum(a: Matrices, b: Matrices) -> Matrices:
    """aᵀ b."""
    return total(a[k][:, None] * b[k] for k in range(len(a)))


def _pivot_rows(panel: Matrices, start: Array) -> list[Vectors]:
    """L⁻¹ times a block of rows, where L Lᵀ is their diagonal block. That block becomes L⁻¹."""
    block = lax.dynamic_slice_in_dim(panel, start, _BLOCK, 1, allow_negative_indices=False)
    column = jnp.arange(panel.shape[1])[:, None] - start
    lower, rows = {}, []
    for i in range(_BLOCK):
        for j in range(i + 1):
            rest = total([block[j, i], *(-lower[i, k] * lower[j, k] for k in range(j))])
            lower[i, j] = lax.rsqrt(rest) if i == j else rest * lower[j, j]
        row = jnp.where((column >= 0) & (column < _BLOCK), column == i, panel[i])
        row = total([row, *(-lower[i, k] * rows[k] for k in range(i))])
        rows.append(stored(row * lower[i, i]))
    return rows


@jax.jit(inline=True)
def _inverse_cholesky(matrices: Matrices) -> Matrices:
    """The lower triangular W with Wᵀ W = A⁻¹. It holds NaN where A is not positive definite."""
    n = len(matrices)
    size = n + -n % _BLOCK
    work = jnp.pad(matrices, ((0, size - n), (0, size - n), (0, 0)))
    work = jnp.where(np.diag(np.arange(size) >= n)[..., None], 1, work) if size > n else work
    column, forward = jnp.arange(size)[:, None], {"allow_negative_indices": False}

    # Columns that are eliminated hold W, and the others the Schur complement.
    def eliminate(step: Array, work: Matrices) -> Matrices:
        start, stop = step * _BLOCK, (step + 1) * _BLOCK
        rows = _pivot_rows(lax.dynamic_slice_in_dim(work, start, _BLOCK, **forward), start)
        cleared = jnp.where((column >= start) & (column < stop), 0, work)
        updated = cleared - total(row[:, None] * row for row in rows)
        work = jnp.where(column[..., None] >= stop, updated, work)
        for i, row in enumerate(rows):
            row = jnp.where(column < stop, row, 0)
            work = lax.dynamic_update_index_in_dim(work, row, start + i, 0, **forward)
        return work

    return lax.fori_loop(0, size // _BLOCK, eliminate, work)[:n, :n]


class Cholesky(NamedTuple):
    """A = L Lᵀ for L = [[first⁻¹, 0], [couplingᵀ, second⁻¹]]. Halves take half the work."""

    first: Matrices
    coupling: Matrices
    second: Matrices

    @staticmethod
    def of(top_left: Matrices, top_right: Matrices, bottom_right: Matrices) -> "Cholesky":
        """From three blocks of A."""
        first = _inverse_cholesky(top_left)
        coupling = stored(_outer_sum(first.swapaxes(0, 1), stored(top_right)))
        second = _inverse_cholesky(bottom_right - _outer_sum(coupling, coupling))
        return Cholesky(first, coupling, second)

    def reciprocals(self) -> Vectors:
        """Those of L's diagonal."""
        blocks = self.first, self.second
        return jnp.concatenate([x.reshape(len(x) ** 2, -1)[:: len(x) + 1] for x in blocks])

    def solve(self, rhs: Vectors) -> Vectors:
        first, coupling, second = self
        top = contract(first, rhs[: len(first)], 1)
        bottom = stored(rhs[len(first) :] - product(coupling, top, 0))
        bottom = contract(second, contract(second, bottom, 1), 0)
        top = product(first, stored(top - product(coupling, bottom, 1)), 0)
        # XLA vectorises writes into an array, but not concatenations.
        whole = lax.dynamic_update_slice(jnp.zeros_like(rhs), top, (0, 0))
        return lax.dynamic_update_slice(whole, bottom, (len(top), 0))
