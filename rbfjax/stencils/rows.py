"""The inputs of a batch of stencils."""

import equinox as eqx
from jaxtyping import Array, Float, Int

from ..bases.problem import Problem
from ..geometry.neighbors import nearest_images
from ..kernels.base import Kernel
from ..numerics.arrays import Nodes, Point
from ..operators.base import Operator
from .weights import Weights

BatchWeights = Float[Array, "m ops points size"]


class Rows(eqx.Module):
    """What differs from stencil to stencil."""

    indices: Int[Array, "m size"]
    points: Float[Array, "m points dim"]
    eps: Float[Array, " m"]
    smoothing: Float[Array, "m size"] | None


class Shared(eqx.Module):
    """What all stencils have in common."""

    ops: tuple[Operator, ...]
    kernel: Kernel
    rounding: Point
    period: Point | None
    sphere: bool = eqx.field(static=True)
    hermite: int = eqx.field(static=True)

    def pose(self, nodes: Nodes, row: Rows) -> tuple[Problem, Weights]:
        kernel = self.kernel.with_eps(row.eps)
        x = nodes.at[row.indices].get(mode="clip", wrap_negative_indices=False)
        if self.period is not None:
            x = nearest_images(x, row.points[0], self.period)
        problem = Problem(x, kernel, self.rounding, None, row.smoothing, self.sphere, self.hermite)
        return problem, Weights(self.ops, row.points)


Inputs = tuple[Nodes, Rows, Shared]
