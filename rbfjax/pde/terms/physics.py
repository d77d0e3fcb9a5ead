"""What each term is at one point, and its derivatives there by autodiff.

An equation is source − div flux = f, where both depend on x, u and ∇u. The terms here hold their
coefficients at some points, on leading axes that broadcast.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ...runtime.arrays import AnyArray, is_traced, on_host, total
from ...runtime.programs import program
from ...runtime.settings import with_library_settings
from ...runtime.threads import outside_jit

Number = Inexact[AnyArray, "..."]
# The leading axes of a term's coefficients. Galerkin's are chunks, their cells, and those' points.
LEADING = 3
# The weight of a pressure's rough part, next to its viscosity. Accuracy hardly depends on it.
_STABILISATION = 0.1


class FieldJet(NamedTuple):
    """The fields at a point. `extra` are further values that a scheme computes of each."""

    value: Inexact[Array, " fields"]
    gradient: Inexact[Array, "fields dim"]
    extra: Inexact[Array, "fields extra"]

    @staticmethod
    def of(columns: Inexact[Array, "fields jet"], dim: int) -> "FieldJet":
        return FieldJet(columns[:, 0], columns[:, 1 : 1 + dim], columns[:, 1 + dim :])

    def columns(self) -> Inexact[Array, "fields jet"]:
        return jnp.column_stack(self)

    def balance(self, row: int, source: Any = 0.0, flux: Any = 0.0) -> "FieldJet":
        """A term's result, if it belongs to one equation."""
        own = np.eye(len(self.value))[row]
        return FieldJet(
            own * source, own[:, None] * flux * np.ones(self.gradient.shape), 0 * self.extra
        )


class PointTerm(eqx.Module):
    @abc.abstractmethod
    def __call__(self, u: FieldJet) -> FieldJet:
        """The source, the flux, and whatever else multiplies the jet of a test function."""


class Conduction(PointTerm):
    """div(a ∇u) in one equation, for a scalar or a tensor a."""

    a: Number
    row: int = eqx.field(static=True)
    column: int = eqx.field(static=True)

    def __call__(self, u: FieldJet) -> FieldJet:
        return u.balance(self.row, flux=-jnp.dot(self.a, u.gradient[self.column]))


class Derivatives(PointTerm):
    """c (zeroth u + first·∇u + second:∇∇u), with c second:∇∇u = div(c second ∇u) − ∇c·second ∇u."""

    c: Number
    slope: Number
    zeroth: Number
    first: Number
    second: Number
    row: int = eqx.field(static=True)
    column: int = eqx.field(static=True)

    def __call__(self, u: FieldJet) -> FieldJet:
        value, gradient = u.value[self.column], u.gradient[self.column]
        lower = self.c * (self.zeroth * value + self.first @ gradient)
        flux = self.second @ gradient
        return u.balance(self.row, lower - self.slope @ flux, -self.c * flux)


class Applied(PointTerm):
    """c times an operator that the scheme has applied, as the jet's extra value `index`."""

    c: Number
    index: int = eqx.field(static=True)
    row: int = eqx.field(static=True)
    column: int = eqx.field(static=True)

    def __call__(self, u: FieldJet) -> FieldJet:
        return u.balance(self.row, self.c * u.extra[self.column, self.index])


def stress_of(gradient: AnyArray, pressure: AnyArray, lam: AnyArray, mu: AnyArray) -> Any:
    """σ = (λ div u − p) I + μ (∇u + ∇uᵀ), on the last two axes."""
    identity = np.eye(gradient.shape[-1])
    dilation = (gradient * identity).sum(axis=(-2, -1), keepdims=True)
    return (lam * dilation - pressure) * identity + mu * (gradient + gradient.mT)


class Stress(PointTerm):
    """`factor` times −div σ, for the first fields.

    With a `compliance`, the last field is the pressure p, and −div u − compliance p = 0. The jet's
    extra value is a field's rough part, which vanishes on polynomials. A penalty on that of p stops
    a chequered pressure, and keeps the order and the symmetry.
    """

    factor: Number
    lam: Number
    mu: Number
    compliance: Number | None

    def __call__(self, u: FieldJet) -> FieldJet:
        dim = u.gradient.shape[1]
        gradient, count = u.gradient[:dim], len(u.value)
        pressure, others = u.value[-1] * (self.compliance is not None), ((0, count - dim), (0, 0))
        stress = jnp.pad(self.factor * stress_of(gradient, pressure, self.lam, self.mu), others)
        if self.compliance is None:
            return FieldJet(0 * u.value, stress, 0 * u.extra)
        last = self.factor * np.eye(count)[-1]
        return FieldJet(
            -last * (jnp.trace(gradient) + self.compliance * pressure),
            stress,
            -last[:, None] * _STABILISATION / self.mu * u.extra,
        )


def summed_terms(terms: Sequence[PointTerm], u: FieldJet) -> FieldJet:
    return jax.tree.map(lambda *parts: total(parts), *(term(u) for term in terms))


def weak_form(terms: Sequence[PointTerm], columns: Array, dim: int) -> Array:
    """What multiplies the jet of a test function v in v source + ∇v·flux."""
    return summed_terms(terms, FieldJet.of(columns, dim)).columns()


@program
@with_library_settings
def _jacobians(form: Callable, terms: AnyArray, shape: tuple[int, int], dim: int) -> Array:
    leaves = jax.tree.leaves(terms)
    points = jnp.broadcast_shapes(*(leaf.shape[:LEADING] for leaf in leaves))

    def flat(leaf: Array) -> Array:
        own = leaf.shape[LEADING:]
        return jnp.broadcast_to(leaf, points + own).reshape(-1, *own)

    def at_point(terms: AnyArray) -> Array:
        return jax.jacfwd(lambda columns: form(terms, columns, dim))(jnp.zeros(shape))

    found = jax.vmap(at_point)(jax.tree.map(flat, terms))
    return found.reshape(points + found.shape[1:])


def jacobians(form: Callable, terms: Any, shape: tuple[int, int], dim: int) -> AnyArray:
    """The derivative of form(terms, jet, dim) in a jet of this shape, at the terms' points."""
    if is_traced(terms):
        return _jacobians(form, terms, shape, dim)
    return outside_jit(lambda: on_host(_jacobians(form, terms, shape, dim)))
