"""Sparse LU factors on the host, which are kept for later solves and callable under `jit`."""

import enum
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np
import scipy
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Float, Int

from ..arrays import EPSILON
from ..execution.devices import is_eager

Columns = Float[np.ndarray, "rows k"]

# JAX cannot hold SciPy's factors. Those of the latest matrices are kept, and those with an owner.
_LATEST = 3
# Residuals relative to the solution, for rows of unit length: where refinement stops, and fails.
_REFINED, ACCEPTED = 100 * EPSILON, 1e-11
_REFINEMENTS = 6
# Least squares has converged when its correction is this small, and failed if it stays above.
_CORRECTED, _STALLED = 1e-7, 1e-5


class Status(enum.IntEnum):
    SOLVED = 0
    RESIDUAL = enum.auto()
    MEMORY = enum.auto()


def to_csr(weights: np.ndarray, indices: np.ndarray, columns: int) -> "scipy.sparse.csr_array":
    rows, size = weights.shape
    matrix = scipy.sparse.csr_array(
        (weights.ravel(), indices.ravel(), size * np.arange(rows + 1)), (rows, columns), copy=True
    )
    matrix.sum_duplicates()
    return matrix


def factorise(matrix: Any) -> "scipy.sparse.linalg.SuperLU":
    """Stencils give a nearly symmetric pattern and a strong diagonal, which halves the work."""
    try:
        return scipy.sparse.linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
        )
    except (RuntimeError, SystemError) as error:
        if "singular" in str(error):
            raise np.linalg.LinAlgError from error
        raise MemoryError from error  # SuperLU has several ways to say so.


class _Factors:
    """Those of A if it is square, and of AᵀA if it is tall."""

    def __init__(self, weights: np.ndarray, indices: np.ndarray, columns: int):
        self.weights, self.indices, self.owners = weights.copy(), indices.copy(), []
        self.matrix = to_csr(weights, indices, columns)
        self.matrix.eliminate_zeros()
        self.tall = len(weights) > columns
        self.lu = factorise(self.matrix.T @ self.matrix if self.tall else self.matrix)

    def matches(self, weights: np.ndarray, indices: np.ndarray, columns: int) -> bool:
        pairs = (self.weights[:1], weights[:1]), (self.weights, weights), (self.indices, indices)
        return self.matrix.shape[1] == columns and all(np.array_equal(*pair) for pair in pairs)

    def _square(self, trans: str, b: Columns) -> tuple[Columns, bool]:
        matrix, u = self.matrix if trans == "N" else self.matrix.T, self.lu.solve(b, trans)
        residual = b - matrix @ u
        for _ in range(_REFINEMENTS):
            if not (abs(residual).max(axis=0) > _REFINED * abs(u).max(axis=0)).any():
                break
            u += self.lu.solve(residual, trans)
            residual = b - matrix @ u
        return u, bool((abs(residual).max(axis=0) <= ACCEPTED * abs(u).max(axis=0)).all())

    def _tall(self, rhs: Columns) -> tuple[Columns, bool]:
        """r + A u = b and Aᵀ r = c, by the normal equations with refinement."""
        b, c = np.split(rhs, [len(self.weights)])
        r, u, change = b, np.zeros(c.shape), np.inf
        for _ in range(_REFINEMENTS):
            correction = self.lu.solve(self.matrix.T @ r - c)
            u += correction
            r, size = b - self.matrix @ u, np.maximum(abs(u).max(axis=0), abs(b).max(axis=0))
            change = (abs(correction).max(axis=0) / np.maximum(size, 1e-300)).max()
            if not change > _CORRECTED:
                break
        return np.r_[r, u], bool(change <= _STALLED)

    def solve(self, trans: str, rhs: Columns) -> tuple[Columns, bool]:
        with np.errstate(all="ignore"):
            return self._tall(rhs) if self.tall else self._square(trans, rhs)


# The most recently used come last.
_kept: list[_Factors] = []


@cache
def _keeper() -> ThreadPoolExecutor:
    """SciPy frees factors only in the thread that made them, so one thread alone touches them."""
    return ThreadPoolExecutor(1, "rbfjax-lu")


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


def _solve_kept(
    trans: str, columns: int, weights: np.ndarray, indices: np.ndarray, rhs: Columns
) -> tuple[Columns, np.ndarray]:
    """A callback must not raise, so a failure is a status and NaN."""
    status = Status.RESIDUAL
    try:
        if np.isfinite(weights).all():
            u, solved = _factors(weights, indices, columns).solve(trans, rhs)
            if solved:
                return u, np.array(Status.SOLVED, np.int32)
    except np.linalg.LinAlgError:
        pass
    except MemoryError:
        status = Status.MEMORY
    return np.full(rhs.shape, np.nan, rhs.dtype), np.array(status, np.int32)


def _solve(trans: str, columns: int, *arrays: Any) -> tuple[Columns, np.ndarray]:
    return _keeper().submit(_solve_kept, trans, columns, *map(np.asarray, arrays)).result()


def keep_factors(weights: Any, indices: Any, columns: int) -> None:
    """Keep the factors of a matrix that has been solved with, while this array of weights lives."""
    owner, values, places = weakref.ref(weights), np.asarray(weights), np.asarray(indices)

    def mark() -> None:
        for each in _kept:
            if each.matches(values, places, columns):
                each.owners = [owner, *(other for other in each.owners if other() is not None)]

    _keeper().submit(mark).result()


def host_solve(
    trans: str, columns: int, weights: Any, indices: Any, rhs: Any
) -> tuple[Any, Int[Any, ""]]:
    """Solve with the matrix ("N") or its transpose ("T"), and give the `Status`. No gradient."""
    if is_eager(weights, indices, rhs):
        return _solve(trans, columns, weights, indices, rhs)
    shapes = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype), jax.ShapeDtypeStruct((), np.int32)
    solve = partial(_solve, trans, columns)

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
