"""Derivatives along the unit sphere, which stencils in tangent planes take for any surface."""

import equinox as eqx
import jax.numpy as jnp

from ..runtime.arrays import dot
from ..runtime.inputs import as_integer
from .base import Derivative, Function
from .cartesian import MAX_LAPLACIAN_POWER, Laplacian, Partial, require_autodiff_reach


def _constant_along_rays(f: Function) -> Function:
    return lambda x: f(x / jnp.sqrt(dot(x, x)))


class SurfaceDerivative(Derivative):
    """A derivative at points of the unit sphere, which sees only the values on it."""

    def check_dimension(self, dim: int) -> None:
        if dim != 3:
            raise ValueError(
                f"`op` holds {type(self).__name__}, but the nodes are {dim}-D. "
                "Pass (n, 3) points of the unit sphere, or of a surface."
            )


class SurfaceGradient(SurfaceDerivative):
    """The Cartesian component `axis` (0, 1 or 2) of the gradient along a surface.

    That is the unit sphere, unless the stencils come from a `NodeSet` with `surface=True`.
    """

    axis: int = eqx.field(static=True)

    def __init__(self, axis: int):
        self.axis = as_integer("axis", axis, 0, 2)

    @property
    def order(self) -> int:
        return 1

    def __call__(self, f: Function) -> Function:
        return Partial(*(int(axis == self.axis) for axis in range(3)))(_constant_along_rays(f))


class LaplaceBeltrami(SurfaceDerivative):
    """The Laplacian of a surface, as for `SurfaceGradient`. On the unit sphere powers reach 10."""

    power: int = eqx.field(static=True)

    def __init__(self, power: int = 1):
        self.power = as_integer("power", power, 1, MAX_LAPLACIAN_POWER)

    @property
    def order(self) -> int:
        return 2 * self.power

    def __call__(self, f: Function) -> Function:
        require_autodiff_reach(self.power)
        for _ in range(self.power):
            f = Laplacian()(_constant_along_rays(f))
        return f
