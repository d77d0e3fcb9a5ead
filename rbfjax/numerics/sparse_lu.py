"""A sparse LU on the host, for use in callbacks."""

import hashlib
import threading
from collections import OrderedDict

import numpy as np
import scipy.sparse
from jaxtyping import Array
from scipy.sparse.linalg import SuperLU, splu

# JAX cannot hold SciPy's factors, so the latest are kept here for the derivative solves.
_KEPT = 2
_factors: OrderedDict[bytes, SuperLU | None] = OrderedDict()
_lock = threading.Lock()


def to_csr(weights: np.ndarray, indices: np.ndarray, columns: int) -> scipy.sparse.csr_array:
    rows, size = weights.shape
    matrix = scipy.sparse.csr_array(
        (weights.ravel(), indices.ravel(), size * np.arange(rows + 1)), (rows, columns), copy=True
    )
    matrix.sum_duplicates()
    return matrix


def _factor(weights: np.ndarray, indices: np.ndarray) -> SuperLU | None:
    key = hashlib.sha256(repr(weights.shape).encode() + weights.tobytes() + indices.tobytes())
    with _lock:
        if key.digest() not in _factors:
            while len(_factors) >= _KEPT:
                _factors.popitem(last=False)
            matrix = to_csr(weights, indices, len(weights))
            matrix.eliminate_zeros()
            try:
                _factors[key.digest()] = splu(matrix.tocsc())
            except (RuntimeError, MemoryError):
                _factors[key.digest()] = None
        _factors.move_to_end(key.digest())
        return _factors[key.digest()]


def host_solve(trans: str, weights: Array, indices: Array, rhs: Array) -> np.ndarray:
    """A callback must not raise: a singular matrix gives NaN, which the residual check reports."""
    lu = _factor(np.asarray(weights), np.asarray(indices))
    return np.full(rhs.shape, np.nan) if lu is None else lu.solve(np.asarray(rhs), trans=trans)
