"""From a problem to its assembled weak form."""

import dataclasses
from typing import Any

import numpy as np

from ....domains.nodeset import NodeSet
from ....geometry.search import closest
from ....geometry.selection.supports import StencilRequest
from ....runtime.arrays import AnyArray, ArrayLike, cache_for, detached, namespace
from ....runtime.programs import numpy_or_jit
from ...solvers.discretised import Discretised, Gauge, SparseRows
from ...terms.base import Dirichlet
from ...terms.physics import LEADING, Conduction, PointTerm, jacobians, weak_form
from ...terms.problem import BoundaryValueProblem, LocalBasis
from .boundary import WeakBoundary
from .equations import GalerkinEquations, GalerkinField, Rim
from .extrapolation import Extrapolation
from .form import Kind
from .layout import layout_of
from .materials import materials_of, simplices_of
from .sampling import CellSampler
from .solvability import checked_positions, has_nullspace, warn_if_locking
from .sources import ReactionTerm
from .space import Space
from .unknowns import Unknowns
from .weak_form import Coefficients, WeakForm


@numpy_or_jit
def _mixing(stiffness: Any, cells: Any, across: Any) -> AnyArray:
    """The stiffer side sets the value on an interface, which gives the flux its harmonic mean."""
    own, other = stiffness[cells][..., None], stiffness[across]
    return (across != cells[..., None]) * (other + 1e-300) / (own + other + 2e-300)


def _without_outline(domain: NodeSet) -> NodeSet:
    """An outline may hold functions that cannot be pickled. The copy is the same each time, so that
    systems share their compiled programs."""
    return cache_for(domain).setdefault("without outline", domain._with(_filling=None))


class Assembler:
    """Its `problem` counts a solid's pressure among the fields, if it `has_pressure`."""

    def __init__(self, problem: BoundaryValueProblem, request: StencilRequest, basis: LocalBasis):
        node_set, equation = problem.node_set, problem.equation
        simplices = simplices_of(problem.domain, problem.periodic)
        self.dim, self.throw = node_set.nodes.shape[1], basis.throw
        self.x = checked_positions(problem, simplices, self.throw)
        data = equation.materials + equation.by_region
        self.layout = layout_of(simplices, materials_of(node_set, simplices, self.x, data), request)
        self.space = Space.of(self.layout, self.x, basis)
        self.unread = problem.all_given & (not equation.continuum)
        places = self.space.places()
        self.samplers = CellSampler.by_group(
            node_set, self.layout, self.unread, self.x, places, rim=True
        )
        self.has_pressure = equation.continuum is not None and equation.continuum.needs_pressure(
            [sample.material for sample in self.samplers], self.dim
        )
        equation = equation._replace(fields=equation.loaded + self.has_pressure)
        self.problem = dataclasses.replace(problem, equation=equation, positions=self.x)
        self.boundary = WeakBoundary(self.problem, self.layout, places[-1])

    def _terms(self, sample: CellSampler) -> list[PointTerm]:
        entries = self.problem.equation.entries
        return [
            entry.at_points(sample, self.dim, self.has_pressure, self.throw) for entry in entries
        ]

    def _terms_at(self, sites: np.ndarray) -> list[PointTerm]:
        node_set = self.problem.node_set
        return self._terms(CellSampler.at_sites(node_set, self.layout, self.unread, self.x, sites))

    def _jacobians(self, terms: list[PointTerm]) -> Any:
        shape = self.problem.equation.fields, 1 + self.dim + self.has_pressure
        return jacobians(weak_form, terms, shape, self.dim)

    def _mixing(self, at_rim: Any) -> AnyArray:
        """For the rim's Jacobians."""
        layout, cells, axes = self.layout, self.layout.groups[-1].cells, np.arange(1, 1 + self.dim)
        stiffness = abs(at_rim[:, :, : layout.rule.inner, 0, axes, 0, axes].sum(axis=-1).mean(2))
        stiffness = namespace(stiffness).broadcast_to(stiffness, cells.shape).ravel()
        places = np.zeros(len(layout.sites), int)
        places[cells] = np.arange(cells.size).reshape(cells.shape)
        return _mixing(stiffness, places[cells], places[layout.across[cells]])

    def _form(self) -> WeakForm:
        equation, terms = self.problem.equation, [*map(self._terms, self.samplers)]
        coefficients = [Coefficients(self._jacobians(own)) for own in terms]
        if self.layout.groups[-1].partners is not None:
            at_rim = coefficients[-1].jacobians
            coefficients[-1] = Coefficients(at_rim, self._mixing(at_rim))
        conductions = [term for own in terms for term in own if isinstance(term, Conduction)]
        tensors = {t.row for t in conductions if t.row == t.column and t.a.ndim > LEADING}
        kind = Kind(
            loaded=equation.loaded,
            convects=any(e.row == e.column and e.has_order(1) for e in equation.entries),
            continuum=bool(equation.continuum),
            conormal=tuple(field in tensors for field in range(equation.fields)),
        )
        return WeakForm(kind, self.space, self.boundary.facets, coefficients)

    def _reaction(self, field: int) -> ReactionTerm | None:
        equation, nodes = self.problem.equation, np.flatnonzero(self.problem.given[field])
        if equation.continuum or not (len(nodes) and equation.has_order(0)):
            return None
        x, at_nodes = self.problem.node_set.nodes, self._jacobians(self._terms_at(nodes))
        depth = closest(x[nodes], x)[0].max()
        spacings = closest(x, x[nodes], 2)[0][:, 1], self.layout.stars.radius[nodes]
        return ReactionTerm.of(at_nodes[0, :, 0, field], field, spacings, depth)

    def _field(self, field: int) -> GalerkinField:
        boundary, problem, data = self.boundary, self.problem, self.boundary.data[field]
        unread = problem.given[field] & (not problem.equation.continuum)
        return GalerkinField(
            data=data,
            spread=boundary.spreads[field],
            given=data.places_of_given(problem.parts[field], len(self.x)),
            shares=np.array(list(boundary.shares[field].values())),
            fill=Extrapolation.of(self.layout, unread),
            reaction=self._reaction(field),
        )

    def _unknowns(self, convects: bool) -> Unknowns:
        """With convection a datum holds only weakly, so that no layer needs to be resolved."""
        given, facets = self.problem.given, self.layout.simplices.region.boundary.facets
        loose = np.zeros(given.shape, bool)
        for c in range(len(given) * convects):
            loose[c, facets[self.boundary.covered(c, Dirichlet)]] = True
        return Unknowns.of(self.layout, self.problem.equation.fields, given, loose & given)

    def _gauge(self, equations: GalerkinEquations, units: Any) -> Gauge:
        unknowns, form, node_set = equations.unknowns, equations.form, self.problem.node_set
        at_nodes, volumes = unknowns.at_nodes[-1], equations.masses[:, 0].sum(axis=1)
        by_site = np.eye(len(unknowns.numbers))[:, -1:] * volumes * form.facets.factor
        averaging = np.bincount(at_nodes, minlength=len(unknowns.known)) / len(at_nodes)
        # On a square of side L, a flux g balances a source of 4 g / L.
        flux_scale, unit = 4 / np.ptp(node_set.nodes, axis=0).max(), 1.0
        if self.has_pressure:  # A force f makes a velocity gradient of f / unit over one spacing.
            unit = units[at_nodes].min() * abs(detached(form.facets.factor))
        else:
            flux_scale *= abs(detached(form.coefficients[-1].jacobians)[..., 0, 1:, 0, 1:]).max()
        pin = int(at_nodes[np.argmin(node_set.on_boundary)])
        source = unknowns.gathered(by_site)[~unknowns.known]
        return Gauge(pin, source, averaging, flux_scale, unit, self.has_pressure)

    def _units(self, material: Any) -> Any:
        """A pressure counts in viscosity over the spacing."""
        if not self.has_pressure:
            return None
        pressure = abs(detached(material.mu)).ravel() / self.layout.stars.radius
        return namespace(pressure).concatenate([np.ones(self.dim * len(pressure)), pressure])

    def discretised(self, mean: ArrayLike | None) -> Discretised:
        equation, layout, rim = self.problem.equation, self.layout, self.layout.groups[-1]
        form, has_gauge = self._form(), has_nullspace(self.problem, self.boundary, mean)
        if equation.continuum:
            warn_if_locking(layout)
        sums, unknowns = form.matrices(), self._unknowns(form.kind.convects)
        rows = unknowns.rows(sums["matrix"].reshape(layout.count, *[equation.fields] * 2, -1))
        shown = unknowns.at_nodes[: equation.shown].T
        held = unknowns.at_nodes[: equation.loaded][unknowns.given & ~unknowns.loose]
        of_facets = np.unravel_index(layout.facet_cells, rim.cells.shape)
        outer: Any = rim.outer
        material: Any = self._terms_at(np.arange(layout.count))[0] if equation.continuum else None
        equations = GalerkinEquations(
            shown=shown[:, 0] if equation.is_scalar else shown,
            node_set=_without_outline(self.problem.domain),
            unknowns=unknowns,
            form=form,
            fields=tuple(map(self._field, range(equation.loaded))),
            rim=Rim(rim.columns[of_facets], outer[of_facets], sums["loads"], sums["fluxes"]),
            masses=sums["mass"],
            by_node=layout.nodes[unknowns.columns].astype(np.int32),
            held=SparseRows(*(x[held] for x in rows)),
            material=material,
        )
        free, units = SparseRows(*(x[~unknowns.known] for x in rows)), self._units(material)
        gauge = self._gauge(equations, units) if has_gauge else None
        return Discretised(equations, free, unknowns.known, gauge, units=units)
