"""A batch of stencils, and the problem that each of them poses."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..geometry.neighbors import nearest_images
from ..kernels.base import Kernel
from ..kernels.fields import Constraint
from ..kernels.smooth import Gaussian
from ..runtime.arrays import Nodes, Point, Points, is_traced
from .problem import FramedProblem, Problem
from .tasks import OperatorStack, WeightsTask

BatchWeights = Float[Array, "m ops points size"]


class Rows(NamedTuple):
    """What differs from stencil to stencil."""

    indices: Int[Array | np.ndarray, "m size"]
    points: Float[Array, "m points dim"]
    eps: Float[Array, " m"]
    smoothing: Float[Array, "m size"] | None
    # `decimal_rounding`, if the nodes were stretched and so no longer show their decimals.
    decimals: Float[Array, "m dim"] | None = None


class Stencil(NamedTuple):
    """One row, or several, with coordinates in place of indices."""

    nodes: Float[Array, "*m size dim"]
    points: Float[Array, "*m points dim"]
    eps: Float[Array, "*m"]
    smoothing: Float[Array, "*m size"] | None
    decimals: Float[Array, "*m dim"] | None = None

    @staticmethod
    def of(nodes: Nodes, rows: Rows) -> "Stencil":
        if is_traced(nodes):
            x = nodes.at[rows.indices].get(mode="clip", wrap_negative_indices=False)
        else:
            x = nodes.take(rows.indices, axis=0)
        return Stencil(x, rows.points, rows.eps, rows.smoothing, rows.decimals)


class Shared(eqx.Module):
    """What all stencils share. `kernel` lacks its ε; the other fields are those of `Problem`."""

    ops: OperatorStack
    kernel: Kernel
    rounding: Point
    period: Point | None = None
    data: Points | None = None
    sphere: bool = eqx.field(static=True, default=False)
    hermite: int = eqx.field(static=True, default=0)
    constraint: Constraint | None = eqx.field(static=True, default=None)

    @staticmethod
    def of(ops: OperatorStack, kernel: Kernel, rounding: Point, **fields: Any) -> "Shared":
        return Shared(ops, kernel.with_eps(np.ones(())), rounding, **fields)

    def positions(self, stencil: Stencil) -> Float[Array, "*m size dim"]:
        if self.period is None:
            return stencil.nodes
        return nearest_images(stencil.nodes, stencil.points[..., :1, :], self.period)

    def problem(self, stencil: Stencil) -> Problem:
        x, kernel = self.positions(stencil), self.kernel.with_eps(stencil.eps)
        kind = {"sphere": self.sphere, "hermite": self.hermite, "constraint": self.constraint}
        problem = Problem(x, kernel, self.rounding, self.data, stencil.smoothing, **kind)
        if stencil.decimals is None:
            return problem
        return dataclasses.replace(FramedProblem.of(problem), decimals=stencil.decimals)

    def task(self, stencil: Stencil) -> WeightsTask:
        return WeightsTask(self.ops, stencil.points)


class Batch(NamedTuple):
    nodes: Nodes
    rows: Rows
    shared: Shared

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The shape of the weights."""
        (count, size), data = self.rows.indices.shape, self.shared.data
        sites = size if data is None else len(data)
        return count, len(self.shared.ops), self.rows.points.shape[1], sites

    def take(self, places: Int[np.ndarray, "..."]) -> Stencil:
        """Some stencils of a batch that is in NumPy."""
        rows = Rows(*(None if x is None else x.take(places, axis=0) for x in self.rows))  # pyright: ignore
        return Stencil.of(self.nodes, rows)

    def geometry(self, places: Int[np.ndarray, " rows"]) -> Problem:
        """Some stencils whose positions are concrete, as one problem in NumPy with an ε of 1."""
        rows, shared = self.rows, self.shared
        stencil = Stencil(
            self.nodes.take(rows.indices[places], axis=0), rows.points[places], rows.eps, None
        )
        return Problem(shared.positions(stencil), Gaussian(1.0), shared.rounding)
