"""From a problem to its assembled weak form."""

import dataclasses
from typing import Any

import numpy as np

from ....domains.nodeset import NodeSet
from ....geometry.search import closest
from ....geometry.selection.supports import StencilRequest
from ....runtime.arrays import (
    AnyArray,
    ArrayLike,
    cache_for,
    detached,
    namespace,
    on_host,
    summed,
    total,
)
from ....runtime.programs import numpy_or_jit
from ...solvers.discretised import Discretised, Gauge
from ...solvers.residual import Entries
from ...terms.base import Dirichlet
from ...terms.equation import Entry
from ...terms.physics import LEADING, Conduction, PointTerm, jacobians, weak_form
from ...terms.problem import BoundaryValueProblem, LocalBasis
from .boundary import WeakBoundary
from .equations import GalerkinEquations, Rim
from .extrapolation import Extrapolation
from .fields import GalerkinField, GalerkinFields
from .form import Kind
from .layout import SiteLayout, layout_of
from .materials import materials_of, simplices_of
from .residual import Cells, GalerkinResidual
from .sampling import CellSampler
from .solvability import checked_positions, has_nullspace, warn_if_locking
from .sources import ReactionTerm
from .space import Space
from .tables import Tables, tables_of
from .unknowns import Unknowns
from .weak_form import Coefficients, WeakForm


@numpy_or_jit
def _mixing(stiffness: Any, cells: Any, across: Any) -> AnyArray:
    """The stiffer side sets the value on an interface, which gives the flux its harmonic mean."""
    own, other = stiffness[cells][..., None], stiffness[across]
    return (across != cells[..., None]) * (other + 1e-300) / (own + other + 2e-300)


def _volumes(tables: Tables, layout: SiteLayout) -> AnyArray:
    """The integral of each site's function over one group of cells."""
    inner = layout.rule.inner
    measure = tables.frames.volume[:, None, :inner] * layout.rule.inside.weights
    by_cell = namespace(tables).matmul(measure, tables.values[:, :inner])
    return summed(by_cell, tables.columns, layout.count + 1)[:-1]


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
        own = [entry for entry in equation.entries if entry.row == entry.column]
        self.convects = any(term.has_order(1) for term in (*own, *equation.nonlinear))
        self.damps = bool(equation.nonlinear) or problem.evolves
        self.has_rough_part = self.has_pressure or (self.convects and self.damps)
        self.problem = dataclasses.replace(problem, equation=equation, positions=self.x)
        self.boundary = WeakBoundary(self.problem, self.layout, places[-1])

    def _terms(self, sample: CellSampler, entries: list[Entry]) -> list[PointTerm]:
        return [
            entry.at_points(sample, self.dim, self.has_pressure, self.throw) for entry in entries
        ]

    def _terms_at(self, sites: np.ndarray) -> list[PointTerm]:
        sample = CellSampler.at_sites(
            self.problem.node_set, self.layout, self.unread, self.x, sites
        )
        return self._terms(sample, self.problem.equation.entries)

    def _jacobians(self, terms: list[PointTerm]) -> Any:
        shape = self.problem.equation.fields, 1 + self.dim + self.has_rough_part
        return jacobians(weak_form, terms, shape, self.dim)

    def _mixing(self, at_rim: Any) -> AnyArray:
        """For the rim's Jacobians."""
        layout, cells, axes = self.layout, self.layout.groups[-1].cells, np.arange(1, 1 + self.dim)
        stiffness = abs(at_rim[:, :, : layout.rule.inner, 0, axes, 0, axes].sum(axis=-1).mean(2))
        stiffness = namespace(stiffness).broadcast_to(stiffness, cells.shape).ravel()
        places = np.zeros(len(layout.sites), int)
        places[cells] = np.arange(cells.size).reshape(cells.shape)
        return _mixing(stiffness, places[cells], places[layout.across[cells]])

    def _coefficients(self, terms: list[list[PointTerm]]) -> list[Coefficients]:
        coefficients = [Coefficients(self._jacobians(own)) for own in terms]
        if self.layout.groups[-1].partners is not None:
            at_rim = coefficients[-1].jacobians
            coefficients[-1] = Coefficients(at_rim, self._mixing(at_rim))
        return coefficients

    def coefficients(self, entries: list[Entry]) -> list[Coefficients]:
        """For other entries of the same kinds, such as those at a later time."""
        return self._coefficients([self._terms(sample, entries) for sample in self.samplers])

    def _form(self) -> WeakForm:
        equation = self.problem.equation
        terms = [self._terms(sample, equation.entries) for sample in self.samplers]
        conductions = [term for own in terms for term in own if isinstance(term, Conduction)]
        tensors = {t.row for t in conductions if t.row == t.column and t.a.ndim > LEADING}
        kind = Kind(
            loaded=equation.loaded,
            convects=self.convects,
            vector=equation.vector(self.dim),
            conormal=tuple(field in tensors for field in range(equation.fields)),
            damps=self.damps,
            has_rough_part=self.has_rough_part,
        )
        return WeakForm(kind, self.space, self.boundary.facets, self._coefficients(terms))

    def _reaction(self, field: int) -> ReactionTerm | None:
        equation, nodes = self.problem.equation, np.flatnonzero(self.problem.given[field])
        has_own = equation.continuum or equation.nonlinear or self.problem.evolves
        if has_own or not (len(nodes) and equation.has_order(0)):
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

    def _gauge(self, fields: GalerkinFields, volumes: AnyArray, units: Any) -> Gauge:
        """With the source in all rows, for the integrals of the sites' functions."""
        unknowns, form, node_set = fields.unknowns, fields.form, self.problem.node_set
        at_nodes, factor = unknowns.at_nodes[-1], form.facets.factors[0]
        by_site = np.eye(len(unknowns.numbers))[:, -1:] * volumes * factor
        averaging = np.bincount(at_nodes, minlength=len(unknowns.known)) / len(at_nodes)
        # On a square of side L, a flux g balances a source of 4 g / L.
        flux_scale, unit = 4 / np.ptp(node_set.nodes, axis=0).max(), 1.0
        if self.has_pressure:  # A force f makes a velocity gradient of f / unit over one spacing.
            unit = units[at_nodes].min() * abs(detached(factor))
        else:
            flux_scale *= abs(detached(form.coefficients[-1].jacobians)[..., 0, 1:, 0, 1:]).max()
        pin = int(at_nodes[np.argmin(node_set.on_boundary)])
        return Gauge(
            pin, unknowns.gathered(by_site), averaging, flux_scale, unit, self.has_pressure
        )

    def _units(self, material: Any) -> Any:
        """A pressure counts in viscosity over the spacing."""
        if not self.has_pressure:
            return None
        pressure = abs(detached(material.mu)).ravel() / self.layout.stars.radius
        others = np.ones(self.problem.equation.loaded * len(pressure))
        return namespace(pressure).concatenate([others, pressure])

    def _fields(self) -> GalerkinFields:
        equation, layout, form = self.problem.equation, self.layout, self._form()
        if equation.continuum:
            warn_if_locking(layout)
        unknowns = self._unknowns(form.kind.convects)
        shown = unknowns.at_nodes[list(equation.columns)].T
        material: Any = self._terms_at(np.arange(layout.count))[0] if equation.continuum else None
        return GalerkinFields(
            shown=shown[:, 0] if equation.is_scalar else shown,
            node_set=_without_outline(self.problem.domain),
            unknowns=unknowns,
            form=form,
            fields=tuple(map(self._field, range(equation.loaded))),
            material=material,
        )

    def discretised(self, mean: ArrayLike | None) -> Discretised:
        """For a linear problem."""
        equation, layout, rim = self.problem.equation, self.layout, self.layout.groups[-1]
        has_gauge, fields = has_nullspace(self.problem, self.boundary, mean), self._fields()
        sums, unknowns = fields.form.matrices(), fields.unknowns
        rows = unknowns.rows(sums["matrix"].reshape(layout.count, *[equation.fields] * 2, -1))
        held = unknowns.at_nodes[: equation.loaded][unknowns.given & ~unknowns.loose]
        of_facets = np.unravel_index(layout.facet_cells, rim.cells.shape)
        outer: Any = rim.outer
        equations = GalerkinEquations(
            **vars(fields),
            rim=Rim(rim.columns[of_facets], outer[of_facets], sums["loads"], sums["fluxes"]),
            masses=sums["mass"],
            by_node=layout.nodes[unknowns.columns].astype(np.int32),
            held=rows.take(held),
        )
        units, gauge, free = self._units(fields.material), None, ~unknowns.known
        if has_gauge:
            gauge = self._gauge(fields, sums["mass"][:, 0].sum(axis=1), units)
            gauge = gauge._replace(source=gauge.source[free])
        return Discretised(equations, rows.take(free), unknowns.known, gauge, units=units)

    def residual(self, mean: ArrayLike | None) -> GalerkinResidual:
        """For any problem."""
        equation, layout, gauge = self.problem.equation, self.layout, None
        has_gauge, fields = (
            has_nullspace(self.problem, self.boundary, mean),
            self._fields(),
        )
        kind, unknowns = fields.form.kind, fields.unknowns
        tables = tables_of(
            self.space, [sample.points for sample in self.samplers], self.has_rough_part
        )
        if has_gauge:
            volumes = total(_volumes(own, layout) for own in on_host(tables))
            gauge = self._gauge(fields, volumes, self._units(fields.material))
        return GalerkinResidual(
            fields,
            Entries.of(unknowns.known, fields.shown, equation.fields, kind.loaded, kind.vector),
            gauge,
            Cells(
                kind,
                layout.degree,
                tables,
                fields.form.facets,
                equation.nonlinear,
                unknowns.numbers,
            ),
        )
