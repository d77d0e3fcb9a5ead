"""Conversion and validation of what users pass in. Traced values are checked for shape only."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .arrays import EPSILON, ArrayLike, HostNodes, Input, is_traced
from .sharding import unsplit

# A NumPy array if the value is concrete, and a JAX tracer if not.
Checked = Any


def has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def require_float64() -> None:
    if not has_float64():
        raise RuntimeError(
            "rbfjax needs float64, which JAX has switched off. Add "
            'jax.config.update("jax_enable_x64", True) at the start of your program, or make this '
            "call inside `with jax.enable_x64(True):`."
        )


def _raw(name: str, value: ArrayLike) -> Array | np.ndarray:
    if is_traced(value):
        return unsplit(jnp.asarray(value))
    if np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries. Drop them, or fill them with values.")
    try:
        array = np.asarray(unsplit(value))
        if array.dtype.kind in "mM":
            return np.where(np.isnat(array), np.nan, array.astype(np.float64))
        return array if array.dtype.kind in "biufc" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` is not a rectangular array of numbers ({error}). Pass an array or a list."
        ) from None


def as_array(name: str, value: Input, *, complex_ok: bool = False, finite: bool = True) -> Checked:
    """A float64 (or complex128) array."""
    require_float64()
    array = _raw(name, value)
    if np.iscomplexobj(array) and not complex_ok:
        raise TypeError(f"`{name}` is complex, but must be real. Pass its real part.")
    # A copy is safe from what the user later does to the array. And a tracer of `vmap` can wrap a
    # NumPy array, which custom derivative rules reject in jax 0.10.
    dtype = np.complex128 if np.iscomplexobj(array) else np.float64
    array = array.astype(dtype, copy=True)
    if finite and isinstance(array, np.ndarray) and not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        place = f", first at index {where}" if where else ""
        raise ValueError(f"`{name}` holds NaN or infinite values{place}. Remove or replace them.")
    return array


def as_positive(name: str, value: Input) -> np.ndarray:
    if is_traced(value) or np.ndim(value) or not (found := as_array(name, value)) > 0:
        raise ValueError(f"`{name}` is {value!r}. Pass a positive number that is not traced.")
    return found


def precision_of(nodes: ArrayLike) -> float:
    """The relative rounding that the coordinates carry: coarser if they come as float32."""
    dtype = _raw("nodes", nodes).dtype
    return float(np.finfo(np.float32).eps) if dtype == np.float32 else EPSILON


def as_nodes(name: str, value: ArrayLike, *, any_dimension: bool = False) -> Checked:
    """At least one node, as (n, dim) with dim from 1 to 3. A flat array is 1-D."""
    nodes = as_array(name, value)
    if nodes.ndim == 1:
        nodes = nodes[:, None]
    if nodes.ndim != 2:
        raise ValueError(
            f"`{name}` has shape {nodes.shape}, but must be (n, dim). "
            "Reshape it, or use jax.vmap for a batch of node sets."
        )
    n, dim = nodes.shape
    if n == 0 or dim == 0:
        raise ValueError(f"`{name}` is empty (shape {nodes.shape}). Pass at least one node.")
    if dim > 3 and not any_dimension:
        remedy = f"It looks transposed: pass `{name}.T`." if n <= 3 else "Use 1 to 3 columns."
        raise ValueError(
            f"`{name}` has shape {nodes.shape}, but must be (n, dim) with dim at most 3. {remedy}"
        )
    return nodes


def as_points(name: str, value: ArrayLike, dim: int, *, finite: bool = True) -> Checked:
    """Any number of points as (m, dim). A flat array is m points in 1-D, otherwise one point."""
    points = as_array(name, value, finite=finite)
    if points.ndim < 2 and (dim == 1 or points.size in (0, dim)):
        points = points.reshape(-1, dim)
    if points.ndim != 2 or points.shape[1] != dim:
        transposed = points.ndim == 2 and points.shape[0] == dim
        remedy = f"It looks transposed: pass `{name}.T`." if transposed else "Reshape it."
        raise ValueError(
            f"`{name}` has shape {points.shape}, but must be (m, {dim}) "
            f"because the nodes are {dim}-D. {remedy}"
        )
    return points


def as_moved(name: str, value: Input, default: HostNodes) -> Checked:
    """An array that replaces one with a row for each node, or for None that very array."""
    array = default if value is None else as_points(name, value, default.shape[1])
    if array.shape != default.shape:
        raise ValueError(f"`{name}` has shape {array.shape}, but must be {default.shape}.")
    return array


def as_integer(name: str, value: int, least: int, most: int | None = None) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"`{name}` must be a Python integer (static under jit), but is {value!r}."
        ) from None
    if number < least or (most is not None and number > most):
        limits = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"`{name}` is {number}. Choose an integer {limits}.")
    return number


def require_distinct(name: str, nodes: HostNodes) -> None:
    order = np.argsort(nodes[:, 0])
    tied = np.diff(nodes[order, 0]) == 0
    suspects = np.sort(order[np.r_[tied, False] | np.r_[False, tied]])
    order = suspects[np.lexsort(nodes[suspects].T)]
    equal = np.flatnonzero((nodes[order[1:]] == nodes[order[:-1]]).all(axis=1))
    if equal.size:
        pairs = sorted(zip(order[equal].tolist(), order[equal + 1].tolist(), strict=True))
        listed = "; ".join(f"{i} and {j} at {nodes[i].tolist()}" for i, j in pairs[:5])
        more = f"; and {len(pairs) - 5} more" if len(pairs) > 5 else ""
        raise np.linalg.LinAlgError(
            f"`{name}` has duplicate nodes: rows {listed}{more}. "
            "Keep one of each, for example with numpy.unique(nodes, axis=0)."
        )


def as_field(name: str, value: ArrayLike, rows: int) -> Checked:
    """Values of shape (rows, ...). They are not read, so NaN passes through as in any product."""
    field = value if isinstance(value, jax.Array) else _raw(name, value)
    if field.dtype in (np.float64, np.complex128):  # Or JAX would round them.
        require_float64()
    if field.shape[:1] != (rows,):
        raise ValueError(
            f"`{name}` has shape {field.shape}, but its first axis must have one entry for each of "
            f"{rows} nodes. Put any other axes last, and check that the nodes are not transposed."
        )
    return field
