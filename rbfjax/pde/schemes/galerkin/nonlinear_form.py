"""The weak form of `form.py` and `rim.py` for a given state, with nonlinear terms among the others.

Those files give the matrix for the derivatives at each point, which come from here too.

Axes: those of `form.py`, and f for the points on the faces. A jet has its fields last.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ....runtime.arrays import dot, total
from ...terms.nonlinear import NonlinearTerm
from ...terms.physics import FieldJet
from .boundary import Facets
from .faces import Faces
from .form import Kind
from .rule import CellRule
from .space import PointValues
from .tables import Tables
from .upwinding import Transport, divergence, own_jacobians, streamlines
from .weak_form import Coefficients

Jets = Inexact[Array, "c points a i"]

# This share of a gradient stands in for none, where a flux such as |∇u| ∇u has no derivative.
_NEARLY_NONE = 1e-40


class Sampled(NamedTuple):
    """For one group of cells: the linear terms, f inside, and the data on the boundary's facets."""

    coefficients: Coefficients
    f: Inexact[Array, "c q loaded"]
    data: Inexact[Array, "facets points i"]
    time: Array
    inertia: Array


class _Condition(NamedTuple):
    """What `Faces` has at one point, and the datum there."""

    area: Array
    normal: Array
    natural: Array
    released: Array
    absorption: Array
    datum: Array


def _at_points(function: Callable, *arguments: Any) -> Any:
    return jax.vmap(jax.vmap(function))(*arguments)


def _applied(jacobians: Array, jets: Jets) -> Jets:
    if jacobians.shape[:2] == (1, 1):
        return jnp.einsum("iajb,cqbj->cqai", jacobians[0, 0], jets)
    return (jacobians * jets.mT[:, :, None, None]).sum(axis=(4, 5)).mT


class NonlinearForm:
    """For the values `u` of the fields and then of their rates, at the sites and a last one."""

    def __init__(
        self,
        kind: Kind,
        rule: CellRule,
        facets: Facets,
        terms: Sequence[NonlinearTerm],
        tables: Tables,
        sampled: Sampled,
        u: Inexact[Array, "sites+1 fields+loaded"],
    ):
        self.kind, self.rule, self.terms, self.tables = kind, rule, terms, tables
        self.sampled, self.inner, self.dim = sampled, rule.inner, tables.x.shape[2]
        self.linear, fields = sampled.coefficients.jacobians, len(kind.conormal)
        columns = u[tables.columns]
        values, rates = jnp.split(tables.values @ columns, [fields], axis=2)
        self.load = rates[:, : self.inner] - sampled.f
        rough = None if tables.rough is None else tables.rough @ columns[..., :fields]
        self.functions = PointValues(rule, tables.frames, tables.outer is not None, values, rough)
        self.jets = self.functions.jets()
        self.transport, self.lifted, self.faces = self._transport(), self.jets, None
        if tables.outer is None:
            return
        self.faces = faces = Faces(kind, self.functions, facets, tables.outer, self.transport)
        self.data, on_faces = faces.at_points(sampled.data), values[:, self.inner :]
        self.missed = self.data - on_faces
        self.gaps = dot(faces.projector, self.missed[:, :, None])
        if tables.beyond is not None:
            self.mixing = faces.per_point(sampled.coefficients.mixing)[..., None]
            self.gaps += self.mixing * (tables.beyond @ columns[..., :fields] - on_faces)
        self.lifted = self._jets_inside(values.at[:, self.inner :].add(self.gaps), rough)

    def _jets_inside(self, values: Array, rough: Array | None) -> Jets:
        return PointValues(self.rule, self.tables.frames, False, values, rough).jets()

    def _nonlinear(self, x: Array, jet: Inexact[Array, "i a"]) -> Inexact[Array, "i a"]:
        u = FieldJet.of(jet, self.dim)
        return total([0 * jet, *(term(x, self.sampled.time, u).columns() for term in self.terms)])

    def _transport(self) -> Transport:
        own, axes = own_jacobians(self.linear, self.kind.loaded, self.dim), slice(1 + self.dim)

        def at_point(x: Array, jet: Array) -> Array:
            def of_field(i: int, own: Array) -> Array:
                rows = [
                    jnp.r_[own, row[axes.stop :]] if k == i else row for k, row in enumerate(jet)
                ]
                return self._nonlinear(x, jnp.stack(rows))[i, axes]

            fields = range(self.kind.loaded)
            return jnp.stack([jax.jacfwd(of_field, 1)(i, jet[i, axes]) for i in fields])

        if self.terms and self.kind.convects:
            own = own + _at_points(at_point, self.tables.x, self.jets.mT)
        return Transport.of(own)

    def _penalty(self, count: int) -> Array:
        """A factor on the jet. The penalty on a rough pressure is over μ in a slow flow, and over
        |b| h or h² / step where those are larger."""
        if self.tables.rough is None:
            return jnp.ones((1, 1, 1, 1))
        _, b, _, kappa = (x[:, :, 0] for x in self.transport.at(slice(count)))
        h = (abs(self.tables.frames.volume[:, :count]) + 1e-100) ** (1 / self.dim)
        others = dot(b, b) * h**2 + (self.sampled.inertia * h**2) ** 2
        share = (1 + others / kappa[..., -1, -1] ** 2) ** -0.5
        return jnp.where(np.arange(2 + self.dim)[:, None] > self.dim, share[..., None, None], 1)

    def _balances(self, jets: Jets) -> Jets:
        """The source and the flux inside."""
        x, jets = self.tables.x[:, : self.inner], jets[:, : self.inner]
        found = _applied(self.linear[:, : self.inner], jets) * self._penalty(self.inner)
        found = found + _at_points(self._nonlinear, x, jets.mT).mT
        return found.at[:, :, 0, : self.kind.loaded].add(self.load)

    def _tested(self, balances: Jets) -> tuple[Array, Array | None]:
        """Σ w jet(v)·balances, as factors of v's values and of its rough part."""
        functions = self.functions
        transposed = jax.linear_transpose(self._jets_inside, functions.values, functions.rough)
        return transposed(functions.measure[..., None, None] * balances)

    def _upwinding(self, balances: Jets) -> Jets:
        """τ b (source − div flux), which adds to the flux."""
        own, widths = balances[..., : self.kind.loaded], np.array(balances.shape[2:])
        residual = own[:, :, 0] - divergence(own[:, :, 1 : 1 + self.dim], self.functions)
        added = streamlines(self.transport, self.functions).mT * residual[:, :, None]
        after = widths - (1 + self.dim, self.kind.loaded)
        return jnp.pad(added, ((0, 0), (0, 0), (1, after[0]), (0, after[1])))

    def _given_at(self, x: Array, jet: Array, at: _Condition) -> Inexact[Array, " i"]:
        """flux·n dS of the nonlinear terms where the gaps do not make it.

        For ∂u/∂n = g it is the flux that a gradient g along the normal adds, and the flux that needs
        no gradient. So 0 insulates however oblique the flux is, but lets convection pass.
        """
        u, natural = FieldJet.of(jet, self.dim), at.natural[:, None]

        def flux(gradient: Array) -> Array:
            found = self._nonlinear(x, u._replace(gradient=gradient).columns())
            return dot(found[:, 1 : 1 + self.dim], at.area)

        removed = natural * (1 - _NEARLY_NONE)
        across = dot(u.gradient, at.normal)[:, None] * at.normal
        along = u.gradient - removed * across + _NEARLY_NONE * u.gradient
        given = natural * (at.datum - at.absorption * u.value)[:, None] * at.normal
        none = u.gradient * (1 - natural + _NEARLY_NONE)
        whole, tangential, still, own = jax.vmap(flux)(
            jnp.stack([along + given, along, none, u.gradient])
        )
        return at.natural * (whole - tangential + still) + at.released * own

    def _on_faces(self, function: Callable, faces: Faces) -> Any:
        if not any(term.is_flux for term in self.terms):
            return 0.0
        released = jnp.broadcast_to(faces.released, self.data.shape)
        absorption = faces.at_points(faces.facets.absorption)
        at = _Condition(faces.areas, faces.normals, faces.natural, released, absorption, self.data)
        return _at_points(
            function, self.tables.x[:, self.inner :], self.jets[:, self.inner :].mT, at
        )

    def _given(self, faces: Faces) -> Inexact[Array, "c f i"]:
        of_jets, of_data = faces.given_flux(self.linear)
        found = (of_jets * self.jets[:, self.inner :, None].mT).sum(axis=(3, 4))
        return found + dot(of_data, self.data[:, :, None]) + self._on_faces(self._given_at, faces)

    def residuals(self) -> tuple[Inexact[Array, "c i u"], Inexact[Array, "c f i"] | None]:
        """Those of each cell's test functions, and at the rim flux·n dS."""
        tables, faces, balances = self.tables, self.faces, self._balances(self.lifted)
        tested, flux, parts = balances, None, []
        if self.kind.convects:
            tested = tested + self._upwinding(self._balances(self.jets) if faces else balances)
        of_values, of_rough = self._tested(tested)
        if faces is not None:
            of_gaps = self._tested(balances)[0][:, self.inner :]
            flux = taken = self._given(faces) + dot(faces.projector, of_gaps[:, :, None])
            if tables.beyond is not None:
                flux = taken = flux + self.mixing * of_gaps
                parts.append((self.mixing * of_gaps).mT @ tables.beyond)
            if faces.outflow is not None:
                taken = flux + faces.outflow * self.gaps
                flux = flux + faces.outflow * dot(faces.fixed, self.missed[:, :, None])
            of_values = of_values.at[:, self.inner :].add(-taken)
        parts += [] if of_rough is None else [of_rough.mT @ tables.rough]
        return total([of_values.mT @ tables.values, *parts]), flux

    def coefficients(self) -> Coefficients:
        """Those of the linear problem that touches this one at the state."""
        jets = jnp.concatenate([self.lifted, self.jets[:, self.lifted.shape[1] :]], axis=1)
        slopes = _at_points(jax.jacfwd(self._nonlinear, 1), self.tables.x, jets.mT)
        linear = self.linear * self._penalty(jets.shape[1]).mT[..., None, None]
        given = None
        if (faces := self.faces) is not None:
            given = faces.given_flux(self.linear)[0]
            given = given + self._on_faces(jax.jacfwd(self._given_at, 1), faces)
        return self.sampled.coefficients._replace(jacobians=linear + slopes, given=given)
