"""Sparse LU factors on the host, which are kept for later solves and callable under `jit`."""

import enum
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Float, Int

from ..runtime.arrays import EPSILON, AnyArray
from ..runtime.devices import is_eager
from .dissection import Dissection
from .sparse_inverse import SparseInverse

Columns = Float[np.ndarray, "rows k"]

# JAX cannot hold the factors. Those of the latest matrices are kept, and those with an owner.
_LATEST = 3
# Residuals relative to the solution, for rows of unit length: where refinement stops, and fails.
_REFINED, ACCEPTED = 100 * EPSILON, 1e-11
# Refinement that has not converged in so many steps has factors too poor to converge.
_REFINEMENTS = 6
# Least squares has converged when its correction is this small, and failed if it stays above.
_CORRECTED, _STALLED = 1e-7, 1e-5


class Status(enum.IntEnum):
    SOLVED = 0
    RESIDUAL = enum.auto()
    MEMORY = enum.auto()


def to_csr(weights: np.ndarray, indices: np.ndarray, columns: int) -> "scipy.sparse.csr_array":
    rows, size = weights.shape
    integer = np.int32 if max(weights.size, columns) < 2**31 else np.int64
    arrays = weights.flatten(), indices.astype(integer).ravel()
    starts = size * np.arange(rows + 1, dtype=integer)
    matrix = scipy.sparse.csr_array((*arrays, starts), (rows, columns))
    matrix.sum_duplicates()
    return matrix


def _refined(matrix: AnyArray, trans: str, b: Columns, solve: Callable) -> tuple[Columns, bool]:
    matrix, u = matrix if trans == "N" else matrix.T, solve(b, trans)
    residual = b - matrix @ u
    for _ in range(_REFINEMENTS):
        if not (abs(residual).max(axis=0) > _REFINED * abs(u).max(axis=0)).any():
            break
        u += solve(residual, trans)
        residual = b - matrix @ u
    sizes = abs(u).max(axis=0)
    return u, bool(((abs(residual).max(axis=0) <= ACCEPTED * sizes) & (sizes < np.inf)).all())


def _least_squares(matrix: AnyArray, rhs: Columns, solve: Callable) -> tuple[Columns, bool]:
    """r + A u = b and Aᵀ r = c, by the normal equations with refinement."""
    b, c = np.split(rhs, [matrix.shape[0]])
    r, u, change = b, np.zeros(c.shape), np.inf
    for _ in range(_REFINEMENTS):
        correction = solve(matrix.T @ r - c, "N")
        u += correction
        r, size = b - matrix @ u, np.maximum(abs(u).max(axis=0), abs(b).max(axis=0))
        change = (abs(correction).max(axis=0) / np.maximum(size, 1e-300)).max()
        if not change > _CORRECTED:
            break
    return np.r_[r, u], bool(change <= _STALLED)


def _inverse(matrix: AnyArray, may_iterate: bool) -> SparseInverse:
    known = (each.inverse.dissection for each in _kept)
    dissection = next((each for each in known if each.serves(matrix)), None)
    return SparseInverse(matrix, dissection or Dissection(matrix), may_iterate)


def solver_for(matrix: AnyArray) -> Callable[[str, Columns], Columns]:
    """For many solves with a square CSR matrix. They raise LinAlgError if it is singular."""
    matrix = matrix / (size := abs(matrix).max())
    inverse = _inverse(matrix, may_iterate=False)
    return lambda trans, b: inverse.checked(partial(_refined, matrix, trans, b)) / size


class _Factors:
    """The factors of A if it is square, and of AᵀA if it is tall."""

    def __init__(self, weights: np.ndarray, indices: np.ndarray, columns: int):
        self.weights, self.indices, self.owners = weights.copy(), indices.copy(), []
        self.matrix = to_csr(weights, indices, columns)
        self.matrix.eliminate_zeros()
        self.tall = len(weights) > columns
        square = self.matrix.T.tocsr() @ self.matrix if self.tall else self.matrix
        self.inverse, self.is_proven = _inverse(square, may_iterate=not self.tall), False

    def matches(self, weights: np.ndarray, indices: np.ndarray, columns: int) -> bool:
        pairs = (self.weights[:1], weights[:1]), (self.weights, weights), (self.indices, indices)
        return self.matrix.shape[1] == columns and all(np.array_equal(*pair) for pair in pairs)

    def solve(self, trans: str, rhs: Columns, refine: bool) -> Columns:
        """The first solve is always refined, which shows whether the factors will do."""
        with np.errstate(all="ignore"):
            if self.tall:
                return self.inverse.checked(partial(_least_squares, self.matrix, rhs))
            if self.is_proven and not refine:
                return self.inverse.checked(lambda solve: (solve(rhs, trans), True))
            found = self.inverse.checked(partial(_refined, self.matrix, trans, rhs))
        self.is_proven |= bool(rhs.any())
        return found


# The most recently used come last. One thread at a time touches them.
_kept: list[_Factors] = []
_keeping = threading.RLock()


def _factors(weights: np.ndarray, indices: np.ndarray, columns: int) -> _Factors:
    if found := [each for each in _kept if each.matches(weights, indices, columns)]:
        _kept.remove(found[0])
    else:
        loose = [each for each in _kept if all(owner() is None for owner in each.owners)]
        while len(loose) >= _LATEST:
            _kept.remove(loose.pop(0))
        found = [_Factors(weights, indices, columns)]
    _kept.append(found[0])
    return found[0]


def _solve(trans: str, columns: int, refine: bool, *arrays: Any) -> tuple[Columns, np.ndarray]:
    """A callback must not raise, so a failure is a status and NaN."""
    (weights, indices, rhs), status = map(np.asarray, arrays), Status.RESIDUAL
    try:
        if np.isfinite(weights).all() and np.isfinite(rhs).all():
            with _keeping:
                u = _factors(weights, indices, columns).solve(trans, rhs, refine)
            return u, np.array(Status.SOLVED, np.int32)
    except np.linalg.LinAlgError:
        pass
    except MemoryError:
        status = Status.MEMORY
    return np.full(rhs.shape, np.nan, rhs.dtype), np.array(status, np.int32)


def keep_factors(weights: AnyArray, indices: AnyArray, columns: int) -> None:
    """Keep the factors of a matrix that has been solved with, while this array of weights lives."""
    owner, values, places = weakref.ref(weights), np.asarray(weights), np.asarray(indices)
    with _keeping:
        for each in _kept:
            if each.matches(values, places, columns):
                each.owners = [owner, *(other for other in each.owners if other() is not None)]


def host_solve(
    trans: str, columns: int, weights: AnyArray, indices: AnyArray, rhs: Any, refine: bool = True
) -> tuple[Any, Int[Any, ""]]:
    """Solve with the matrix ("N") or its transpose ("T"), and give the `Status`. No gradient.

    A preconditioner need not `refine` its solution.
    """
    if is_eager(weights, indices, rhs):
        return _solve(trans, columns, refine, weights, indices, rhs)
    shapes = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype), jax.ShapeDtypeStruct((), np.int32)
    solve = partial(_solve, trans, columns, refine)

    def in_place(context: Any, outputs: Any, *arguments: Any) -> None:
        for output, value in zip(outputs, solve(*arguments), strict=True):
            np.asarray(output)[...] = value

    # `pure_callback` copies large arguments on XLA's thread pool, and on the CPU waits for ever if
    # the callback itself holds the pool's last thread.
    return lax.platform_dependent(
        weights,
        indices,
        rhs,
        cpu=buffer_callback(in_place, shapes, vmap_method="sequential"),
        default=partial(jax.pure_callback, solve, shapes, vmap_method="sequential"),
    )
