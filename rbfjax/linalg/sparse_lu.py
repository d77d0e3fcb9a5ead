"""A sparse LU on the host, callable under `jit`."""

import hashlib
import threading
from collections import OrderedDict
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array

# JAX cannot hold SciPy's factors, so the latest are kept here for the derivative solves.
_KEPT = 2
_factors: "OrderedDict[bytes, scipy.sparse.linalg.SuperLU | None]" = OrderedDict()
_lock = threading.Lock()


def to_csr(weights: np.ndarray, indices: np.ndarray, columns: int) -> "scipy.sparse.csr_array":
    rows, size = weights.shape
    matrix = scipy.sparse.csr_array(
        (weights.ravel(), indices.ravel(), size * np.arange(rows + 1)), (rows, columns), copy=True
    )
    matrix.sum_duplicates()
    return matrix


def _factor(weights: np.ndarray, indices: np.ndarray) -> "scipy.sparse.linalg.SuperLU | None":
    key = hashlib.sha256(repr(weights.shape).encode() + weights.tobytes() + indices.tobytes())
    with _lock:
        if key.digest() not in _factors:
            while len(_factors) >= _KEPT:
                _factors.popitem(last=False)
            matrix = to_csr(weights, indices, len(weights))
            matrix.eliminate_zeros()
            try:
                _factors[key.digest()] = scipy.sparse.linalg.splu(matrix.tocsc())
            except (RuntimeError, MemoryError):
                _factors[key.digest()] = None
        _factors.move_to_end(key.digest())
        return _factors[key.digest()]


def _solve(trans: str, weights: Array, indices: Array, rhs: Array) -> np.ndarray:
    """A callback must not raise: a singular matrix gives NaN, which the residual check reports."""
    lu = _factor(np.asarray(weights), np.asarray(indices))
    return np.full(rhs.shape, np.nan) if lu is None else lu.solve(np.asarray(rhs), trans=trans)


def host_solve(trans: str, weights: Array, indices: Array, rhs: Array) -> Array:
    """Solve with the matrix ("N") or its transpose ("T"). Takes no gradient."""
    shape = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)

    def in_place(context: Any, out: Any, *arguments: Any) -> None:
        np.asarray(out)[...] = _solve(trans, *arguments)

    # `pure_callback` copies large arguments on XLA's thread pool, and on the CPU waits for ever if
    # the callback itself holds the pool's last thread.
    return lax.platform_dependent(
        weights,
        indices,
        rhs,
        cpu=buffer_callback(in_place, shape, vmap_method="sequential"),
        default=partial(jax.pure_callback, partial(_solve, trans), shape, vmap_method="sequential"),
    )
