"""The interface of all bases: an operator applied to well-conditioned functions at points."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..numerics import linalg
from ..numerics.arrays import Matrix, Nodes, Point, Points, Scalar, dot, scrambled
from ..operators.base import Derivative
from ..operators.cartesian import Laplacian
from ..operators.surface import LaplaceBeltrami, SurfaceDerivative


class Frame(eqx.Module):
    """Coordinates in which the nodes fill the unit ball. Results do not depend on the choice."""

    center: Point
    radius: Scalar
    # On the unit sphere the frame only projects points onto it.
    sphere: bool = eqx.field(static=True, default=False)

    @staticmethod
    def around(nodes: Nodes) -> "Frame":
        nodes = jax.lax.stop_gradient(nodes)
        low, high = nodes.min(axis=0), nodes.max(axis=0)
        center, extent = (low + high) / 2, jnp.max(high - low)
        offsets = (nodes - center) / jnp.where(extent > 0, extent, 1)
        radius = extent * jnp.sqrt(jnp.max(dot(offsets, offsets)))
        return Frame(center, jnp.where(radius > 0, radius, 1))

    def __call__(self, points: Points) -> Points:
        if self.sphere:
            return points / jnp.sqrt(dot(points, points))[..., None]
        return (points - self.center) / self.radius


class Features(eqx.Module):
    """The functions from which a basis is combined."""

    @property
    def translates(self) -> slice | None:
        """The features whose coefficients are proportional to those of the kernel's translates."""
        return None

    @abc.abstractmethod
    def values(self, x: Point) -> Float[Array, " features"]:
        """The functions at a point of the frame."""

    @abc.abstractmethod
    def laplacian_power(self, k: int, x: Point) -> Float[Array, " features"]:
        """Δ^k of the functions in closed form. On the sphere Δ is the Laplace–Beltrami operator."""

    def __call__(self, derivative: Derivative, x: Point) -> Float[Array, " features"]:
        if isinstance(derivative, Laplacian | LaplaceBeltrami) and derivative.power > 1:
            return self.laplacian_power(derivative.power, x)
        return derivative(self.values)(x)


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

    def sample(self, derivative: Derivative, points: Points) -> Float[Array, "m features"]:
        """The derivative of each feature, with points and derivative in the nodes' own units."""
        if isinstance(derivative, SurfaceDerivative) and not self.frame.sphere:
            return jax.vmap(derivative(lambda x: self.features.values(self.frame(x))))(points)
        local = jax.vmap(lambda x: self.features(derivative, x))(self.frame(points))
        return local / self.frame.radius**derivative.order

    def unmix(self, coefficients: Float[Array, "functions k"]) -> Float[Array, "features k"]:
        return coefficients if self.mixing is None else self.mixing @ coefficients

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
    noise = grading * doubt.T * scrambled(rows.shape)
    return solved.T, abs(linalg.solve(lu, square, noise - noise[:, lead] @ solved)).T
