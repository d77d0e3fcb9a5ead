"""Operators of order at most 2 as arrays, so that one compiled program serves them all."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Point, namespace, total
from .base import Derivative, Operator
from .cartesian import Laplacian, Partial


def _coefficients(derivative: Derivative, dim: int) -> Float[np.ndarray, " pairs"]:
    table = np.zeros((1 + dim, 1 + dim))
    if isinstance(derivative, Laplacian):
        table[1:, 1:] = np.eye(dim)
    else:
        orders = derivative.orders if isinstance(derivative, Partial) else (0,) * dim
        *_, i, j = 0, 0, *np.repeat(1 + np.arange(dim), orders)
        table[i, j] = 1
    return table[np.triu_indices(1 + dim)]


class SecondOrder(eqx.Module):
    """A stack of operators Σ_(i≤j) a_ij ∂_i ∂_j, where ∂_0 stands for the identity."""

    coefficients: Float[Array, "ops pairs"]

    @staticmethod
    def of(ops: Sequence[Operator], dim: int) -> "SecondOrder":
        rows = [total(c * _coefficients(d, dim) for c, d in op.terms()) for op in ops]
        return SecondOrder(namespace(rows).stack(rows))

    def padded(self, count: int) -> "SecondOrder":
        """With so many zero operators at the end. The coefficients must be concrete."""
        return jax.tree.map(lambda x: np.pad(x, ((0, count), (0, 0))), self)

    def __len__(self) -> int:
        return len(self.coefficients)

    def __call__(self, f: Callable[[Point], tuple[Array, ...]], x: Point) -> tuple[Array, ...]:
        """The operators at x, by autodiff, on each vector that f returns."""

        def partial_of(g: Callable, axis: Array) -> Callable:
            def derivative(x: Point) -> tuple[Array, ...]:
                values, slopes = jax.jvp(g, (x,), (axis[1:],))
                return tuple(axis[0] * a + b for a, b in zip(values, slopes, strict=True))

            return derivative

        first, second = (np.eye(1 + len(x))[i] for i in np.triu_indices(1 + len(x)))
        pairs: Any = jax.vmap(lambda i, j: partial_of(partial_of(f, i), j)(x))
        return tuple(self.coefficients @ part for part in pairs(first, second))
