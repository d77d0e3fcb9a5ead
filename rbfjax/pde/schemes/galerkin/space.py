"""The trial and test functions u = Σ_i λ_i s_i, and their jets at the points of the cells.

λ_i is the hat of site i, and s_i the interpolant on its stencil.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ....runtime.arrays import AnyArray, Input, cache_for, namespace
from ....runtime.programs import Static
from ....runtime.threads import outside_jit
from ...terms.problem import LocalBasis
from .cell_map import Frames
from .chunks import accumulated
from .interpolants import Interpolants, interpolants_of, monomials
from .layout import Chunks, SiteLayout
from .rule import CellRule, cell_rule

Weights = Float[AnyArray, "cells points columns"]


class Sites(NamedTuple):
    interpolants: Interpolants
    indices: Int[AnyArray, "sites size"]
    roughness: Float[AnyArray, "sites size"] | None


class Places(NamedTuple):
    """The corners and the rule's points of some cells, from their first corner."""

    corners: Float[AnyArray, "... corners dim"]
    points: Float[AnyArray, "... points dim"]


class CellFunctions:
    """The functions of one chunk of cells, as weights on each cell's `columns`.

    They are known at `count` points of each cell: those inside, and at the rim those on the facets.
    """

    def __init__(self, rule: CellRule, sites: Sites, chunk: Chunks, places: Places, xp: ModuleType):
        self.rule, self.sites, self.chunk, self.places, self.xp = rule, sites, chunk, places, xp
        self.count = rule.inner if chunk.outer is None else len(rule.points)
        offsets = places.points[:, None] - places.corners[:, :, None]
        self.values = self._blended(chunk.corners, rule.points, offsets, chunk.columns)
        self.frames = Frames.of(rule, places.points, chunk.signs)
        self.measure = self.frames.volume[:, : rule.inner] * rule.inside.weights

    def _marks(
        self, corners: AnyArray, columns: AnyArray
    ) -> Float[AnyArray, "... corners size columns"]:
        return 1.0 * (self.sites.indices[corners][..., None] == columns[..., None, None, :])

    def _blended(
        self, corners: Any, hats: np.ndarray, offsets: AnyArray, columns: AnyArray
    ) -> Weights:
        """Σ_a hats[point, a] s_a, at these `offsets` from each corner a."""
        xp, (centers, frames, coefficients) = self.xp, self.sites.interpolants
        y = xp.matmul(offsets - centers[corners][..., None, :], frames[corners])
        terms = monomials(y, hats.T, coefficients.shape[1])
        spread = xp.matmul(coefficients[corners], self._marks(corners, columns))
        terms, spread = (x.reshape(*corners.shape[:-1], -1, x.shape[-1]) for x in (terms, spread))
        return xp.matmul(terms.mT, spread)

    def gradient(self, along: Float[AnyArray, "... points dim k"]) -> Float[AnyArray, "..."]:
        """From derivatives along the reference cell's edges, at the first points."""
        return self.xp.matmul(self.frames.inverse[:, : along.shape[-3]], along)

    def _applied(
        self, derivative: np.ndarray, values: AnyArray
    ) -> Float[AnyArray, "cells points dim k"]:
        dim, count, _ = derivative.shape
        along = self.xp.matmul(derivative.swapaxes(0, 1).reshape(count * dim, -1), values)
        return self.gradient(along.reshape(len(values), count, dim, -1))

    def fitted_gradient(self, values: AnyArray) -> Float[AnyArray, "cells inside dim k"]:
        """For (cells, inside, k) values that are smooth in each cell."""
        return self._applied(self.rule.fitted[:, : self.rule.inner], values)

    def rough(self) -> Float[AnyArray, "cells corners columns"] | None:
        """The rough part at the corners, if it is wanted."""
        if self.sites.roughness is None:
            return None
        own = self.sites.roughness[self.chunk.corners][:, :, None]
        return self.xp.matmul(own, self._marks(self.chunk.corners, self.chunk.columns))[:, :, 0]

    def jets(self) -> Float[AnyArray, "cells points jet columns"]:
        """The value, the weak gradient, and if it is wanted the rough part."""
        xp, count = self.xp, self.count
        parts = [
            self.values[:, :count, None],
            self._applied(self.rule.weak[:, :count], self.values),
        ]
        if (rough := self.rough()) is not None:
            parts.append(xp.matmul(self.rule.points[:count], rough)[:, :, None])
        return xp.concatenate(parts, axis=2)

    def lifts(self) -> Float[AnyArray, "cells inside jet on_facets"]:
        """What a change of the value on the facets adds to the jets inside."""
        inner, rough = self.rule.inner, self.sites.roughness is not None
        gradient = self.gradient(self.rule.weak[:, :inner, inner:].swapaxes(0, 1))
        return self.xp.pad(gradient, ((0, 0), (0, 0), (1, int(rough)), (0, 0)))

    def beyond(self) -> Float[AnyArray, "cells on_facets columns"]:
        """The values on the facets as the other sides have them."""
        rule, (corners, points) = self.rule, self.places
        cells, faces, dim = corners.shape
        own = np.array([np.delete(np.arange(faces), k) for k in range(faces)])
        offsets = points[:, rule.inner :].reshape(cells, faces, 1, -1, dim) - corners[:, own, None]
        values = self._blended(
            self.chunk.partners, rule.facet.points, offsets, self.chunk.columns[:, None]
        )
        return values.reshape(cells, -1, values.shape[-1])


def _on_functions(
    function: Callable, dim: int, degree: int, shared: Any, sites: Sites, own: tuple
) -> dict:
    chunk, places, rest = own
    functions = CellFunctions(cell_rule(dim, degree), sites, chunk, places, namespace(chunk))
    return function(functions, shared, rest)


class Space(eqx.Module):
    """`moved` are the nodes' positions, or None for those of the layout."""

    layout: SiteLayout = eqx.field(static=True)
    moved: Float[AnyArray, "n dim"] | None
    interpolants: Interpolants

    @staticmethod
    def of(layout: SiteLayout, x: AnyArray, basis: LocalBasis) -> "Space":
        moved = None if x is layout.simplices.nodes else x
        return Space(layout, moved, interpolants_of(layout, x, basis))

    @staticmethod
    def for_data(layout: SiteLayout) -> "Space":
        """Polynomials that interpolate arrays of data, which then do not depend on ε."""
        if "data" not in (notes := cache_for(layout)):
            notes["data"] = outside_jit(
                lambda: interpolants_of(layout, layout.simplices.nodes, None)
            )
        return Space(layout, None, notes["data"])

    def places(self) -> list[Places]:
        """The places of each group of chunks."""
        if self.moved is not None:
            return places_of(self.layout, self.moved)
        if "places" not in (notes := cache_for(self.layout)):
            notes["places"] = places_of(self.layout, None)
        return notes["places"]

    def summed(
        self,
        function: Callable[[CellFunctions, Any, Any], dict],
        lengths: dict[str, int],
        shared: Any,
        by_group: list,
        rough: bool = False,
    ) -> dict[str, Any]:
        """`accumulated` over all chunks, for function(functions, shared, by_group[g][chunk])."""
        layout, totals = self.layout, {}
        sites = Sites(self.interpolants, layout.indices, layout.roughness if rough else None)
        wrapped = Static(_on_functions, function, layout.stars.x.shape[1], layout.degree)
        for group, places, own in zip(layout.groups, self.places(), by_group, strict=True):
            found = accumulated(wrapped, lengths, shared, sites, group.owners, (group, places, own))
            totals |= {k: totals[k] + x if k in totals else x for k, x in found.items()}
        return totals


def places_of(layout: SiteLayout, moved: Input) -> list[Places]:
    x = layout.simplices.nodes if moved is None else namespace(moved).asarray(moved)
    corners, points = x[layout.simplices.corners], layout.map.offsets(x)
    return [Places((corners - corners[:, :1])[g.cells], points[g.cells]) for g in layout.groups]
