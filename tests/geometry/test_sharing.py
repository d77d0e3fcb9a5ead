"""Stencils that share their supports."""

import jax
import numpy as np
import pytest
import scipy

import rbfjax as rj
from domains import refined_simplices
from rbfjax.geometry.sharing import equal_supports
from reference import error, exact_weights, grid, laplacian, scattered

CLOUD = scattered(2, 300)
SETS = {
    "scattered": CLOUD,
    "grid": grid(20, 15),
    "mesh": refined_simplices(scattered(2, 20), 4),
    "thin": np.random.default_rng(0).random((300, 2)) * [1, 0.02],
    "two clusters": np.r_[CLOUD[:101], CLOUD[101:] / 100 + 5],
    "line": np.linspace(0, 1, 50)[:, None] ** 2,
    "space": scattered(3, 300),
}


@pytest.mark.parametrize("name", SETS)
def test_every_point_lies_well_inside_the_support_of_its_group(name):
    nodes = SETS[name]
    stencils = rj.nearest(nodes, 21, share=4)
    indices, groups = np.asarray(stencils.indices), np.asarray(stencils.groups)
    assert set(groups.ravel()) == set(range(len(nodes))) and len(groups) < 0.35 * len(nodes)
    assert (indices[groups] == indices[groups[:, :1]]).all()
    assert (indices == np.arange(len(nodes))[:, None]).any(axis=1).all()
    centers = nodes[groups].mean(axis=1, keepdims=True)
    inner, outer = (
        np.linalg.norm(nodes[i] - centers, axis=2) for i in (groups, indices[groups[:, 0]])
    )
    assert (inner.max(axis=1) <= 0.7 * outer.max(axis=1)).all()
    np.testing.assert_allclose(stencils.with_nodes(2 * nodes).points, 2 * nodes)


def assert_exact(operator, stencils, eps, rows=(0, 77, 150, 299)):
    nodes, points = np.asarray(stencils.nodes), np.asarray(stencils.points)
    for row in rows:
        support, own = nodes[operator.indices[row]], np.broadcast_to(eps, len(points))[row]
        exact = exact_weights(laplacian(2), points[row], support, own)
        assert error(operator.weights[row], exact) < 1e-10


@pytest.mark.parametrize("name", ["scattered", pytest.param("grid", marks=pytest.mark.slow)])
def test_weights_are_those_of_the_shared_support(name, choices):
    stencils = rj.nearest(SETS[name], 21, share=4)
    for eps in (0.0, 0.7):
        assert_exact(rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps)), stencils, eps)
        assert len(choices[-1]) <= len(stencils.groups)


@pytest.mark.slow
def test_transforms_periods_and_an_eps_for_each_row():
    stencils, eps = rj.nearest(CLOUD, 21, share=4), np.linspace(0, 1, 300)

    def operator(eps, stencils):
        return rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps))

    assert_exact(operator(eps, stencils), stencils, eps)
    assert_exact(jax.jit(operator)(0.7, stencils), stencils, 0.7)
    slope = jax.grad(lambda eps: operator(eps, stencils).weights[77, 3])(0.7)
    center, support = CLOUD[77], CLOUD[stencils.indices[77]]
    up, down = (exact_weights(laplacian(2), center, support, 0.7 + h)[3] for h in (1e-4, -1e-4))
    assert slope == pytest.approx((up - down) / 2e-4, rel=1e-6)

    x = 2 * np.pi * scipy.stats.qmc.Halton(2, scramble=False).random(2000)
    wave = np.sin(x[:, 0] + x[:, 1])
    periodic = rj.nearest(x, 21, share=4, period=2 * np.pi)
    assert abs(operator(0.3, periodic) @ wave + 2 * wave).max() < 1e-2


def test_points_that_coincide_and_bad_input():
    assert rj.nearest(CLOUD, 1, at=np.zeros((5, 2)), share=4).indices.shape == (5, 1)
    assert rj.nearest(CLOUD, 5, at=np.zeros((0, 2)), share=4).indices.shape == (0, 5)
    assert len(rj.nearest(CLOUD, 1, share=50).groups) == 300
    with pytest.raises(ValueError, match="`share` is 0"):
        rj.nearest(CLOUD, 5, share=0)


@pytest.mark.filterwarnings("ignore:The fit amplifies")
def test_neighbors_solves_once_for_targets_with_the_same_support(choices):
    nodes, targets = CLOUD[:40], grid(80, 80) / 2
    values = np.sin(nodes @ [2, 1])
    found = rj.RBFInterpolator(nodes, values, 8)(targets)
    assert len(choices[0]) < len(targets) / 8
    expected = scipy.interpolate.RBFInterpolator(nodes, values, 8)(targets)
    np.testing.assert_allclose(found, expected, atol=1e-11)
    assert equal_supports(np.asarray(rj.nearest(CLOUD, 21).indices))[1] is None


def test_groups_too_wide_for_their_support_shrink_without_padding():
    groups = rj.nearest(scattered(2, 2000), 28, share=40).groups
    assert 4 <= groups.shape[1] <= 10 and groups.size < 1.5 * 2000
