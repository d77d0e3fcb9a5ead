"""What all features share: the frame that they live in, and how an operator acts on them."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...operators.base import Derivative
from ...operators.cartesian import Identity, Laplacian
from ...operators.surface import LaplaceBeltrami, SurfaceDerivative
from ...runtime.arrays import (
    Nodes,
    Point,
    Points,
    Scalar,
    detached,
    dot,
    is_traced,
    namespace,
    on_host,
)
from ...runtime.pickles import Storable

# Nodes of this aspect that lie askew cost monomials of degree 5 about three digits.
_THIN = 0.2
# An offset below this share of R has too few digits to give a direction.
_FLAT_NODES = 1e-7


def bounding_ball(nodes: Float[Array | np.ndarray, "*sets n dim"]) -> tuple[Any, Any]:
    """The centre of the bounding box, and the distance to the farthest node; 1 for a lone node."""
    xp, low, high = namespace(nodes), nodes.min(axis=-2), nodes.max(axis=-2)
    center, extent = (low + high) / 2, (high - low).max(axis=-1)
    offsets = (nodes - center[..., None, :]) / xp.where(extent > 0, extent, 1)[..., None, None]
    radius = extent * xp.sqrt(dot(offsets, offsets).max(axis=-1))
    return center, xp.where(radius > 0, radius, 1)


class Frame(eqx.Module):
    """Coordinates in which the nodes fill the unit ball. Results do not depend on the choice."""

    center: Point
    radius: Scalar
    # On the unit sphere the frame only projects points onto it.
    sphere: bool = eqx.field(static=True, default=False)

    @staticmethod
    def around(nodes: Nodes) -> "Frame":
        return Frame(*bounding_ball(detached(nodes)))

    def __call__(self, points: Points) -> Points:
        if self.sphere:
            return points / jnp.sqrt(dot(points, points))[..., None]
        return (points - self.center) * (1 / self.radius)

    def errors(self, rounding: Point) -> Point:
        """How far errors of this size in the coordinates move those in the frame."""
        return rounding / self.radius


class TurnedFrame(Frame):
    """A frame whose `axes` follow thin nodes that lie askew, so that monomials tell them apart."""

    axes: Float[Array, "dim dim"] = eqx.field(kw_only=True)

    @staticmethod
    def of(frame: Frame, nodes: Nodes) -> "TurnedFrame":
        """Each axis points to the nearest node off those before, as a grid's lines do. They stay as
        given unless that shrinks the nodes' box, since the coordinates then carry less rounding."""
        x = frame(detached(nodes))
        rest, axes = x - x[0], []
        for _ in range(x.shape[1]):
            squares = dot(rest, rest)
            nearest = rest[jnp.where(squares > _FLAT_NODES**2, squares, jnp.inf).argmin()]
            for axis in axes:  # Once more, as the subtraction leaves rounding along them.
                nearest -= dot(nearest, axis) * axis
            axes.append(nearest / jnp.sqrt(dot(nearest, nearest)))
            rest -= dot(rest, axes[-1])[:, None] * axes[-1]
        turned, given = jnp.stack(axes, axis=1), jnp.eye(x.shape[1])
        widths = jnp.ptp(x @ turned, axis=0)
        shrinks = widths.prod() < (1 - _FLAT_NODES) * jnp.ptp(x, axis=0).prod()
        usable = shrinks & (widths.min() > _FLAT_NODES) & (widths.min() < _THIN * widths.max())
        return TurnedFrame(frame.center, frame.radius, axes=jnp.where(usable, turned, given))

    def __call__(self, points: Points) -> Points:
        return dot(super().__call__(points)[..., None, :], self.axes.T)

    def errors(self, rounding: Point) -> Point:
        return dot(super().errors(rounding), abs(self.axes.T))


class Features(Storable):
    """The functions from which a basis is combined."""

    # Whether they are far larger than the basis, so that residuals are best summed in them.
    cancel: ClassVar[bool] = False

    @property
    def translates(self) -> slice | None:
        """The features whose coefficients are proportional to those of the kernel's translates."""
        return None

    @abc.abstractmethod
    def values(self, x: Point) -> Float[Array, " features"]:
        """The functions at a point of the frame."""

    @property
    def run_in_numpy(self) -> bool:
        return False

    def in_numpy(self, x: Points) -> Float[Array, "m features"]:
        """`values` at many points, without compiling, if they `run_in_numpy`."""
        return self.values(x)

    def parts(self, x: Point) -> tuple[Array, ...]:
        """`values` in pieces. XLA differentiates and vectorises those better than their join."""
        return (self.values(x),)

    @abc.abstractmethod
    def laplacian_power(self, k: int, x: Point) -> Float[Array, " features"]:
        """Δ^k of the functions in closed form. On the sphere Δ is the Laplace–Beltrami operator."""

    def __call__(self, derivative: Derivative, x: Point) -> Float[Array, " features"]:
        if isinstance(derivative, Laplacian | LaplaceBeltrami) and derivative.power > 1:
            return self.laplacian_power(derivative.power, x)
        return derivative(self.values)(x)


class Functions(Storable):
    """Features in their frame, as functions of points in the nodes' own units."""

    frame: Frame
    features: Features

    def values(self, x: Point) -> Float[Array, " features"]:
        """The features at a point in the nodes' own units."""
        return self.features.values(self.frame(x))

    def parts(self, x: Point) -> tuple[Array, ...]:
        return self.features.parts(self.frame(x))

    def sample(self, derivative: Derivative, points: Points) -> Float[Array, "m features"]:
        """The derivative of each feature, with points and derivative in the nodes' own units."""
        concrete = not is_traced(self, points)
        if isinstance(derivative, Identity) and self.features.run_in_numpy and concrete:
            frame, features, points = on_host((self.frame, self.features, points))
            return features.in_numpy(frame(points))
        turned = isinstance(self.frame, TurnedFrame) and not isinstance(derivative, Laplacian)
        if turned or (isinstance(derivative, SurfaceDerivative) and not self.frame.sphere):
            return jax.vmap(derivative(self.values))(points)
        local = jax.vmap(lambda x: self.features(derivative, x))(self.frame(points))
        return local / self.frame.radius**derivative.order
