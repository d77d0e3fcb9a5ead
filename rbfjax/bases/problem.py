"""What a basis is built for."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..kernels.base import Kernel
from ..numerics.arrays import EPSILON, Code, Nodes, Point, Points, Scalar
from .basis import Frame

if TYPE_CHECKING:
    from .collocation import Collocation

# Coordinates that were shifted or rotated before we see them carry this much of their extent.
HIDDEN_ROUNDING = 2e-14


class Problem(eqx.Module):
    """A kernel centred at the nodes.

    `rounding` is the absolute error that each coordinate may carry. If `data` is given, functions
    are fitted to those points by least squares. `smoothing` is added to the matrix's diagonal.
    """

    nodes: Nodes
    kernel: Kernel
    rounding: Point
    data: Points | None = None
    smoothing: Float[Array, " n"] | None = None
    sphere: bool = eqx.field(static=True, default=False)
    # The number of nodes, at the end, at which the Laplacian is given in place of the value.
    hermite: int = eqx.field(static=True, default=0)

    @property
    def frame(self) -> Frame:
        return Frame(jnp.zeros(3), jnp.ones(()), True) if self.sphere else Frame.around(self.nodes)

    @property
    def sites(self) -> Points:
        """Where functions are given."""
        return self.nodes if self.data is None else self.data

    def centers(self) -> Nodes:
        """The nodes in the frame, with a column that marks the Hermite nodes if there are any."""
        x, n = self.frame(self.nodes), len(self.nodes)
        return jnp.c_[x, jnp.arange(n) >= n - self.hermite] if self.hermite else x

    def local_rounding(self) -> Point:
        if self.sphere:  # Nodes are projected, so the sphere itself is exact.
            return jnp.full(3, 4 * EPSILON)
        frame = self.frame
        given = jnp.maximum(self.rounding / frame.radius, EPSILON)
        return given + HIDDEN_ROUNDING * abs(frame(self.nodes)).max(axis=0)


class Task(eqx.Module):
    """What is wanted of a basis."""

    @abc.abstractmethod
    def blank(self, problem: Problem) -> Any:
        """Zeros in the shape of the result."""

    @abc.abstractmethod
    def __call__(self, system: "Collocation") -> tuple[Any, Scalar]:
        """The result and its estimated relative error."""

    def fault(self, problem: Problem) -> Code:
        """What is wrong with the task itself."""
        return jnp.int32(0)
