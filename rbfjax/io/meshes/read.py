"""Node sets from mesh files."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ...domains.facets import BoundaryFacets, Cells, among, corner_mask, distinct_cells, edges_of
from ...domains.mesh import Mesh
from ...domains.nodeset import NodeSet, as_mask, node_set_of
from ...domains.planes import flattened
from ...domains.seams import first_copies, unjoined_seam
from ...domains.shells import NoSurface
from ...runtime.arrays import ArrayLike, HostNodes
from ...runtime.threads import Places
from .contents import Block, Contents, Unreadable
from .formats import NO_CELLS, contents_of, is_mesh, text_of
from .second_order import curved_edges
from .tables import ENDINGS, read_table
from .text import decoded

Test = Callable[[HostNodes], ArrayLike]

_ENTITIES = {1: "curves", 2: "surfaces", 3: "volumes"}


def _top_cells(contents: Contents) -> tuple[int, dict[str, Cells]]:
    """The highest dimension of any cell, and those cells by kind."""
    blocks = [block for block in contents.blocks if len(block.corners)]
    if (dim := max((block.dim for block in blocks), default=0)) == 0:
        raise Unreadable(
            f"has no cells, so its boundary is unknown. Export the cells too. {NO_CELLS}"
        )
    by_kind: dict[str, list[Cells]] = {}
    for block in blocks:
        if not 0 <= block.corners.min() <= block.corners.max() < len(contents.points):
            raise Unreadable("has cells whose corners are not among its points. Export it again.")
        if block.dim == dim:
            by_kind.setdefault(block.kind, []).append(block.corners)
    cells = {kind: np.concatenate(corners) for kind, corners in by_kind.items()}
    if not all(np.isfinite(contents.points[corners]).all() for corners in cells.values()):
        raise Unreadable("has points with NaN or infinite coordinates. Export it again.")
    return dim, cells


def _by_name(tags: list[tuple[str, Block]], rows: Places, dim: int) -> dict[str, list[Cells]]:
    """The tagged cells of one dimension, as far as their corners are nodes."""
    found: dict[str, list[Cells]] = {}
    for name, block in tags:
        if block.dim == dim and len(block.corners):
            corners = rows[block.corners]
            found.setdefault(name, []).append(corners[(corners >= 0).all(axis=1)])
    return found


def _regions(contents: Contents, rows: Places, dim: int) -> dict[str, dict[str, Cells]]:
    """The named sets of cells, or if there are none the numbered ones."""
    found: dict[str, dict[str, list[Cells]]] = {}
    for tags in (contents.tags, contents.extras):
        for name, block in [] if found else tags:
            if block.dim == dim and len(cells := distinct_cells(rows[block.corners], dim)):
                found.setdefault(name, {}).setdefault(block.kind, []).append(cells)
    return {k: {kind: np.concatenate(c) for kind, c in own.items()} for k, own in found.items()}


def _add_node_sets(mesh: Mesh, boundary: BoundaryFacets, node_sets: dict[str, Places]) -> None:
    """A set that is just the corners of some facets tags them. Any other is a group."""
    edges = None
    for name, nodes in node_sets.items():
        member = corner_mask(len(mesh.points), [nodes])
        facets = boundary.facets[member[boundary.facets].all(axis=1)]
        if name in mesh.tags or name in mesh.sets or not member.any():
            continue
        if len(np.unique(facets)) == member.sum():
            mesh.tags[name] = [facets]
        else:  # With its edges, so that it gains their midpoints in a refinement.
            edges = edges_of(mesh.cells) if edges is None else edges
            mesh.sets[name] = [np.flatnonzero(member)[:, None], edges[member[edges].all(axis=1)]]


def _add_parts(mesh: Mesh, boundary: BoundaryFacets, parts: dict[str, Test]) -> None:
    """Each takes its facets from the file's tags and from the later parts."""
    for name, test in reversed(parts.items()):
        if not callable(test):
            raise TypeError(f"`parts[{name!r}]` must be a function from points to a mask.")
        member = as_mask(f"parts[{name!r}]", test(mesh.points), len(mesh.points))
        if len(facets := boundary.facets[member[boundary.facets].all(axis=1)]) == 0:
            raise ValueError(f"`parts[{name!r}]` holds on no facet of the boundary. Widen it.")
        others = {k: [f[~among(f, facets)] for f in blocks] for k, blocks in mesh.tags.items()}
        mesh.tags = {name: [facets]} | {k: blocks for k, blocks in others.items() if k != name}


def _mesh(contents: Contents) -> tuple[Mesh, Places]:
    """The mesh without its names, and each point's row in it, or −1."""
    (dim, cells), count = _top_cells(contents), len(contents.points)
    points = contents.points.reshape(count, -1)
    points = points if points.dtype.kind == "f" else points.astype(float)
    first = first_copies(points, cells)
    cells = {kind: distinct_cells(first[corners], dim) for kind, corners in cells.items()}
    used = corner_mask(count, cells.values())
    if not used.any():
        raise Unreadable("has only cells whose corners coincide. Export it again.")
    numbers, rows = np.flatnonzero(used), np.where(used, np.cumsum(used) - 1, -1)[first]
    points, plane = flattened(points[numbers], dim)
    cells = {kind: rows[corners] for kind, corners in cells.items() if len(corners)}
    labels = None if contents.labels is None else contents.labels[numbers]
    return Mesh(points, cells, {}, {}, numbers, labels, plane), rows


def _node_set(contents: Contents, path: Path, parts: dict[str, Test]) -> NodeSet:
    mesh, rows = _mesh(contents)
    mesh.curved = curved_edges(contents, mesh, rows)
    dim, space = mesh.dim, mesh.points.shape[1]
    boundary = BoundaryFacets.of(mesh.points, mesh.cells)
    closed = (dim, space) == (2, 3) and len(boundary.facets) == 0
    if contents.dim > dim and not closed:
        raise Unreadable(
            f"holds {_ENTITIES[dim]} only: its {_ENTITIES[contents.dim]} were not saved, or not "
            "meshed. Gmsh saves only what is in a physical group, so give them one, or set "
            "Mesh.SaveAll = 1."
        )
    if dim != space and not closed:
        raise Unreadable(
            f"has {dim}-D cells that are not flat, and form no closed surface. Export a mesh that "
            "fills its domain, or close the surface. Gmsh saves only what is in a physical group."
        )
    mesh.tags, mesh.regions = _by_name(contents.tags, rows, dim - 1), _regions(contents, rows, dim)
    if lost := [name for name, blocks in mesh.tags.items() if not any(map(len, blocks))]:
        warnings.warn(
            f"In {path} the tags {lost} share no nodes with the cells, and are left out. Embed "
            "them in the domain before meshing it.",
            stacklevel=3,
        )
    for lower in reversed(range(dim)):
        tags = contents.extras + contents.tags * (lower < dim - 1)
        for name, blocks in _by_name(tags, rows, lower).items():
            taken = name in mesh.tags or name in mesh.sets
            mesh.sets[f"{name} ({lower}-D)" if taken else name] = blocks
    nodes = {name: rows[points][rows[points] >= 0] for name, points in contents.node_sets.items()}
    _add_node_sets(mesh, boundary, nodes)
    _add_parts(mesh, boundary, parts)
    if (place := unjoined_seam(mesh.points, boundary)) is not None:
        warnings.warn(
            f"In {path} cells touch without sharing their corners, as near {place.tolist()}, and "
            "that seam counts as a wall. Unless it is a crack, mesh the pieces together.",
            stacklevel=3,
        )
    return node_set_of(mesh, boundary)


def read_nodes(
    path: str | os.PathLike,
    *,
    parts: dict[str, Test] | None = None,
    columns: Sequence[str | int] | None = None,
) -> NodeSet:
    """The corners of a mesh's cells, or the points of a table.

    It reads Gmsh, Abaqus, SU2, VTK, Medit, MFEM, STL, OBJ and meshio's other formats, and tables
    in .csv and .txt files.

    The boundary is made of the facets that only one cell has, once repeated vertices are merged.
    Tagged facets become `parts` of that name or number, and the others the part "boundary", or
    "untagged" if a tag has that name. Other named sets, such as inner curves, become `groups`.
    Named sets of cells, or else the values of a cell array such as `mat_id`, become `regions`.
    A flat mesh is 2-D in any plane, and a closed surface gives a set with `surface=True`.

    Args:
        parts: names for more parts, each with a function that gives a mask for (n, dim) points. A
            part takes the facets at whose corners that holds, whatever their tags. In a table it
            takes the points.
        columns: those of a table that hold the coordinates, by name or by place from 0. The default
            is x, y and z, or all of them. The others become `point_data`.

    Example:
        plate = rj.read_nodes("plate.msh", parts={"top": lambda x: x[:, 1] > 1.999})
        top = plate.nodes[plate.parts["top"]]
    """
    file = Path(path).expanduser()
    if not file.is_file():
        cause = "is a folder" if file.is_dir() else "does not exist"
        raise FileNotFoundError(f"The mesh file {file} {cause}. Check the path.")
    try:
        if file.suffix.lower() in ENDINGS and not is_mesh(data := text_of(file.read_bytes())):
            return read_table(decoded(data), columns, parts or {})
        if columns is not None:
            raise Unreadable("is no .csv or .txt table, and has no `columns`. Leave those out.")
        return _node_set(contents_of(file), file, parts or {})
    except (Unreadable, NoSurface) as error:
        raise ValueError(f"{file} {error}") from error.__cause__
