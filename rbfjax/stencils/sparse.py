"""Sparse operators stored as a fixed number of weights per row."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Inexact, Int

from ..numerics.arrays import Input, is_traced
from ..numerics.inputs import as_array, as_field
from ..numerics.sparse_lu import to_csr


@jax.jit
def _gather(weights: Array, indices: Array, field: Array) -> Array:
    values = field.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.sum(weights.reshape(weights.shape + (1,) * (field.ndim - 1)) * values, axis=1)


@eqx.filter_jit
def _scatter(weights: Array, indices: Array, field: Array, columns: int) -> Array:
    products = weights.reshape(weights.shape + (1,) * (field.ndim - 1)) * field[:, None]
    return jnp.zeros((columns, *field.shape[1:]), products.dtype).at[indices].add(products)


class SparseOperator(eqx.Module):
    """An (m, n) matrix: (A @ u)[i] = Σ_j weights[i, j] u[indices[i, j]]. A pytree.

    Operators of one shape add and subtract. `c * A` scales by a number, or row by row by an (m,)
    array. `A @ u` takes fields of shape (n, ...).
    """

    weights: Float[Array, "m size"]
    indices: Int[Array, "m size"]
    columns: int = eqx.field(static=True)

    __array_ufunc__ = None  # NumPy arrays then defer to __rmul__ and __rmatmul__.

    @property
    def shape(self) -> tuple[int, int]:
        return (self.weights.shape[-2], self.columns)

    @property
    def T(self) -> "Transpose":
        return Transpose(self)

    def __matmul__(self, u: Input) -> Inexact[Array, "m ..."]:
        return _gather(self.weights, self.indices, as_field("u", u, self.columns))

    def __add__(self, other: Input) -> "SparseOperator":
        if not isinstance(other, SparseOperator) or other.shape != self.shape:
            found = other.shape if isinstance(other, SparseOperator) else type(other).__name__
            raise ValueError(
                f"Cannot add {found} to a sparse operator of shape {self.shape}. "
                "Discretize both terms on the same nodes and points."
            )
        if self.indices is other.indices or (
            not is_traced(self.indices, other.indices)
            and np.array_equal(self.indices, other.indices)
        ):
            return SparseOperator(self.weights + other.weights, self.indices, self.columns)
        return SparseOperator(
            jnp.concatenate([self.weights, other.weights], axis=1),
            jnp.concatenate([self.indices, other.indices], axis=1),
            self.columns,
        )

    def __radd__(self, other: Input) -> "SparseOperator":
        return self if np.isscalar(other) and other == 0 else self.__add__(other)

    def __mul__(self, factor: Input) -> "SparseOperator":
        factor, rows = as_array("factor", factor, complex_ok=True), self.shape[0]
        if factor.shape not in ((), (rows,), (rows, 1)):
            raise ValueError(
                f"`factor` has shape {factor.shape}, but must be a scalar or have one entry for "
                f"each of the {rows} rows. To apply the operator to a field, write A @ u."
            )
        return SparseOperator(factor.reshape(-1, 1) * self.weights, self.indices, self.columns)

    def __rmul__(self, factor: Input) -> "SparseOperator":
        return self * factor

    def __truediv__(self, divisor: Input) -> "SparseOperator":
        return self * (1 / as_array("divisor", divisor, complex_ok=True))

    def __neg__(self) -> "SparseOperator":
        return self * -1

    def __sub__(self, other: "SparseOperator") -> "SparseOperator":
        return self + -other

    def to_scipy(self) -> scipy.sparse.csr_array:
        """A copy in SciPy's CSR format. Needs concrete values."""
        return to_csr(np.asarray(self.weights), np.asarray(self.indices), self.columns)


class Transpose(eqx.Module):
    """The transpose of the sparse operator `T`."""

    T: SparseOperator

    @property
    def shape(self) -> tuple[int, int]:
        return (self.T.shape[1], self.T.shape[0])

    def __matmul__(self, u: Input) -> Inexact[Array, "n ..."]:
        field = as_field("u", u, self.shape[1])
        return _scatter(self.T.weights, self.T.indices, field, self.shape[0])

    def to_scipy(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(self.T.to_scipy().T)
