"""Sparse differentiation matrices from stencils."""

import dataclasses
from typing import Any, overload

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..geometry.neighbors import Stencils, rounding_of, sampled_degree, whole
from ..kernels.anisotropy import is_anisotropic, stretches_of
from ..kernels.base import Kernel, as_kernel
from ..kernels.fields import Constraint
from ..operators.base import Operator, Operators, as_operators, derivatives_in, shaped_like
from ..operators.partials import stretched
from ..rbfqr.batch import solve_batch
from ..rbfqr.kinks import guard_kinks
from ..rbfqr.methods import Method
from ..rbfqr.plan import Planner, on_sphere
from ..rbfqr.report import WEIGHTS_LIMIT
from ..rbfqr.rows import Batch, BatchWeights, Rows, Shared
from ..rbfqr.tasks import as_coefficients, has_composite
from ..runtime.alarms import raise_if
from ..runtime.arrays import (
    AnyArray,
    Point,
    cache_for_arrays,
    detached,
    in_jax,
    is_in_numpy,
    is_traced,
    namespace,
    on_host,
)
from ..runtime.placement import following_inputs
from ..runtime.sharding import DeviceLayout
from .anisotropic import (
    all_stretched,
    as_stretched_partials,
    combined,
    each_stretched,
    stretched_decimals,
)
from .sparse import SparseOperator
from .surface import IN_PLANE, along_surface, checked_amplification, coefficients_of, in_planes

# Weights in float32 warn from this error on. Their own rounding costs a derivative about as much.
_FLOAT32_LIMIT = 1e-3


def _needed_degree(stencils: Stencils, known: dict) -> int | None:
    if stencils.needed_degree is not None:
        return stencils.needed_degree
    if "degree" not in known and is_in_numpy(fixed := on_host(detached(stencils))):
        known["degree"] = sampled_degree(fixed)
    return known.get("degree")


def stencil_weights(
    ops: tuple[Operator, ...],
    stencils: Stencils,
    kernel: Kernel,
    degree: int | None,
    method: Method,
    *,
    points: Float[Array | np.ndarray, "m points dim"] | None = None,
    smoothing: Float[Array, " n"] | None = None,
    rounding: Point | None = None,
    decimals: Any = None,
    hermite: int = 0,
    constraint: Constraint | None = None,
    any_operator: bool = False,
    limit: float = WEIGHTS_LIMIT,
    estimates: list | None = None,
    layout: DeviceLayout | None = None,
    throw: bool = True,
    progress: bool = False,
) -> BatchWeights:
    """The weights of each stencil at its point, or at its `points`, with any layout's padding.

    With `any_operator` the programs serve other operators too. Concrete results may be in NumPy.
    If the nodes were computed from others, `rounding` and `decimals` come from those.
    A caller that judges the rows' estimated errors itself gets them appended to `estimates`.
    """
    known = cache_for_arrays(stencils.nodes, stencils.points, stencils.indices)
    known = {} if known is None or points is not None else known
    stencils, smoothing = on_host((stencils, smoothing))
    nodes, indices = stencils.nodes, stencils.indices
    (count, size), dim = indices.shape, nodes.shape[1]
    at: Any = stencils.points[:, None] if points is None else points
    by_row = as_kernel(kernel, dim, stencils.layout.count if stencils.layout else count)
    eps = stencils.layout.split(by_row.eps) if stencils.layout else by_row.eps
    sphere = on_sphere(method, derivatives_in(ops))
    kind: Any = {"hermite": hermite, "constraint": constraint}
    explicit, smooths = has_composite(ops), smoothing is not None
    planner = Planner(
        method, by_row, degree, size, dim, sphere, explicit=explicit, smooths=smooths, **kind
    )
    if count == 0:
        return jnp.zeros((0, len(ops), at.shape[1], size))
    shared = Shared.of(
        as_coefficients(ops, kernel, dim) if any_operator else ops,
        kernel,
        rounding_of(stencils) if rounding is None else rounding,
        period=stencils.period,
        sphere=sphere,
        **kind,
    )
    ridges = None if smoothing is None else namespace(smoothing, indices).take(smoothing, indices)
    at = guard_kinks(at, nodes, kernel, ops, throw, indices, spent=2 * bool(constraint))
    rows = Rows(indices, at, eps, ridges, decimals)
    weights, report = solve_batch(
        planner,
        on_host(Batch(nodes, rows, shared)),
        _needed_degree(stencils, known) if planner.pivots and not sphere else None,
        same_eps=np.ndim(kernel.eps) == 0,
        known=known,
        layout=layout,
        throw=throw,
        progress=progress,
    )
    if layout and throw:
        report = layout.whole(report)
    if estimates is not None:
        estimates.append(report.error)
    return report.enforce(weights, limit, throw)


def _group(stencils: Stencils, rows: AnyArray, size: int) -> Stencils:
    return dataclasses.replace(
        stencils,
        points=_rows_of(stencils.points, rows),
        indices=_rows_of(stencils.indices, rows)[:, :size],
        sizes=(),
        rows_by_size=(),
        groups=None,
    )


def _rows_of(array: AnyArray | None, rows: AnyArray) -> Any:
    if array is None:
        return None
    return (jnp.asarray(array) if is_traced(rows) else array).take(rows, axis=0)


def _whole_weights(
    layout: DeviceLayout | None, ops: Any, stencils: Stencils, *arguments: Any, **options: Any
) -> BatchWeights:
    """`stencil_weights` for some of a layout's rows, whole on every device."""
    split = layout and layout.of_rows(len(stencils.indices))
    weights = stencil_weights(ops, stencils, *arguments, layout=split, **options)
    return split.whole(weights) if split else weights


def _shared(stencils: Stencils, groups: AnyArray) -> tuple[Stencils, Any, Any]:
    """One stencil for each group, its points, and each row's place among all those points."""
    xp, count = namespace(groups), len(stencils.indices)
    if xp is np:
        places = np.empty(count, int)
        places[groups.ravel()] = np.arange(groups.size)
    else:
        places = jnp.zeros(count, int).at[groups.ravel()].set(jnp.arange(groups.size))
    firsts = _group(stencils, groups[:, 0], stencils.indices.shape[1])
    return firsts, _rows_of(stencils.points, groups), places


def row_weights(
    ops: tuple[Operator, ...],
    stencils: Stencils,
    kernel: Kernel,
    degree: int | None,
    method: Method,
    *,
    points: Float[Array | np.ndarray, "m points dim"] | None = None,
    layout: DeviceLayout | None = None,
    decimals: Any = None,
    **options: Any,
) -> BatchWeights:
    """`stencil_weights` for stencils that may share supports, or differ in size.

    Short rows end in zeros.
    """
    arguments, dim = (degree, method), stencils.nodes.shape[1]
    if stencils.normals is not None:
        if is_anisotropic(kernel):
            raise ValueError("`eps` has one value per axis, which a surface lacks. Pass a scalar.")
        coefficients, (flat, shape) = coefficients_of(ops), in_planes(stencils)
        options["rounding"] = np.ones(2) * rounding_of(stencils).max()
        weights = row_weights(IN_PLANE, flat, kernel, *arguments, layout=layout, **options)
        weights = layout.whole(weights) if layout else weights
        weights = checked_amplification(weights, flat, options.get("throw", True))
        weights = along_surface(weights, *shape, coefficients)
        return layout.split(weights) if layout else weights
    if is_anisotropic(kernel):
        stencils = whole(stencils)
        e, stretch = stretches_of(kernel, dim, len(stencils.indices), options.get("throw", True))
        kernel = kernel.with_eps(e[0] if len(e) == 1 else e)
        decimals = stretched_decimals(stencils, stretch)
        if stretch.shape != (1, dim):
            own, points, options["rounding"] = each_stretched(stencils, points, stretch)
            partials, factors = as_stretched_partials(ops, stretch)
            options |= {"points": points, "layout": layout, "decimals": decimals}
            weights = row_weights(partials, own, kernel, *arguments, **options)
            weights = combined(factors, layout.whole(weights) if layout else weights)
            return layout.split(weights) if layout else weights
        ops, stencils = (
            tuple(stretched(op, stretch[0]) for op in ops),
            all_stretched(stencils, stretch[0]),
        )
        points = None if points is None else points * stretch[0]
    if stencils.groups is not None and points is None and np.ndim(getattr(kernel, "eps", 0)) == 0:
        firsts, at, places = _shared(*on_host((stencils, stencils.groups)))
        options["decimals"] = _rows_of(decimals, on_host(stencils.groups)[:, 0])
        weights = _whole_weights(layout, ops, firsts, kernel, *arguments, points=at, **options)
        by_point = weights.swapaxes(1, 2).reshape(-1, len(ops), 1, weights.shape[-1])
        weights = _rows_of(by_point, places)
        return layout.split(weights) if layout else weights
    if not stencils.sizes:
        return stencil_weights(
            ops,
            stencils,
            kernel,
            *arguments,
            points=points,
            layout=layout,
            decimals=decimals,
            **options,
        )
    stencils, parts = on_host(stencils), []
    count, width = stencils.indices.shape
    eps = on_host(as_kernel(kernel, dim, count).eps)
    for rows, size in zip(stencils.rows_by_size, stencils.sizes, strict=True):
        own = kernel.with_eps(_rows_of(eps, rows)) if np.ndim(kernel.eps) else kernel
        at, options["decimals"] = _rows_of(points, rows), _rows_of(decimals, rows)
        some = _group(stencils, rows, size)
        weights = _whole_weights(layout, ops, some, own, *arguments, points=at, **options)
        parts.append(namespace(weights).pad(weights, ((0, 0),) * 3 + ((0, width - size),)))
    xp = namespace(stencils.rows_by_size)
    places = xp.argsort(xp.concatenate(stencils.rows_by_size))
    weights = _rows_of(namespace(parts).concatenate(parts), places)
    return layout.split(weights) if layout else weights


def _as_dtype(dtype: DTypeLike) -> np.dtype:
    if not any(np.dtype(allowed) == dtype for allowed in (np.float32, np.float64)):
        raise ValueError(f"`dtype` is {dtype!r}. Pass jnp.float64 or jnp.float32.")
    return np.dtype(dtype)


def _rounded(weights: BatchWeights, throw: bool) -> BatchWeights:
    sizes, limits = abs(detached(weights)).max(axis=-1), np.finfo(np.float32)
    outside = (sizes > limits.max) | ((sizes > 0) & (sizes < limits.tiny / limits.eps))
    message = (
        "`dtype` is float32, but the weights lie outside its range. Use float64 or other units."
    )
    return raise_if(weights, outside, message, throw=throw).astype(np.float32)


@overload
def discretize(
    op: Operator,
    stencils: Stencils,
    kernel: Kernel,
    *,
    degree: int | None = ...,
    method: Method = ...,
    mesh: Mesh | None = ...,
    dtype: DTypeLike = ...,
    progress: bool = ...,
    throw: bool = ...,
) -> SparseOperator: ...
@overload
def discretize(
    op: Operators,
    stencils: Stencils,
    kernel: Kernel,
    *,
    degree: int | None = ...,
    method: Method = ...,
    mesh: Mesh | None = ...,
    dtype: DTypeLike = ...,
    progress: bool = ...,
    throw: bool = ...,
) -> tuple[SparseOperator, ...]: ...
@following_inputs
def discretize(
    op: Operator | Operators,
    stencils: Stencils,
    kernel: Kernel,
    *,
    degree: int | None = None,
    method: Method = None,
    mesh: Mesh | None = None,
    dtype: DTypeLike = np.float64,
    progress: bool = False,
    throw: bool = True,
) -> SparseOperator | tuple[SparseOperator, ...]:
    """The sparse operator whose row i holds the weights of `op` on stencil i.

    Args:
        op: an operator, or a tuple that shares one factorisation and returns a tuple.
        stencils: the result of `rj.nearest`, `node_set.stencils` or `rj.Stencils.from_indices`.
        kernel: its `eps` is a scalar, or for each stencil a value (m,), one per axis (m, dim), or a
            matrix E (m, dim, dim) that gives φ(|E x|). A first axis of 1 serves all stencils.
        degree: the degree of added polynomials. None is the least the kernel needs.
        method: None picks the most accurate of RBF-QR and a direct solve. `rj.Scattered()` does
            too, but refuses lattices, and so compiles sooner.
        mesh: devices over which to split the stencils, and the rows of the result. The default is
            the mesh of the search, if it had one.
        dtype: that of the weights. They are computed in float64, and float32 rounds them.
        progress: show a progress bar, outside `jit` on the CPU. It needs tqdm.
        throw: False gives NaN for a failed or badly conditioned row, in place of an error or a
            warning. The program then has no host callback, and can be cached and exported.

    Differentiable in `eps`, the nodes and points of the stencils, and the operator's coefficients.

    Example:
        laplacian = rj.discretize(rj.Laplacian(), rj.nearest(nodes, 25), rj.Gaussian(0.1))
        curvatures = laplacian @ values
    """
    if not isinstance(stencils, Stencils):
        raise TypeError(f"`stencils` is a {type(stencils).__name__}. Pass rj.nearest(nodes, size).")
    (columns, dim), single = stencils.nodes.shape, _as_dtype(dtype) == np.float32
    ops, layout = as_operators(op, dim), stencils.layout
    if layout is None or (mesh is not None and DeviceLayout.of(mesh, layout.count) != layout):
        stencils = whole(stencils)
        layout = DeviceLayout.of(mesh, len(stencils.indices))
    weights = row_weights(
        ops,
        stencils,
        kernel,
        degree,
        method,
        any_operator=True,
        limit=_FLOAT32_LIMIT if single else WEIGHTS_LIMIT,
        layout=layout,
        throw=throw,
        progress=progress,
    )
    if single:
        weights = _rounded(weights, throw)
    indices = layout.split(stencils.indices) if layout else stencils.indices
    return shaped_like(
        op,
        [
            SparseOperator(in_jax(weights[:, i, 0]), indices, columns, layout)
            for i in range(len(ops))
        ],
    )
