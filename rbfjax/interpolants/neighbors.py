"""Each point's value from the fit to its own nearest nodes."""

from typing import NamedTuple

from jaxtyping import Array, Float, Inexact

from ..geometry.neighbors import Stencils, stencils_of
from ..geometry.search import Tree, nearest_in_program
from ..geometry.sharing import equal_supports
from ..geometry.unisolvence import generic_degree
from ..kernels.base import Kernel
from ..operators.base import Operator
from ..rbfqr.methods import Direct
from ..rbfqr.report import FIT_LIMIT
from ..runtime.arrays import Nodes, Points, detached, is_traced, namespace, on_host
from ..stencils.discretize import row_weights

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
