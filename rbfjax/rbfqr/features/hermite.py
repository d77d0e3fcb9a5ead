"""RBF-QR for Gaussians some of whose centres carry a Laplacian.

Each centre has one more coordinate, which is 1 where the Laplacian acts. The columns then depend
on s, so that on lattices the error grows as a negative power of s.
"""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...expansions.monomials import monomials, remainder
from ...kernels.base import Kernel
from ...operators.cartesian import Laplacian
from ...runtime.arrays import Nodes, Point, Scalar, TermValues, dot
from .gaussian import TaylorExpansion


class HermiteExpansion(TaylorExpansion):
    inexact: ClassVar[bool] = True
    runs_in_numpy: ClassVar[bool] = False

    @classmethod
    def of(cls, kernel: Kernel, radius: Scalar, centers: Nodes, degree: int, added: int) -> Self:
        return super().of(kernel, radius, centers[:, :-1], degree, added)

    def _functional(self, function: Callable[[Point], Array], center: Point) -> Array:
        def weighted(y: Point) -> Array:
            return jnp.exp(-self.s * dot(y, y)) * function(y)

        y = center[:-1]
        return jnp.where(center[-1] > 0, Laplacian()(weighted)(y), weighted(y))

    def columns(self, y: Point) -> TermValues:
        return self._functional(lambda y: monomials(y, self.degree), y)

    def parts(self, x: Point, centers: Nodes, added: int) -> tuple[Array, ...]:
        def tail(center: Point) -> Scalar:
            return self._functional(lambda y: remainder(dot(x, y), self.s, self.degree), center)

        envelope = jnp.exp(-self.s * dot(x, x))
        return envelope * monomials(x, self.degree), envelope * jax.vmap(tail)(centers)
