"""Values at the Dirichlet nodes for arrays that are not read there."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ....domains.cells.regression import Regression
from ....expansions.monomials import taylor_exponents
from ....geometry.unisolvence import polynomial_count
from ....runtime.arrays import AnyArray, Mask, cache_for, namespace, updated
from ....runtime.threads import Places, map_in_parts
from .layout import SiteLayout

# By dimension, the highest degree of the fits.
_DEGREES = {1: 6, 2: 6, 3: 4}
# The degree is lowered until Σ |weights| is at most this, so that rough data stay harmless.
AMPLIFICATION = 100.0


def fitted(
    layout: SiteLayout, usable: Mask, nodes: Places, limit: float = AMPLIFICATION
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares on the usable sites nearby, evaluated at each node: the (nodes, k) indices, and
    (nodes, 2, k) weights, of which the second have one degree less."""
    dim = layout.stars.x.shape[1]
    degrees = taylor_exponents(dim, _DEGREES[dim]).sum(axis=1)
    pool, present = layout.stars.pools(nodes, 2 * polynomial_count(dim, _DEGREES[dim]), usable)
    y, counted = layout.stars.offsets(nodes, pool), present | ~present.any(axis=1, keepdims=True)
    fit = Regression.of(y, counted / (1 + (y**2).sum(axis=2)), _DEGREES[dim], 1.4)
    terms = fit.polynomials(0 * y[:, :1]).mT * fit.projector * present[:, None]
    by_degree = terms.cumsum(axis=1)[:, np.bincount(degrees).cumsum() - 1]
    stabilise = abs(by_degree).sum(axis=2) <= limit
    best = np.where(stabilise, np.arange(stabilise.shape[1]), 0).max(axis=1)
    both = np.maximum(best[:, None] - np.arange(2), 0)
    return layout.nodes[pool], by_degree[np.arange(len(pool))[:, None], both]


class Extrapolation(NamedTuple):
    """Each of the `nodes` gets Σ weights values[indices]. Two cruder estimates follow the first,
    and tell how far it can be trusted: of a lower degree, and without the nearest ring of nodes.
    """

    read: Int[AnyArray, " read"]
    nodes: Int[AnyArray, " nodes"]
    indices: Int[AnyArray, "estimates nodes k"]
    weights: Float[AnyArray, "estimates nodes k"]

    @staticmethod
    def of(layout: SiteLayout, unread: Mask, limit: float = AMPLIFICATION) -> "Extrapolation":
        notes, key, nodes = cache_for(layout), (unread.tobytes(), limit), np.flatnonzero(unread)
        if key not in notes:

            def without(barred: Mask) -> list[np.ndarray]:
                parts = map_in_parts(partial(fitted, layout, ~barred, limit=limit), nodes, 256)
                parts = parts or [(np.zeros((0, 1), int), np.zeros((0, 2, 1)))]
                return [*map(np.concatenate, zip(*parts, strict=True))]

            near, own = without(unread[layout.nodes])
            far, beyond = without(layout.stars.ring @ unread[layout.nodes])
            weights = np.array([own[:, 0], own[:, 1], beyond[:, 0]])
            notes[key] = Extrapolation(
                np.flatnonzero(~unread), nodes, np.array([near, near, far]), weights
            )
        return notes[key]

    def scattered(self, read: AnyArray) -> AnyArray:
        """The values at the `read` nodes among zeros."""
        zeros = np.zeros(len(self.read) + len(self.nodes), read.dtype)
        return updated(zeros, self.read, read)

    def estimates(self, values: AnyArray) -> Float[AnyArray, "estimates nodes"]:
        return (self.weights * namespace(self, values).asarray(values)[self.indices]).sum(axis=2)

    def filled(self, read: AnyArray) -> AnyArray:
        values = self.scattered(read)
        return updated(values, self.nodes, self.estimates(values)[0])
