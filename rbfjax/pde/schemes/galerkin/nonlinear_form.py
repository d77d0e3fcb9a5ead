"""The weak form of `form.py` and `rim.py` for a given state, with nonlinear terms among the others.

Those files give the matrix for the derivatives at each point, which come from here too.

Axes: those of `form.py`, and f for the points on the faces.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact

from ....runtime.arrays import AnyArray, dot, total, updated
from ...terms.nonlinear import Jets, NonlinearTerm, added, slopes
from .boundary import Facets
from .faces import Faces
from .form import Kind
from .rule import CellRule
from .tables import Tables
from .upwinding import Transport, inner
from .weak_form import Coefficients

# This share of a gradient stands in for none, where a flux such as |∇u| ∇u has no derivative.
_NEARLY_NONE = 1e-40
# A field loses its rough part at this rate, next to |b| / h. Flows were stable with any from 0.2
# to 5, and most accurate with the least.
_DAMPING = 0.2


class Sampled(NamedTuple):
    """For one group of cells: the linear terms, f inside, and the data on the boundary's facets."""

    coefficients: Coefficients
    f: Inexact[AnyArray, "c q loaded"]
    data: Inexact[AnyArray, "facets points i"]
    time: AnyArray
    inertia: AnyArray


def _by_field(x: AnyArray) -> list[AnyArray]:
    return [x[..., i] for i in range(x.shape[-1])]


def _at(jets: Jets, points: slice) -> Jets:
    return {place: x[:, points] for place, x in jets.items()}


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
        u: Inexact[AnyArray, "sites+1 fields+loaded"],
    ):
        self.kind, self.rule, self.terms, self.tables = kind, rule, terms, tables
        self.sampled, self.dim, self.linear = (
            sampled,
            tables.x.shape[2],
            sampled.coefficients.jacobians,
        )
        self.inside, self.outside = slice(rule.inner), slice(rule.inner, None)
        columns, fields = u[tables.columns], len(kind.conormal)
        both = tables.values @ columns
        self.values, self.load = (
            _by_field(both[..., :fields]),
            both[:, self.inside, fields:] - sampled.f,
        )
        self.rough = None if tables.rough is None else _by_field(tables.rough @ columns)[:fields]
        self.jets = self._jets(self.values, self.rough, tables.x.shape[1])
        self.transports = [*map(self._transport, range(kind.loaded))]
        self.lifted, self.faces = self.jets, None
        if tables.outer is None:
            return
        self.faces = faces = Faces(kind, rule, tables.frames, facets, tables.outer, self.transports)
        self.data, own = faces.at_points(sampled.data), both[:, self.outside, :fields]
        self.missed = self.data - own
        self.gaps = dot(faces.projector, self.missed[:, :, None])
        if tables.beyond is not None:
            self.mixing = faces.per_point(sampled.coefficients.mixing)[..., None]
            self.gaps += self.mixing * (tables.beyond @ columns[..., :fields] - own)
        values = jnp.concatenate([both[:, self.inside, :fields], own + self.gaps], axis=1)
        self.lifted = self._jets(_by_field(values), self.rough, rule.inner)

    def _gradient(self, derivative: np.ndarray, values: AnyArray) -> list[AnyArray]:
        """By a rule's derivatives along the edges."""
        inverse, along = (
            self.tables.frames.inverse[:, : derivative.shape[1]],
            [values @ x.T for x in derivative],
        )
        return [inner(_by_field(inverse[:, :, d]), along) for d in range(self.dim)]

    def _jets(self, values: list[AnyArray], rough: list[AnyArray] | None, count: int) -> Jets:
        """At the first points."""
        weak = self.rule.weak[:, :count]
        rows = [[own[:, :count], *self._gradient(weak, own)] for own in values]
        for row, own in zip(rows, rough or (), strict=False):
            row.append(own @ self.rule.points[:count].T)
        return {(i, a): x for i, row in enumerate(rows) for a, x in enumerate(row)}

    def _nonlinear(self, jets: Jets, start: int = 0) -> Jets:
        """The source and the flux of those terms, at the points from `start` on."""
        x = self.tables.x[:, start : start + jets[0, 0].shape[1]]
        return added(*(term(x, self.sampled.time, jets) for term in self.terms))

    def _transport(self, i: int) -> Transport:
        own = [(i, b) for b in range(1 + self.dim)]
        found = slopes(self._nonlinear, self.jets, own) if self.terms and self.kind.convects else {}
        none = np.zeros(len(own))
        return Transport.of(
            lambda a, b: self.linear[:, :, i, a, i, b] + found.get((i, a), none)[b], self.dim
        )

    def _stabilisation(self, jets: Jets) -> Jets:
        """Penalties on the rough parts, which are linear in the jets for the speed at hand.

        With the diffusion κ' = √(κ² + |b|² h²) of upwinding, a field's is (κ' − κ) / h², and a
        pressure's is over κ' in place of the viscosity. They only take energy away. Upwinding along
        the streamlines lets modes of a pressure grow, and makes a step in time singular at a shock.
        """
        if self.rough is None:
            return {}
        points, rough, found = slice(jets[0, 0].shape[1]), 1 + self.dim, {}
        area = abs(self.tables.frames.volume[:, points]) ** (2 / self.dim) + 1e-100
        for i, transport in enumerate(own.at(points) for own in self.transports):
            kappa = total(row[d] for d, row in enumerate(transport.kappa)) / self.dim
            squares = kappa**2 + inner(transport.b, transport.b) * area + 1e-200
            rate = _DAMPING * transport.sign * (jnp.sqrt(squares) - abs(kappa)) / area
            found[i, rough] = rate * jets[i, rough]
            if i == 0 and (last := max(jets))[0] == self.kind.loaded:
                share = kappa / jnp.sqrt(squares + (self.sampled.inertia * area) ** 2)
                found[last] = self.linear[:, points, -1, -1, -1, -1] * (share - 1) * jets[last]
        return found

    def _balances(self) -> Jets:
        """The source and the flux inside."""
        jets, linear = _at(self.lifted, self.inside), self.linear[:, self.inside]
        found: Jets = {
            (i, a): total(linear[:, :, i, a, j, b] * x for (j, b), x in jets.items())
            for i, a in jets
        }
        loads = {(i, 0): x for i, x in enumerate(_by_field(self.load))}
        return added(found, loads, self._nonlinear(jets), self._stabilisation(jets))

    def _tested(self, balances: Jets) -> tuple[list[AnyArray], list[AnyArray] | None]:
        """Σ w jet(v)·balances, as factors of v's values and of its rough part."""
        measure = self.tables.frames.volume[:, self.inside] * self.rule.inside.weights
        jets = jax.linear_transpose(
            partial(self._jets, count=self.rule.inner), self.values, self.rough
        )
        return jets({place: measure * x for place, x in balances.items()})

    def _given_by_terms(self, faces: Faces, jets: Jets) -> Inexact[AnyArray, "c f i"]:
        """flux·n dS of the nonlinear terms where the gaps do not make it.

        For ∂u/∂n = g it is the flux that a gradient g along the normal adds, and the flux that
        needs no gradient. So 0 insulates however oblique the flux is, but lets convection pass.
        """
        if not any(term.is_flux for term in self.terms):
            return 0 * self.data
        whole, axes = self._stacked(jets), slice(1, 1 + self.dim)

        def flux(gradient: AnyArray) -> AnyArray:
            own = {(i, 1 + d): gradient[..., i, d] for i, d in np.ndindex(gradient.shape[2:])}
            found = self._stacked(self._nonlinear(jets | own, self.rule.inner))
            return dot(found[..., axes], faces.areas[:, :, None])

        own, natural, normal = whole[..., axes], faces.natural[..., None], faces.normals[:, :, None]
        along = own - natural * dot(own, normal)[..., None] * normal + _NEARLY_NONE * own
        slope = self.data - faces.at_points(faces.facets.absorption) * whole[..., 0]
        given, none = (
            along + natural * slope[..., None] * normal,
            own * (1 - natural + _NEARLY_NONE),
        )
        given, along, none, own = jax.vmap(flux)(jnp.stack([given, along, none, own]))
        return faces.natural * (given - along + none) + faces.released * own

    def _stacked(self, jets: Jets) -> Inexact[AnyArray, "... i a"]:
        shape, zeros = self.linear.shape[2:4], jnp.zeros_like(next(iter(jets.values())))
        found = jnp.stack([jets.get(place, zeros) for place in np.ndindex(shape)], axis=-1)
        return found.reshape(*zeros.shape, *shape)

    def _given(self, faces: Faces) -> Inexact[AnyArray, "c f i"]:
        (of_jets, of_data), jets = faces.given_flux(self.linear), _at(self.jets, self.outside)
        found = total(of_jets[..., j, b] * x[..., None] for (j, b), x in jets.items())
        return found + dot(of_data, self.data[:, :, None]) + self._given_by_terms(faces, jets)

    def residuals(self) -> tuple[Inexact[AnyArray, "c i u"], Inexact[AnyArray, "c f i"] | None]:
        """Those of each cell's test functions, and at the rim flux·n dS."""
        tables, faces, balances = self.tables, self.faces, self._balances()
        (by_field, of_rough), flux, parts = self._tested(balances), None, []
        of_values = jnp.stack(by_field, axis=1)
        if faces is not None:
            of_gaps = of_values.mT[:, self.outside]
            flux = taken = self._given(faces) + dot(faces.projector, of_gaps[:, :, None])
            if tables.beyond is not None:
                flux = taken = flux + self.mixing * of_gaps
                parts.append((self.mixing * of_gaps).mT @ tables.beyond)
            if faces.outflow is not None:
                taken = flux + faces.outflow * self.gaps
                flux = flux + faces.outflow * dot(faces.fixed, self.missed[:, :, None])
            of_values = of_values.at[..., self.outside].add(-taken.mT)
        if of_rough is not None and tables.rough is not None:
            parts.append(jnp.stack(of_rough, axis=1) @ tables.rough)
        return total([of_values @ tables.values, *parts]), flux

    def coefficients(self) -> Coefficients:
        """Those of the linear problem that touches this one at the state."""
        shape, given = self.linear.shape[2:4], None
        own = {
            place: updated(x, (..., self.inside), self.lifted[place])
            for place, x in self.jets.items()
        }
        jets: Jets = {(i, a): own.get((i, a), 0 * own[0, 0]) for i, a in np.ndindex(shape)}

        def last(found: AnyArray) -> AnyArray:
            return jnp.moveaxis(found, 0, -1).reshape(*found.shape[1:], *shape)

        def terms(jets: Jets) -> Jets:
            return added({(0, 0): 0 * jets[0, 0]}, self._nonlinear(jets), self._stabilisation(jets))

        found = self.linear + last(self._stacked(slopes(terms, jets, list(jets))))
        if (faces := self.faces) is not None:
            given = slopes(
                partial(self._given_by_terms, faces), _at(jets, self.outside), list(jets)
            )
            given = last(given) + faces.given_flux(self.linear)[0]
        return self.sampled.coefficients._replace(jacobians=found, given=given)
