"""Where the pieces of different outlines meet, so that both can have a node there."""

import itertools

import numpy as np

from ..runtime.arrays import HostNodes
from ..runtime.optional import load_shapely
from .pieces import Piece, between, chords_of, ends_of, nearest, tangents, with_ends

# Pieces that meet at a smaller sine run along each other, and only their chords cross.
_CROSSING = 1e-2


def _crossings(first: Piece, second: Piece, guesses: HostNodes) -> HostNodes:
    """By Newton's method on the two parameters."""
    t = np.stack([nearest(piece, guesses)[0] for piece in (first, second)])
    for _ in range(3):
        along = np.stack([tangents(first, t[0]), -tangents(second, t[1])], axis=2)
        sines = np.linalg.det(along) / np.linalg.norm(along, axis=1).prod(axis=1)
        t, along = t[:, abs(sines) > _CROSSING], along[abs(sines) > _CROSSING]
        t = (t - np.linalg.solve(along, (first(t[0]) - second(t[1]))[..., None])[..., 0].T).clip(
            0, 1
        )
    return first(t[0])


def junctions(pieces: list[Piece], tolerance: float) -> HostNodes:
    """The ends of all pieces, and the points at which two cross."""
    shapely = load_shapely()
    found = np.concatenate([*map(ends_of, pieces)])
    lines = [shapely.LineString(chords_of(piece)) for piece in pieces]
    for i, j in shapely.STRtree(lines).query(lines, "crosses").T:
        if i < j:
            guesses = shapely.get_coordinates(lines[i].intersection(lines[j]))
            for point in _crossings(pieces[i], pieces[j], guesses):
                is_new = np.linalg.norm(found - point, axis=1).min() > tolerance
                found = np.r_[found, point[None]] if is_new else found
    return found


def split_at(piece: Piece, points: HostNodes, tolerance: float) -> list[Piece]:
    """The piece in parts, which end just at those of the points that lie on it."""
    (t, distances), ends = nearest(piece, points), ends_of(piece)
    cuts: list = [(0.0, ends[0])]
    for k in np.flatnonzero(distances < tolerance)[np.argsort(t[distances < tolerance])]:
        if np.linalg.norm([cuts[-1][1], ends[1]] - points[k], axis=1).min() > tolerance:
            cuts.append((t[k], points[k]))
    if len(cuts) == 1:
        return [piece]
    pairs = itertools.pairwise([*cuts, (1.0, ends[1])])
    return [with_ends(between(piece, a, b), np.array([x, y])) for (a, x), (b, y) in pairs]
