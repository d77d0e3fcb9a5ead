"""Nodes that lie in a line or a plane of their space."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..runtime.alarms import raise_if
from ..runtime.arrays import AnyArray, HostNodes, Point, Points, detached, namespace, on_host

# Nodes lie in a subspace if so many roundings of their coordinates explain their distance from it.
_ROUNDINGS = 30
# Points may lie this far off it, relative to their distance from its origin and the nodes' extent.
_POINT_SHARE = 1e-9


class Subspace(NamedTuple):
    """`axes` are orthonormal. A point counts as in the subspace within `thickness`."""

    origin: Point
    axes: Float[Array, "dim rank"]
    thickness: Float[Array, ""]

    @staticmethod
    def around(nodes: HostNodes, precision: float) -> "Subspace | None":
        """The least that holds the nodes, or None if that is the whole space or a point."""
        origin = nodes.mean(axis=0)
        directions: Any = np.linalg.svd(nodes - origin, full_matrices=False)[2].T
        widths, noise = abs((nodes - origin) @ directions).max(axis=0), precision * abs(nodes).max()
        spanned = widths > _ROUNDINGS * noise
        if spanned.sum() in (0, nodes.shape[1]):
            return None
        thickness = np.asarray(_ROUNDINGS * noise + _POINT_SHARE * widths.max())
        return Subspace(origin, directions[:, spanned], thickness)  # pyright: ignore

    def coordinates(self, name: str, points: Points) -> Float[Array, "m rank"]:
        origin, axes, thickness = on_host(self)
        inside = (points - origin) @ axes
        off = abs(points - origin - inside @ axes.T) > thickness + _POINT_SHARE * abs(
            points - origin
        )
        message = (
            f"The nodes span only {axes.shape[1]} of {len(axes)} dimensions, and `{name}` leaves "
            "them, where polynomials of this `degree` have no unique value. Keep to the nodes' "
            "line or plane, or add nodes off it."
        )
        return raise_if(inside, on_host(detached(off)), message, np.linalg.LinAlgError)


def frames_of(normals: Float[AnyArray, "m 3"]) -> Float[AnyArray, "m 3 3"]:
    """Two orthonormal tangents and the normal, as columns."""
    xp = namespace(normals)
    first = xp.cross(normals, xp.eye(3)[abs(normals).argmin(axis=1)])
    first = first / xp.linalg.norm(first, axis=1, keepdims=True)
    return xp.stack([first, xp.cross(normals, first), normals], axis=2)
