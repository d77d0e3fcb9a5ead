"""Each point's value from the fit to its own nearest nodes."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..geometry.neighbors import Stencils, stencils_of
from ..geometry.search import Tree
from ..geometry.sharing import equal_supports
from ..geometry.unisolvence import generic_degree
from ..kernels.base import Kernel
from ..operators.base import Operator
from ..rbfqr.methods import Direct
from ..rbfqr.report import FIT_LIMIT
from ..runtime.arrays import AnyArray, Nodes, Points, detached, is_traced, namespace, on_host
from ..stencils.discretize import row_weights

# For fewer points, sharing supports saves less time than its program takes to compile.
_SHARED_POINTS = 2000


def _search(nodes: Nodes, points: Points, size: int) -> Int[Array, "m size"]:
    """On the host, for traced arrays. The solver reports those that are not finite."""

    def nearest(nodes: AnyArray, points: AnyArray) -> np.ndarray:
        return Tree(np.nan_to_num(nodes, posinf=0, neginf=0)).nearest(np.asarray(points), size)

    shape = jax.ShapeDtypeStruct((len(points), size), np.int32)
    return jax.pure_callback(nearest, shape, nodes, points, vmap_method="sequential")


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
            indices = _search(detached(nodes), known, self.size)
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
        method = None if self.smoothing is None else Direct()
        weights = row_weights(
            ops,
            stencils,
            self.kernel,
            self.degree,
            method,
            smoothing=self.smoothing,
            limit=FIT_LIMIT,
        )
        # In NumPy, a new number of points has nothing to compile.
        weights, indices, data = on_host((weights, stencils.indices, data))
        xp = namespace(weights, indices, data)
        return xp.einsum("ioj,ij...->oi...", weights[:, :, 0], xp.take(data, indices, axis=0))
