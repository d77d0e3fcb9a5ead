"""The terms `Divergence` and `Pointwise`, traced for the fields that they act on."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import AnyArray, Input, Point, Scalar, dot, total
from ...runtime.inputs import as_array
from ...runtime.programs import program
from ...runtime.staging import Staged
from .base import Divergence, Pointwise
from .data import takes_time
from .jumps import concrete_values
from .physics import FieldJet

# Fields by their numbers. A single number stands for a scalar.
Fields = int | tuple[int, ...]


class ShapeMismatch(ValueError):
    """A function does not suit the fields that it was offered."""


def _taken(x: AnyArray, fields: Fields) -> AnyArray:
    return x[fields] if isinstance(fields, int) else jnp.stack([x[k] for k in fields])


class NonlinearTerm(eqx.Module):
    """`factor` times a function of x, the fields that it `reads`, their gradient and the time.

    Its result is the source, or the flux under a divergence, in the equations that it `writes`.
    """

    factor: AnyArray
    function: Staged
    reads: Fields = eqx.field(static=True)
    writes: Fields = eqx.field(static=True)
    is_flux: bool = eqx.field(static=True)

    @staticmethod
    def of(
        factor: Input,
        term: Divergence | Pointwise,
        dim: int,
        offers: Sequence[tuple[Fields, Fields]],
    ) -> "NonlinearTerm":
        """With the first of the pairs (reads, writes) whose shapes the function has."""
        is_flux, name = isinstance(term, Divergence), f"rj.{type(term).__name__}"
        function, errors = term.flux if is_flux else term.value, []
        if not callable(function):
            raise TypeError(f"{name} holds {function!r}. Pass a function of (x, u, grad_u).")
        for reads, writes in offers:
            u, wanted = np.shape(reads), np.shape(writes) + (dim,) * is_flux
            given = f"The function of {name}, for u of shape {u} and grad_u of shape {(*u, dim)},"
            try:
                staged = _staged(function, u, dim)
            except jax.errors.JAXTypeError as error:
                raise TypeError(
                    f"The function of {name} cannot be traced. Write it with jax.numpy, and with "
                    "jnp.where in place of `if`."
                ) from error
            except (IndexError, TypeError, ValueError) as error:
                errors.append(ShapeMismatch(f"{given} fails: {error}"))
                errors[-1].__cause__ = error
                continue
            if np.iscomplexobj(factor) or staged.results[0].dtype.kind == "c":
                raise TypeError(f"{name} is complex. Write its two parts as a real system instead.")
            if (shape := staged.results[0].shape) == wanted:
                return NonlinearTerm(as_array("factor", factor), staged, reads, writes, is_flux)
            errors.append(ShapeMismatch(f"{given} gives shape {shape}. Return shape {wanted}."))
        raise errors[0]

    @property
    def rows(self) -> tuple[int, ...]:
        return (self.writes,) if isinstance(self.writes, int) else self.writes

    def has_order(self, order: int) -> bool:
        """A divergence adds one to the orders of the function's arguments u and ∇u."""
        return order - self.is_flux in (0, 1) and self.function.reads(1 + order - self.is_flux)

    def __call__(self, x: Point, t: Scalar, u: FieldJet) -> FieldJet:
        found = self.function(x, _taken(u.value, self.reads), _taken(u.gradient, self.reads), t)
        found = found[None] if isinstance(self.writes, int) else found
        own = dict(zip(self.rows, self.factor * found, strict=True))
        whole = jnp.stack([own.get(k, jnp.zeros(found.shape[1:])) for k in range(len(u.value))])
        zero = jax.tree.map(jnp.zeros_like, u)
        return zero._replace(gradient=-whole) if self.is_flux else zero._replace(value=whole)


def _staged(function: Callable, u: tuple[int, ...], dim: int) -> Staged:
    count = 3 + takes_time(function, 3)

    def at_point(*arguments: AnyArray) -> AnyArray:
        return 1.0 * jnp.asarray(function(*arguments[:count]))

    return Staged.of(at_point, np.zeros(dim), np.zeros(u), np.zeros((*u, dim)), np.zeros(()))


def convection(x: Point, u: AnyArray, grad_u: AnyArray) -> AnyArray:
    """(u·∇) u."""
    return dot(grad_u, u)


@program
def _has_jacobian(terms: list[NonlinearTerm], x: AnyArray, fields: int, diffuses: bool) -> AnyArray:
    def at(jet: AnyArray) -> AnyArray:
        return total(term(x, jnp.zeros(()), FieldJet.of(jet, len(x))).columns() for term in terms)

    slopes = jax.jacfwd(at)(jnp.zeros((fields, 1 + len(x))))
    rates = [jnp.trace(slopes[i, 1:, i, 1:]) for t in terms if t.has_order(2) for i in t.rows]
    return jnp.isfinite(slopes).all() & (diffuses | jnp.array(rates).all())


def stand_ins(
    terms: list[NonlinearTerm], x: np.ndarray, fields: int, diffuses: bool
) -> list[NonlinearTerm] | None:
    """If Newton's method cannot start from u = 0, as for the flux |∇u| ∇u: a Laplacian in place of
    each flux. Otherwise None. The linear terms may be such that the equation `diffuses` anyway."""
    if concrete_values(lambda: _has_jacobian(terms, x, fields, diffuses), stand_ins=True):
        return None
    gradient = Divergence(lambda x, u, grad_u: grad_u)
    fluxes = (term for term in terms if term.has_order(2))
    return [NonlinearTerm.of(t.factor, gradient, len(x), [(t.writes, t.writes)]) for t in fluxes]
