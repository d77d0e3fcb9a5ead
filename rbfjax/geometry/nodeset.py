"""Nodes with their boundary."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from ..arrays import ArrayLike, HostNodes, Input
from ..checks.inputs import as_integer, as_points, precision_of
from .neighbors import Stencils, checked_size, concrete_nodes
from .selection import select
from .sight import Sight
from .supports import Request, Rule

Mask = Bool[np.ndarray, " n"]


def as_mask(name: str, mask: Input, count: int) -> Mask:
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
class NodeSet:
    """(n, dim) `nodes`, a mask over them for each named part of the boundary, and `normals`.

    Normals are outward unit vectors on the boundary and zero inside. A node that several parts
    share has the normal of the first. Make one with `generate_nodes`, `read_nodes`, or by hand.
    """

    nodes: HostNodes
    parts: dict[str, Mask]
    normals: HostNodes
    precision: float
    _refiner: Callable[["NodeSet"], "NodeSet"] | None

    def __init__(
        self,
        nodes: ArrayLike,
        parts: dict[str, Input],
        normals: ArrayLike | None = None,
        *,
        _refiner: Callable[["NodeSet"], "NodeSet"] | None = None,
    ):
        points = concrete_nodes(nodes)
        outward = 0 * points if normals is None else as_points("normals", normals, points.shape[1])
        if outward.shape != points.shape:
            raise ValueError(f"`normals` has shape {outward.shape}. Pass one row for every node.")
        masks = {name: as_mask(f"parts[{name!r}]", m, len(points)) for name, m in parts.items()}
        unit = outward / np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 1e-300)
        values = points, masks, unit, precision_of(nodes), _refiner
        for field, value in zip(dataclasses.fields(self), values, strict=True):
            object.__setattr__(self, field.name, value)

    @property
    def on_boundary(self) -> Mask:
        return np.any([np.zeros(len(self.nodes), bool), *self.parts.values()], axis=0)

    def stencils(self, size: int, *, degree: int | None = None) -> Stencils:
        """Stencils at every node that suit the domain, for `rj.discretize`.

        They are the `size` nearest nodes, but for those behind a slot, wall or hole, and for
        exchanges that let them carry polynomials of `degree` and keep the Laplacian with given
        boundary values free of growing modes. Where no exchange does, a row uses fewer nodes,
        and repeats its centre with a weight of 0. The choice depends on the geometry alone.
        """
        count, boundary = len(self.nodes), self.on_boundary
        degree = 0 if degree is None else as_integer("degree", degree, -1)
        request = Request(checked_size(size, count), degree, Rule.TAME)
        selection = select(Sight(self), np.arange(count), ~boundary, request)
        selection.warn()
        return selection.stencils(self.nodes, self.precision)

    def refine(self) -> "NodeSet":
        """A set of half the spacing whose first rows are these nodes."""
        if self._refiner is None:
            raise ValueError(
                "This node set does not know its domain, which rj.save does not store either. Make "
                "it with rj.generate_nodes, or rj.read_nodes from lines, triangles or tetrahedra."
            )
        return self._refiner(self)

    def __repr__(self) -> str:
        (n, dim), sizes = self.nodes.shape, {k: int(m.sum()) for k, m in self.parts.items()}
        return f"NodeSet({n} nodes in {dim}-D, boundary parts {sizes})"
