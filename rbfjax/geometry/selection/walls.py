"""Which nodes see one another, judged from the boundary nodes and their normals.

Each boundary node stands for a patch of its tangent plane, which ends at its neighbours. A line of
sight is blocked if it leaves the domain through one patch and returns through another that faces a
different way: across a slot, a hole or a corner, but not along a gently concave wall.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from ...runtime.arrays import HostNodes
from ..search import closest

# Walls whose normals have a smaller scalar product face different ways. Two neighbours on a hole of
# six nodes, with 0.5, still see each other.
_FACING = 0.45
# Neighbours whose normals have a smaller scalar product meet at a corner.
_CORNER = 0.7
# A neighbour continues a patch if the sine of its angle to the plane is below this.
_IN_PLANE = 0.55
# By dimension: the neighbours that bound a patch, and those that give the slope of a wall.
_SPOKES, _FITTED = {1: 1, 2: 3, 3: 10}, {1: 1, 2: 6, 3: 14}
# A node this close to a patch, relative to the patch's size, lies on it.
_ON_PATCH = 1e-4
# The numbers in the largest array of one part of the test, which bounds its memory.
_ENTRIES = 1 << 21


def _around(nodes: HostNodes, points: HostNodes, count: int) -> Float[np.ndarray, "m count dim"]:
    """The offsets from each point to its nearest nodes."""
    rows = closest(nodes, points, min(count, len(nodes)))[1].reshape(len(points), -1)
    return nodes[rows] - points[:, None]


def _guessed_normals(wall: HostNodes, boundary: HostNodes, inner: HostNodes) -> HostNodes:
    """Outward normals of the plane that fits the boundary, and (m, 2, dim): a sheet has two."""
    dim = wall.shape[1]
    along = _around(boundary, wall, _FITTED[dim])
    middle = along.mean(axis=1)
    normals = np.linalg.svd(along - middle[:, None])[2][:, -1]
    inside = _around(inner, wall, 6 * dim)
    heights = np.einsum("mkd,md->mk", inside, normals)
    # Marked nodes that are few or far between are no wall.
    reach, usual = (np.linalg.norm(x[:, -1], axis=1) for x in (along, inside))
    normals *= ((reach <= 2 * usual) & (len(boundary) >= _FITTED[dim]))[:, None]
    ahead, size = np.mean(heights > 0, axis=1), abs(heights).mean(axis=1)
    # With nodes on both sides this is one wall of a slot, and outward is towards the other.
    between, gap = abs(ahead - 0.5) < 0.35, (middle * normals).sum(axis=1)
    normals *= np.where(np.where(between, gap > 0, ahead < 0.5), 1, -1)[:, None]
    sheet = between & (abs(gap) <= _ON_PATCH * size)
    return np.stack([normals, -normals * sheet[:, None]], axis=1)


class Walls(NamedTuple):
    """Patches of tangent planes. Each is the union of the discs that have a spoke as diameter."""

    centers: HostNodes
    normals: HostNodes
    spokes: Float[np.ndarray, "n spokes dim"]
    radii: Float[np.ndarray, " n"]

    @staticmethod
    def of(nodes: HostNodes, on_boundary: np.ndarray, normals: HostNodes) -> "Walls":
        """Normals that are zero are guessed."""
        boundary, inner, dim = nodes[on_boundary], nodes[~on_boundary], nodes.shape[1]
        both = np.stack([normals[on_boundary], 0 * boundary], axis=1)
        if len(inner) and (unknown := ~both.any(axis=(1, 2))).any():
            both[unknown] = _guessed_normals(boundary[unknown], boundary, inner)
        rows, sides = np.nonzero(both.any(axis=2))
        centers, normals = boundary[rows], both[rows, sides]
        if len(rows) == 0:
            return Walls(centers, normals, centers[:, None], np.zeros(0))
        near = closest(boundary, centers, min(4 * _SPOKES[dim], len(boundary)))[1]
        near = near.reshape(len(centers), -1)
        offsets = boundary[near] - centers[:, None]
        heights = np.einsum("mkd,md->mk", offsets, normals)
        flat = abs(heights) < _IN_PLANE * np.linalg.norm(offsets, axis=2)
        # The other wall of a crack lies in the plane too, and must not use up all spokes.
        same_wall = flat & (np.einsum("mkd,md->mk", both[near, 0], normals) > -_FACING)
        flat &= (flat.cumsum(axis=1) <= _SPOKES[dim]) | (
            same_wall & (same_wall.cumsum(axis=1) <= _SPOKES[dim])
        )
        spokes = (offsets - heights[..., None] * normals[:, None]) * flat[..., None]
        first = np.argsort(~flat, axis=1, kind="stable")[:, : 2 * _SPOKES[dim], None]
        spokes = np.take_along_axis(spokes, first, axis=1)
        nearest = np.linalg.norm(_around(nodes, centers, 2)[:, -1], axis=1)
        radii = np.maximum(np.linalg.norm(spokes, axis=2).max(axis=1), nearest)
        return Walls(centers, normals, spokes, radii)

    def corners(
        self, cosine: float = _CORNER
    ) -> tuple[Bool[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """The patches next to a corner or an edge, and those where it points into the domain."""
        count = min(4 * self.centers.shape[1] - 3, len(self.centers))
        near = closest(self.centers, self.centers, count)[1].reshape(-1, count)
        turned = np.einsum("mkd,md->mk", self.normals[near], self.normals) < cosine
        heights = np.einsum("mkd,md->mk", self.centers[near] - self.centers[:, None], self.normals)
        return turned.any(axis=1), (turned & (heights > 0.2 * self.radii[:, None])).any(axis=1)

    def exposed(self, nodes: HostNodes, count: int) -> "Walls":
        """The patches with one of their nearest nodes in front. A convex domain has none."""
        ahead, step = np.zeros(len(self.radii), bool), max(_ENTRIES // count, 1)
        for rows in (slice(start, start + step) for start in range(0, len(ahead), step)):
            offsets = _around(nodes, self.centers[rows], count)
            heights = np.einsum("mkd,md->mk", offsets, self.normals[rows])
            ahead[rows] = heights.max(axis=1) > _ON_PATCH * self.radii[rows]
        return Walls(*(field[ahead] for field in self))

    def _blocked(
        self, eyes: HostNodes, targets: Float[np.ndarray, "m k dim"], near: np.ndarray
    ) -> Bool[np.ndarray, "m k"]:
        """`near` lists the patches to try for each eye."""
        (m, k, dim), lengths = targets.shape, [len(patches) for patches in near]
        eye = np.repeat(np.arange(m), lengths)
        patch = np.fromiter(itertools.chain.from_iterable(near), int, len(eye))
        normals, slack = self.normals[patch], _ON_PATCH * self.radii[patch]
        starts, rays = eyes[eye] - self.centers[patch], targets - eyes[:, None]
        first = (starts * normals).sum(axis=1)
        rise = np.einsum("pkd,pd->pk", rays[eye], normals)
        pair, target = np.nonzero(
            (first[:, None] + rise > slack[:, None]) != (first > slack)[:, None]
        )
        # The ray meets the plane at `times`, and `hits` the patch if x·s ≥ x·x for a spoke s.
        rise, ray = rise[pair, target], eye[pair] * k + target
        times = np.clip(-first[pair] / rise, 0, 1)
        x = starts[pair] + times[:, None] * rays.reshape(-1, dim)[ray]
        extent = np.einsum("psd,pd->ps", self.spokes[patch[pair]], x).max(axis=1)
        hits = extent >= (x**2).sum(axis=1) - slack[pair] * self.radii[patch[pair]]

        def crossings(which: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray]:
            """For each ray the summed normals, and the least of sign × time."""
            facing, time = np.zeros((m * k, dim)), np.full(m * k, np.inf)
            np.add.at(facing, ray[which], normals[pair[which]])
            np.minimum.at(time, ray[which], sign * times[which])
            return facing, sign * time

        (out, leaves), (back, returns) = (
            crossings(hits & (rise > 0), 1),
            crossings(hits & (rise < 0), -1),
        )
        sizes = np.linalg.norm(out, axis=1) * np.linalg.norm(back, axis=1)
        turned = (out * back).sum(axis=1) < _FACING * sizes
        return (turned & (leaves <= returns + _ON_PATCH)).reshape(m, k)

    def hide(
        self, nodes: HostNodes, eyes: HostNodes, candidates: Int[np.ndarray, "m k"]
    ) -> Bool[np.ndarray, "m k"]:
        """Whether each of the candidate nodes is hidden from the eye of its row."""
        hidden, k = np.zeros(candidates.shape, bool), candidates.shape[1]
        if len(self.radii) == 0 or len(eyes) == 0:
            return hidden
        tree = scipy.spatial.KDTree(self.centers)
        gap, nearest = tree.query(eyes)
        reach = np.linalg.norm(nodes[candidates] - eyes[:, None], axis=2).max(axis=1)
        reach += self.radii[nearest]
        rows = np.flatnonzero(gap <= reach)
        near = tree.query_ball_point(eyes[rows], reach[rows])
        blocks = np.cumsum([len(patches) * k for patches in near]) // _ENTRIES
        for block in np.unique(blocks):
            part = rows[blocks == block]
            hidden[part] = self._blocked(eyes[part], nodes[candidates[part]], near[blocks == block])
        return hidden
