"""The conditions on each facet of the boundary, and their data at the facet's points."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ....domains.cells.curved import Wish, among, with_own_normal
from ....domains.cells.sides import Pool
from ....runtime.arrays import AnyArray, namespace, summed
from ...terms.base import Dirichlet, Neumann, Periodic, Pressure, Robin, Sliding, Traction
from ...terms.equation import constant
from ...terms.parts import BoundaryData, Part, Parts, warn_of_idle_parts
from ...terms.problem import BoundaryValueProblem
from .cell_map import Frames
from .layout import SiteLayout
from .space import Places

# A facet takes a condition on u itself if that part has this share of it, or no other has any.
_WHOLE = 0.9


class Facets(NamedTuple):
    """The conditions on each facet, and on a last one that has none.

    Along the range of `fixed`, u is replaced by the datum. A `natural` field has the datum for
    direction·∇u + absorption u, where the direction is the normal unless it is given. Others have
    it for their `traction`, times the `factors` of their terms, or are a flow's at an `outlet`.
    """

    fixed: Float[AnyArray, "facets points fields fields"]
    natural: Float[AnyArray, "facets fields"]
    absorption: Inexact[AnyArray, "facets points fields"]
    direction: Float[AnyArray, "facets points dim"] | None
    traction: Float[AnyArray, "facets fields"]
    factors: Inexact[AnyArray, " fields"]
    outlet: Float[AnyArray, "facets fields"] | None


class Spread(NamedTuple):
    """From one field's joined boundary data to the datum at the points of each facet."""

    facets: Int[AnyArray, " entries"]
    places: Int[AnyArray, "entries k"]
    weights: Inexact[AnyArray, "entries points k"]

    def __call__(self, joined: Any, count: int) -> Inexact[AnyArray, "facets points"]:
        xp, points = namespace(self, joined), self.weights.shape[1]
        values = (self.weights * xp.asarray(joined)[self.places][:, None]).sum(axis=2)
        targets = points * self.facets[:, None] + np.arange(points)
        return summed(values, targets, count * points).reshape(count, points)


def shares_of(layout: SiteLayout, parts: Parts) -> dict[str, Float[np.ndarray, " facets"]]:
    """How much of each facet obeys each part's condition. They add up to 1."""
    region = layout.simplices.region
    shares = {name: 1.0 * region.shares(name, part.mask) for name, part in parts.items()}
    for name, part in parts.items():
        if part.mask.any() and not (part.is_dirichlet or shares[name].any()):
            raise ValueError(f"{name!r} has no facet of the boundary. Give it rj.Dirichlet.")
    natural = [
        k for k, p in parts.items() if not (p.is_dirichlet or isinstance(p.condition, Sliding))
    ]
    free = sum((shares[k] for k in natural), np.zeros(len(layout.simplices.faces)))
    is_fixed = (sum(shares[k] for k in parts if k not in natural) > _WHOLE) | (free == 0)
    taken = 0 * free
    for name in parts:  # Where parts overlap, the first wins.
        shares[name] = np.minimum(shares[name] * (is_fixed != (name in natural)), 1 - taken)
        taken = taken + shares[name]
    return {name: share / np.where(taken > 0, taken, 1) for name, share in shares.items()}


class WeakBoundary:
    """The `facets`, and for each loaded field its `data`, `spreads` and the parts' `shares`."""

    def __init__(self, problem: BoundaryValueProblem, layout: SiteLayout, rim: Places):
        self.problem, self.layout, rule = problem, layout, layout.rule
        faces, corners = layout.simplices.faces, layout.sites.shape[1]
        points = rim.points.reshape(-1, *rim.points.shape[2:])[layout.facet_cells]
        areas = Frames.of(rule, points, layout.simplices.signs[faces // corners]).areas(rule)
        areas = areas.reshape(len(faces), corners, -1, corners - 1)
        self.normals = unit(areas[np.arange(len(faces)), faces % corners])
        self.at = layout.map.on_facets(rule.facet.points)
        self.shares = [shares_of(layout, parts) for parts in problem.parts]
        fields = [self._field(c) for c in range(len(problem.parts))]
        self.data, self.spreads, absorption = zip(*fields, strict=True)
        self.facets = self._facets(absorption)

    def covered(self, field: int, kinds: Any) -> Bool[np.ndarray, " facets"]:
        """The facets with one of these kinds of condition."""
        parts, none = self.problem.parts[field], np.zeros(len(self.at))
        own = (x for k, x in self.shares[field].items() if isinstance(parts[k].condition, kinds))
        return sum(own, none) > 0.5

    def _in_material(self, pool: Pool) -> Bool[np.ndarray, "facets pool"]:
        simplices, materials = self.layout.simplices, self.layout.materials
        own, count = materials[simplices.faces // simplices.corners.shape[1]], len(simplices.nodes)
        present = simplices.corners + count * materials[:, None]
        return np.isin(pool.nodes + count * own[:, None], present)

    def _wishes(self, part: Part, field: int) -> list[Wish]:
        """Any datum may have a kink at an interface. A flux may jump there and at a crease, and is
        not read where another condition wins. A flow's velocity may jump at a crease too, as at
        the ends of a lid, and must not make the walls leak."""
        equation, sides = self.problem.equation, self.layout.simplices.region.boundary.sides
        wishes = [among(part.mask), self._in_material]
        in_vector = field < equation.vector(self.normals.shape[2])
        if part.is_dirichlet:
            return wishes + [among(~sides.on_creases)] * (equation.is_flow and in_vector)
        wishes += [with_own_normal, among(np.bincount(self.layout.nodes) == 1)]
        return wishes + [among(part.governed)] * (not in_vector)

    def _trace(self, part: Part, field: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wishes = self._wishes(part, field)
        nodes, values = self.layout.simplices.region.boundary.values_at(self.at, wishes)
        nodes, values = nodes[rows], values[rows]
        return np.where(values.any(axis=1), nodes, nodes[:, :1]), values

    def _field(self, field: int) -> tuple[BoundaryData, Spread, Any]:
        x, parts, shares = self.problem.positions, self.problem.parts[field], self.shares[field]
        rows = {name: np.flatnonzero(share) for name, share in shares.items()}
        traces = {name: self._trace(parts[name], field, rows[name]) for name in parts}
        idle = [
            k
            for k, p in parts.items()
            if not (len(rows[k]) or (p.is_dirichlet and p.governed.any()))
        ]
        warn_of_idle_parts(parts, idle, x.shape[1])
        read = {
            name: np.union1d(traces[name][0], np.flatnonzero(part.governed & part.is_dirichlet))
            for name, part in parts.items()
        }
        data, entries, absorption = BoundaryData.of(parts, read, x), [], np.zeros(self.at.shape[:2])
        for name, part in parts.items():
            (nodes, weights), own = traces[name], rows[name]
            weights = weights * shares[name][own, None, None]
            if isinstance(part.condition, Robin):
                places = np.searchsorted(read[name], nodes)
                a, b = (values[places][:, None] for values in part.robin(x, read[name]))
                weights = weights / b
                spread = Spread(own, 0 * nodes, weights * a)
                absorption = absorption + spread(np.ones(1), len(self.at))
            elif isinstance(part.condition, Pressure):
                weights = -weights * self.normals[own, :, field][..., None]
            elif isinstance(part.condition, Sliding | Periodic):
                weights = 0 * weights
            entries.append((own, data.places(name, nodes), weights))
        spread = Spread(*(namespace(x).concatenate(x) for x in zip(*entries, strict=True)))
        return data, spread, absorption

    def _direction(self) -> Any:
        if (normals := self.problem.normals) is None:
            return None
        wishes = among(self.problem.node_set.on_boundary), with_own_normal
        nodes, values = self.layout.simplices.region.boundary.values_at(self.at, wishes)
        return namespace(normals).matmul(values, normals[nodes])

    def _facets(self, absorption: tuple) -> Facets:
        equation, loaded = self.problem.equation, range(len(absorption))
        xp, hidden = namespace(self.normals, absorption), equation.fields - len(absorption)
        given = np.stack([self.covered(c, Dirichlet) for c in loaded], axis=1)
        free = ~given & ~np.stack([self.covered(c, Sliding | Periodic) for c in loaded], axis=1)
        pulled = free & np.stack([self.covered(c, Traction | Pressure) for c in loaded], axis=1)
        dim = self.normals.shape[2]
        in_vector = np.array(loaded) < equation.vector(dim)
        outlet = in_vector & np.stack([self.covered(c, Neumann) for c in loaded], axis=1)
        pulled |= free & in_vector & ~outlet
        factors = (equation.traction_factor(c, dim) for c in loaded)
        factors = [constant(1.0 if factor is None else factor)[0, 0] for factor in factors]
        axes = np.broadcast_to(np.eye(len(loaded)), (*self.at.shape[:2], len(loaded), len(loaded)))
        fixed = given[:, None, :, None] * axes
        if (slides := self.covered(0, Sliding)).any():
            across = self.normals[..., None] * self.normals[:, :, None]
            across = xp.pad(across, [(0, 0)] * 2 + [(0, len(loaded) - dim)] * 2)
            fixed = fixed + slides[:, None, None, None] * across

        def padded(x: AnyArray, axes: int) -> AnyArray:
            widths = [(0, 1)] + [(0, 0)] * (x.ndim - 1 - axes) + [(0, hidden)] * axes
            return namespace(x).pad(x, widths)

        direction = self._direction()
        return Facets(
            padded(fixed, 2),
            padded(1.0 * (free & ~pulled & ~outlet), 1),
            padded(xp.stack(absorption, axis=2), 1),
            None if direction is None else padded(direction, 0),
            padded(1.0 * pulled, 1),
            namespace(factors).concatenate([*factors, np.zeros(hidden)]),
            padded(1.0 * outlet, 1) if outlet.any() else None,
        )


def unit(vectors: Any) -> AnyArray:
    return vectors / namespace(vectors).sqrt((vectors**2).sum(axis=-1, keepdims=True) + 1e-300)
