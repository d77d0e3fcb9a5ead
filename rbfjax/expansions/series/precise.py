"""A JAX function of one number, evaluated in another arithmetic by following its jaxpr."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

# A number of mpmath, a ball, or a power series of balls.
Number = Any


class Unsupported(ValueError):
    """The function uses an operation that has no counterpart in the other arithmetic."""


class Arithmetic(NamedTuple):
    """`function(name, x)` gives exp, log, sqrt, sin, cos, tan, asin, atan and erf.

    `real(x)` is a value that compares like x.
    """

    number: Callable[[float], Number]
    function: Callable[[str, Number], Number]
    real: Callable[[Number], Any]


def _elementwise_rules(arithmetic: Arithmetic) -> dict[str, Callable]:
    f, real = arithmetic.function, arithmetic.real
    rules: dict[str, Callable] = {
        name: lambda x, name=name: f(name, x)
        for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "asin", "atan", "erf")
    }
    rules |= {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")}
    for name in ("lt", "le", "gt", "ge", "eq", "ne"):
        rules[name] = lambda x, y, name=name: bool(getattr(operator, name)(real(x), real(y)))
    return rules | {
        "div": operator.truediv,
        # `jnp.polyval` from JAX 0.12 on. The coefficients come lowest first.
        "polynomial": lambda x, *c: functools.reduce(lambda y, a: y * x + a, c[::-1], 0 * x),
        "square": lambda x: x * x,
        "rsqrt": lambda x: 1 / f("sqrt", x),
        "cbrt": lambda x: f("exp", f("log", x) / 3),
        "log1p": lambda x: f("log", 1 + x),
        "expm1": lambda x: f("exp", x) - 1,
        "exp2": lambda x: f("exp", x * f("log", arithmetic.number(2))),
        "sinh": lambda x: (f("exp", x) - f("exp", -x)) / 2,
        "cosh": lambda x: (f("exp", x) + f("exp", -x)) / 2,
        "tanh": lambda x: 1 - 2 / (f("exp", 2 * x) + 1),
        "asinh": lambda x: f("log", x + f("sqrt", 1 + x * x)),
        "logistic": lambda x: 1 / (1 + f("exp", -x)),
        "erfc": lambda x: 1 - f("erf", x),
        "abs": lambda x: -x if real(x) < 0 else x,
        "max": lambda x, y: y if real(x) < real(y) else x,
        "min": lambda x, y: y if real(y) < real(x) else x,
        "select_n": lambda which, *cases: cases[int(which)],
        "convert_element_type": lambda x: arithmetic.number(x) if type(x) is bool else x,
    }


def _broadcast(x: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Any:
    new_axes = tuple(set(range(len(shape))) - set(broadcast_dimensions))
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


def _slice(
    x: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: tuple | None
) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


_ARRAY_RULES: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "copy": lambda x: x,
    "stop_gradient": lambda x: x,
    "reshape": lambda x, *, new_sizes, **_: x.reshape(new_sizes),
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "slice": _slice,
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "reduce_sum": lambda x, *, axes, **_: x.sum(axes),
    "dot_general": lambda x, y, *, dimension_numbers, **_: np.tensordot(x, y, dimension_numbers[0]),
    "integer_pow": lambda x, *, y: x**y if y >= 0 else 1 / x**-y,
}


def in_arithmetic(function: Callable, arithmetic: Arithmetic) -> Callable[[Number], Number]:
    """The function on the numbers of that arithmetic. Its constants stay the floats they are."""
    traced = jax.make_jaxpr(function)(np.float64(1))
    elementwise = _elementwise_rules(arithmetic)

    def constant(value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):  # pyright: ignore
            raise Unsupported("closes over a traced value")
        return np.frompyfunc(arithmetic.number, 1, 1)(np.asarray(value, float))

    def apply(name: str, inputs: list, settings: dict) -> list:
        if name == "scan" and len(inputs) > settings.get("num_consts", 0):
            return scan(inputs, **settings)
        if name in ("jit", "pjit", "custom_jvp_call"):
            return run(settings.get("jaxpr") or settings["call_jaxpr"], inputs)
        if name in _ARRAY_RULES:
            return [_ARRAY_RULES[name](*inputs, **settings)]
        if name not in elementwise:
            raise Unsupported(f"uses `{name}`")
        return [np.frompyfunc(elementwise[name], len(inputs), 1)(*inputs)]

    def scan(inputs: list, *, jaxpr: Any, length: int, reverse: bool, **counts: Any) -> list:
        """A loop without stacked outputs, as in `jnp.polyval`."""
        if len(jaxpr.out_avals) != counts.get("num_carry"):
            raise Unsupported("uses `scan`")
        first, last = counts["num_consts"], counts["num_consts"] + counts["num_carry"]
        carry = inputs[first:last]
        for i in range(length)[:: -1 if reverse else 1]:
            carry = run(jaxpr, [*inputs[:first], *carry, *(x[i] for x in inputs[last:])])
        return carry

    def run(closed: Any, inputs: Sequence) -> list:
        jaxpr = closed.jaxpr
        given = [*map(constant, closed.consts), *inputs]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Any) -> np.ndarray:
            value = constant(atom.val) if isinstance(atom, Literal) else values[atom]
            if isinstance(value, np.ndarray):
                return value
            (box := np.empty((), object))[()] = value  # NumPy would take a series for a sequence.
            return box

        for step in jaxpr.eqns:
            results = apply(step.primitive.name, [read(x) for x in step.invars], step.params)
            values.update(zip(step.outvars, results, strict=True))
        return [read(x) for x in jaxpr.outvars]

    return lambda x: run(traced, [x])[0].item()
