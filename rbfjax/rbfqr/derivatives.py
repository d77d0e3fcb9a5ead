"""Derivatives for a result that was computed without them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..runtime.arrays import on_host
from ..runtime.programs import program
from ..runtime.settings import in_float64
from .report import Report


@dataclasses.dataclass(frozen=True)
class Repeat:
    """function(inputs, choice) computes a result again by the chosen paths.

    The inputs have a field `nodes`. `throw` says how to fail where those have no derivative.
    """

    function: Callable[[Any, Array], Array]
    throw: bool


@program
def _tangent(repeat: Repeat, inputs: PyTree, tangents: PyTree, choice: Array) -> Array | None:
    def result(inputs: PyTree) -> Array:
        return repeat.function(inputs, choice)

    return eqx.filter_jvp(result, (inputs,), (tangents,))[1]


def tangent_of(
    repeat: Repeat, inputs: PyTree, tangents: PyTree, report: Report, like: Array
) -> Array:
    """The tangent of the repeated result, whose value is `like`."""
    tangent = _tangent(repeat, inputs, tangents, on_host(report).without_failures().choice)
    if tangent is None:
        return like * 0
    return tangent if tangents.nodes is None else report.enforce_smoothness(tangent, repeat.throw)


@eqx.filter_custom_jvp
def with_derivatives(result: Array, inputs: PyTree, report: Report, *, repeat: Repeat) -> Array:
    """The result, with the derivatives of its repetition.

    Reverse mode repeats it in the backward pass only, so a value and its gradient cost two solves.
    """
    return result


@with_derivatives.def_jvp
@in_float64
def _(primals: tuple, tangents: tuple, *, repeat: Repeat) -> tuple[Array, Array]:
    (result, inputs, report), (_, changes, _) = primals, tangents
    result = with_derivatives(result, inputs, report, repeat=repeat)
    return result, tangent_of(repeat, inputs, changes, report, result)


@eqx.filter_custom_jvp
def guard_node_derivatives(nodes: Array, report: Report, *, throw: bool) -> Array:
    """The nodes, with an error or a warning if they are differentiated where that is unsound."""
    return nodes


@guard_node_derivatives.def_jvp
@in_float64
def _(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Array, Array]:
    (nodes, report), (change, _) = primals, tangents
    change = jnp.zeros_like(nodes) if change is None else report.enforce_smoothness(change, throw)
    return guard_node_derivatives(nodes, report, throw=throw), change
