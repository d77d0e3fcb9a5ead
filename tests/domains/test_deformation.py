"""Smooth motions of a node set, and Hadamard's formulas for the unit disc."""

import numpy as np
import pytest

import rbfjax as rj
from domains import cube_mesh, jittered_square
from hadamard import area_error, graded_disc, torsion_and_eigenvalue_errors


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
    node_set = graded_disc(0.06)
    x = node_set.nodes[rim := node_set.on_boundary]
    smooth, rough = np.sin(2 * x[:, ::-1]), np.sign(x)
    assert abs(node_set.deform(smooth)[rim] - x - smooth).max() < 1e-3
    assert abs(node_set.deform(rough, controls=len(x))[rim] - x - rough).max() < 1e-5
    with pytest.raises(ValueError, match="`motion` has 3 rows"):
        node_set.deform(x[:3])


@pytest.mark.slow
def test_the_gradient_of_the_area_converges_at_each_node():
    for spacing, limit in [(0.12, 3e-2), (0.03, 3e-4)]:
        assert area_error(graded_disc(spacing)) < limit


@pytest.mark.slow
def test_the_gradients_of_the_torsion_and_of_an_eigenvalue_are_hadamards():
    assert np.max(torsion_and_eigenvalue_errors(graded_disc(0.06))) < 1e-3
