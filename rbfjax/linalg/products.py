"""Products with a matrix that is stored as a fixed number of weights per row."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..runtime.arrays import AnyArray, in_jax, total
from ..runtime.masking import nan_at, without_nan
from ..runtime.programs import program
from ..runtime.sharding import DeviceLayout, over_devices, replicated, unsplit

Weights = Float[Array, "m size"]
Indices = Int[Array, "m size"]

# Longer rows take more time to compile than writing them out saves.
_LONGEST_UNROLLED = 64


def _take(field: Array, indices: Array) -> Array:
    return field.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _reduced(weights: Weights, indices: Indices, field: Array) -> Array:
    return jnp.sum(
        weights.reshape(weights.shape + (1,) * (field.ndim - 1)) * _take(field, indices), 1
    )


@jax.custom_jvp
def _product(weights: Weights, indices: Indices, field: Array) -> Array:
    if field.ndim > 1 or not 0 < weights.shape[1] <= _LONGEST_UNROLLED:
        return _reduced(weights, indices, field)
    # One pass with no array of gathered values. Its transpose would be one scatter per column.
    return total(weights[:, k] * _take(field, indices[:, k]) for k in range(weights.shape[1]))


def _by_field(change: Array, product: Array, weights: Weights, indices: Indices, _: Array) -> Array:
    return nan_at(_reduced(without_nan(weights), indices, change), jnp.isnan(product))


_product.defjvps(
    lambda change, _, weights, indices, field: _reduced(change, indices, field), None, _by_field
)


@program
def gather(weights: Weights, indices: Indices, field: Inexact[Array, "n ..."]) -> Array:
    """The matrix times a field. A row of NaN may be masked."""
    return _product(weights, indices, field)


@program
def scatter(weights: Weights, indices: Indices, field: Inexact[Array, "m ..."], n: int) -> Array:
    """The transposed matrix, which has n rows, times a field."""
    products = weights.reshape(weights.shape + (1,) * (field.ndim - 1)) * field[:, None]
    return jnp.zeros((n, *field.shape[1:]), products.dtype).at[indices].add(products)


@program
def _gather_on_mesh(
    layout: DeviceLayout, weights: Weights, indices: Indices, field: Array
) -> Array:
    product = over_devices(lambda rows, field: gather(rows[0], rows[1], field), layout.mesh)
    return layout.whole(product((weights, indices), field))


@program
def _scatter_on_mesh(
    layout: DeviceLayout, weights: Weights, indices: Indices, field: Array, columns: int
) -> Array:
    product = over_devices(
        lambda rows, _: scatter(rows[0], rows[1], rows[2], columns)[None], layout.mesh
    )
    parts = product((weights, indices, layout.split(field, "constant")), ())
    return replicated(parts.sum(axis=0), layout.mesh)


class RowMatrix(eqx.Module):
    """Such a matrix, or its transpose. With a layout each device holds and applies its own rows,
    and products are whole on every device."""

    weights: Weights
    indices: Indices
    columns: int = eqx.field(static=True)
    layout: DeviceLayout | None = eqx.field(static=True, default=None)
    transposed: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(
        weights: AnyArray, indices: AnyArray, columns: int, layout: DeviceLayout | None
    ) -> "RowMatrix":
        """From whole arrays, on the mesh of any layout."""
        layout = layout and layout.of_rows(len(weights))
        arrays = layout.split((weights, indices)) if layout else in_jax((weights, indices))
        return RowMatrix(*arrays, columns, layout)  # pyright: ignore

    @staticmethod
    def from_scipy(matrix: Any, layout: DeviceLayout | None) -> "RowMatrix":
        """Zeros fill the short rows of a CSR matrix."""
        lengths = np.diff(matrix.indptr)
        filled = np.arange(lengths.max(initial=1)) < lengths[:, None]
        weights, indices = np.zeros(filled.shape), np.zeros(filled.shape, np.int32)
        weights[filled], indices[filled] = matrix.data, matrix.indices
        return RowMatrix.of(weights, indices, matrix.shape[1], layout)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the stored matrix."""
        return self.layout.count if self.layout else len(self.weights), self.columns

    @property
    def T(self) -> "RowMatrix":
        return RowMatrix(self.weights, self.indices, self.columns, self.layout, not self.transposed)

    def __matmul__(self, field: Any) -> Array:
        field = unsplit(field)
        arguments = self.weights, self.indices, self.layout.adopted(field) if self.layout else field
        if self.transposed:
            function = partial(_scatter_on_mesh, self.layout) if self.layout else scatter
            return function(*arguments, self.columns)
        return _gather_on_mesh(self.layout, *arguments) if self.layout else gather(*arguments)
