"""A problem's data at points of the cells."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ....domains.nodeset import NodeSet
from ....runtime.arrays import AnyArray, Input, Mask, detached, is_traced, namespace, total
from ...terms.data import Datum, is_constant, values_at, values_everywhere
from ...terms.equation import Sampler, as_tensor, constant
from ...terms.physics import LEADING, Number
from .cell_map import Frames
from .extrapolation import Extrapolation
from .layout import SiteLayout
from .space import CellFunctions, Places, Space

# Points move this share of the way to their cell's centre, off an axis or a jump on its facets.
_INWARDS = 1e-9
# A material's array is interpolated linearly on cells where high order would differ by this share.
_OVERSHOOT = 0.1


def _interpolated(functions: CellFunctions, values: AnyArray, numbers: Any) -> dict:
    """Next to a cell's first value, which keeps a constant exact."""
    own = values[functions.chunk.columns]
    found = own[:, :1] + functions.xp.matmul(functions.values, own - own[:, :1])
    return {"values": (numbers, found)}


class ArrayCache:
    """Interpolates each array over the nodes once, for all groups of cells."""

    def __init__(self, layout: SiteLayout):
        self.layout, self.found = layout, {}

    def at_points(self, datum: Datum, at_nodes: Any, material: bool) -> AnyArray:
        """Of shape (cells, points, ...)."""
        if (key := (id(datum), material)) not in self.found:
            self.found[key] = datum, self._interpolate(at_nodes, material)
        return self.found[key][1]

    def _interpolate(self, at_nodes: Any, material: bool) -> AnyArray:
        layout, xp = self.layout, namespace(at_nodes)
        flat, cells = at_nodes.reshape(len(at_nodes), -1), len(layout.sites)
        numbers = [np.where(_is_first(group.cells), group.cells, cells) for group in layout.groups]
        by_site = flat[np.r_[layout.nodes, 0]]
        space = Space.for_data(layout)
        found = space.summed(_interpolated, {"values": cells + 1}, by_site, numbers)["values"][:-1]
        if material:
            linear = xp.matmul(layout.rule.points, flat[layout.simplices.corners])
            gap, size = (abs(detached(x)).max(axis=2) for x in (found - linear, linear))
            unstable = gap.max(axis=1) > _OVERSHOOT * size.min(axis=1)
            found = xp.where(unstable[:, None, None], linear, found)
        return found.reshape(found.shape[:2] + at_nodes.shape[1:])


def _is_first(cells: np.ndarray) -> np.ndarray:
    """False for the repeats that fill up the last chunk."""
    return (np.diff(cells.ravel(), prepend=-1) != 0).reshape(cells.shape)


class CellSampler(Sampler):
    """Data at (chunks, cells, points, dim) `points` of the `cells`.

    from_nodes(datum, its values at all nodes, material) gives an array's values there. Arrays are
    not read at the `unread` nodes, but for materials.
    """

    def __init__(
        self,
        node_set: NodeSet,
        layout: SiteLayout,
        unread: Mask,
        cells: np.ndarray,
        points: AnyArray,
        from_nodes: Callable,
        frames: Callable[[], Frames] | None = None,
    ):
        self.node_set, self.layout, self.unread = node_set, layout, unread
        self.cells, self.points, self.from_nodes, self.frames = cells, points, from_nodes, frames

    @staticmethod
    def by_group(
        node_set: NodeSet,
        layout: SiteLayout,
        unread: Mask,
        x: AnyArray,
        places: list[Places],
        rim: bool,
    ) -> list["CellSampler"]:
        """At the points inside, and with `rim` at those on the facets of the last group too."""
        arrays, samplers = ArrayCache(layout), []
        for group, own in zip(layout.groups, places, strict=True):
            count = None if rim and group.outer is not None else layout.rule.inner
            offsets = own.points[:, :, :count]
            steps = _INWARDS * (np.arange(offsets.shape[2]) >= layout.rule.inner)[:, None]
            offsets = offsets + steps * (own.corners.mean(axis=2, keepdims=True) - offsets)
            points = x[layout.simplices.corners[group.cells, :1]] + offsets

            def from_nodes(*array: Any, cells: Any = group.cells, count: Any = count) -> AnyArray:
                return arrays.at_points(*array)[cells, :count]

            def frames(points: AnyArray = own.points, signs: Any = group.signs) -> Frames:
                return Frames.of(layout.rule, points, signs)

            samplers.append(
                CellSampler(node_set, layout, unread, group.cells, points, from_nodes, frames)
            )
        return samplers

    @staticmethod
    def at_sites(
        node_set: NodeSet, layout: SiteLayout, unread: Mask, x: AnyArray, sites: np.ndarray
    ) -> "CellSampler":
        """At some sites, each as one of its cells sees it."""
        nodes, corners = layout.nodes[sites], layout.simplices.corners
        cells = np.unique(layout.sites, return_index=True)[1][sites] // corners.shape[1]
        points = x[nodes] + _INWARDS * (x[corners[cells]].mean(axis=1) - x[nodes])

        def from_nodes(datum: Datum, values: AnyArray, material: bool) -> AnyArray:
            return values[nodes][None, :, None]

        return CellSampler(node_set, layout, unread, cells[None], points[None, :, None], from_nodes)

    def _of_function(self, name: str, datum: Input, tensor: bool, inside: Any = ...) -> Number:
        points = self.points[inside]
        values = values_everywhere(name, datum, points.reshape(-1, points.shape[-1]), tensor)
        return values.reshape(points.shape[:-1] + values.shape[1:])

    def _by_region(self, name: str, datum: Mapping, material: bool, tensor: bool) -> Number:
        owners = self.layout.simplices.owners(self.node_set, name, datum)[self.cells]
        parts, dim = [], self.points.shape[-1]
        for k, (key, own) in enumerate(datum.items()):
            inside, label = owners == k, f"{name}[{key!r}]"
            if not inside.any():
                continue
            if callable(own):  # It sees the points of its own region alone.
                places = np.maximum(inside.cumsum() - 1, 0).reshape(inside.shape)
                values = self._of_function(label, own, tensor, inside)[places]
            else:
                values = self(label, own, material=material, tensor=tensor)
            parts.append((inside, values))
        if any(values.ndim > LEADING for _, values in parts):
            return total(as_tensor(x, dim) * inside[..., None, None, None] for inside, x in parts)
        return total(values * inside[..., None] for inside, values in parts)

    def __call__(self, name: str, datum: Datum, *, material: bool, tensor: bool = False) -> Number:
        x = self.node_set.nodes
        if isinstance(datum, Mapping):
            return self._by_region(name, datum, material, tensor)
        if is_constant(datum, tensor):
            return constant(values_everywhere(name, datum, x, tensor)[0])
        if callable(datum):
            values = self._of_function(name, datum, tensor)
            same = not is_traced(values) and (values == values[:, :, :1]).all()
            return values[:, :, :1] if same else values
        if material:
            return self.from_nodes(datum, values_everywhere(name, datum, x, tensor), True)
        fill = Extrapolation.of(self.layout, self.unread)
        return self.from_nodes(datum, fill.filled(values_at(name, datum, x, fill.read)), False)

    def slope(self, values: Number) -> Number:
        """The gradient of the polynomial that fits each cell's values."""
        if self.frames is None or values.shape[2] == 1:
            return constant(np.zeros(self.points.shape[-1]))
        xp, rule, count = namespace(values, self.points), self.layout.rule, values.shape[2]
        along = xp.einsum("epq,...q->...pe", rule.fitted[:, :count], values[..., : rule.inner])
        return (self.frames().inverse[:, :, :count] * along[..., None, :]).sum(axis=-1)
