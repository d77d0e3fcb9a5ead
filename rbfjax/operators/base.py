"""The operator interface, with sums and multiples."""

import abc
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..runtime.arrays import ArrayLike, Input, Point, Scalar, brief, namespace, on_host
from ..runtime.inputs import as_array
from ..runtime.pickles import Storable

T = TypeVar("T")
Function = Callable[[Point], Array]


class Operator(Storable):
    """A linear differential operator. Operators add, subtract and scale by numbers.

    `op(f)` is the function x ↦ (op f)(x), by autodiff, for `f` from `(dim,)` to any shape.
    """

    __array_ufunc__ = None  # NumPy scalars then defer to __rmul__.

    @abc.abstractmethod
    def terms(self) -> list[tuple[Scalar | float, "Derivative"]]:
        """The operator as a list of (coefficient, single derivative)."""

    @abc.abstractmethod
    def __call__(self, f: Function) -> Function: ...

    def __add__(self, other: "Operator") -> "Operator":
        if hasattr(other, "summands"):  # A term of an equation, which makes the sum.
            return NotImplemented
        if not isinstance(other, Operator):
            raise TypeError(
                f"Cannot add {type(other).__name__} to an operator. "
                "For a multiple of the identity, write c * rj.Identity()."
            )
        return Sum.of(self.terms() + other.terms())

    def __radd__(self, other: "Operator | int") -> "Operator":
        return self if isinstance(other, int) and other == 0 else self + other  # pyright: ignore

    def __mul__(self, factor: ArrayLike) -> "Operator":
        c = as_array("factor", factor, complex_ok=True)
        if c.ndim:
            raise ValueError(
                f"An operator's factor must be a scalar, but has shape {c.shape}. For "
                "variable coefficients scale the rows instead: factor * rj.discretize(...)."
            )
        return Sum.of([(c * each, derivative) for each, derivative in self.terms()])

    def __rmul__(self, factor: ArrayLike) -> "Operator":
        return self * factor

    def __truediv__(self, divisor: ArrayLike) -> "Operator":
        return self * (1 / as_array("divisor", divisor, complex_ok=True))

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other


Operators = Sequence[Operator]


class Derivative(Operator):
    """An operator that scales as length ** -order."""

    @property
    @abc.abstractmethod
    def order(self) -> int: ...

    def check_dimension(self, dim: int) -> None:
        """Raise if the operator has no meaning in `dim` dimensions."""

    def terms(self) -> list[tuple[Scalar | float, "Derivative"]]:
        return [(1.0, self)]

    def parts(self) -> list["Derivative"]:
        """The single derivatives that this one is made of."""
        return [self]


class Sum(Operator):
    """A linear combination of derivatives. The coefficients take gradients."""

    coefficients: Float[Array, " derivatives"]
    derivatives: tuple[Derivative, ...]

    def __repr__(self) -> str:
        if getattr(self.coefficients, "ndim", 0) != 1 or not isinstance(self.coefficients, Array):
            return f"Sum({brief(self.coefficients)}, {self.derivatives})"
        return " + ".join(f"{brief(c)} * {derivative!r}" for c, derivative in self.terms())

    @staticmethod
    def of(terms: list) -> "Sum":
        coefficients, derivatives = zip(*terms, strict=True)
        stacked = namespace(coefficients).asarray(coefficients) * np.ones(1)
        return Sum(jax.device_put(stacked), derivatives)

    def terms(self) -> list[tuple[Scalar | float, Derivative]]:
        return list(zip(on_host(self.coefficients), self.derivatives, strict=True))

    def __call__(self, f: Function) -> Function:
        return lambda x: jnp.asarray(sum(c * d(f)(x) for c, d in self.terms()))


def derivatives_in(ops: Sequence[Operator]) -> list[Derivative]:
    return [part for op in ops for _, derivative in op.terms() for part in derivative.parts()]


def as_operators(op: Input, dim: int) -> tuple[Operator, ...]:
    """One operator or a tuple of them, as a tuple, checked against the dimension."""
    ops = tuple(op) if isinstance(op, tuple | list) else (op,)
    if not ops or not all(isinstance(each, Operator) for each in ops):
        raise TypeError(
            f"`op` is {op!r}. Pass an operator such as rj.Laplacian(), or a tuple of operators."
        )
    if any(isinstance(each, Sum) and np.iscomplexobj(each.coefficients) for each in ops):
        raise TypeError(
            "`op` has a complex factor, which only an equation may have. Scale the result instead."
        )
    for derivative in derivatives_in(ops):
        derivative.check_dimension(dim)
    return ops


def shaped_like(op: Operator | Operators | None, results: Sequence[T]) -> T | tuple[T, ...]:
    """The results for `as_operators(op)`: a tuple if `op` was one."""
    return tuple(results) if isinstance(op, tuple | list) else results[0]
