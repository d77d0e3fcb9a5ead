"""Interpolation by a partition of unity: local fits, blended into one smooth function.

The factors of all patches would not fit in memory, so none are kept. A call solves the patches that
its points lie in, as stencils with several points each.
"""

import dataclasses
from typing import Any, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..geometry.cover import Cover, FinerCover, cover_of, finer_cover
from ..geometry.neighbors import MAX_STENCIL_SIZE, concrete_nodes, stencils_of
from ..geometry.unisolvence import usual_degree
from ..kernels.anisotropy import for_stencils
from ..kernels.base import Kernel
from ..kernels.fields import Constraint
from ..operators.base import Operator, Operators, as_operators, shaped_like
from ..operators.cartesian import Identity
from ..operators.partials import Orders, as_partials
from ..rbfqr.dense import pose
from ..rbfqr.methods import Method, SphericalHarmonics
from ..rbfqr.plan import Planner
from ..rbfqr.report import FIT_LIMIT
from ..runtime.alarms import warn_above
from ..runtime.arrays import (
    AnyArray,
    ArrayLike,
    Nodes,
    Points,
    as_jax,
    brief,
    detached,
    in_jax,
    is_traced,
    namespace,
    on_host,
    total,
)
from ..runtime.batching import in_chunks, where_needed
from ..runtime.inputs import (
    Checked,
    as_array,
    as_field,
    as_integer,
    as_nodes,
    as_points,
    precision_of,
)
from ..runtime.masking import nan_where
from ..runtime.pickles import Storable
from ..runtime.placement import following_inputs
from ..runtime.programs import arrays_on_host
from ..runtime.times import in_time_unit, time_unit
from .blending import blend, bump, lower_orders
from .interpolant import Values, by_component, fit_globally
from .local_fits import HELD_OUT, AtPoints, LocalFits
from .noise import warn_of_noise

# The numbers of points that one solve of a patch may serve. Each compiles a program.
_WIDTHS = (32, 8, 1)
# Weights that are held at once, points whose patches are sought at once, and the patches that a
# compiled program solves at once.
_CHUNK_WEIGHTS, _CHUNK_POINTS, _TRACED_PATCHES = 1 << 23, 1 << 16, 16


def _grouped(patch: Int[np.ndarray, " pairs"]) -> tuple[np.ndarray, np.ndarray]:
    """Rows of pairs with one patch each, filled up with repeats, and each pair's place in them."""
    order = np.argsort(patch, kind="stable")
    starts = np.searchsorted(patch[order], patch[order])
    rank = np.arange(len(patch)) - starts
    width = next(w for w in _WIDTHS if w * np.sum(rank % w == 0) <= 3 * len(patch))
    first = rank % width == 0
    places = np.empty(len(patch), int)
    places[order] = (np.cumsum(first) - 1) * width + rank % width
    groups = np.repeat(order[first], width)
    groups[places] = np.arange(len(patch))
    return groups.reshape(-1, width), places


class PatchInterpolant(Storable):
    """The result of `interpolate(..., patch_size=)`, which is called like an `Interpolant`.

    Each call solves the patches of its points, so pass many points at once. Outside the nodes it
    extrapolates from the nearest ones, with a warning from a tenth outside their bounding box on.
    """

    nodes: Nodes
    values: Inexact[Array, "n ..."]
    kernel: Kernel
    cover: Cover
    degree: int = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    needed_degree: int | None = eqx.field(static=True)
    precision: float = eqx.field(static=True)
    throw: bool = eqx.field(static=True)
    smoothing: Float[Array, " n"] | None = None
    constraint: Constraint | None = eqx.field(static=True, default=None)
    finer: FinerCover | None = eqx.field(static=True, default=None)
    time_unit: str | None = eqx.field(static=True, default=None)

    # `jax.jit` asks this of a function.
    __hash__ = object.__hash__  # pyright: ignore

    def __repr__(self) -> str:
        return (
            f"PatchInterpolant({self.kernel!r}, nodes={brief(self.nodes)}, "
            f"patches={brief(self._cover.indices)})"
        )

    @property
    def _cover(self) -> Cover:
        """The finer one, unless Equinox has since put other nodes in the leaves."""
        finer, nodes = self.finer, on_host(self.nodes)
        fits = finer and (is_traced(nodes) or np.array_equal(nodes, finer.nodes))
        return finer.cover if finer and fits else self.cover

    @following_inputs
    def refit(self, values: ArrayLike) -> "PatchInterpolant":
        """The fit to new values at the same nodes, with the same patches."""
        return dataclasses.replace(self, values=_as_values(values, self.nodes, self.constraint))

    @overload
    def __call__(self, points: ArrayLike, *, op: Operator | None = ...) -> Values: ...
    @overload
    def __call__(self, points: ArrayLike, *, op: Operators) -> tuple[Values, ...]: ...
    @following_inputs
    def __call__(
        self, points: ArrayLike, *, op: Operator | Operators | None = None
    ) -> Values | tuple[Values, ...]:
        """`op` of the function at (m, dim) points, as (m, ...). A tuple gives a tuple."""
        dim = self.nodes.shape[1]
        x, ops = (
            as_points("points", in_time_unit("points", points, self.time_unit), dim),
            as_operators(Identity() if op is None else op, dim),
        )
        sums, shape = [as_partials(each, dim) for each in ops], (len(x), *self.values.shape[1:])
        if len(x) == 0:
            return shaped_like(op, [jnp.zeros(shape, self.values.dtype)] * len(ops))
        found = self._derivatives(x, lower_orders(orders for each in sums for orders in each))
        results = [total(c * found[orders] for orders, c in each.items()) for each in sums]
        return shaped_like(op, [in_jax(each.reshape(shape)) for each in results])

    @property
    def _local(self) -> LocalFits:
        return arrays_on_host(LocalFits(*(getattr(self, name) for name in LocalFits._fields)))

    def _derivatives(self, points: Points, orders: list[Orders]) -> dict[Orders, Array]:
        cover, known = on_host(detached((self._cover, points)))
        solve = self._traced_pairs if is_traced(cover, known) else self._concrete_pairs
        point, patch, local = solve(cover, known, points, orders)
        xp = namespace(cover, points)
        low, high, ramps = (xp.asarray(x)[patch] for x in (cover.low, cover.high, cover.ramps))
        x = xp.asarray(points)[point]
        bumps = {k: b * (patch >= 0) for k, b in bump(x - low, high - x, ramps, orders).items()}

        def by_point(terms: AnyArray) -> Any:
            if is_traced(terms, point):
                return jax.ops.segment_sum(terms, point, len(points))
            return np.add.reduceat(terms, np.searchsorted(point, np.arange(len(points))))

        found = blend(
            dict(zip(orders, local.derivatives.swapaxes(0, 1), strict=True)), bumps, by_point
        )
        weights, *local = on_host(detached((bumps[orders[0]], *local[1:])))
        error, noise = (by_point(weights * x) / by_point(weights) for x in local)
        outside = cover.is_outside(known)
        if not self.throw:
            return nan_where(found, outside | ~(error <= FIT_LIMIT))
        warn_above(outside.sum(), 0, _outside)
        warn_above(error * ~outside, FIT_LIMIT, _amplified)
        warn_of_noise(noise * ~outside * (error <= FIT_LIMIT))
        if cover.indices.shape[1] == len(self.nodes):
            # A lone patch has no other node to measure the noise at, but the global fit can.
            fixed = detached(self)
            problem = pose(
                fixed.nodes, fixed.kernel, smoothing=fixed.smoothing, constraint=self.constraint
            )
            fit_globally(
                problem,
                fixed.values,
                None,
                self.degree,
                self.method,
                True,
                choose_smoothing=False,
                time_unit=None,
            )(known)
        return found

    def _concrete_pairs(self, cover: Cover, known: Any, points: Any, orders: list[Orders]) -> tuple:
        """For each pair of a point and a patch that covers it: the two, and the local fit there."""
        found, local = [], self._local
        for start in range(0, len(known), _CHUNK_POINTS):
            patches = cover.covering(known[start : start + _CHUNK_POINTS])
            found.append((start + np.nonzero(patches >= 0)[0], patches[patches >= 0]))
        point, patch = map(np.concatenate, zip(*found, strict=True))
        groups, places = _grouped(patch)
        weights = (groups.size + HELD_OUT * len(groups)) * len(orders) * cover.indices.shape[1]
        weights *= local.components**2
        parts = [
            local.at(cover, patch[part[:, 0]], points[point[part]], orders)
            for part in np.array_split(groups, min(-(-weights // _CHUNK_WEIGHTS), len(groups)))
        ]
        return point, patch, jax.tree.map(lambda *x: namespace(x).concatenate(x)[places], *parts)

    def _traced_pairs(
        self, cover: Cover, known: AnyArray, points: AnyArray, orders: list[Orders]
    ) -> tuple:
        """`_concrete_pairs` with a fixed number of pairs. The spare ones come last, unsolved."""
        patches = cover.covering(jnp.asarray(known))
        order = jnp.argsort(patches.ravel() < 0)
        point, patch = order // patches.shape[1], patches.ravel()[order]
        points, local = jnp.asarray(points), self._local

        def chunk(pairs: tuple[Array, Array]) -> AtPoints:
            point, patch = pairs
            used, shape = patch >= 0, (len(patch), len(orders), self.values[0].size)
            # A pair in use stands in for the others, whose faults would be reported.
            point, patch = (
                jnp.where(used, x, spare) for x, spare in zip(pairs, first, strict=True)
            )
            blank = AtPoints(jnp.zeros(shape, self.values.dtype), *jnp.zeros((2, len(patch))))
            solve = lambda: local.at(cover, patch, points[point, None], orders)  # noqa: E731
            return where_needed(used, solve, blank)

        first = point[0], patch[0]
        return point, patch, in_chunks(chunk, (point, patch), min(_TRACED_PATCHES, 2 * len(points)))


def _outside(count: float) -> str:
    return (
        f"{count:.0f} of the `points` lie well outside the nodes' bounding box, where the nearest "
        "patches extrapolate and may be far off. Drop them, or add nodes there."
    )


def _amplified(error: float) -> str:
    return (
        f"At some `points` the patches amplify rounding to a relative error of "
        f'{error:.0e}. Pass smoothing="auto", or a smaller `patch_size`, or a larger `eps`, and '
        "keep the points among the nodes."
    )


def _as_values(
    values: ArrayLike, nodes: AnyArray, constraint: Constraint | None
) -> Inexact[Array, "n ..."]:
    data = as_field("values", as_array("values", values, complex_ok=True), len(nodes))
    if constraint:
        by_component(data, nodes.shape[1])
    return as_jax(data)


def fit_in_patches(
    nodes: ArrayLike,
    values: ArrayLike,
    kernel: Kernel,
    size: int,
    degree: int | None,
    method: Method,
    throw: bool,
    smoothing: Checked,
    constraint: Constraint | None,
    *,
    choose_smoothing: bool,
) -> PatchInterpolant:
    if is_traced(nodes):
        raise TypeError(
            "`nodes` is traced, but `patch_size` finds the patches on the host. Close over the "
            "nodes, or fit outside jit and call `refit` inside."
        )
    if isinstance(method, SphericalHarmonics):
        raise ValueError("`patch_size` works in space, not on the sphere. Leave `method` out.")
    precision = precision_of(nodes)
    x = concrete_nodes(nodes) if smoothing is None else as_nodes("nodes", nodes)
    size = min(as_integer("patch_size", size, 2, MAX_STENCIL_SIZE), len(x))
    kernel, data = for_stencils(kernel, x.shape[1]), _as_values(values, x, constraint)
    kind: Any = {"smooths": smoothing is not None, "constraint": constraint}
    rows = size * (x.shape[1] if constraint else 1)
    planner = Planner(method, kernel, degree, rows, x.shape[1], sphere=False, **kind)
    cover: Any = cover_of(x, size)
    finer, needed = finer_cover(x, cover, kernel.smoothness == np.inf and smoothing is None), None
    if planner.pivots:  # The patches of some nodes show what degree the others need.
        used: Any = finer.cover if finer else cover
        some = x[:: -(-len(x) // 64)]
        indices = used.indices[used.covering(some).max(axis=1)]
        needed = stencils_of(x, some, indices, precision).needed_degree
        # Those that need more than a grid are few, and try again by themselves.
        needed = min(needed or 0, usual_degree(x.shape[1], size))
    with jax.ensure_compile_time_eval():  # Inside a `jit` too, the patches stay concrete.
        x, cover, smoothing = jax.tree.map(as_jax, (x, cover, smoothing))
    settings = planner.added, method, needed, precision, throw
    fit = PatchInterpolant(
        x, data, kernel, cover, *settings, smoothing, constraint, finer, time_unit(nodes)
    )
    if not choose_smoothing:
        return fit
    kernel, best = fit._local.best_smoothing(on_host(fit._cover))
    return dataclasses.replace(fit, kernel=kernel, smoothing=as_jax(best * np.ones(len(x))))
