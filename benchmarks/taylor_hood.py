"""The steady cylinder by scikit-fem's Taylor–Hood elements, on curved triangles."""

import dataclasses

import numpy as np
import skfem
from skfem.helpers import ddot, div, dot, grad, mul

from rbfjax.domains.cells.triangulation import triangulation_of


@skfem.BilinearForm
def stokes(u, p, v, q, _):
    return 1e-3 * ddot(grad(u), grad(v)) - p * div(v) - q * div(u)


@skfem.BilinearForm
def inertia(u, p, v, q, w):
    return dot(mul(grad(u), w.u) + mul(grad(w.u), u), v)


def drag(node_set):
    """The unknowns and the coefficient, by Newton's method and the residual at the rod."""
    cells = triangulation_of(node_set).cells
    mesh = skfem.MeshTri2.from_mesh(skfem.MeshTri(node_set.nodes.T.copy(), cells.T.copy()))
    rod = mesh.facets_satisfying(lambda x: np.hypot(*(x - 0.2)) < 0.06, boundaries_only=True)
    points, on_rod = mesh.doflocs.copy(), mesh.dofs.get_facet_dofs(rod).flatten()
    points[:, on_rod] = 0.2 + 0.05 * (points[:, on_rod] - 0.2) / np.hypot(
        *(points[:, on_rod] - 0.2)
    )
    mesh = dataclasses.replace(mesh, doflocs=points)
    element = skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1()
    basis = skfem.Basis(mesh, element, intorder=5)
    walls = mesh.facets_satisfying(lambda x: x[0] < 2.2 - 1e-9, boundaries_only=True)
    given, along = basis.get_dofs(walls).all(["u^1^1", "u^2^1"]), basis.get_dofs(walls).all("u^1^1")
    z, (x, y) = basis.zeros(), basis.doflocs[:, along]
    z[along] = (x < 1e-9) * 1.2 * y * (0.41 - y) / 0.41**2
    linear, change = stokes.assemble(basis), np.ones(1)
    while True:
        convection = inertia.assemble(basis, u=basis.interpolate(z)[0])
        residual = linear @ z + convection @ z / 2
        if abs(change).max() < 1e-4:
            return basis.N, -500 * residual[basis.get_dofs(rod).all("u^1^1")].sum()
        change = skfem.solve(*skfem.condense(linear + convection, residual, D=given))
        z -= change
