"""Whether the cells and the conditions make a problem with one solution."""

import itertools

import numpy as np

from ....domains.cells.simplex import determinant, edges
from ....geometry.unisolvence import polynomial_count
from ....runtime.alarms import raise_if, warn
from ....runtime.arrays import AnyArray, ArrayLike, detached
from ...terms.base import Neumann, Pressure, Sliding, Traction
from ...terms.problem import BoundaryValueProblem
from .boundary import WeakBoundary
from .layout import SiteLayout
from .simplices import Simplices


def checked_positions(problem: BoundaryValueProblem, simplices: Simplices, throw: bool) -> AnyArray:
    x = problem.positions
    if x is simplices.nodes:
        return x
    volumes = determinant(edges(detached(x)[simplices.corners]))
    x = raise_if(
        x,
        ~(volumes * simplices.signs > 0)[simplices.signs != 0].all(),
        "`positions` turn a cell inside out. Move the nodes more smoothly, or make a new node set.",
        throw=throw,
    )
    for pair in simplices.pairs:
        shifts = detached(x[pair[:, 1]] - x[pair[:, 0]])
        x = raise_if(
            x,
            abs(shifts - shifts[:1]).max() > 1e-3 * abs(shifts).max(),
            "`positions` leave periodic parts that are not translates. Move both alike.",
            throw=throw,
        )
    return x


def warn_if_locking(layout: SiteLayout) -> None:
    """Bending, and the flow through a gap, need quadratics across the thickness."""
    simplices, dim = layout.simplices, layout.stars.x.shape[1]
    outer = np.isin(layout.nodes, simplices.region.boundary.facets)
    thin = (outer & (layout.sizes < polynomial_count(dim, 2)))[layout.sites].all(axis=1)
    if dim > 1 and thin.any():
        place = simplices.nodes[simplices.corners[thin.argmax()]].mean(axis=0)
        warn(
            f"The domain is one cell thick near {place.round(6).tolist()}, so a solid or a flow is "
            "far too stiff there. Put at least three nodes across it."
        )


def _require_support(problem: BoundaryValueProblem, boundary: WeakBoundary) -> None:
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
            motion.T[problem.given[: len(axes)]],
            (motion[facets].mean(axis=1) * normals).sum(axis=1),
            *jumps,
        ]

    motions = np.array([resisted(0 * y + motion) for motion in (*axes, *turns)])
    if motions.size == 0 or np.linalg.matrix_rank(motions, rtol=1e-6) < len(motions):
        raise ValueError(
            "`conditions` leave the body free to shift or turn. Give more Dirichlet values, as "
            "on its planes of symmetry."
        )


def has_nullspace(
    problem: BoundaryValueProblem, boundary: WeakBoundary, mean: ArrayLike | None
) -> bool:
    """Whether `mean` must fix the last field. It must fix a flow's pressure, unless some traction
    has a part along the normal."""
    equation, normals = problem.equation, boundary.layout.simplices.region.boundary.sides.normals
    if not equation.continuum:
        return problem.require_unique(mean)
    _require_support(problem, boundary)
    problem.require_unique(None)
    vector = range(normals.shape[1])
    pulled = np.array([boundary.covered(c, Traction | Pressure | Neumann) for c in vector])
    closed = equation.is_flow and abs(normals.T * pulled).max() <= 1e-6
    if mean is not None and not closed:
        raise ValueError(
            "In a system, `mean` is for the pressure in a closed domain. Leave it out."
        )
    return closed
