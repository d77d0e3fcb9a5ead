"""A smooth motion of all nodes, from one of the boundary.

The motion is an affine map plus Σ_j c_j (|x − y_j|² + ℓ_j²)^(3/2), where the control nodes y_j lie
on the boundary, ℓ_j apart. It is fitted by least squares in L² of the boundary. De Boer, van der
Schoot and Bijl (2007) move meshes so, by interpolation.

The fit is an orthogonal projection, and so is its transpose. That keeps the smooth part of a
gradient in the nodes, which is Hadamard's, and drops the noise from node to node. It converges if
ℓ falls with the spacing h, but more slowly: here like √h.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float, Int

from ..geometry.search import closest
from ..runtime import resources
from ..runtime.arrays import AnyArray, HostNodes, cache_for, dot, namespace
from ..runtime.batching import scan
from ..runtime.programs import numpy_or_jit
from .cells.delaunay import NodesToFill
from .cells.simplex import cross, edges
from .cells.triangulation import triangulation_of
from .facets import Cells

# Combinations of the functions that are this much smaller on the boundary are left out.
_NEGLIGIBLE = 1e-12


class Deformation(NamedTuple):
    """`fit` takes the motion of the boundary's nodes to the affine part, and then to the c_j.

    Lengths are in units of the domain's size, from its centre.
    """

    nodes: HostNodes
    controls: Float[np.ndarray, "controls dim"]
    widths: Float[np.ndarray, " controls"]
    fit: Float[np.ndarray, "1+dim+controls boundary"]

    @staticmethod
    def of(node_set: NodesToFill, count: int | None) -> "Deformation":
        """The last one is kept for as long as the node set lives."""
        cache = cache_for(node_set)
        if cache.get("controls", 0) != count:
            cache["deformation"], cache["controls"] = _fitted(node_set, count), count
        return cache["deformation"]

    @numpy_or_jit
    def __call__(self, motion: Float[AnyArray, "boundary dim"]) -> Float[AnyArray, "n dim"]:
        xp, x = namespace(self, motion), self.nodes
        affine, coefficients = xp.split(self.fit @ motion, [1 + x.shape[1]])

        def add(total: AnyArray, control: tuple) -> tuple[AnyArray, None]:
            y, width, c = control
            return total + _spline(x, y, width)[:, None] * c, None

        # One function at a time, so that memory stays linear in the nodes.
        step, start = add if xp is np else jax.checkpoint(add), affine[0] + x @ affine[1:]
        return scan(xp, step, start, (self.controls, self.widths, coefficients))[0]


def _spline(x: AnyArray, y: AnyArray, width: AnyArray) -> AnyArray:
    return (dot(x - y, x - y) + width**2) ** 1.5


def _spread(facets: Cells, count: int) -> Int[np.ndarray, " controls"]:
    """Nodes that are each the most edges away from those before, so they follow the spacing."""
    facets = facets.astype(np.int32)  # Older SciPy's graphs take no other.
    pairs = facets.ravel(), np.roll(facets, 1, axis=1).ravel()
    graph = scipy.sparse.csr_array((np.ones(facets.size), pairs), (facets.max() + 1,) * 2)
    steps, chosen = np.full(graph.shape[0], np.inf), []
    for _ in range(min(count, len(steps))):
        chosen.append(farthest := steps.argmax())
        options = {"directed": False, "unweighted": True, "limit": steps[farthest]}
        steps = np.minimum(steps, scipy.sparse.csgraph.dijkstra(graph, indices=farthest, **options))
    return np.array(chosen)


def moving_nodes(node_set: NodesToFill) -> Int[np.ndarray, " boundary"]:
    return np.flatnonzero(node_set.on_boundary | node_set.surface)


def _fitted(node_set: NodesToFill, count: int | None) -> Deformation:
    low, high = node_set.nodes.min(axis=0), node_set.nodes.max(axis=0)
    x, rows = (node_set.nodes - (low + high) / 2) / (high - low).max(), moving_nodes(node_set)
    facets, dim = triangulation_of(node_set).facets, x.shape[1]
    sizes = np.linalg.norm(cross(edges(x[facets])), axis=1)
    shares = np.bincount(facets.ravel(), np.repeat(sizes, dim), len(x))[rows]
    count = math.ceil(2 ** (dim - 1) * math.sqrt(len(rows))) if count is None else count
    if 6 * 8 * min(count, len(rows)) * len(rows) > resources.memory():
        raise MemoryError(f"`controls` is {count}, too many for this memory. Use fewer.")
    used, numbers = np.unique(facets, return_inverse=True)
    controls = x[used[_spread(numbers.reshape(facets.shape), count)]]
    widths = closest(controls, controls, 2)[0][:, 1].clip(max=1)

    def affine(y: np.ndarray) -> np.ndarray:
        return np.c_[np.ones(len(y)), y]

    # The c_j are orthogonal to affine functions, so that the sum grows slowly away from them.
    allowed = scipy.linalg.block_diag(np.eye(1 + dim), scipy.linalg.null_space(affine(controls).T))
    functions = np.c_[affine(x[rows]), _spline(x[rows, None], controls, widths)] @ allowed
    roots = np.sqrt(shares)
    fit = allowed @ np.linalg.pinv(roots[:, None] * functions, _NEGLIGIBLE) * roots
    return Deformation(x, controls, widths, fit)
