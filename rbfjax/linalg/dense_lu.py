"""LU factors that are reused by derivatives and are safe to batch.

Two large batched LAPACK calls that run at once deadlock jaxlib 0.10 on the CPU. Every LAPACK
call of this package is therefore made here, one matrix at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from ..runtime.arrays import (
    EPSILON,
    AnyArray,
    Flag,
    Matrix,
    Scalar,
    detached,
    is_traced,
    module_of,
    namespace,
    power_of_two_above,
)
from ..runtime.platforms import one_at_a_time, per_platform
from ..runtime.settings import in_float64

# OpenBLAS starts threads for a triangular solve with more entries. On small systems they only
# spin, and take the cores from the other stencils.
_THREADED_ENTRIES = 1023
# On a larger matrix those threads repay their start.
_SMALL = 80
# Sums of so many terms lose too little to be worth splitting.
_SHORT_SUM = 80
# NumPy takes so many rows at a time, which stay in the cache.
_CACHED_ROWS = 32
# No stencil has more nodes, and a larger matrix comes alone.
_LARGEST_PADDED = 500


class LU(eqx.Module):
    """matrix[rows] = L U, with L and U in one array. The factors take no gradient."""

    packed: Matrix
    rows: Int[Array, " rows"]
    inverse_rows: Int[Array, " rows"]


@jax.jit(inline=True)
def _factor_on_cpu(matrix: Matrix) -> tuple[Matrix, Int[Array, " rows"]]:
    """The factors, and where each row went. This is quicker than JAX's loop over the swaps."""
    packed, swaps, _ = lax.linalg.lu(matrix)
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def follow(place: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        i, j = step
        return jnp.where(place == i, j, jnp.where(place == j, i, place)), None

    return packed, lax.scan(follow, index, (index[: len(swaps)], swaps), unroll=4)[0]


def _factor_on_accelerator(matrix: Matrix) -> tuple[Matrix, Int[Array, " rows"]]:
    """CUDA factorises only square matrices in batches, so a tall one gets columns of zeros."""
    n, columns = matrix.shape
    padding = n - columns if n <= _LARGEST_PADDED else 0
    packed, _, rows = lax.linalg.lu(jnp.pad(matrix, ((0, 0), (0, padding))))
    return packed[:, :columns], _inverse(rows)


def _inverse(permutation: Int[Array, " rows"]) -> Int[Array, " rows"]:
    index = jnp.arange(len(permutation), dtype=jnp.int32)
    return jnp.zeros_like(index).at[permutation].set(index, unique_indices=True)


def _factor_in_numpy(matrix: np.ndarray) -> LU:
    packed, swaps, _ = scipy.linalg.lapack.dgetrf(matrix)  # pyright: ignore
    rows = np.arange(len(matrix), dtype=np.int32)
    for i, j in enumerate(swaps):
        rows[i], rows[j] = rows[j], rows[i]
    return LU(packed, rows, np.argsort(rows).astype(np.int32))  # pyright: ignore


def _solve_in_numpy(lu: LU, rhs: np.ndarray, transpose: bool) -> np.ndarray:
    in_order, getrs = np.arange(len(rhs), dtype=np.int32), scipy.linalg.lapack.dgetrs  # pyright: ignore
    if transpose:
        return getrs(lu.packed, in_order, rhs, trans=1)[0][lu.inverse_rows]
    return getrs(lu.packed, in_order, rhs[lu.rows])[0]


def factor(matrix: Matrix) -> LU:
    """LU with row pivoting, of a square or tall matrix. One in NumPy has its factors there."""
    if isinstance(matrix, np.ndarray):
        return _factor_in_numpy(matrix)
    matrix = lax.stop_gradient(matrix)
    packed, places = per_platform(matrix, cpu=_factor_on_cpu, default=_factor_on_accelerator)
    return LU(packed, _inverse(places), places)


def factor_leading(matrix: Matrix, columns: int | Array) -> tuple[LU, Matrix]:
    """A square matrix with the same leading columns and the same L, and its factors.

    Its other columns are those of L, so it is regular whatever the matrix holds there.
    """
    xp, lu, leading = module_of(matrix), factor(matrix), np.arange(len(matrix)) < columns
    lower = xp.tril(lu.packed, -1) + xp.eye(len(matrix))
    packed = xp.where(leading, lu.packed, lower)
    square = xp.where(leading, matrix, _rows(lower, lu.inverse_rows))
    return LU(packed, lu.rows, lu.inverse_rows), square


def without_zero_pivots(lu: LU) -> tuple[LU, Flag]:
    """The factors of a matrix within rounding of this one, and whether any pivot was zero.

    A kernel matrix hits a zero by chance, as it hits any noise.
    """
    xp, singular = namespace(lu), (lu.packed.diagonal() == 0).any()
    if xp is np and not singular:
        return lu, singular
    zero = np.eye(len(lu.packed), dtype=bool) & (lu.packed == 0)
    packed = xp.where(zero, EPSILON * abs(lu.packed[0]).max(), lu.packed)
    return LU(packed, lu.rows, lu.inverse_rows), singular


def weakest_pivot(lu: LU, count: int) -> Scalar:
    """The least ratio of a pivot to its column of U, among the last `count` columns."""
    first = len(lu.packed) - count
    upper = abs(jnp.triu(lu.packed[:, first:], -first))
    return (jnp.diagonal(upper, -first) / jnp.maximum(upper.max(axis=0), 1e-300)).min()


def pivot_sizes(matrix: Float[AnyArray, "*batch n n"]) -> Float[AnyArray, "*batch n"]:
    """Return |diag(U)|, for one traced matrix or a batch in NumPy."""
    upper = (
        factor(jnp.asarray(matrix)).packed
        if is_traced(matrix)
        else scipy.linalg.lu(matrix, True, check_finite=False)[1]
    )
    return abs(upper.diagonal(axis1=-2, axis2=-1))


def probes(size: int) -> Float[np.ndarray, "size 3"]:
    """Fixed random residuals. Each may miss the worst direction by chance, but hardly all."""
    return np.random.default_rng(0).uniform(-1, 1, (size, 3))


def _lower(packed: Matrix, rhs: Matrix, trans: int = 0) -> Matrix:
    return solve_triangular(packed, rhs, trans=trans, lower=True, unit_diagonal=True)


def _by_groups(function: Callable[..., Matrix], *arrays: Array) -> Matrix:
    """Apply a function to groups of columns that are too small to wake OpenBLAS's threads."""
    n, columns = arrays[0].shape
    groups = -(-columns // (_THREADED_ENTRIES // n)) if n <= _SMALL else 1
    if groups <= 1:
        return function(*arrays)
    if groups <= 4:
        parts = zip(*(jnp.array_split(x, groups, axis=1) for x in arrays), strict=True)
        return jnp.concatenate([function(*part) for part in parts], axis=1)
    padded = [jnp.pad(x.T, ((0, -columns % groups), (0, 0))) for x in arrays]
    stacked = [x.reshape(groups, -1, x.shape[1]) for x in padded]
    solved = lax.map(lambda part: function(*(x.T for x in part)).T, stacked)
    return solved.reshape(-1, n)[:columns].T


@one_at_a_time
def _forward(packed: Matrix, rhs: Matrix) -> Matrix:
    return _by_groups(lambda b: solve_triangular(packed, _lower(packed, b)), rhs)


@one_at_a_time
def _transposed(packed: Matrix, rhs: Matrix) -> Matrix:
    return _by_groups(lambda b: _lower(packed, solve_triangular(packed, b, trans=1), trans=1), rhs)


@one_at_a_time
def _truncated(packed: Matrix, rhs: Matrix, rank: Int[Array, " columns"]) -> Matrix:
    def part(b: Matrix, rank: Array) -> Matrix:
        inside = jnp.arange(len(packed))[:, None] < rank
        return solve_triangular(packed, jnp.where(inside, _lower(packed, b), 0))

    return _by_groups(part, rhs, rank[None])


def _rows(matrix: Matrix, index: Int[Array, " rows"]) -> Matrix:
    if module_of(matrix, index) is np:
        return matrix[index]
    return matrix.at[index].get(mode="promise_in_bounds", unique_indices=True)


def substitute(lu: LU, rhs: Matrix, *, transpose: bool = False) -> Matrix:
    """matrix⁻¹ rhs (or matrix⁻ᵀ rhs), for a right-hand side that takes no gradient."""
    if transpose:
        return _rows(_transposed(lu.packed, rhs), lu.inverse_rows)
    return _forward(lu.packed, _rows(rhs, lu.rows))


def solve(lu: LU, matrix: Matrix, rhs: Matrix, *, transpose: bool = False) -> Matrix:
    """`substitute`, differentiable to any order with the same factors."""
    if module_of(lu.packed, rhs) is np:
        return _solve_in_numpy(lu, rhs, transpose)  # pyright: ignore
    return lax.custom_linear_solve(
        partial(jnp.matmul, matrix.T if transpose else matrix),
        rhs,
        lambda _, b: substitute(lu, b, transpose=transpose),
        lambda _, b: substitute(lu, b, transpose=not transpose),
    )


def solve_truncated(lu: LU, matrix: Matrix, rhs: Matrix, rank: Int[Array, " columns"]) -> Matrix:
    """`solve`, where column j of rhs is known to lie in the span of the first rank[j] columns.

    The other entries of the solution are exactly zero, but keep their tangents.
    """
    if module_of(lu.packed, rhs) is not np:
        return _solve_truncated(lu, matrix, rhs, rank)
    triangular: Any = partial(scipy.linalg.blas.dtrsm, 1.0, lu.packed)  # pyright: ignore
    return triangular(triangular(rhs[lu.rows], lower=1, diag=1) * (np.c_[: len(rhs)] < rank))


@jax.custom_jvp
def _solve_truncated(lu: LU, matrix: Matrix, rhs: Matrix, rank: Int[Array, " columns"]) -> Matrix:
    return _truncated(lu.packed, _rows(rhs, lu.rows), rank)


@_solve_truncated.defjvp
@in_float64
def _(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    lu, matrix, _, _ = primals
    _, d_matrix, d_rhs, _ = tangents
    solution = solve_truncated(*primals)
    return solution, solve(lu, matrix, d_rhs - d_matrix @ solution)


def residual(matrix: Matrix, solution: Matrix, rhs: Matrix) -> Matrix:
    """rhs − matrix @ solution without the rounding of long sums, and without a gradient.

    The leading 18 bits of each factor multiply and add exactly.
    """
    matrix, solution, rhs = detached((matrix, solution, rhs))
    xp = namespace(matrix, solution, rhs)
    if len(solution) <= _SHORT_SUM:
        return rhs - matrix @ solution

    def leading(x: Matrix, axis: int) -> Matrix:
        size = xp.maximum(abs(x).max(axis=axis, keepdims=True), 1e-290)
        unit = power_of_two_above(size) * 2.0**-18
        return xp.round(x / unit) * unit

    def of_rows(rows: slice) -> Matrix:
        a = leading(matrix[rows], 1)
        exact = rhs[rows] - a @ x
        exact = exact if xp is np else lax.optimization_barrier(exact)
        return exact - (a @ (solution - x) + (matrix[rows] - a) @ solution)

    x, step = leading(solution, 0), _CACHED_ROWS if xp is np else len(matrix)
    return xp.concatenate([of_rows(slice(i, i + step)) for i in range(0, len(matrix), step)])
