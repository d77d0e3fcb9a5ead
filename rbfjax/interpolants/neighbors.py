"""Each point's value from the fit to its own nearest nodes."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Inexact

from ..geometry.neighbors import Stencils, stencils_of
from ..geometry.search import Tree, nearest_in_program
from ..geometry.sharing import equal_supports
from ..geometry.unisolvence import generic_degree
from ..kernels.base import Kernel
from ..operators.base import Operator
from ..operators.cartesian import Identity
from ..rbfqr.report import FIT_LIMIT
from ..runtime.arrays import Nodes, Points, detached, is_traced, namespace, on_host
from ..runtime.batching import where_needed
from ..stencils.discretize import row_weights
from .noise import AMPLIFICATION, noise_of, ranges, tolerated, warn_of_noise

# For fewer points, sharing supports saves less time than its program takes to compile.
_SHARED_POINTS = 2000


class Neighbors(NamedTuple):
    """The fits to `size` nodes. `tree` is None if the nodes are traced."""

    nodes: Nodes
    tree: Tree | None
    size: int
    kernel: Kernel
    degree: int
    smoothing: Float[Array, " n"] | None
    precision: float

    def _stencils(self, points: Points) -> Stencils:
        nodes, known = self.nodes, on_host(detached(points))
        if self.tree is None or is_traced(known):
            indices = nearest_in_program(nodes, known, self.size, None)
            needed = generic_degree(nodes.shape[1], self.size) + 1
            return Stencils(nodes, points, indices, needed, self.precision)
        indices, groups = self.tree.nearest(known, self.size), None
        if len(known) >= _SHARED_POINTS:
            indices, groups = equal_supports(indices)
        found = stencils_of(self.tree.nodes, known, indices, self.precision, groups=groups)
        return Stencils(nodes, points, indices, found.needed_degree, self.precision, groups=groups)  # pyright: ignore

    def __call__(
        self, ops: tuple[Operator, ...], points: Points, data: Inexact[Array, "n ..."]
    ) -> Inexact[Array, "ops m ..."]:
        stencils = self._stencils(points)
        # In NumPy, a new number of points has nothing to compile.
        weights, indices, data = on_host((self._weights(ops, stencils), stencils.indices, data))
        xp = namespace(weights, indices, data)
        found = xp.einsum("ioj,ij...->oi...", weights, xp.take(data, indices, axis=0))
        for k in [k for k, op in enumerate(ops) if isinstance(op, Identity)][:1]:
            self._judge(ops, k, *on_host(detached((stencils, weights[:, k], data))))
        return found

    def _weights(self, ops: tuple[Operator, ...], stencils: Stencils) -> Float[Array, "m ops size"]:
        options: Any = {"smoothing": self.smoothing, "limit": FIT_LIMIT}
        return on_host(row_weights(ops, stencils, self.kernel, self.degree, None, **options))[
            :, :, 0
        ]

    def _judge(
        self, ops: tuple[Operator, ...], k: int, stencils: Stencils, weights: Any, data: Any
    ) -> None:
        """Warn where the values' weights amplify noise, which the next nearest node measures."""
        gains, fixed = (weights**2).sum(axis=1) ** 0.5, self._replace(kernel=detached(self.kernel))
        xp, nodes, points = namespace(gains, stencils, data), stencils.nodes, stencils.points
        rows = np.flatnonzero(gains > AMPLIFICATION) if xp is np else np.arange(len(gains))
        if not len(rows) or self.size == len(nodes):
            return

        def excess() -> Array:
            if self.tree is None or xp is not np:
                held = nearest_in_program(nodes, points, self.size + 1, None)[:, -1]
            else:
                held = self.tree.nearest(np.asarray(points)[rows], self.size + 1)[:, -1]
            indices, columns = stencils.indices[rows], xp.reshape(data, (len(data), -1))
            at_held = dataclasses.replace(
                stencils, points=xp.take(nodes, held, axis=0), indices=indices, groups=None
            )
            noise = noise_of(
                detached(fixed._weights(ops, at_held))[:, k, None, None],
                xp.take(columns, indices, axis=0),
                xp.take(columns, held, axis=0)[:, None, None],
                ranges(columns),
            )
            return gains[rows] * noise / tolerated(noise)

        warn_of_noise(where_needed((gains > AMPLIFICATION).any(), excess, 0 * gains[rows]))
