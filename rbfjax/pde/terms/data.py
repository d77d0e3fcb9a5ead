"""Coefficients, sources and boundary values, in the forms that users give them.

A datum is a number, an array over all nodes, a function of (m, dim) points, or a dict of those by
region.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ...runtime.arrays import AnyArray, ArrayLike, Input, is_traced, namespace
from ...runtime.inputs import as_array

Datum = ArrayLike | Callable[[Any], ArrayLike] | Mapping[str, "Datum"]


def own_copy(datum: Datum) -> Datum:
    """The datum, safe from what the user later does to its arrays, lists and dicts."""
    if isinstance(datum, dict):
        return {name: own_copy(each) for name, each in datum.items()}
    if isinstance(datum, list | tuple) and type(datum) in (list, tuple):
        return type(datum)(map(own_copy, datum))  # pyright: ignore
    return datum.copy() if isinstance(datum, np.ndarray) else datum


def may_be_nonzero(values: Input) -> bool:
    return is_traced(values) or bool(np.any(values))


def is_constant(datum: Datum, tensor: bool = False) -> bool:
    """A number, or where a `tensor` is allowed one matrix."""
    return not (callable(datum) or isinstance(datum, Mapping)) and np.ndim(datum) in (0, 2 * tensor)


def takes_time(function: Callable, others: int = 1, optional: bool = True) -> bool:
    """Whether it has an argument for the time, after so many others.

    One that has a default counts if it is `optional`, and is called t.
    """
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    further = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD][others:]
    return any(p.default is p.empty or (optional and p.name == "t") for p in further[:1])


def components_in(datum: Any, nodes: AnyArray) -> int | None:
    """The number of components, if a datum or some conditions tell it."""
    if isinstance(datum, list | tuple) and len(datum) != len(nodes):
        return len(datum)
    if isinstance(datum, dict):
        return next(filter(None, (components_in(each, nodes) for each in datum.values())), None)
    if (g := getattr(datum, "g", None)) is not None:
        return components_in(g, nodes)
    if callable(datum):
        with np.errstate(all="ignore"):
            values = datum(nodes)
        return len(values) if isinstance(values, tuple) else components_in(values, nodes)
    shape = np.shape(datum) if is_traced(datum) else np.asarray(datum, object).shape
    return shape[-1] if len(shape) == 2 or shape not in ((), (len(nodes),)) else None


def component_of(name: str, datum: Input, component: int, count: int) -> Input:
    """One of the `count` components of a datum, or the datum itself if it is a scalar one."""
    if callable(datum):

        def at(x: AnyArray) -> Input:
            values = datum(x)
            scalar = len(x) == count and getattr(values, "shape", None) == (count,)
            return values if scalar else component_of(name, values, component, count)

        return at
    if isinstance(datum, Mapping):
        return {key: component_of(name, each, component, count) for key, each in datum.items()}
    if isinstance(datum, list | tuple) and len(datum) == count:
        return datum[component]
    values = as_array(name, datum, complex_ok=True, finite=False)
    if values.shape == (count,) or (values.ndim == 2 and values.shape[1] == count):
        return values[..., component]
    if values.ndim > 1 or isinstance(datum, tuple):
        raise ValueError(
            f"`{name}` gives shape {values.shape}, but must have {count} components. Pass {count} "
            f"data, an (n, {count}) array, or a function from points to (m, {count}) values."
        )
    return values


def values_at(
    name: str, datum: Input, nodes: AnyArray, rows: AnyArray, tensor: bool = False
) -> Inexact[Array, " rows *tensor"]:
    """The datum at the given rows of the nodes. Its other entries are not read.

    With `tensor` each value may be a (dim, dim) matrix.
    """
    if isinstance(datum, Mapping):
        raise TypeError(
            f"`{name}` has a value for each region, which suits only the coefficients and the "
            "source in rj.Galerkin(). Pass a number, an array or a function."
        )
    expected, shapes = len(nodes), [(), (nodes.shape[1],) * 2][: 1 + tensor]
    if callable(datum):
        datum, expected = datum(namespace(nodes, rows).asarray(nodes)[rows]), len(rows)
    elif np.shape(datum) in [(expected, *shape) for shape in shapes]:
        datum = jnp.asarray(datum) if is_traced(datum, rows) else np.asanyarray(datum)
        datum, expected = datum[rows], len(rows)
    values = as_array(name, datum, complex_ok=True)
    for shape in shapes:
        if values.shape in (shape, (expected, *shape)):
            return namespace(values).broadcast_to(values, (len(rows), *shape))
    raise ValueError(
        f"`{name}` gives shape {values.shape}, but must give ({expected},). Pass a number, an "
        "array with one value per node, or a function from (m, dim) points to (m,) values."
        + f" A tensor has {shapes[-1]} in place of each value."
        * tensor
    )


def values_everywhere(name: str, datum: Datum, points: AnyArray, tensor: bool = False) -> AnyArray:
    """`values_at` all of the points, or at one of them if the datum is constant."""
    count = 1 if is_constant(datum, tensor) else len(points)
    return values_at(name, datum, points, np.arange(count), tensor)
