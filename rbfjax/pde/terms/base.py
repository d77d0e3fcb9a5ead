"""The terms and the conditions that users write a boundary-value problem with."""

import dataclasses
from collections.abc import Callable, Mapping

from ...operators.base import Operator
from ...runtime.arrays import ArrayLike, Input, brief
from ...runtime.inputs import as_array
from .data import Datum, is_constant, own_copy


class Description:
    """A condition or a term, which shows its data in brief."""

    def __post_init__(self) -> None:
        for name, datum in vars(self).items():
            object.__setattr__(self, name, own_copy(datum))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(brief, vars(self).values()))})"


@dataclasses.dataclass(frozen=True, repr=False)
class Dirichlet(Description):
    """u = g."""

    g: Datum


@dataclasses.dataclass(frozen=True, repr=False)
class Neumann(Description):
    """∂u/∂n = g, along the outward normal.

    For `Diffusion` with a tensor a, ∂u/∂n stands for n·a∇u / n·a n, so that 0 means insulated, and
    likewise for a `Divergence`. On a flow it is ∂u/∂n − p n / viscosity, so 0 is a free outflow.
    """

    g: Datum


@dataclasses.dataclass(frozen=True, repr=False)
class Robin(Description):
    """a u + b ∂u/∂n = g."""

    a: Datum
    b: Datum
    g: Datum


@dataclasses.dataclass(frozen=True, repr=False)
class Traction(Description):
    """σ n = g, the force per area on a solid or a flow. For a `Divergence` it is flux·n = g."""

    g: Datum


@dataclasses.dataclass(frozen=True, repr=False)
class Pressure(Description):
    """σ n = −g n: a pressure g pushes on a solid or a flow."""

    g: Datum


@dataclasses.dataclass(frozen=True, repr=False)
class Sliding(Description):
    """u·n = 0 with no force along the wall: a solid or a flow slides, at any inclination."""


@dataclasses.dataclass(frozen=True, repr=False)
class Periodic(Description):
    """Joins its part to the part `other`, whose nodes are a translate. It is the condition of both.

    Example:
        sides = {"left": rj.Periodic("right"), "rest": rj.Dirichlet(0)}
        u = rj.solve_bvp(node_set, -rj.Laplacian(), 1, sides, rj.Gaussian(0))
    """

    other: str


class Term(Description):
    """A term of an equation. Terms add to each other and to operators, and scale by numbers."""

    __array_ufunc__ = None  # NumPy scalars then defer to __rmul__.

    def summands(self) -> list[tuple[Datum, "Operator | Term"]]:
        """The single terms, each with its factor."""
        return [(1.0, self)]

    def __add__(self, other: "Operator | Term") -> "Terms":
        return Terms((*self.summands(), *summands_of(other)))

    def __radd__(self, other: "Operator | int") -> "Term":
        if isinstance(other, int) and other == 0:
            return self
        return Terms((*summands_of(other), *self.summands()))

    def __mul__(self, factor: ArrayLike) -> "Terms":
        if not is_constant(factor):
            raise ValueError(
                f"The factor of {self!r} must be a number. Put what varies into its coefficient."
            )
        c = as_array("factor", factor, complex_ok=True)
        return Terms(tuple((c * each, term) for each, term in self.summands()))

    def __rmul__(self, factor: ArrayLike) -> "Terms":
        return self * factor

    def __truediv__(self, divisor: ArrayLike) -> "Terms":
        return self * (1 / as_array("divisor", divisor, complex_ok=True))

    def __neg__(self) -> "Terms":
        return self * -1

    def __sub__(self, other: "Operator | Term") -> "Terms":
        return self + -other


@dataclasses.dataclass(frozen=True, repr=False)
class Terms(Term):
    """A sum of multiples of terms and operators."""

    pairs: tuple[tuple[Datum, Operator | Term], ...]

    def summands(self) -> list[tuple[Datum, Operator | Term]]:
        return list(self.pairs)

    def __repr__(self) -> str:
        return " + ".join(f"{brief(factor)} * {term!r}" for factor, term in self.pairs)


def summands_of(term: Input) -> list[tuple[Datum, Operator | Term]]:
    if isinstance(term, Term):
        return term.summands()
    if isinstance(term, Operator):
        return [(1.0, term)]
    raise TypeError(
        f"Cannot add {type(term).__name__} to a term. For a multiple of the identity, write "
        "c * rj.Identity(), and put a (coefficient, operator) pair into a list of terms."
    )


@dataclasses.dataclass(frozen=True, repr=False)
class Diffusion(Term):
    """The term div(a grad u). The coefficient is a scalar or a (dim, dim) tensor.

    If it jumps, give it as a function or by region, on nodes whose cells follow the jump.

    Example:
        conduction = rj.Diffusion(lambda x: 1 + 9 * x[:, 0] ** 2)
        u = rj.solve_bvp(node_set, -conduction, 1, rj.Dirichlet(0), rj.Gaussian(0))
    """

    a: Datum


@dataclasses.dataclass(frozen=True, repr=False)
class Divergence(Term):
    """The term div flux(x, u, grad_u), for a JAX function of one point.

    For one field u is a scalar, and grad_u and the flux have shape (dim,). In a system u has an
    entry for each column of the solution, and grad_u and the flux have a row for each. In
    `rj.evolve` the function may take the time as a fourth argument.

    Example:
        area = rj.Divergence(lambda x, u, grad_u: grad_u / jnp.sqrt(1 + grad_u @ grad_u))
        wire = rj.Dirichlet(lambda x: x[:, 0] * x[:, 1])
        soap_film = rj.solve_bvp(node_set, -area, 0, wire, rj.Gaussian(0))
    """

    flux: Callable


@dataclasses.dataclass(frozen=True, repr=False)
class Pointwise(Term):
    """The term value(x, u, grad_u), with the arguments of a `Divergence`. It has the shape of u.

    Example:
        bratu = -rj.Laplacian() - rj.Pointwise(lambda x, u, grad_u: 3 * jnp.exp(u))
        u = rj.solve_bvp(node_set, bratu, 0, rj.Dirichlet(0), rj.Gaussian(0))
    """

    value: Callable


Condition = Dirichlet | Neumann | Robin | Traction | Pressure | Sliding | Periodic
# For a system, a part has one condition on all components, or a list with one for each.
Conditions = Condition | list[Condition] | Mapping[str, Condition | list[Condition]]
Summand = Operator | Term | tuple[Datum, Operator]
Equation = Summand | list[Summand] | list[Summand | list[Summand | list[Summand] | None]]
