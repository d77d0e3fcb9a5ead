"""Derivatives for a result that was computed without them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from .report import Report


@eqx.filter_jit
def _tangent(repeat: Callable, inputs: Any, tangents: Any, choice: Array) -> Any:
    return eqx.filter_jvp(lambda inputs: repeat(inputs, choice), (inputs,), (tangents,))[1]


def tangent_of(repeat: Callable, inputs: Any, tangents: Any, report: Report, like: Array) -> Array:
    """The tangent of repeat(inputs, report.choice), whose value is `like`."""
    choice = report.choice
    if jax.tree.leaves(tangents[0]):
        choice = report.enforce_smoothness(choice)
    tangent = _tangent(repeat, inputs, tangents, choice)
    return like * 0 if tangent is None else tangent


@eqx.filter_custom_jvp
def with_derivatives(result: Array, inputs: Any, report: Report, *, repeat: Callable) -> Array:
    """The result, with the derivatives of the equal value repeat(inputs, report.choice).

    The first entry of `inputs` holds the nodes. Reverse mode calls `repeat` in its backward pass
    only, so that a value and its gradient cost two solves.
    """
    return result


@with_derivatives.def_jvp
def _(primals: tuple, tangents: tuple, *, repeat: Callable) -> tuple[Array, Array]:
    result, inputs, report = primals
    result = with_derivatives(result, inputs, report, repeat=repeat)
    return result, tangent_of(repeat, inputs, tangents[1], report, result)


def _nodes_again(inputs: tuple[Array], choice: Array) -> Array:
    return inputs[0] * (choice >= 0)  # Reading the choice keeps the check that it passed through.


def guard_node_derivatives(nodes: Array, report: Report) -> Array:
    """The nodes, with an error or a warning if they are differentiated where that is unsound."""
    return with_derivatives(nodes, (nodes,), report, repeat=_nodes_again)
