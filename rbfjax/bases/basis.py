"""The interface of all bases: an operator applied to well-conditioned functions at points."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..numerics import linalg
from ..numerics.arrays import Matrix, Nodes, Point, Points, Scalar, dot
from ..operators.base import Derivative, Operator


class Frame(eqx.Module):
    """Coordinates in which the nodes fill the unit ball. Results do not depend on the choice."""

    center: Point
    radius: Scalar

    @staticmethod
    def around(nodes: Nodes) -> "Frame":
        nodes = jax.lax.stop_gradient(nodes)
        low, high = nodes.min(axis=0), nodes.max(axis=0)
        center, extent = (low + high) / 2, jnp.max(high - low)
        offsets = (nodes - center) / jnp.where(extent > 0, extent, 1)
        radius = extent * jnp.sqrt(jnp.max(dot(offsets, offsets)))
        return Frame(center, jnp.where(radius > 0, radius, 1))

    def __call__(self, points: Points) -> Points:
        return (points - self.center) / self.radius


class Features(eqx.Module):
    """The functions from which a basis is combined."""

    @abc.abstractmethod
    def __call__(self, derivative: Derivative, x: Point) -> Float[Array, " features"]:
        """The derivative of each function at a point of the frame."""


class Basis(eqx.Module):
    """Functions `features @ mixing`, whose coefficients c obey `side @ c = 0`.

    With n nodes and q added polynomials there are n + q functions and q side conditions.
    `mixing` is None where the features are the basis. `doubt` bounds its errors.
    """

    frame: Frame
    features: Features
    mixing: Float[Array, "features functions"] | None
    doubt: Float[Array, "features functions"] | None
    side: Float[Array, "q functions"]

    def sample(self, op: Operator, points: Points) -> Float[Array, "m features"]:
        """The operator on each feature, with points and operator in the nodes' own units."""
        local = self.frame(points)
        parts = [
            c / self.frame.radius**d.order * jax.vmap(lambda x, d=d: self.features(d, x))(local)
            for c, d in op.terms()
        ]
        return sum(parts[1:], parts[0])

    def mix(self, samples: Float[Array, "m features"]) -> Float[Array, "m functions"]:
        return samples if self.mixing is None else samples @ self.mixing


def normalise(
    mixing: Matrix, doubt: Matrix, lead: Int[Array | np.ndarray, " n"], degrees: Int[Array, " n"]
) -> tuple[Matrix, Matrix]:
    """Recombine n functions so that function i is feature lead[i] plus a correction.

    Returns the new mixing and doubt. `degrees` are those of the leading features.
    """
    # Pivoting must not cross degrees: the triangular structure is what keeps the accuracy.
    grading = 0.125 ** (degrees - degrees.max() // 2)[:, None]
    rows = grading * mixing.T
    square = rows[:, lead]
    lu = linalg.factor(square)
    solved = linalg.solve(lu, square, rows).at[:, lead].set(jnp.eye(len(rows)))
    index = jnp.arange(doubt.size, dtype=float).reshape(rows.shape)
    noise = grading * doubt.T * ((index % 8191) ** 2 * 0.6180339887 % 1 - 0.5)
    return solved.T, abs(linalg.solve(lu, square, noise - noise[:, lead] @ solved)).T
