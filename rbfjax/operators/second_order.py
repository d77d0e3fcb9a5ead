"""Operators of order at most 2 as arrays, so that one compiled program serves them all."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Point, namespace, total
from .base import Derivative, Function, Operator
from .cartesian import Laplacian, Partial


def _table(derivative: Derivative, dim: int) -> Float[np.ndarray, "1+dim 1+dim"]:
    table = np.zeros((1 + dim, 1 + dim))
    if isinstance(derivative, Laplacian):
        table[1:, 1:] = np.eye(dim)
    else:
        orders = derivative.orders if isinstance(derivative, Partial) else (0,) * dim
        row, column, *_ = *np.repeat(1 + np.arange(dim), orders), 0, 0
        table[row, column] = 1
    return table


class SecondOrder(eqx.Module):
    """A stack of operators c + Σ_i b_i ∂_i + Σ_(i≤j) a_ij ∂_i ∂_j."""

    c: Float[Array, " ops"]
    b: Float[Array, "ops dim"]
    a: Float[Array, "ops dim dim"]

    @staticmethod
    def of(ops: Sequence[Operator], dim: int) -> "SecondOrder":
        tables = [total(c * _table(d, dim) for c, d in op.terms()) for op in ops]
        stacked = namespace(tables).stack(tables)
        return SecondOrder(stacked[:, 0, 0], stacked[:, 1:, 0], stacked[:, 1:, 1:])

    def padded(self, count: int) -> "SecondOrder":
        """With so many zero operators at the end. The arrays must be concrete."""
        return jax.tree.map(lambda x: np.r_[x, np.zeros((count, *x.shape[1:]))], self)

    def __len__(self) -> int:
        return len(self.c)

    def __call__(self, f: Function) -> Function:
        """x ↦ the operators on f at x, along a new first axis."""

        def apply(x: Point) -> Array:
            def jet(i: Point, j: Point) -> tuple[Array, Array, Array]:
                (value, slope), (_, curvature) = jax.jvp(
                    lambda x: jax.jvp(f, (x,), (i,)), (x,), (j,)
                )
                return value, slope, curvature

            i, j = np.triu_indices(len(x))
            axes: Any = np.eye(len(x))
            value, slopes, curvatures = jax.vmap(jet, out_axes=(None, 0, 0))(axes[i], axes[j])
            return total(
                [self.c[:, None] * value]
                + [self.b[:, i[k], None] * slopes[k] for k in np.flatnonzero(i == j)]
                + [self.a[:, i[k], j[k], None] * curvatures[k] for k in range(len(i))]
            )

        return apply
