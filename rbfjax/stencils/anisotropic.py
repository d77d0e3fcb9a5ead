"""Stencils whose kernel differs with direction, solved in the coordinates y = A x."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from ..geometry.decimals import has_all_digits, lattice_rounding
from ..geometry.neighbors import Stencils, nearest_images, rounding_of
from ..kernels.anisotropy import Stretches
from ..operators.base import Operator
from ..operators.partials import as_partials, chain_rule, partial_of
from ..runtime.arrays import AnyArray, detached, dot, is_traced, namespace, on_host
from ..runtime.batching import in_chunks
from ..runtime.masking import maskable_product
from ..runtime.programs import numpy_or_jit

PointSets = Float[AnyArray, "m points dim"]

# The pairs of nodes that are compared at a time.
_ENTRIES = 1 << 16


def all_stretched(stencils: Stencils, stretch: Float[AnyArray, " dim"]) -> Stencils:
    """For one diagonal A, which keeps a lattice, its period and the supports that rows share."""
    given = on_host((stencils.nodes, stencils.points, stencils.period))
    nodes, points, period = jax.tree.map(lambda x: x * stretch, given)
    # Stretched stencils may need more degrees. Under `jit` they get as many as traced nodes do.
    needed = None if is_traced(detached(stretch)) else stencils.needed_degree
    return dataclasses.replace(
        stencils, nodes=nodes, points=points, period=period, needed_degree=needed
    )


def _positions(stencils: Stencils) -> PointSets:
    x = namespace(stencils).take(stencils.nodes, stencils.indices, axis=0)
    period = stencils.period
    return x if period is None else nearest_images(x, stencils.points[:, None], period)


def _times(stretch: Stretches, x: PointSets) -> PointSets:
    return x * stretch[:, None] if stretch.ndim == 2 else dot(x[:, :, None], stretch[:, None])


@numpy_or_jit
def _lattice_roundings(stencils: Stencils, rounding: AnyArray) -> Float[AnyArray, "m dim"]:
    x, chunk = _positions(stencils), -(-_ENTRIES // stencils.indices.shape[1] ** 2)
    if is_traced(x):
        return in_chunks(lambda some: lattice_rounding(some, rounding), x, chunk)
    with np.errstate(all="ignore"):
        parts = np.split(x, range(chunk, len(x), chunk))
        return np.concatenate([lattice_rounding(some, rounding) for some in parts])


def stretched_decimals(stencils: Stencils, stretch: Stretches) -> Float[AnyArray, "m dim"] | None:
    """For each stencil that is a rounded lattice, how far that moved its nodes in y."""
    stencils, stretch = on_host(detached((stencils, stretch)))
    rounding = rounding_of(stencils)
    if not is_traced(stencils.nodes) and has_all_digits(np.asarray(stencils.nodes), rounding):
        return None
    return _times(abs(stretch), _lattice_roundings(stencils, rounding)[:, None])[:, 0]


@numpy_or_jit
def _in_own_coordinates(
    stencils: Stencils, points: PointSets | None, stretch: Stretches
) -> tuple[PointSets, PointSets | None, AnyArray]:
    def own(x: PointSets | None) -> PointSets | None:
        return None if x is None else _times(stretch, x - stencils.points[:, None])

    largest = namespace(stretch).nan_to_num(abs(detached(stretch))).max(axis=0, keepdims=True)
    extent = _times(largest, abs(detached(stencils.nodes)).max(axis=0)[None, None])[0, 0]
    return own(_positions(stencils)), own(points), extent  # pyright: ignore


def each_stretched(
    stencils: Stencils, points: PointSets | None, stretch: Stretches
) -> tuple[Stencils, PointSets | None, Float[AnyArray, " dim"]]:
    """Stencils with nodes of their own round the origin, their points, and their rounding."""
    nodes, points, extent = _in_own_coordinates(stencils, points, stretch)
    return apart(stencils, nodes), points, stencils.precision * extent


def apart(stencils: Stencils, nodes: Float[AnyArray, "m size dim"]) -> Stencils:
    """The stencils, each at the origin with these nodes of its own."""
    count, size, dim = nodes.shape
    return dataclasses.replace(
        stencils,
        nodes=nodes.reshape(-1, dim),
        points=np.zeros((count, dim)),
        indices=np.arange(count * size, dtype=np.int32).reshape(count, size),
        period=None,
        groups=None,
        normals=None,
    )


def as_stretched_partials(
    ops: tuple[Operator, ...], stretch: Stretches
) -> tuple[tuple[Operator, ...], Float[AnyArray, "m ops partials"]]:
    """The partial derivatives in y that the operators need, and each stencil's factors on them."""
    by_stencil = namespace(stretch).moveaxis(stretch, 0, -1)
    sums = [
        chain_rule(as_partials(op, len(by_stencil)), by_stencil, stretch.ndim == 2) for op in ops
    ]
    orders, xp, ones = sorted(set().union(*sums)), namespace(sums), np.ones(len(stretch))
    factors = xp.asarray([[ones * each.get(k, 0) for k in orders] for each in sums])
    return tuple(map(partial_of, orders)), xp.moveaxis(factors, -1, 0)


@numpy_or_jit
def combined(
    factors: Float[AnyArray, "m ops partials"], weights: Float[AnyArray, "m partials points size"]
) -> Float[Array, "m ops points size"]:
    return maskable_product(factors[..., None, None], weights[:, None]).sum(axis=2)
