"""Flat meshes that are stored in space."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import HostNodes

# A mesh is flat if it leaves its plane by this share of its size: text often has six digits.
_FLAT = 1e-5
# A plane with a smaller slope is a coordinate plane.
_LEVEL = 1e-6


class Plane(NamedTuple):
    """A node y lies at origin + y @ axes in space."""

    origin: Float[np.ndarray, "3"]
    axes: Float[np.ndarray, "dim 3"]


def flattened(points: HostNodes, dim: int) -> tuple[HostNodes, Plane | None]:
    """The points in `dim` coordinates if they are that flat, and otherwise as they are.

    The coordinates are those of space if they serve. In a tilted plane they are the two that lean
    least out of it, projected onto it and made orthonormal.
    """
    if points.shape[1] <= dim:
        return points, None
    x = np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))
    middle, extent = x.mean(axis=0), np.ptp(x, axis=0)
    noise = 4 * float(np.finfo(points.dtype).eps) * abs(x).max()
    dropped, kept = np.split(np.argsort(extent), [3 - dim])
    if extent[dropped].max() <= _LEVEL * extent[kept].min() + noise:
        origin = np.median(x, axis=0)
        origin[kept] = 0
        return points[:, np.sort(kept)], Plane(origin, np.eye(3)[np.sort(kept)])
    across = np.linalg.eigh((x - middle).T @ (x - middle))[1][:, : 3 - dim]
    if np.ptp(x @ across, axis=0).max() > _FLAT * extent.max() + noise:
        return points, None
    projector = np.eye(3) - across @ across.T
    kept = np.sort(np.argsort(-projector.diagonal().round(3), kind="stable")[:dim])
    axes, triangle = np.linalg.qr(projector[:, kept])
    axes = axes * np.sign(triangle.diagonal())
    return (x @ axes).astype(points.dtype), Plane(middle - projector @ middle, axes.T)
