"""The scheme `rj.Galerkin`: from a problem to its assembled weak form."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Input, detached, namespace
from ...checks.alarms import raise_if, warn
from ...execution.devices import numpy_or_jit
from ...geometry.supports import Request
from ...integrals.simplex import determinant, edges
from ..equations import Discretised, Gauge, Rows
from ..jumps import has_jump
from ..physics import LEADING, Conduction, PointTerm, jacobians, weak_form
from ..problem import Basis, Options, Problem
from ..survey import Survey
from ..terms import Dirichlet, Pressure, Sliding, Traction
from .boundary import Boundary
from .equations import Field, GalerkinEquations, Rim
from .extrapolation import Extrapolation
from .form import Kind
from .layout import Layout, layout_of, request_for
from .materials import materials_of, simplices_of
from .sampling import CellSampler
from .simplices import Simplices
from .sources import STEP_LIKE, Step
from .space import Space
from .unknowns import Unknowns
from .weak_form import Coefficients, WeakForm


def simplices_for(problem: Problem) -> Simplices:
    return simplices_of(problem.domain, problem.periodic)


def _checked_positions(problem: Problem, simplices: Simplices) -> Any:
    x = problem.positions
    if x is simplices.nodes:
        return x
    volumes = determinant(edges(detached(x)[simplices.corners]))
    x = raise_if(
        x,
        ~(volumes * simplices.signs > 0)[simplices.signs != 0].all(),
        "`positions` turn a cell inside out. Move the nodes more smoothly, or make a new node set.",
    )
    for pair in simplices.pairs:
        shifts = detached(x[pair[:, 1]] - x[pair[:, 0]])
        x = raise_if(
            x,
            abs(shifts - shifts[:1]).max() > 1e-3 * abs(shifts).max(),
            "`positions` leave periodic parts that are not translates. Move both alike.",
        )
    return x


def _require_support(problem: Problem, boundary: Boundary) -> None:
    """Only a condition on u, or a term in u itself, stops a rigid motion."""
    if problem.reacts_to(0):
        return
    x, simplices = problem.node_set.nodes, boundary.layout.simplices
    y, axes = (x - x.mean(axis=0)) / np.ptp(x, axis=0).max(), np.eye(x.shape[1])
    turns = [y @ (np.outer(a, b) - np.outer(b, a)) for a, b in itertools.combinations(axes, 2)]
    slides, curved = boundary.covered(0, Sliding), simplices.region.boundary
    # The middle of a facet moves along it if the facet is a chord of a circle that turns.
    facets, normals = curved.facets[slides], curved.sides.normals[slides]

    def resisted(motion: np.ndarray) -> np.ndarray:
        jumps = [np.diff(motion[pair], axis=1).ravel() for pair in simplices.pairs]
        return np.r_[
            motion.T[problem.given], (motion[facets].mean(axis=1) * normals).sum(axis=1), *jumps
        ]

    motions = np.array([resisted(0 * y + motion) for motion in (*axes, *turns)])
    if motions.size == 0 or np.linalg.matrix_rank(motions, rtol=1e-6) < len(motions):
        raise ValueError(
            "`conditions` leave the body free to shift or turn. Give more Dirichlet values, as "
            "on its planes of symmetry."
        )


def _pressure_floats(problem: Problem, boundary: Boundary, mean: Input) -> bool:
    """It does in a flow, unless some traction has a part along the normal."""
    equation, normals = problem.equation, boundary.layout.simplices.region.boundary.sides.normals
    pulled = np.array([boundary.covered(c, Traction | Pressure) for c in range(equation.loaded)])
    floats = equation.shown > equation.loaded and not abs(normals.T * pulled).max() > 1e-6
    if mean is not None and not floats:
        raise ValueError(
            "In a system, `mean` is for the pressure in a closed domain. Leave it out."
        )
    return floats


@numpy_or_jit
def _mixing(stiffness: Any, cells: Any, across: Any) -> Any:
    """The stiffer side sets the value on an interface, which gives the flux its harmonic mean."""
    own, other = stiffness[cells][..., None], stiffness[across]
    return (across != cells[..., None]) * (other + 1e-300) / (own + other + 2e-300)


class _Assembler:
    def __init__(self, problem: Problem, request: Request, basis: Basis):
        simplices, node_set, equation = simplices_for(problem), problem.node_set, problem.equation
        self.x, self.dim, self.basis = (
            _checked_positions(problem, simplices),
            node_set.nodes.shape[1],
            basis,
        )
        data = [pair for entry in equation.entries for pair in entry.materials().items()]
        materials = materials_of(node_set, simplices, self.x, data + equation.by_region)
        self.layout: Layout = layout_of(simplices, materials, request)
        self.space = Space.of(self.layout, self.x, basis)
        places, self.unread = (
            self.space.places(),
            problem.given.all(axis=0) & (not equation.continuum),
        )
        self.samplers = CellSampler.by_group(
            node_set, self.layout, self.unread, self.x, places, True
        )
        with_pressure = equation.continuum is not None and equation.continuum.needs_pressure(
            [s.material for s in self.samplers], self.dim
        )
        equation = equation._replace(fields=equation.loaded + with_pressure)
        self.problem = dataclasses.replace(problem, equation=equation, positions=self.x)
        self.boundary, self.rough = Boundary(self.problem, self.layout, places[-1]), with_pressure

    def terms(self, sample: CellSampler) -> list[PointTerm]:
        return [
            entry.at_points(sample, self.dim, self.rough) for entry in self.problem.equation.entries
        ]

    def jacobians(self, terms: list[PointTerm]) -> Any:
        shape = self.problem.equation.fields, 1 + self.dim + self.rough
        return jacobians(weak_form, terms, shape, self.dim)

    def coefficients(self, terms: list[list[PointTerm]]) -> list[Coefficients]:
        found = [Coefficients(self.jacobians(own)) for own in terms]
        rim, axes = self.layout.groups[-1], np.arange(1, 1 + self.dim)
        if rim.partners is not None:
            stiffness = abs(
                found[-1]
                .jacobians[:, :, : self.layout.rule.inner, 0, axes, 0, axes]
                .sum(axis=-1)
                .mean(axis=2)
            )
            stiffness = namespace(stiffness).broadcast_to(stiffness, rim.cells.shape).ravel()
            places = np.zeros(len(self.layout.sites), int)
            places[rim.cells] = np.arange(rim.cells.size).reshape(rim.cells.shape)
            mixing = _mixing(stiffness, places[rim.cells], places[self.layout.across[rim.cells]])
            found[-1] = found[-1]._replace(mixing=mixing)
        return found

    def _at_sites(self, sites: np.ndarray, unread: np.ndarray) -> CellSampler:
        return CellSampler.at_sites(self.problem.node_set, self.layout, unread, self.x, sites)

    def _step(self, field: int) -> Step | None:
        equation, nodes = self.problem.equation, np.flatnonzero(self.problem.given[field])
        if equation.continuum or not (len(nodes) and equation.has_order(0)):
            return None
        at_nodes = self.jacobians(self.terms(self._at_sites(nodes, self.unread)))[0, :, 0, field]
        own, axes = detached(at_nodes[:, :, field]), np.arange(1, 1 + self.dim)
        reaction, diffusion = (
            own[:, 0, 0] * self.layout.stars.radius[nodes] ** 2,
            own[:, axes, axes].mean(axis=1),
        )
        # A wave's term in u has the opposite sign, and one of Schrödinger's is turned by 90°.
        opposed = (reaction * diffusion.conj()).real < -1e-9 * abs(reaction * diffusion)
        return Step(
            at_nodes[:, 0, :, 0], ((abs(reaction) > STEP_LIKE * abs(diffusion)) & ~opposed).any()
        )

    def fields(self) -> tuple[Field, ...]:
        boundary, problem = self.boundary, self.problem
        return tuple(
            Field(
                boundary.data[c],
                boundary.spreads[c],
                boundary.data[c].places_of_given(problem.parts[c], len(self.x)),
                np.array(list(boundary.shares[c].values())),
                Extrapolation.of(self.layout, given & (not problem.equation.continuum)),
                self._step(c),
            )
            for c, given in enumerate(problem.given)
        )

    def unknowns(self, convects: bool) -> Unknowns:
        """With convection a datum holds only weakly, so that no layer needs to be resolved."""
        given, facets = self.problem.given, self.layout.simplices.region.boundary.facets
        loose = np.zeros(given.shape, bool)
        for c in range(len(given) * convects):
            loose[c, facets[self.boundary.covered(c, Dirichlet)]] = True
        return Unknowns.of(self.layout, self.problem.equation.fields, given, loose & given)

    def gauge(self, equations: GalerkinEquations, units: Any) -> Gauge:
        unknowns, nodes, is_pressure = equations.unknowns, self.problem.node_set.nodes, self.rough
        at_nodes, volumes = unknowns.at_nodes[-1], equations.masses[:, 0].sum(axis=1)
        by_site = np.eye(len(unknowns.numbers))[:, -1:] * volumes * equations.form.facets.factor
        averaging = np.bincount(at_nodes, minlength=len(unknowns.known)) / len(nodes)
        # On a square of side L, a flux g balances a source of 4 g / L.
        flux_scale, unit = 4 / np.ptp(nodes, axis=0).max(), 1.0
        if is_pressure:  # A force f makes a velocity gradient of f / unit over one spacing.
            unit = units[at_nodes].min() * abs(detached(equations.form.facets.factor))
        else:
            flux_scale = (
                flux_scale
                * abs(detached(equations.form.coefficients[-1].jacobians)[..., 0, 1:, 0, 1:]).max()
            )
        pin, source = (
            int(at_nodes[np.argmin(self.problem.node_set.on_boundary)]),
            unknowns.gathered(by_site),
        )
        return Gauge(pin, source[~unknowns.known], averaging, flux_scale, unit, is_pressure)

    def discretised(self, mean: Input) -> Discretised:
        problem, layout, boundary = self.problem, self.layout, self.boundary
        equation, terms = problem.equation, [self.terms(sample) for sample in self.samplers]
        if equation.continuum:
            _require_support(problem, boundary)
        floats = (
            _pressure_floats(problem, boundary, mean)
            if equation.continuum
            else problem.require_unique(mean)
        )
        tensors = {
            t.row
            for own in terms
            for t in own
            if isinstance(t, Conduction) and t.row == t.column and t.a.ndim > LEADING
        }
        convects = any(e.row == e.column and e.has_order(1) for e in equation.entries)
        kind = Kind(
            equation.loaded,
            convects,
            bool(equation.continuum),
            tuple(c in tensors for c in range(equation.fields)),
        )
        form = WeakForm(kind, self.space, boundary.facets, self.coefficients(terms))
        sums, m = form.matrices(), equation.fields

        unknowns, rim = self.unknowns(convects), layout.groups[-1]
        blocks = sums["matrix"].reshape(layout.count, m, m, -1)
        rows, shown = unknowns.rows(blocks), unknowns.at_nodes[: equation.shown].T
        held = unknowns.at_nodes[: equation.loaded][unknowns.given & ~unknowns.loose]
        columns, outer = (
            x.reshape(rim.cells.size, -1)[layout.facet_cells] for x in (rim.columns, rim.outer)
        )
        material: Any = None
        if equation.continuum:
            material = equation.entries[0].at_points(
                self._at_sites(np.arange(layout.count), self.unread), self.dim, self.rough
            )
        equations = GalerkinEquations(
            shown[:, 0] if equation.is_scalar else shown,
            problem.domain,
            unknowns,
            form,
            self.fields(),
            Rim(columns, outer, sums["loads"], sums["fluxes"]),
            sums["mass"],
            layout.nodes[unknowns.columns].astype(np.int32),
            Rows(*(x[held] for x in rows)),
            material,
        )
        units = None
        if self.rough:  # A pressure counts in viscosity over the spacing.
            pressure = abs(detached(material.mu)).ravel() / layout.stars.radius
            units = namespace(pressure).concatenate([np.ones((m - 1) * layout.count), pressure])
        rows = Rows(*(x[~unknowns.known] for x in rows))
        return Discretised(
            equations,
            rows,
            unknowns.known,
            self.gauge(equations, units) if floats else None,
            units=units,
        )


@dataclasses.dataclass(frozen=True)
class Galerkin:
    """The weak form, on the stencils' interpolants blended by the hats of the cells.

    It conserves, keeps a symmetric problem symmetric, and is right across jumps in the material. It
    needs a mesh, or a boundary with normals from which cells are made.
    """

    def request(self, problem: Problem, basis: Basis, size: Input) -> Request:
        return request_for(problem.node_set, basis, size)

    def equations(
        self, problem: Problem, request: Request, basis: Basis, mean: Input
    ) -> Discretised:
        return _Assembler(problem, request, basis).discretised(mean)

    def discretise(
        self, problem: Problem, survey: Survey, basis: Basis, options: Options
    ) -> tuple[Discretised, Callable[..., None]]:
        """The equations, and a function that examines their factors, which need none."""
        if options.oversample not in (None, 1):
            raise ValueError("`oversample` is for a single equation by collocation. Leave it out.")
        if obstacle := survey.obstacle():
            raise ValueError(f"rj.Galerkin() {obstacle}, or pass scheme=rj.Collocation().")
        try:
            simplices_of(problem.domain, ())
        except ValueError as error:
            raise ValueError(f"rj.Galerkin() needs cells. {error}") from None
        every = np.ones(len(survey.x), bool)
        for name, datum in (
            pair for e in problem.equation.entries for pair in e.materials().items()
        ):
            if hasattr(datum, "__array__") and has_jump(name, datum, survey.x, every):
                warn(
                    f"`{name}` jumps between nodes, and an array does not say where, so the error "
                    "is of the order of the spacing. Pass a function, or a value for each region."
                )
        request = self.request(problem, basis, options.size)
        return self.equations(problem, request, basis, options.mean), lambda *_: None
