"""Nodes with their boundary."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..geometry.neighbors import Stencils, checked_size, concrete_nodes, stackable
from ..geometry.selection.select import select
from ..geometry.selection.supports import SelectionRule, StencilRequest
from ..geometry.selection.tangent import search_for
from ..runtime.arrays import ArrayLike, HostNodes, Mask, as_jax
from ..runtime.inputs import as_integer, as_points, precision_of
from ..runtime.pickles import Upgradable
from ..runtime.placement import following_inputs
from .deformation import Deformation, moving_nodes
from .facets import BoundaryFacets, corner_mask
from .filling import Filling
from .mesh import Mesh
from .refinement import Midpoints


def as_mask(name: str, mask: ArrayLike, count: int) -> Mask:
    try:
        mask = np.asarray(mask)
    except TypeError:
        raise TypeError(f"`{name}` is traced. Pass it as a NumPy array from outside jit.") from None
    if mask.shape != (count,) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"`{name}` must be a boolean mask of shape ({count},), but has shape {mask.shape} "
            f"and type {mask.dtype}. From indices, use numpy.isin(numpy.arange({count}), indices)."
        )
    return mask.astype(bool)


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class NodeSet(Upgradable):
    """(n, dim) `nodes`, a mask over them for each named part of the boundary, and `normals`.

    Normals are outward unit vectors on the boundary and zero inside. A node that several parts
    share has the normal of the first. Make one with `generate_nodes`, `read_nodes`, or by hand.
    One from a table has the table's other columns in `point_data`.

    Args:
        groups: masks of other named nodes, such as an inner curve. They need no condition.
        regions: masks of named pieces of the domain, such as materials. A cell lies in a region
            if all its corners do, so the nodes on an interface belong to both sides.
        surface: the nodes sample a smooth closed surface in 3-D. They have no parts, each has a
            normal, and the stencils lie in the tangent planes.

    Example:
        x = np.linspace(0, 1, 11)
        rod = rj.NodeSet(x, {"left": x == 0, "right": x == 1}, normals=1.0 * (x == 1) - (x == 0))
    """

    nodes: HostNodes
    parts: dict[str, Mask]
    normals: HostNodes
    precision: float
    _filling: Filling | None
    groups: dict[str, Mask]
    surface: bool
    _mesh: Mesh | None
    regions: dict[str, Mask]
    point_data: dict[str, np.ndarray]

    def __init__(
        self,
        nodes: ArrayLike,
        parts: Mapping[str, ArrayLike],
        normals: ArrayLike | None = None,
        *,
        groups: Mapping[str, ArrayLike] | None = None,
        regions: Mapping[str, ArrayLike] | None = None,
        surface: bool = False,
        _filling: Filling | None = None,
        _mesh: Mesh | None = None,
    ):
        points = concrete_nodes(nodes)
        outward = 0 * points if normals is None else as_points("normals", normals, points.shape[1])
        if outward.shape != points.shape:
            raise ValueError(f"`normals` has shape {outward.shape}. Pass one row for every node.")
        masks, others, pieces = (
            {name: as_mask(f"{kind}[{name!r}]", m, len(points)) for name, m in given.items()}
            for kind, given in (
                ("parts", parts),
                ("groups", groups or {}),
                ("regions", regions or {}),
            )
        )
        if surface and (points.shape[1] != 3 or masks or not outward.any(axis=1).all()):
            raise ValueError(
                "`surface` is for closed surfaces in 3-D. Pass (n, 3) `nodes`, {} for `parts`, and "
                "a normal at every node."
            )
        unit = outward / np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 1e-300)
        values = points, masks, unit, precision_of(nodes), _filling, others, bool(surface), _mesh
        for field, value in zip(dataclasses.fields(self), (*values, pieces, {}), strict=True):
            object.__setattr__(self, field.name, value)

    def _with(self, **fields: Any) -> "NodeSet":
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed

    @property
    def on_boundary(self) -> Mask:
        return np.any([np.zeros(len(self.nodes), bool), *self.parts.values()], axis=0)

    @property
    def cells(self) -> dict[str, Int[np.ndarray, "cells corners"]]:
        """A mesh's cells by meshio's names for them, as rows of `nodes`. Empty without a mesh."""
        return dict(self._mesh.cells) if self._mesh else {}

    @property
    def point_numbers(self) -> Int[np.ndarray, " n"] | None:
        """Each node's place among the points of its file, from 0 as in meshio and ParaView.

        It is −1 for a node that `refine` added, and None without a file.
        """
        return self._mesh.numbers if self._mesh else None

    @property
    def point_labels(self) -> Int[np.ndarray, " n"] | None:
        """Each node's label in a file of Gmsh or Abaqus. Otherwise as `point_numbers`."""
        return self._mesh.labels if self._mesh else None

    def stencils(self, size: int, *, degree: int | None = None) -> Stencils:
        """Stencils at every node that suit the domain, for `rj.discretize`.

        They are the `size` nearest nodes, but for those behind a slot, wall or hole, and for
        exchanges that let them carry polynomials of `degree` and keep the Laplacian with given
        boundary values free of growing modes. Where no exchange does, a row uses fewer nodes,
        and repeats its centre with a weight of 0. The choice depends on the geometry alone.

        On a surface they lie in the tangent planes, for `SurfaceGradient` and `LaplaceBeltrami`.
        """
        count, boundary = len(self.nodes), self.on_boundary
        degree = 0 if degree is None else as_integer("degree", degree, -1)
        request = StencilRequest(checked_size(size, count), degree, SelectionRule.STABLE)
        selection = select(search_for(self), np.arange(count), ~boundary, request)
        selection.warn()
        return stackable(selection.stencils(self, self.nodes))

    @following_inputs
    def deform(self, motion: ArrayLike, *, controls: int | None = None) -> Float[Array, "n dim"]:
        """All nodes after a smooth motion that follows the boundary's, to pass as `positions`.

        It is differentiable, and a gradient through it converges at each boundary node, where one
        in the `positions` themselves is noise.

        Args:
            motion: how far each boundary node should move, in the order of nodes[on_boundary].
                With a row for every node, those of the inner nodes are ignored.
            controls: the boundary follows the smooth part of the motion, which so many of its nodes
                can describe. The default is 2 √b of b nodes in 2-D, and 4 √b in 3-D. With all b it
                follows each node, and the gradient in a single node is noise again.

        Example:
            area = rj.quadrature(node_set, positions=node_set.deform(0.1 * node_set.nodes**2)).sum()
        """
        rows, shifts = moving_nodes(self), as_points("motion", motion, self.nodes.shape[1])
        if len(shifts) not in (len(rows), len(self.nodes)) or len(rows) == 0:
            raise ValueError(
                f"`motion` has {len(shifts)} rows, and the boundary {len(rows)} nodes. Pass a row "
                f"for each of those, or for each of all {len(self.nodes)}."
            )
        count = None if controls is None else as_integer("controls", controls, 1)
        shifts = shifts if len(shifts) == len(rows) else shifts[rows]
        return as_jax(self.nodes + Deformation.of(self, count)(shifts))

    def refine(self, mask: ArrayLike | None = None) -> "NodeSet":
        """A set of half the spacing whose first rows are these nodes.

        With a `mask` over the nodes, the spacing halves round those alone, and changes gradually.
        New nodes of the boundary then lie on its curve: the outline's, or else the smooth one
        through the old nodes. `rj.transfer` carries fields to the new set.

        Example:
            finer = node_set.refine(np.linalg.norm(node_set.nodes, axis=1) < 0.3)
        """
        filling, mesh, count = self._filling, self._mesh, len(self.nodes)
        if self.surface:
            raise ValueError("Midpoints would lie off the surface. Sample it more finely instead.")
        if mask is not None or (filling and filling.level is None) or (mesh and mesh.follows_curve):
            mask = np.ones(count, bool) if mask is None else as_mask("mask", mask, count)
            return self._refined_near(mask, np.arange(count))
        if filling is not None and filling.level is not None:
            nodes = filling.nodes_between(self.nodes, self.on_boundary, filling.level + 1)
            return NodeSet(*nodes, _filling=dataclasses.replace(filling, level=filling.level + 1))
        if mesh is None or not mesh.is_simplicial:
            raise ValueError(
                "This node set does not know its domain: rj.save stores only a mesh, and pickle no "
                "lambda. Make it with rj.generate_nodes, or with rj.read_nodes from lines, "
                "triangles or tetrahedra, or pass a `mask`."
            )
        return node_set_of(mesh.refined())

    def _refined_near(self, mask: Mask, images: np.ndarray) -> "NodeSet":
        """Nodes with the same periodic `images` are refined alike."""
        filling = self._filling and dataclasses.replace(self._filling, level=None)
        new = Midpoints.of(self, mask, images, filling and filling.domain)
        if self._mesh is not None:
            finer = node_set_of(new.in_mesh(self._mesh))
            if filling is None:
                return finer
            exact = NodeSet(finer.nodes, {}, np.r_[self.normals, new.normals]).normals
            return finer._with(normals=exact, _filling=filling)
        kept = new.spaced()
        groups, regions = (
            {name: np.r_[own, own[new.ends[kept]].all(axis=1)] for name, own in masks.items()}
            for masks in (self.groups, self.regions)
        )
        return NodeSet(
            np.r_[self.nodes, new.points[kept]],
            {name: np.r_[own, new.parts[name][kept]] for name, own in self.parts.items()},
            np.r_[self.normals, new.normals[kept]],
            groups=groups,
            regions=regions,
            _filling=filling,
        )._with(precision=self.precision)

    def __repr__(self) -> str:
        n, dim = self.nodes.shape
        parts, groups = ({k: int(m.sum()) for k, m in x.items()} for x in (self.parts, self.groups))
        shape = "on a closed surface" if self.surface else f"in {dim}-D, boundary parts {parts}"
        named = {"groups": groups, "regions": list(self.regions)}
        return f"NodeSet({n} nodes {shape}{''.join(f', {k} {v}' for k, v in named.items() if v)})"


def node_set_of(mesh: Mesh, boundary: BoundaryFacets | None = None) -> NodeSet:
    boundary, count = boundary or BoundaryFacets.of(mesh.points, mesh.cells), len(mesh.points)
    members = mesh.members(boundary)
    return NodeSet(
        mesh.points,
        {name: corner_mask(count, [boundary.facets[m]]) for name, m in members.items()},
        mesh.normals(boundary, members),
        groups=mesh.groups(boundary),
        regions={name: corner_mask(count, cells.values()) for name, cells in mesh.regions.items()},
        surface=mesh.is_surface,
        _mesh=mesh,
    )


def as_node_set(node_set: NodeSet) -> NodeSet:
    if not isinstance(node_set, NodeSet):
        raise TypeError("`node_set` must come from rj.generate_nodes, rj.read_nodes or rj.NodeSet.")
    return node_set
