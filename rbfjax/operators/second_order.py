"""Operators of order at most 2 as arrays, so that one compiled program serves them all."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..runtime.arrays import Point, namespace, prevent_fusion, total
from .base import Derivative, Operator
from .cartesian import Laplacian, Partial

Parts = tuple[Array, ...]


def _coefficients(derivative: Derivative, dim: int) -> Float[np.ndarray, "1+dim 1+dim"]:
    table = np.zeros((1 + dim, 1 + dim))
    if isinstance(derivative, Laplacian):
        table[1:, 1:] = np.eye(dim)
    else:
        orders = derivative.orders if isinstance(derivative, Partial) else (0,) * dim
        i, j, *_ = *np.repeat(1 + np.arange(dim), orders)[::-1], 0, 0
        table[i, j] = 1
    return table


class SecondOrder(eqx.Module):
    """A stack of operators c + Σ_i (b_i + Σ_(j≤i) a_ij ∂_j) ∂_i, as tables [[c, 0], [b, a]]."""

    coefficients: Float[Array, "ops 1+dim 1+dim"]

    @staticmethod
    def of(ops: Sequence[Operator], dim: int) -> "SecondOrder":
        rows = [total(c * _coefficients(d, dim) for c, d in op.terms()) for op in ops]
        return SecondOrder(namespace(rows).stack(rows))

    def padded(self, count: int) -> "SecondOrder":
        """With so many zero operators at the end. The coefficients must be concrete."""
        return jax.tree.map(lambda x: np.pad(x, ((0, count), (0, 0), (0, 0))), self)

    def __len__(self) -> int:
        return len(self.coefficients)

    def __call__(self, f: Callable[[Point], Parts], x: Point) -> Parts:
        """The operators at x, by autodiff, on each vector that f returns."""
        return self._along_axes(f, x) if len(self) == 1 else self._by_pairs(f, x)

    def _along_axes(self, f: Callable[[Point], Parts], x: Point) -> Parts:
        """A lone operator takes one second derivative for each row of its table."""
        table = self.coefficients[0]

        def term(axis: Point, row: Array) -> tuple[Parts, list[Array]]:
            inner = lambda x: jax.jvp(f, (x,), (axis,))  # noqa: E731
            (values, slopes), (_, curvatures) = jax.jvp(inner, (x,), (row[1:],))
            return values, [row[0] * s + c for s, c in zip(slopes, curvatures, strict=True)]

        values, terms = jax.vmap(term, out_axes=(None, 0))(jnp.eye(len(x)), table[1:])
        parts = zip(values, terms, strict=True)
        return tuple(
            prevent_fusion(table[0, 0] * value + total(each))[None] for value, each in parts
        )

    def _by_pairs(self, f: Callable[[Point], Parts], x: Point) -> Parts:
        """Several share the derivatives ∂_i ∂_j for i ≥ j, where ∂_0 is the identity."""

        def partial_of(g: Callable[[Point], Parts], axis: Array) -> Callable[[Point], Parts]:
            def derivative(x: Point) -> Parts:
                values, slopes = jax.jvp(g, (x,), (axis[1:],))
                return tuple(axis[0] * a + b for a, b in zip(values, slopes, strict=True))

            return derivative

        (i, j), axes = np.tril_indices(1 + len(x)), np.eye(1 + len(x))
        pairs = jax.vmap(lambda a, b: partial_of(partial_of(f, a), b)(x))(axes[i], axes[j])
        return tuple(self.coefficients[:, i, j] @ part for part in pairs)
