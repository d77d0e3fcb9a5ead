"""Shape gradients on the unit disc beside Hadamard's formulas, as largest errors at a node."""

import jax
import numpy as np
import scipy

import rbfjax as rj
from outlines import circle


def graded_disc(spacing):
    return rj.generate_nodes(rj.Curve(circle), lambda x: spacing * (1 + 0.4 * x[:, 0]))


def _error(node_set, gradient, density):
    """Each boundary node should have the density times its normal and its length of arc."""
    x = node_set.nodes[node_set.on_boundary]
    order = np.argsort(angles := np.arctan2(x[:, 1], x[:, 0]))
    gaps = np.diff(angles[order], append=angles.min() + 2 * np.pi)
    arcs = (gaps + np.roll(gaps, 1))[:, None] / 2
    return abs(gradient[node_set.on_boundary][order] / (density * arcs) - x[order]).max()


def area_error(node_set):
    def area(motion):
        return rj.quadrature(node_set, positions=node_set.deform(motion)).sum()

    return _error(node_set, jax.grad(area)(0 * node_set.nodes), 1)


def torsion_and_eigenvalue_errors(node_set):
    """The gradients are ∮ u_n² V·n, where u_n = −1/2, and −∮ u_n² V·n, where u_n² = λ/π."""

    def figures(motion):
        x = node_set.deform(motion)
        drum = rj.assemble(node_set, -rj.Laplacian(), rj.Dirichlet(0), rj.Gaussian(0), positions=x)
        return rj.quadrature(node_set, positions=x) @ drum.solve(1), drum.eigenpairs(1).values[0]

    pull_back = jax.vjp(figures, 0 * node_set.nodes)[1]
    eigenvalue = scipy.special.jn_zeros(0, 1)[0] ** 2
    return (
        _error(node_set, pull_back((1.0, 0.0))[0], 1 / 4),
        _error(node_set, pull_back((0.0, 1.0))[0], -eigenvalue / np.pi),
    )
