"""The eigenvalues nearest a shift of K x = λ M x, with their first derivatives."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Inexact

from ...linalg.sparse_lu import host_solve, solver_for, to_csr
from ...runtime.arrays import AnyArray, detached, is_traced, on_host
from ...runtime.settings import in_float64
from .discretised import SparseRows

# The shift moves by this share of the spectral radius, since it may be an eigenvalue itself.
_NUDGE = 1e-9
# A discretisation that is not symmetric may split a double eigenvalue into a complex pair.
_REAL = 1e-3


class Eigenpairs(NamedTuple):
    """`values`, nearest to the shift first, and `vectors[..., k]` at the nodes, with peak 1."""

    values: Inexact[AnyArray, " count"]
    vectors: Inexact[AnyArray, "n *components count"]


def _nearest(solve: Any, mass: Any, trans: str, count: int, shift: Any, moved: Any) -> Eigenpairs:
    """By Arnoldi's method on (K − moved M)⁻¹ M, or on the same for the transposes."""
    mass, dtype = mass if trans == "N" else mass.T, np.result_type(mass.dtype, moved)
    inverse = scipy.sparse.linalg.LinearOperator(
        mass.shape, lambda u: solve(trans, mass @ u), dtype=dtype
    )  # pyright: ignore
    start = np.random.default_rng(0).normal(size=mass.shape[0])
    inverses, vectors = scipy.sparse.linalg.eigs(inverse, count, v0=start)  # pyright: ignore
    values = moved + 1 / inverses
    order = np.argsort(abs(values - shift))
    values, vectors = values[order], vectors[:, order]
    if dtype.kind == "f" and (abs(values.imag) <= _REAL * abs(values)).all():
        return Eigenpairs(values.real, np.where(values.imag < 0, vectors.imag, vectors.real))
    return Eigenpairs(values, vectors)


@jax.custom_jvp
def _not_again(x: AnyArray) -> AnyArray:
    return x


@_not_again.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError("`eigenpairs` has first derivatives only. Take differences of those.")


def _times(rows: SparseRows, x: AnyArray) -> AnyArray:
    return jnp.einsum("rs,rsk->rk", rows.weights, x[rows.indices])


def _mode_change(pencil: SparseRows, peak: int, residual: Any) -> AnyArray:
    """The dx with (K − λ M) dx = residual and dx[peak] = 0, or NaN for a multiple λ."""
    (weights, indices), others = pencil, np.arange(len(residual)) != peak
    weights = np.where(others[:, None], weights * (indices != peak), np.eye(1, weights.shape[1]))
    indices = np.where(others[:, None], indices, peak)

    def solve(trans: str, _: Any, b: Any) -> Any:
        return host_solve(trans, len(others), weights, indices, b)[0]

    product, rhs = partial(_times, SparseRows(weights, indices)), (residual * others)[:, None]
    return lax.custom_linear_solve(product, rhs, partial(solve, "N"), partial(solve, "T"))[:, 0]


@eqx.filter_custom_jvp
def _with_derivatives(
    matrices: tuple[SparseRows, SparseRows], *, pairs: Eigenpairs, left: Any
) -> Eigenpairs:
    return Eigenpairs(*map(jnp.asarray, pairs))


@_with_derivatives.def_jvp
@in_float64
def _(primals: tuple, tangents: tuple, *, pairs: Eigenpairs, left: Any) -> tuple:
    """dλ = yᵀ (dK − λ dM) x for the `left` vectors, and (K − λ M) dx = −(dK − λ dM − dλ M) x."""
    (values, x), (matrices,), (changes,) = pairs, primals, tangents
    _not_again([rows.weights for rows in matrices])
    stiffness, mass = on_host(matrices)
    residuals = sum(
        factor * _times(SparseRows(change.weights, rows.indices), x)
        for factor, rows, change in zip((1, -values), (stiffness, mass), changes, strict=True)
        if change.weights is not None
    )
    slopes = (left * residuals).sum(axis=0)
    residuals = slopes * _times(mass, x) - residuals
    indices = np.c_[stiffness.indices, mass.indices]
    modes = [
        _mode_change(
            SparseRows(np.c_[stiffness.weights, -value * mass.weights], indices), int(peak), r
        )
        for value, peak, r in zip(values, abs(x).argmax(axis=0), residuals.T, strict=True)
    ]
    return Eigenpairs(*map(jnp.asarray, pairs)), Eigenpairs(slopes, jnp.stack(modes, axis=1))


def nearest_eigenpairs(
    stiffness: SparseRows, mass: SparseRows, count: int, shift: Any
) -> Eigenpairs:
    """For square matrices, of which K has rows of about unit length. They may carry gradients."""
    size = len(stiffness.indices)
    k, m = (to_csr(w, i, size) for w, i in on_host(detached((stiffness, mass))))
    sums = abs(m).sum(axis=1)
    moved = np.result_type(k.dtype, shift).type(shift + _NUDGE / np.median(sums[sums > 0]))
    solve = solver_for(k - moved * m)
    pairs = _nearest(solve, m, "N", count, shift, moved)
    if not is_traced(stiffness, mass):
        return pairs
    left = _nearest(solve, m, "T", count, shift, moved).vectors
    left = left @ np.linalg.inv((m @ pairs.vectors).T @ left)  # So that Yᵀ M X = I
    return _with_derivatives((stiffness, mass), pairs=pairs, left=left)
