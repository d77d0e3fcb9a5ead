"""The points of the reference cell, and the derivative that they give by integration by parts."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ....domains.cells.simplex import Barycentric, Gauss, gauss_rule
from ....geometry.unisolvence import vandermonde


class CellRule(NamedTuple):
    """The `points` are those of `inside`, and then those of `facet` opposite each corner.

    `weak` takes a function's values at all points to its weak derivatives there, along the edges
    from corner 0. That is the polynomial D v with ∫ ψ D v = ∮ ψ v n − ∫ v ∇ψ for all polynomials
    ψ of the rule's degree. Neighbours share the points on their facet, so those terms cancel, and
    a solution of one degree more is exact however roughly the test functions are integrated.

    `fitted` gives the derivatives of the polynomial that fits the values inside.
    """

    inside: Gauss
    facet: Gauss
    points: Barycentric
    weak: Float[np.ndarray, "dim points points"]
    fitted: Float[np.ndarray, "dim points inside"]
    # n dS at the points on the facets.
    areas: Float[np.ndarray, "on_facets dim"]

    @property
    def inner(self) -> int:
        """The number of points inside."""
        return len(self.inside.weights)


@cache
def cell_rule(dim: int, degree: int) -> CellRule:
    inside, facet = gauss_rule(dim, 2 * degree), gauss_rule(dim - 1, 2 * degree + 1)
    on_facets = [np.insert(facet.points, k, 0, axis=1) for k in range(dim + 1)]
    points, inner = np.concatenate([inside.points, *on_facets]), len(inside.weights)
    outward = -np.r_[-np.ones((1, dim)), np.eye(dim)]  # Minus the gradient of the opposite hat
    areas = (outward[:, None] * facet.weights[:, None]).reshape(-1, dim)

    def monomials(step: np.ndarray) -> np.ndarray:
        return vandermonde(points[None, :, 1:] - 1 / (dim + 1) + step, degree)[0]

    values = monomials(np.zeros(dim))
    slopes = np.imag([monomials(1e-100j * axis) for axis in np.eye(dim)]) * 1e100
    root = np.sqrt(inside.weights * math.factorial(dim))[:, None]
    to_orthonormal = np.linalg.inv(np.linalg.qr(root * values[:inner], mode="r"))
    psi, psi_slopes = (x @ to_orthonormal * math.factorial(dim) ** 0.5 for x in (values, slopes))
    moments = np.concatenate(
        [-psi_slopes[:, :inner].mT * inside.weights, psi[inner:].T * areas.T[:, None]], axis=2
    )
    fitted = psi_slopes @ (psi[:inner].T * inside.weights)
    return CellRule(inside, facet, points, psi @ moments, fitted, areas)
