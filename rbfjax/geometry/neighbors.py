"""The record of a batch of stencils: which nodes each one uses."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from ..runtime.arrays import (
    AnyArray,
    ArrayLike,
    HostNodes,
    Input,
    Nodes,
    Point,
    Points,
    as_jax,
    brief,
    cache_for_arrays,
    detached,
    dot,
    in_jax,
    is_traced,
    namespace,
    on_host,
)
from ..runtime.inputs import (
    Checked,
    as_array,
    as_integer,
    as_nodes,
    as_points,
    precision_of,
    require_distinct,
)
from ..runtime.masking import nan_where
from ..runtime.pickles import Fields, Storable
from ..runtime.placement import following_inputs
from ..runtime.sharding import DeviceLayout
from ..runtime.times import in_time_unit, time_unit
from .sharing import Groups
from .subspace import frames_of
from .unisolvence import needed_degree, usual_degree

# Beyond so many nodes no expansion keeps its digits, and a global fit is the tool.
MAX_STENCIL_SIZE = 500
# So many stencils set the degree of expansion. A row that needs more is tried again.
_SAMPLED_STENCILS = 8


class Stencils(Storable):
    """Row i of `indices` lists the nodes of the stencil at points[i].

    A pytree: those of one shape stack. `nodes` and `points` take gradients, and `with_nodes` moves
    them. Make one with `rj.nearest`, `node_set.stencils` or `Stencils.from_indices`.
    """

    nodes: Nodes
    points: Points
    indices: Int[Array, "m size"]
    # The degree of expansion to compile. None takes it from the nodes, or if they are traced
    # `usual_degree`. It is static, so the public functions set it only where that would not do.
    needed_degree: int | None = eqx.field(static=True)
    # The relative rounding of the type that the coordinates came in.
    precision: float = eqx.field(static=True)
    # The period of each axis, 0 for none.
    period: Point | None = None
    # If some rows use only their first nodes: each size that occurs, and the rows that have it.
    sizes: tuple[int, ...] = eqx.field(static=True, default=())
    rows_by_size: tuple[Int[Array, " rows"], ...] = ()
    # If rows share their supports: those of each group, padded with repeats.
    groups: Int[Array, "groups share"] | None = None
    # On a surface, the normal at each point. The stencil then lies in the plane across it.
    normals: Points | None = None
    # If `points` and `indices` are split over devices. They then end in the layout's padding.
    layout: DeviceLayout | None = eqx.field(static=True, default=None)

    def __repr__(self) -> str:
        return f"Stencils(indices={brief(self.indices)}, nodes={brief(self.nodes)})"

    def __getstate__(self) -> Fields:
        """Devices cannot be stored, so the copy is whole."""
        return vars(whole(self))

    @staticmethod
    @following_inputs
    def from_indices(
        nodes: ArrayLike,
        indices: ArrayLike,
        at: ArrayLike | None = None,
        *,
        period: ArrayLike | None = None,
    ) -> "Stencils":
        """Stencils of your own neighbours: row i of the (m, size) `indices` lists rows of `nodes`.

        Stencil i is at node i, or at at[i]. `period` is as for `rj.nearest`. Any argument may be
        traced. Then a row with an index out of range, or with one twice, fails when it is solved.

        Example:
            stencils = rj.Stencils.from_indices([0, 1, 3, 4], [[0, 1, 2], [1, 2, 3]], at=[1, 3])
        """
        x, points = nodes_and_points(nodes, at)
        rows = _as_indices(indices, len(x), len(points))
        if is_traced(rows):
            outside = ((rows < 0) | (rows >= len(x))).any(axis=1)
            points, rows = nan_where(points, outside), rows.clip(0, len(x) - 1)
        return batch_of(x, points, rows.astype(np.int32), precision_of(nodes), as_period(period, x))

    def _nearest(self) -> Int[AnyArray, " m"]:
        nodes, points, indices, period = on_host(
            detached((self.nodes, self.points[:, None], self.indices, self.period))
        )
        xp = namespace(nodes, points, indices, period)
        x = xp.take(nodes, indices, axis=0)
        offsets = (x if period is None else nearest_images(x, points, period)) - points
        return xp.take_along_axis(indices, dot(offsets, offsets).argmin(axis=1)[:, None], 1)[:, 0]

    @following_inputs
    def with_nodes(self, nodes: ArrayLike, *, at: ArrayLike | None = None) -> "Stencils":
        """The same neighbours on moved nodes.

        The points move to `at`. By default each moves with the nearest node of its stencil.
        """
        x, old = as_nodes("nodes", nodes), whole(self)
        if x.shape != self.nodes.shape:
            raise ValueError(f"`nodes` has shape {x.shape}, but must be {self.nodes.shape}.")
        if at is None:
            nearest, (before, points) = old._nearest(), on_host((old.nodes, old.points))
            before, after = (namespace(y, nearest).take(y, nearest, 0) for y in (before, x))
            points = after + (points - before)
        else:
            points = as_points("at", at, x.shape[1])
        if points.shape != old.points.shape:
            raise ValueError(f"`at` has shape {points.shape}, but must be {old.points.shape}.")
        points = self.layout.split(points) if self.layout else as_jax(points)
        return eqx.tree_at(lambda s: (s.nodes, s.points), self, (as_jax(x), points))


def whole(stencils: Stencils) -> Stencils:
    """The stencils, with all rows on every device."""
    if stencils.layout is None:
        return stencils
    points, indices = stencils.layout.whole((stencils.points, stencils.indices))
    return dataclasses.replace(stencils, points=points, indices=indices, layout=None)


def rounding_of(stencils: Stencils) -> Point:
    """How far the type that the coordinates came in may have moved them, along each axis."""
    return stencils.precision * abs(on_host(detached(stencils.nodes))).max(axis=0)


def nodes_and_points(nodes: ArrayLike, at: ArrayLike | None) -> tuple[Checked, Checked]:
    """Without `at`, the points are the very array of the nodes."""
    x, at = as_nodes("nodes", nodes), in_time_unit("at", at, time_unit(nodes))
    if not is_traced(x):
        require_distinct("nodes", x)
    return x, x if at is None else as_points("at", at, x.shape[1])


def _as_indices(indices: ArrayLike, count: int, points: int) -> Checked:
    try:
        rows: Any = namespace(indices).array(indices)
    except ValueError:
        raise ValueError("`indices` has rows of different lengths. Give each as many.") from None
    if rows.ndim != 2 or rows.dtype.kind not in "iu" or len(rows) != points:
        raise ValueError(
            f"`indices` has shape {rows.shape} and type {rows.dtype}, but must be integers of "
            f"shape ({points}, size): a row for each node, or for each point of `at`."
        )
    if not 1 <= rows.shape[1] <= min(count, MAX_STENCIL_SIZE):
        raise ValueError(
            f"`indices` has {rows.shape[1]} columns. Use 1 to {min(count, MAX_STENCIL_SIZE)}."
        )
    if is_traced(rows):
        return rows
    if (outside := ((rows < 0) | (rows >= count)).any(axis=1)).any():
        raise ValueError(
            f"`indices` must lie from 0 to {count - 1}, but row {outside.argmax()} is "
            f"{rows[outside.argmax()].tolist()}. Count from 0, and do not pad the rows."
        )
    if (repeats := (np.diff(np.sort(rows)) == 0).any(axis=1)).any():
        raise ValueError(f"`indices` has a node twice in row {repeats.argmax()}. List each once.")
    return rows


def concrete_nodes(nodes: ArrayLike) -> HostNodes:
    """Distinct nodes whose values are known."""
    if is_traced(nodes):
        raise TypeError(
            "`nodes` is traced, but a domain's nodes must be known. Make the node set outside jit "
            "and grad, and move its nodes inside with rj.solve_bvp(..., positions=nodes)."
        )
    nodes = np.asarray(as_nodes("nodes", nodes))
    require_distinct("nodes", nodes)
    return nodes


def nearest_images(nodes: AnyArray, point: AnyArray, period: AnyArray) -> Input:
    """The periodic copies of the nodes that are nearest to the point."""
    return nodes - period * ((nodes - point) / (period + (period == 0))).round()


def checked_size(size: int, count: int) -> int:
    size = as_integer("size", size, 1, MAX_STENCIL_SIZE)
    if size > count:
        raise ValueError(
            f"Too few nodes: `size` is {size}, but `nodes` has {count} rows. "
            "Use a smaller `size` or more nodes."
        )
    return size


def as_period(period: ArrayLike | None, nodes: Nodes) -> Checked:
    """A length for each axis, or None."""
    if period is None:
        return None
    lengths, dim = as_array("period", period), nodes.shape[1]
    if lengths.shape not in ((), (dim,)) or (not is_traced(lengths) and (lengths < 0).any()):
        raise ValueError(f"`period` is {period}. Pass a length, or {dim} of them with 0 for none.")
    lengths = namespace(lengths).broadcast_to(lengths, (dim,))
    return nan_where(lengths, lengths < 0)


def sampled_degree(stencils: Stencils) -> int:
    """The highest degree of expansion that some of the stencils need. They must be in NumPy."""
    count, width = stencils.indices.shape
    sizes, degrees = np.full(count, width), [0]
    for size, rows in zip(stencils.sizes, stencils.rows_by_size, strict=True):
        sizes[rows] = size
    for row in np.linspace(0, count - 1, min(count, _SAMPLED_STENCILS), dtype=int):
        x, point = stencils.nodes[stencils.indices[row, : sizes[row]]], stencils.points[row]
        if stencils.normals is not None:
            x = (x - point) @ frames_of(stencils.normals[row, None])[0, :, :2]
        if stencils.period is not None:
            x = nearest_images(x, point, stencils.period)
        degrees.append(needed_degree(np.asarray(x)) if np.isfinite(x).all() else 0)
    return max(degrees)


def stencils_in_jax(stencils: Stencils) -> Stencils:
    """The result may share the memory of the arrays of integers."""
    with jax.ensure_compile_time_eval():  # Inside a `jit` too, concrete arrays stay so.
        nodes = as_jax(stencils.nodes)

        def converted(x: AnyArray) -> Array:
            return nodes if x is stencils.nodes else as_jax(x) if x.dtype == float else in_jax(x)

        return jax.tree.map(converted, stencils)


def stencils_of(
    nodes: HostNodes,
    points: np.ndarray,
    indices: Int[np.ndarray, "m size"],
    precision: float,
    period: np.ndarray | None = None,
    sizes: Int[np.ndarray, " m"] | None = None,
    groups: Groups | None = None,
    normals: np.ndarray | None = None,
) -> Stencils:
    """Concrete stencils with the degree that they need."""
    ragged = sizes is not None and (sizes < indices.shape[1]).any()
    distinct = tuple(np.unique(sizes).tolist()) if sizes is not None and ragged else ()
    by_size = tuple(np.flatnonzero(sizes == size) for size in distinct)
    fields: Any = (
        nodes,
        points,
        indices,
        None,
        precision,
        period,
        distinct,
        by_size,
        groups,
        normals,
    )
    stencils = Stencils(*fields)
    return stencils_in_jax(dataclasses.replace(stencils, needed_degree=sampled_degree(stencils)))


def stackable(stencils: Stencils) -> Stencils:
    """The stencils without their own degree, if the usual one covers it."""
    dim, needed = stencils.nodes.shape[1] - (stencils.normals is not None), stencils.needed_degree
    if needed is None or needed > usual_degree(dim, stencils.indices.shape[1]):
        return stencils
    if (known := cache_for_arrays(stencils.nodes, stencils.points, stencils.indices)) is not None:
        known["degree"] = needed
    return dataclasses.replace(stencils, needed_degree=None)


def batch_of(
    nodes: Checked,
    points: Checked,
    indices: Checked,
    precision: float,
    period: Checked,
    groups: Groups | None = None,
) -> Stencils:
    """The user's stencils from checked arrays, any of which may be traced."""
    if not is_traced(nodes, points, indices, period):
        return stackable(stencils_of(nodes, points, indices, precision, period, groups=groups))
    shared: Any = groups
    return stencils_in_jax(Stencils(nodes, points, indices, None, precision, period, groups=shared))
