"""Domains whose boundary is known through a projection onto it, such as signed distances."""

import abc
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Int

from ..geometry.search import closest
from ..runtime.arrays import ArrayLike, HostNodes, Mask
from ..runtime.inputs import as_array
from .domain import BoundaryNodes, Domain
from .spacing import Lengths, Spacing, clear_of, sample_box, spread, thin

Ranks = Int[np.ndarray, " m"]

# Normals span a direction from this share of the largest singular value on: an angle of about 6°.
_SPANNED = 0.05
# As shares of the domain's size: the step of a difference, and the radius at which a search ends.
_STEP = _FINEST = 1e-6
# Nodes on an edge are closer by this factor, so that few others have to make way for it.
_ON_EDGES = 0.85


class Implicit(Domain):
    """A point's rank is the number of sides that meet there: 1 on a side, and dim at a corner."""

    parts: dict[str, Callable]
    size: float

    @abc.abstractmethod
    def _samples(self, spacing: Spacing) -> HostNodes:
        """Points of the boundary, at that spacing or closer."""

    @abc.abstractmethod
    def _projected(self, x: HostNodes) -> tuple[HostNodes, Mask]:
        """Near points of the boundary, and whether each was found."""

    @abc.abstractmethod
    def _normals(self, x: HostNodes) -> HostNodes:
        """Outward, of any length."""

    @abc.abstractmethod
    def _onto_features(self, x: HostNodes, radii: Lengths) -> tuple[HostNodes, Ranks]:
        """For each point a corner or an edge within about that radius, and its rank; or rank 1."""

    def snapped(self, near: HostNodes, normals: HostNodes, ends: np.ndarray) -> tuple:
        """A point between two on an edge goes onto that edge, and keeps its normal."""
        x, lengths = self._projected(near)[0], np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        on_edge, ranks = self._onto_features(near, lengths / 8)
        sharp = self._are_features(ends.reshape(-1, x.shape[1])).reshape(-1, 2).all(axis=1)
        sharp = (sharp & (ranks > 1))[:, None] & (x.shape[1] == 3)
        return np.where(sharp, on_edge, x), np.where(sharp, normals, self._normals(x))

    def _are_features(self, x: HostNodes) -> Mask:
        return self._onto_features(x, np.full(len(x), _FINEST * self.size))[1] > 1

    def _spread(
        self, x: HostNodes, fixed: HostNodes, spacing: Spacing, place: Callable
    ) -> HostNodes:
        """The fixed points, and evenly spaced ones from the others. `place` is `_projected`."""

        def confine(old: HostNodes, new: HostNodes) -> HostNodes:
            new, found = place(new)
            return np.where(found[:, None], new, old)

        for _ in range(3):  # Thinning looks at a few neighbours only.
            x = thin(x, fixed, 0.78 * spacing(x))
        x = spread(x, fixed, spacing, confine)
        return np.r_[fixed, thin(x, fixed, 0.45 * spacing(x))]

    def boundary(self, spacing: Spacing, level: int, coarser: HostNodes) -> BoundaryNodes:
        """First the corners, then the edges between them, and then the sides."""

        def local(x: HostNodes) -> Lengths:
            return spacing(np.clip(x, self.low, self.high)) / 2**level

        def onto_edges(x: HostNodes) -> tuple[HostNodes, Mask]:
            x, ranks = self._onto_features(x, local(x) / 4)
            return x, ranks == 2

        x, dim = self._samples(lambda x: local(x) / 2), len(self.low)
        sharp, ranks = self._onto_features(x, local(x))
        corners, old = sharp[ranks == dim], self._are_features(coarser)
        fixed = coarser[old]
        for point in np.unique((corners / self.size).round(5), axis=0, return_index=True)[1]:
            fixed = np.r_[fixed, thin(corners[[point]], fixed, 0.1 * local(corners[[point]]))]
        if dim == 3:
            sharp, ranks = self._onto_features(x, local(x) / 2)
            fixed = self._spread(
                sharp[ranks == 2], fixed, lambda x: _ON_EDGES * local(x), onto_edges
            )
        new = fixed[old.sum() :]
        fixed = np.r_[coarser, thin(new, coarser, 0.1 * local(new))]
        x = self._spread(x, fixed, local, self._projected)
        features = np.flatnonzero(self._are_features(fixed))
        if dim == 2 or len(features) < 2:
            return self._with_parts(x, features)
        edges, added = self._segments(x[features]), x[len(fixed) :]
        x = np.r_[fixed, added[clear_of(edges, added)]]
        return self._with_parts(x, features)._replace(edges=edges)

    def _segments(self, x: HostNodes) -> np.ndarray:
        """The pairs of these points on edges that follow one another along an edge."""
        near = closest(x, x, min(7, len(x)))[1]
        pairs = x[
            np.unique(
                np.sort(np.c_[near[:, 0].repeat(near.shape[1] - 1), near[:, 1:].ravel()]), axis=0
            )
        ]
        middles, lengths = pairs.mean(axis=1), np.linalg.norm(pairs[:, 0] - pairs[:, 1], axis=1)
        on_edges, ranks = self._onto_features(middles, lengths / 4)
        is_near = (ranks > 1) & (np.linalg.norm(on_edges - middles, axis=1) < lengths / 5)
        return pairs[is_near & (closest(x, middles)[0] > 0.49 * lengths)]

    def _with_parts(self, x: HostNodes, features: np.ndarray) -> BoundaryNodes:
        """A corner or an edge is in "outer" if a side there is. It has the normal of a side in its
        first part, which a step towards a near node of that side finds."""
        parts = {name: np.array(test(x), bool) for name, test in self.parts.items()}
        rest = ~np.any([np.zeros(len(x), bool), *parts.values()], axis=0)
        if rest.any():
            parts["outer"] = rest | parts.get("outer", False)
        normals, plain = self._normals(x), np.setdiff1d(np.arange(len(x)), features)
        if len(features) == 0 or len(plain) < 2:
            return BoundaryNodes(x, normals, parts)
        near = plain[closest(x[plain], x[features], min(4 * x.shape[1], len(plain)))[1]]
        offsets = x[near] - x[features, None]
        lengths = np.linalg.norm(offsets, axis=2)
        steps = (
            x[features, None]
            + offsets * (100 * _STEP * self.size / lengths).clip(0, 0.5)[..., None]
        )
        beside = self._normals(self._projected(steps.reshape(-1, x.shape[1]))[0]).reshape(
            steps.shape
        )
        # Of the same side are the nodes that lie along it, and have about its normal.
        adjacent = (_unit(beside) * _unit(normals[near])).sum(axis=2) > 0.8
        adjacent &= abs((_unit(beside) * offsets).sum(axis=2)) < 0.4 * lengths
        if "outer" in parts:
            parts["outer"][features] |= (adjacent & rest[near]).any(axis=1)
        for mask in reversed(parts.values()):
            usable = adjacent & mask[near] & mask[features, None]
            own = np.flatnonzero(usable.any(axis=1))
            normals[features[own]] = beside[own, usable[own].argmax(axis=1)]
        return BoundaryNodes(x, normals, parts)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)


class SignedDistance(Implicit):
    """The region where `function` of (m, dim) points is negative, in the box `low` to `high`.

    The function should be about the distance to the boundary, in 2-D or 3-D. It may have kinks, as
    from numpy.maximum, and nodes then lie on the corners and edges. `parts` maps names to functions
    that return a mask for boundary points; the remaining ones are called "outer".
    """

    def __init__(
        self,
        function: Callable,
        low: ArrayLike,
        high: ArrayLike,
        *,
        parts: dict[str, Callable] | None = None,
    ):
        lower, upper = as_array("low", low), as_array("high", high)
        if (
            lower.shape not in ((2,), (3,))
            or upper.shape != lower.shape
            or not (lower < upper).all()
        ):
            raise ValueError("`low` and `high` must be opposite corners of a 2-D or 3-D box.")
        self.function, self.parts, self.size = function, parts or {}, np.max(upper - lower)
        self.low, self.high = lower, upper

    def _distance(self, x: HostNodes) -> np.ndarray:
        values = as_array("function", self.function(x))
        if values.shape != (len(x),):
            raise ValueError(
                f"`function` returns shape {values.shape}. Return one value per point."
            )
        return values

    def contains(self, x: HostNodes) -> Mask:
        return self._distance(x) < 0

    def clears(self, x: HostNodes, margin: np.ndarray) -> Mask:
        return self._distance(x) < -margin * np.linalg.norm(self._normals(x), axis=1)

    def _normals(self, x: HostNodes, step: Any = None) -> HostNodes:
        """The gradient."""
        step = np.reshape(_STEP * self.size if step is None else step, (-1, 1))
        ahead, behind = ([x + sign * step * e for e in np.eye(x.shape[1])] for sign in (1, -1))
        pairs = zip(ahead, behind, strict=True)
        return np.stack([self._distance(a) - self._distance(b) for a, b in pairs], 1) / (2 * step)

    def _lies_on(self, x: HostNodes) -> Mask:
        slopes = np.linalg.norm(self._normals(x), axis=1)
        return abs(self._distance(x)) <= 1e-9 * self.size * slopes

    def _projected(self, x: HostNodes) -> tuple[HostNodes, Mask]:
        for _ in range(8):
            gradient = self._normals(x)
            x = x - (self._distance(x) / ((gradient**2).sum(axis=1) + 1e-300))[:, None] * gradient
        return x, self._lies_on(x)

    def _onto_features(self, x: HostNodes, radii: Lengths) -> tuple[HostNodes, Ranks]:
        """The tangent planes of the points on a sphere meet at the feature, in the sense of least
        squares. The sphere shrinks round that point, until a smooth side would show one normal."""
        dim, x, radii = x.shape[1], x.copy(), radii.copy()
        lattice = np.array([k for k in itertools.product((-1, 0, 1), repeat=dim) if any(k)])
        # Askew, so that no point lies on a kink that follows the axes or the diagonals.
        around = _unit(
            lattice @ (np.eye(dim) + 0.17 * np.tri(dim, k=-1) - 0.11 * np.tri(dim, k=-1).T)
        )
        ranks, rows = np.ones(len(x), int), np.arange(len(x))
        while len(rows):
            offsets = radii[rows, None, None] * around
            points = (x[rows, None] + offsets).reshape(-1, dim)
            gradients = self._normals(points, 1e-3 * radii[rows].repeat(len(around)))
            heights = self._distance(points) / (np.linalg.norm(gradients, axis=1) + 1e-300)
            normals = _unit(gradients).reshape(offsets.shape)
            planes = (normals * offsets).sum(axis=2) - heights.reshape(len(rows), -1)
            left, values, right = np.linalg.svd(normals, full_matrices=False)
            spanned = values > _SPANNED * values[:, :1]
            along = (planes[:, None] @ left)[:, 0] * spanned / np.where(spanned, values, 1)
            move = (along[:, None] @ right)[:, 0]
            reached = np.linalg.norm(move, axis=1) < 3 * radii[rows]
            x[rows] += move * reached[:, None]
            ranks[rows], unfinished = (
                np.where(reached, spanned.sum(axis=1), 1),
                radii[rows] > _FINEST * self.size,
            )
            radii[rows] /= 3
            rows = rows[unfinished & (ranks[rows] > 1)]
        if len(rows := np.flatnonzero(ranks > 1)):
            ranks[rows[~self._lies_on(x[rows])]] = 1
        # What is a round number to within the search's error is taken for one.
        rounded = x.round(6 - int(np.log10(self.size))) + 0.0
        return np.where(abs(x - rounded) < 1e-11 * self.size, rounded, x), ranks

    def _samples(self, spacing: Spacing) -> HostNodes:
        def near(cells: HostNodes, size: float) -> Mask:
            slope = np.linalg.norm(self._normals(cells), axis=1)
            return (abs(self._distance(cells)) <= 1.5 * size * slope) | (size > self.size / 16)

        x, found = self._projected(sample_box(self.low, self.high, spacing, near))
        x, margin = x[found], _STEP * self.size
        # A step inwards must stay in the box, and the box's own corners lie outside the domain.
        inwards = x - 10 * margin * _unit(self._normals(x))
        outside = [
            (np.maximum(self.low - y, y - self.high) > margin).any(axis=1) for y in (x, inwards)
        ]
        if len(x) == 0 or outside[0].any():
            raise ValueError(
                "The zero set of `function` must exist and lie between `low` and `high`. Check its "
                "sign, or enlarge the box."
            )
        corners = np.array(list(itertools.product(*zip(self.low, self.high, strict=True))))
        if outside[1].mean() > 0.1 or self.clears(corners, np.array(margin)).any():
            raise ValueError(
                "`function` is negative outside its zero set, up to the rim of the box. It must be "
                "negative inside the domain: change its sign, or close the domain."
            )
        return x
