"""Smooth motions of a node set, and Hadamard's formulas for the unit disc."""

import jax
import numpy as np
import pytest
import scipy

import rbfjax as rj
from domains import cube_mesh, jittered_square


def disc(spacing):
    circle = rj.Curve(lambda t: np.c_[np.cos(t), np.sin(t)])
    return rj.generate_nodes(circle, lambda x: spacing * (1 + 0.4 * x[:, 0]))


def densities(node_set, gradient):
    """The gradient in each boundary node, over the length of arc that the node stands for."""
    x = node_set.nodes[node_set.on_boundary]
    order = np.argsort(angles := np.arctan2(x[:, 1], x[:, 0]))
    arcs = np.diff(angles[order], append=angles.min() + 2 * np.pi)
    return gradient[node_set.on_boundary][order] / (arcs + np.roll(arcs, 1))[:, None] * 2, x[order]


@pytest.mark.parametrize(
    "make",
    [
        lambda: jittered_square(9),
        cube_mesh,
        lambda: rj.generate_nodes(rj.Polygon([(0, 0), (1, 0), (1, 0.02), (0, 0.02)]), 0.005),
        lambda: rj.NodeSet([0, 1, 3], {"ends": [1, 0, 1]}, [-1, 0, 1]),
    ],
    ids=["square", "cube", "strip", "rod"],
)
def test_an_affine_motion_is_carried_exactly(make):
    x = (node_set := make()).nodes
    motion = x @ np.random.default_rng(0).normal(size=(x.shape[1],) * 2) + 1
    for given in (motion * node_set.on_boundary[:, None], motion[node_set.on_boundary]):
        np.testing.assert_allclose(node_set.deform(given), x + motion, atol=1e-6)


def test_the_boundary_follows_a_smooth_motion_and_with_all_controls_any():
    node_set = disc(0.06)
    x = node_set.nodes[rim := node_set.on_boundary]
    smooth, rough = np.sin(2 * x[:, ::-1]), np.sign(x)
    assert abs(node_set.deform(smooth)[rim] - x - smooth).max() < 1e-3
    assert abs(node_set.deform(rough, controls=len(x))[rim] - x - rough).max() < 1e-5
    with pytest.raises(ValueError, match="`motion` has 3 rows"):
        node_set.deform(x[:3])


@pytest.mark.slow
def test_the_gradient_of_the_area_converges_at_each_node():
    for spacing, limit in [(0.12, 3e-2), (0.03, 3e-4)]:
        node_set = disc(spacing)

        def area(motion, node_set=node_set):
            return rj.quadrature(node_set, positions=node_set.deform(motion)).sum()

        found, normals = densities(node_set, jax.grad(area)(0 * node_set.nodes))
        assert abs(found - normals).max() < limit


@pytest.mark.slow
def test_the_gradients_of_the_torsion_and_of_an_eigenvalue_are_hadamards():
    node_set = disc(0.06)

    def figures(motion):
        x = node_set.deform(motion)
        system = rj.assemble(
            node_set, -rj.Laplacian(), rj.Dirichlet(0), rj.Gaussian(0), positions=x
        )
        return rj.quadrature(node_set, positions=x) @ system.solve(1), system.eigenpairs(1).values[
            0
        ]

    pull_back = jax.vjp(figures, 0 * node_set.nodes)[1]
    # They are ∮ u_n² V·n, where u_n = −1/2, and −∮ u_n² V·n, where u_n² = λ/π.
    for which, exact in [
        ((1.0, 0.0), 1 / 4),
        ((0.0, 1.0), -(scipy.special.jn_zeros(0, 1)[0] ** 2) / np.pi),
    ]:
        found, normals = densities(node_set, pull_back(which)[0])
        assert abs(found / exact - normals).max() < 1e-3
