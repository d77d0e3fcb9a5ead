"""The terms `Divergence` and `Pointwise`, traced for the fields that they act on."""

import abc
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...runtime.arrays import AnyArray, Input, total
from ...runtime.inputs import as_array
from ...runtime.programs import program
from ...runtime.staging import Staged
from .base import Divergence, Pointwise
from .data import takes_time
from .jumps import concrete_values

T = TypeVar("T")
# Fields by their numbers. A single number stands for a scalar.
Fields = int | tuple[int, ...]
# Entry [field, a] is the value (a = 0), a derivative or the rough part at some points, or a term's
# source (a = 0) or flux. XLA fuses such arrays into one loop, but would copy one with all axes.
Jets = dict[tuple[int, int], Float[AnyArray, "cells points"]]


class ShapeMismatch(ValueError):
    """A function does not suit the fields that it was offered."""


class NonlinearTerm(eqx.Module):
    """`factor` times a source, or a flux under a divergence, in the equations that it `writes`."""

    factor: AnyArray
    writes: Fields = eqx.field(static=True)
    is_flux: bool = eqx.field(static=True)

    @property
    def rows(self) -> tuple[int, ...]:
        return (self.writes,) if isinstance(self.writes, int) else self.writes

    @abc.abstractmethod
    def has_order(self, order: int) -> bool: ...

    @abc.abstractmethod
    def __call__(self, x: Float[AnyArray, "cells points dim"], t: AnyArray, jets: Jets) -> Jets: ...


class Inertia(NonlinearTerm):
    """(u·∇) u."""

    def has_order(self, order: int) -> bool:
        return order == 1

    def __call__(self, x: Float[AnyArray, "cells points dim"], t: AnyArray, jets: Jets) -> Jets:
        axes = self.rows
        return {
            (i, 0): self.factor * total(jets[j, 0] * jets[i, 1 + j] for j in axes) for i in axes
        }


class PointFunction(NonlinearTerm):
    """A user's function of x, the fields that it `reads`, their gradient and the time."""

    function: Staged
    reads: Fields = eqx.field(static=True)

    @staticmethod
    def of(
        factor: Input,
        term: Divergence | Pointwise,
        dim: int,
        offers: Sequence[tuple[Fields, Fields]],
    ) -> "PointFunction":
        """With the first of the pairs (reads, writes) whose shapes the function has."""
        is_flux, name = isinstance(term, Divergence), f"rj.{type(term).__name__}"
        function, errors = term.flux if isinstance(term, Divergence) else term.value, []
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
                return PointFunction(as_array("factor", factor), writes, is_flux, staged, reads)
            errors.append(ShapeMismatch(f"{given} gives shape {shape}. Return shape {wanted}."))
        raise errors[0]

    def has_order(self, order: int) -> bool:
        """A divergence adds one to the orders of the function's arguments u and ∇u."""
        return order - self.is_flux in (0, 1) and self.function.reads(1 + order - self.is_flux)

    def _at_point(self, x: AnyArray, t: AnyArray, jet: Jets) -> Jets:
        fields, axes = np.ravel(self.reads).tolist(), range(1, 1 + len(x))
        u = jnp.stack([jet[k, 0] for k in fields])
        gradient = jnp.stack([jnp.stack([jet[k, a] for a in axes]) for k in fields])
        u, gradient = (u[0], gradient[0]) if isinstance(self.reads, int) else (u, gradient)
        found = self.function(x, u, gradient, t).reshape(len(self.rows), -1)
        factor = -self.factor if self.is_flux else self.factor
        return {
            (self.rows[k], a + self.is_flux): factor * found[k, a]
            for k, a in np.ndindex(found.shape)
        }

    def __call__(self, x: Float[AnyArray, "cells points dim"], t: AnyArray, jets: Jets) -> Jets:
        return jax.vmap(jax.vmap(self._at_point, (0, None, 0)), (0, None, 0))(x, t, jets)


def added(*parts: Jets) -> Jets:
    """An entry that is missing is 0."""
    places = sorted({place for part in parts for place in part})
    return {place: total(part[place] for part in parts if place in part) for place in places}


def slopes(function: Callable[[Jets], T], jets: Jets, places: Sequence[tuple[int, int]]) -> T:
    """The derivatives of a function of each point's jet in some entries, on a first axis."""
    own = {place: jets[place] for place in places}

    def along(unit: AnyArray) -> T:
        change = {place: unit[k] + jnp.zeros_like(own[place]) for k, place in enumerate(places)}
        return jax.jvp(lambda own: function(jets | own), (own,), (change,))[1]

    return jax.vmap(along)(np.eye(len(places)))


def _staged(function: Callable, u: tuple[int, ...], dim: int) -> Staged:
    count = 3 + takes_time(function, 3, optional=False)

    def at_point(*arguments: AnyArray) -> AnyArray:
        return 1.0 * jnp.asarray(function(*arguments[:count]))

    return Staged.of(at_point, np.zeros(dim), np.zeros(u), np.zeros((*u, dim)), np.zeros(()))


@program
def _has_jacobian(terms: list[NonlinearTerm], x: AnyArray, fields: int, diffuses: bool) -> AnyArray:
    jets: Jets = {(i, a): jnp.zeros((1, 1)) for i, a in np.ndindex(fields, 1 + len(x))}
    at = x[None, None], jnp.zeros(())
    found = slopes(lambda jets: added(*(term(*at, jets) for term in terms)), jets, list(jets))
    rows, axes = {i for t in terms if t.has_order(2) for i in t.rows}, range(1, 1 + len(x))
    rates = [total(found[i, a][list(jets).index((i, a))] for a in axes) for i in rows]
    return jnp.isfinite(jnp.stack(list(found.values()))).all() & (diffuses | jnp.array(rates).all())


def stand_ins(
    terms: list[NonlinearTerm], x: np.ndarray, fields: int, diffuses: bool
) -> list[NonlinearTerm] | None:
    """If Newton's method cannot start from u = 0, as for the flux |∇u| ∇u: a Laplacian in place of
    each flux. Otherwise None. The linear terms may be such that the equation `diffuses` anyway."""
    if concrete_values(lambda: _has_jacobian(terms, x, fields, diffuses), stand_ins=True):
        return None
    gradient = Divergence(lambda x, u, grad_u: grad_u)
    fluxes = (term for term in terms if term.has_order(2))
    return [PointFunction.of(t.factor, gradient, len(x), [(t.writes, t.writes)]) for t in fluxes]
