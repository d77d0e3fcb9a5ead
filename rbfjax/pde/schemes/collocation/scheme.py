"""The scheme `rj.Collocation`: its defaults, its warnings, and its rows."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ....geometry.selection.supports import SelectionRule, StencilRequest
from ....runtime.alarms import warn, warned
from ....runtime.arrays import AnyArray, detached, namespace
from ....runtime.inputs import as_integer
from ....runtime.programs import numpy_or_jit
from ...solvers.discretised import Discretised, Gauge, SparseRows
from ...solvers.elimination import Elimination
from ...terms.problem import BoundaryValueProblem, LocalBasis, Options
from ...terms.survey import NodeSampler, Survey
from .equations import CollocationEquations
from .layout import StencilLayout, layout_of, suits_oversampling
from .rows import RowBuilder
from .stability import SpuriousMode, checked_for_growth

_SIZES = {1: 7, 2: 25, 3: 45}
_REMEDY = "Pass scheme=rj.Galerkin(), which needs cells or a boundary with normals."


def _oversample(problem: BoundaryValueProblem, request: StencilRequest, options: Options) -> int:
    """Least squares by default where it measures better: for a steady diffusion whose solution is
    likely to be smooth."""
    if options.oversample not in (None, 1):
        if problem.node_set.surface:
            raise ValueError("`oversample` does not work on a surface. Leave it out.")
        if problem.equation.fields > 1:
            raise ValueError("`oversample` is for a single equation. Leave it out for a system.")
    if options.oversample is not None:
        return as_integer("oversample", options.oversample, 1, request.size)
    given = problem.given[0]
    one_kind = not (given.any() and (problem.node_set.on_boundary & ~given).any())
    plain = request.rule is SelectionRule.STABLE and options.solver is None and one_kind
    return 3 if plain and problem.is_diffusion and suits_oversampling(problem.node_set) else 1


def _layout(
    problem: BoundaryValueProblem, request: StencilRequest, options: Options
) -> StencilLayout:
    oversample = _oversample(problem, request, options)
    return layout_of(problem.node_set, problem.all_given, request, oversample, request)


def _own_factors(problem: BoundaryValueProblem, layout: StencilLayout) -> tuple[Any, Any]:
    """In each row of one equation, the coefficient of u and the mean of those of the ∂_k² u."""
    x, holds = problem.positions, layout.is_equation
    sample = NodeSampler(x, layout.row_nodes, holds)
    zeroth, _, second = detached(problem.equation.own_factors(sample, x.shape[1], 0))
    diffusion = namespace(second).trace(second[0, 0], axis1=1, axis2=2) / x.shape[1]
    return zeroth[0, 0] * holds, diffusion * holds


def _dissipation(problem: BoundaryValueProblem, layout: StencilLayout) -> AnyArray:
    """The coefficient of u if the problem obeys a maximum principle, and otherwise zeros."""
    reaction, diffusion = _own_factors(problem, layout)
    products = [-reaction * diffusion]
    for part in (part for part in problem.parts[0].values() if not part.is_dirichlet):
        a, b = detached(part.robin(problem.positions, np.flatnonzero(part.governed)))
        products.append(a * b)
    return reaction * (namespace(products).concatenate(products) >= 0).all()


def _gauge(problem: BoundaryValueProblem, layout: StencilLayout) -> Gauge:
    nodes, diffusion = problem.node_set.nodes, _own_factors(problem, layout)[1]
    averaging = np.pad(np.full(len(nodes), 1 / len(nodes)), (0, len(layout.ghosts.owners)))
    # On a square of side L, a flux g balances a source of 4 g / L.
    flux_scale = 4 * abs(diffusion).max() / np.ptp(nodes, axis=0).max()
    pin = int(np.argmin(problem.node_set.on_boundary))
    return Gauge(pin, 1.0 * layout.is_equation, averaging, flux_scale)


def _require_suitable(problem: BoundaryValueProblem, survey: Survey) -> None:
    equation = problem.equation
    if equation.continuum or equation.nonlinear or equation.by_region or problem.periodic:
        raise ValueError(
            "`scheme` is rj.Collocation(), which takes no solid or flow, no nonlinear term, no "
            "values by region and no rj.Periodic. Leave `scheme` out."
        )
    if not problem.node_set.surface and (name := survey.jumping_material):
        warn(f"`{name}` jumps, and collocation then gives a wrong solution. {_REMEDY}")


def _checked_for_convection(rows: SparseRows, survey: Survey, throw: bool) -> SparseRows:
    weights = warned(
        rows.weights,
        survey.peclet(),
        1.0,
        lambda number: (
            f"The cell Péclet number is {number:.3g}, at which collocation may oscillate wildly. "
            + _REMEDY
        ),
        throw,
    )
    return rows._replace(weights=weights)


@numpy_or_jit
def _defect(rows: SparseRows, z: AnyArray, rhs: Any, places: AnyArray) -> AnyArray:
    products = (rows.weights * z[rows.indices]).sum(axis=1, keepdims=True)
    return (products - rhs[: len(products)])[places]


@dataclasses.dataclass(frozen=True)
class Collocation:
    """RBF-FD: the equation holds at each node, in the derivatives of its stencil.

    It needs no cells and has short rows, so it suits large, smooth problems. It is not symmetric,
    and fails where a material jumps or convection dominates.
    """

    def request(
        self, problem: BoundaryValueProblem, basis: LocalBasis, size: int
    ) -> StencilRequest:
        request = basis.request(problem.node_set, size, _SIZES)
        if problem.equation.fields == 1:
            return request
        # On a stretched grid, mixed derivatives need more of the nodes than the Laplacian does.
        return request._replace(degree=max(request.degree, 4))

    def discretise(
        self, problem: BoundaryValueProblem, survey: Survey, basis: LocalBasis, options: Options
    ) -> tuple[Discretised, Callable[[Elimination, Any], tuple[Any, SpuriousMode | None]]]:
        """The equations, and a function that examines their factors' response z to noise.

        It returns z, which without `throw` is NaN in place of a warning, and any spurious mode.
        """
        _require_suitable(problem, survey)
        request = self.request(problem, basis, options.size)
        layout = _layout(problem, request, options)
        equations, ghosts = CollocationEquations.of(problem, layout), len(layout.ghosts.owners)
        layout.selection.warn()
        rows = RowBuilder(problem, layout, request, basis).rows()
        if not problem.node_set.surface:
            rows = _checked_for_convection(rows, survey, basis.throw)
        single = problem.equation.fields == 1
        has_nullspace = problem.require_unique(options.mean)

        def examine(elimination: Elimination, z: AnyArray) -> tuple[Any, SpuriousMode | None]:
            if not single or layout.sites.shape[1] > 1 or np.iscomplexobj(rows.weights):
                return z, None
            if problem.equation.has_order(0) and not has_nullspace:
                z = checked_for_growth(elimination, z, _dissipation(problem, layout))
            if request.rule is SelectionRule.NEAREST and not problem.node_set.surface:
                return z, SpuriousMode.of(detached(elimination), z, layout.stencils.nodes)
            return z, None

        def model() -> SparseRows:
            return RowBuilder(problem.plain(), layout, request, LocalBasis.flat(request)).rows()

        discretised = Discretised(
            equations,
            rows,
            np.pad(problem.given, ((0, 0), (0, ghosts))).ravel(),
            _gauge(problem, layout) if has_nullspace else None,
            layout.emphasis if single else 1.0,
            ghosts=ghosts * single,
            model=model if problem.is_diffusion else None,
        )
        return discretised, examine

    def defect(
        self,
        problem: BoundaryValueProblem,
        request: StencilRequest,
        options: Options,
        larger: StencilRequest,
        basis: LocalBasis,
        z: AnyArray,
        rhs: Any,
    ) -> AnyArray:
        """The residuals of z in the rows of `larger` stencils, for each row of the `request`'s."""
        layout = _layout(problem, request, options)
        finer = layout_of(problem.node_set, problem.all_given, larger, 1, request)
        rows = RowBuilder(problem, finer, larger, basis).rows()
        places = np.arange(len(rows.indices))
        if layout.sites.shape[1] > 1:
            # An oversampled row takes the defect of the row of collocation with its node and kind.
            row_of = np.zeros((2, len(problem.positions)), int)
            row_of[1 * finer.is_equation, finer.row_nodes] = places
            places = row_of[1 * layout.is_equation, layout.row_nodes]
        return _defect(rows, z, rhs, places)
