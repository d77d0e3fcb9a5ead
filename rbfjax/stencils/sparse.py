"""Sparse operators stored as a fixed number of weights per row."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Inexact

from ..linalg.products import Indices, RowMatrix, Weights
from ..linalg.sparse_lu import to_csr
from ..runtime.arrays import ArrayLike, Input, as_jax, is_traced
from ..runtime.inputs import as_array, as_field, has_float64, require_float64
from ..runtime.masking import maskable_product
from ..runtime.settings import in_float64
from ..runtime.sharding import DeviceLayout


class SparseOperator(eqx.Module):
    """An (m, n) matrix: (A @ u)[i] = Σ_j weights[i, j] u[indices[i, j]]. A pytree.

    Operators of one shape add and subtract. `c * A` scales by a number, or row by row by an (m,)
    array. `A @ u` takes fields of shape (n, ...). If it was discretized on a mesh, each device
    holds and applies its own rows, and products come back whole on every device.
    """

    _weights: Weights
    _indices: Indices
    columns: int = eqx.field(static=True)
    _layout: DeviceLayout | None = eqx.field(static=True)

    __array_ufunc__ = None  # NumPy arrays then defer to __rmul__ and __rmatmul__.

    def __init__(
        self,
        weights: ArrayLike,
        indices: ArrayLike,
        columns: int,
        _layout: DeviceLayout | None = None,
    ):
        self._weights, self._indices = map(as_jax, (weights, indices))
        self.columns, self._layout = columns, _layout
        shapes = self._weights.shape, self._indices.shape
        if len(shapes[0]) != 2 or shapes[0] != shapes[1] or self._indices.dtype.kind not in "iu":
            raise ValueError(
                f"`weights` and `indices` have shapes {shapes}. Pass two (m, size) arrays, the "
                "second of integers."
            )
        if _layout is None and not is_traced(indices):
            indices = np.asarray(indices)
            if indices.size and not 0 <= indices.min() <= indices.max() < columns:
                raise ValueError(f"`indices` must lie from 0 to {columns - 1}, below `columns`.")

    def __repr__(self) -> str:
        devices = f", on {self._layout.mesh.size} devices" if self._layout else ""
        if not hasattr(self._weights, "shape"):  # Tree maps put any object in a leaf.
            return f"SparseOperator({self._weights!r}, {self._indices!r}, {self.columns})"
        return f"SparseOperator(shape={self.shape}, {self._weights.shape[-1]} per row{devices})"

    def __reduce__(self) -> tuple:
        """Devices cannot be pickled, so the copy is whole."""
        leaves = self._whole(self._weights, self._indices)
        if all(isinstance(x, Array) for x in leaves):  # NumPy's keep their type if float64 is off.
            return _from_numpy, (*map(np.asarray, leaves), self.columns)
        return _restored, (*leaves, self.columns)

    def _whole(self, *arrays: Array) -> tuple[Array, ...]:
        return self._layout.whole(arrays) if self._layout else arrays

    def _unpadded(self, x: Array) -> Array:
        return self._whole(x)[0] if x.shape[-2] != self.shape[0] else x

    def _with(self, weights: Weights, indices: Indices) -> "SparseOperator":
        return eqx.tree_at(lambda a: (a._weights, a._indices), self, (weights, indices))

    @property
    def weights(self) -> Weights:
        """The (m, size) entries of the rows."""
        return self._unpadded(self._weights)

    @property
    def indices(self) -> Indices:
        """The (m, size) columns of those entries."""
        return self._unpadded(self._indices)

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n)."""
        return (self._layout.count if self._layout else self._weights.shape[-2], self.columns)

    @property
    def T(self) -> "Transpose":
        """The transpose, which has `@`, `T`, `shape` and `to_scipy`."""
        return Transpose(self)

    def __matmul__(self, u: ArrayLike) -> Inexact[Array, "m ..."]:
        return self._rows() @ as_field("u", u, self.columns)

    def _rows(self) -> RowMatrix:
        """In a float32 program, rounded to that."""
        arrays = self._weights, self._indices
        if not has_float64():
            types = [jax.dtypes.canonicalize_dtype(x.dtype) for x in arrays]
            with jax.enable_x64(True):
                arrays = [x.astype(kind) for x, kind in zip(arrays, types, strict=True)]
        return RowMatrix(arrays[0], arrays[1], self.columns, self._layout)

    def _laid_out(self, layout: DeviceLayout | None) -> tuple[Array, ...]:
        arrays = self._weights, self._indices
        return layout.split(self._whole(*arrays)) if layout and layout != self._layout else arrays

    @in_float64
    def __add__(self, other: "SparseOperator") -> "SparseOperator":
        if not isinstance(other, SparseOperator) or other.shape != self.shape:
            found = other.shape if isinstance(other, SparseOperator) else type(other).__name__
            raise ValueError(
                f"Cannot add {found} to a sparse operator of shape {self.shape}. "
                "Discretize both terms on the same nodes and points."
            )
        if other._layout and not self._layout:
            return other + self
        (a, i), (b, j) = (self._weights, self._indices), other._laid_out(self._layout)
        if i is j or (not is_traced(i, j) and _equal(i, j)):
            return self._with(a + b, i)
        return self._with(jnp.concatenate([a, b], axis=1), jnp.concatenate([i, j], axis=1))

    def __radd__(self, other: "SparseOperator | int") -> "SparseOperator":
        return self if np.isscalar(other) and other == 0 else self.__add__(other)  # pyright: ignore

    @in_float64
    def __mul__(self, factor: ArrayLike) -> "SparseOperator":
        c, rows = as_array("factor", factor, complex_ok=True), self.shape[0]
        if c.shape not in ((), (rows,), (rows, 1)):
            raise ValueError(
                f"`factor` has shape {c.shape}, but must be a scalar or have one entry for "
                f"each of the {rows} rows. To apply the operator to a field, write A @ u."
            )
        if self._layout and c.ndim:
            c = self._layout.split(self._layout.adopted(c))
        dtype = jnp.result_type(self._weights, 1j if np.iscomplexobj(c) else 1.0)
        return self._with(
            maskable_product(c.reshape(-1, 1).astype(dtype), self._weights), self._indices
        )

    def __rmul__(self, factor: ArrayLike) -> "SparseOperator":
        return self * factor

    @in_float64
    def __truediv__(self, divisor: ArrayLike) -> "SparseOperator":
        return self * (1 / as_array("divisor", divisor, complex_ok=True))

    def __neg__(self) -> "SparseOperator":
        return self * -1

    def __sub__(self, other: "SparseOperator") -> "SparseOperator":
        return self + -other

    def to_scipy(self) -> "scipy.sparse.csr_array":
        """A copy in SciPy's CSR format. Needs concrete values."""
        weights, indices = self._whole(self._weights, self._indices)
        return to_csr(np.asarray(weights), np.asarray(indices), self.columns)


class Transpose(eqx.Module):
    """The transpose of the sparse operator `T`."""

    T: SparseOperator

    @property
    def shape(self) -> tuple[int, int]:
        return (self.T.shape[1], self.T.shape[0])

    def __matmul__(self, u: ArrayLike) -> Inexact[Array, "n ..."]:
        return self.T._rows().T @ as_field("u", u, self.shape[1])

    def to_scipy(self) -> "scipy.sparse.csr_array":
        return scipy.sparse.csr_array(self.T.to_scipy().T)


def _from_numpy(weights: np.ndarray, indices: np.ndarray, columns: int) -> SparseOperator:
    """Pickles name this function."""
    with jax.enable_x64(True):
        return _restored(as_jax(weights), as_jax(indices), columns)


def _restored(weights: Input, indices: Input, columns: int) -> SparseOperator:
    """Pickles name this function. The leaves are not checked: a tree map may have set them."""
    require_float64()
    return SparseOperator(np.zeros((0, 0)), np.zeros((0, 0), int), columns)._with(weights, indices)


def _equal(a: Array, b: Array) -> bool:
    with jax.ensure_compile_time_eval():
        return bool(jnp.array_equal(a, b))
