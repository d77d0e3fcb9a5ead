"""The kernel's own translates, with added polynomials: the usual basis."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..expansions.monomials import monomials
from ..kernels.base import Kernel
from ..numerics.arrays import Nodes, Point, Scalar, dot
from ..operators.base import Derivative
from .basis import Basis, Features, Frame


class Translates(Features):
    kernel: Kernel
    centers: Nodes
    radius: Scalar
    degree: int = eqx.field(static=True)

    def __call__(self, derivative: Derivative, x: Point) -> Float[Array, " features"]:
        def functions(x: Point) -> Array:
            offsets = x - self.centers
            radial = self.kernel.at_squared_distance(dot(offsets, offsets), self.radius)
            return jnp.concatenate([radial, monomials(x, self.degree)])

        return derivative(functions)(x)


def direct_basis(frame: Frame, nodes: Nodes, kernel: Kernel, degree: int) -> Basis:
    # A power of two scales exactly, so that a point on a node is at distance 0 from it.
    frame = Frame(frame.center, jnp.ldexp(1.0, jnp.frexp(frame.radius)[1]))
    centers = frame(nodes)
    polynomials = jax.vmap(lambda x: monomials(x, degree))(centers).T
    side = jnp.pad(polynomials, ((0, 0), (0, len(polynomials))))
    return Basis(frame, Translates(kernel, centers, frame.radius, degree), None, None, side)
