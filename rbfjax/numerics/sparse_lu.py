"""A sparse LU on the host, differentiable by the implicit rule."""

import hashlib
import threading
from collections import OrderedDict
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Float, Int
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


def _host_solve(trans: str, weights: Array, indices: Array, rhs: Array) -> np.ndarray:
    """A callback must not raise: a singular matrix gives NaN, which the residual check reports."""
    lu = _factor(np.asarray(weights), np.asarray(indices))
    return np.full(rhs.shape, np.nan) if lu is None else lu.solve(np.asarray(rhs), trans=trans)


@jax.jit
def sparse_solve(
    weights: Float[Array, "n size"], indices: Int[Array, "n size"], rhs: Float[Array, "n k"]
) -> Float[Array, "n k"]:
    """Solve Σ_j weights[i, j] u[indices[i, j]] = rhs[i]. All derivatives reuse the factors."""
    fixed = lax.stop_gradient(weights)

    def solver(trans: str, _: object, b: Array) -> Array:
        shape, callback = jax.ShapeDtypeStruct(b.shape, b.dtype), partial(_host_solve, trans)
        return jax.pure_callback(callback, shape, fixed, indices, b, vmap_method="sequential")

    def product(u: Array) -> Array:
        return jnp.sum(weights[..., None] * u[indices], axis=1)

    return lax.custom_linear_solve(product, rhs, partial(solver, "N"), partial(solver, "T"))
