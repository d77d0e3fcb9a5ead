"""Well-spaced nodes in a domain."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..geometry.search import closest
from ..runtime.arrays import ArrayLike, HostNodes
from .cells.region import Region
from .domain import Domain
from .facets import among, edges_of
from .filling import Filling
from .mesh import INTERFACE, Mesh
from .nodeset import NodeSet, node_set_of
from .solid import Solid
from .spacing import as_spacing


def _with_regions(plain: NodeSet, filling: Filling) -> NodeSet:
    """With cells, so that each lies in one region, and stays there when it is refined."""
    x, region = plain.nodes, Region.of(plain)
    cells, facets = region.triangulation.cells, region.boundary.facets
    links = closest(x, filling.domain.interfaces(filling.spacing))[1].reshape(-1, 2)
    if len(missing := links[~among(links, edges_of({"triangle": cells}))]):
        raise ValueError(
            f"The nodes cannot follow the `regions` near {x[missing[0, 0]].round(6).tolist()}, "
            "where two lines are closer than the nodes. Use a smaller `spacing` there."
        )
    tags = {name: [facets[region.shares(name, mask) > 0.5]] for name, mask in plain.parts.items()}
    masks = filling.domain.regions_at(x[cells].mean(axis=1))
    regions = {name: {"triangle": cells[mask]} for name, mask in masks.items()}
    mesh = Mesh(
        x, {"triangle": cells}, tags, {INTERFACE: [links]}, regions=regions, follows_curve=True
    )
    filling = dataclasses.replace(filling, level=None)
    return node_set_of(mesh)._with(normals=plain.normals, _filling=filling)


def generate_nodes(
    domain: Domain | NodeSet, spacing: float | Callable[[HostNodes], ArrayLike]
) -> NodeSet:
    """Boundary and interior nodes about `spacing` apart: a number, or a function of points.

    `domain` is an `Outline`, `Polygon`, `Curve`, `SignedDistance` or `Solid`. A closed surface from
    `read_nodes` counts as its `Solid`. The result is the same on every call. Variable spacing
    should change slowly.

    Example:
        disc = rj.generate_nodes(rj.Curve(lambda t: np.c_[np.cos(t), np.sin(t)]), 0.2)
    """
    domain = Solid(domain) if isinstance(domain, NodeSet) and domain.surface else domain
    if not isinstance(domain, Domain):
        raise TypeError(
            f"`domain` is {domain!r}. Pass an rj.Outline, rj.Polygon, rj.Curve, rj.SignedDistance "
            "or rj.Solid."
        )
    filling = Filling(domain, as_spacing(spacing))
    plain = NodeSet(*filling.first_nodes(), _filling=filling)
    return (
        _with_regions(plain, filling) if domain.regions_at(np.asarray(plain.nodes[:1])) else plain
    )
