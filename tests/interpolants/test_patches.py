"""Interpolation by a partition of unity."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import families
import rbfjax as rj
from reference import error, grid

RANDOM = np.random.default_rng(0)
NODES, POINTS = qmc.Halton(2, seed=0).random(1500), RANDOM.random((300, 2))
KERNEL = rj.Gaussian(1.0)


def wave(x):
    return np.sin(5 * x[:, 0]) * np.exp(x[:, -1])


@pytest.fixture(scope="module")
def fit():
    return rj.interpolate(NODES, wave(NODES), KERNEL, patch_size=40)


def test_it_takes_any_values_at_the_nodes_and_converges_between_them(fit, tmp_path):
    noise = RANDOM.normal(size=(1500, 2, 1)) * (1 + 2j)
    assert abs(fit.refit(noise)(NODES[:300]) - noise[:300]).max() < 1e-9
    rj.save(tmp_path / "fit", pickle.loads(pickle.dumps(fit)))
    assert abs(rj.load(tmp_path / "fit")(POINTS) - wave(POINTS)).max() < 1e-5
    assert fit(np.zeros((0, 2))).shape == (0,)


@pytest.mark.slow
def test_fifty_thousand_nodes():
    nodes, points = qmc.Halton(2, seed=0).random(50_000), RANDOM.random((5000, 2))
    s = rj.interpolate(nodes, wave(nodes), KERNEL, patch_size=60)
    assert abs(s(points) - wave(points)).max() <= 1e-9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit amplifies")
def test_operators_are_the_derivatives_of_one_smooth_function(fit):
    """With rough data the local fits differ, so that every term of the product rule counts."""
    s, h = fit.refit(RANDOM.normal(size=1500)), 1e-6
    line = np.linspace([0.3, 0.4], [0.5, 0.5], 200)
    slope, curvature = s(line, op=(rj.Partial(1, 0), rj.Partial(1, 1) - 2 * rj.Laplacian()))
    dx, dy = np.eye(2) * h

    def difference(step, op=None):
        return (s(line + step, op=op) - s(line - step, op=op)) / (2 * h)

    assert error(slope, difference(dx)) < 1e-6
    by_x, by_y = rj.Partial(1, 0), rj.Partial(0, 1)
    assert error(curvature, difference(dy, by_x - 2 * by_y) - 2 * difference(dx, by_x)) < 1e-5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit amplifies")
def test_jit_vmap_and_grad(fit):
    points, u = POINTS[:7], wave(NODES)
    slopes = jax.jit(jax.vmap(jax.grad(lambda x, s: s(x)[0]), (0, None)))(points, fit)
    assert error(slopes[:, 0], fit(points, op=rj.Partial(1, 0))) < 1e-10

    def loss(eps, values):
        return jnp.sum(rj.interpolate(NODES, values, rj.Gaussian(eps), patch_size=20)(points) ** 2)

    def difference(eps, u, step, change):
        return float(loss(eps + step, u + change) - loss(eps - step, u - change)) / 2

    eps, direction = np.array([9.0, 6.0]), RANDOM.normal(size=1500)
    by_eps, by_values = jax.jit(jax.grad(loss, (0, 1)))(eps, u)
    step = np.array([1e-3, -2e-3])
    assert by_eps @ step == pytest.approx(difference(eps, u, step, 0), rel=1e-5)
    assert by_values @ direction == pytest.approx(difference(eps, u, 0, direction), rel=1e-9)
    assert 1e-3 * jax.grad(loss)(8.0, u) == pytest.approx(difference(8, u, 1e-3, 0), rel=1e-5)


def clusters():
    blobs = [c + w * RANDOM.random((1500, 2)) for c, w in [(0.3, 1e-2), (0.7, 1e-5)]]
    return np.concatenate([NODES, *blobs]), np.r_[POINTS, 0.28 + 0.05 * POINTS, 0.7 + 1e-4 * POINTS]


def graded():
    return qmc.Halton(2, seed=1).random(6000) ** 3, POINTS**3


def mesh():
    cloud = families.CLOUDS["Refined mesh, 2-D"].coordinates / 8000
    return cloud / 2, POINTS / 2


def strip():
    turn = np.array([[0.8, 0.6], [-0.006, 0.008]])
    return NODES @ turn, POINTS @ turn


SETS = {
    "clusters": clusters,
    "graded": graded,
    "mesh": mesh,
    "strip": strip,
    "grid": lambda: (grid(40, 40) / 9.75 + 0.5, POINTS),
    "ring": lambda: (NODES[np.linalg.norm(NODES - 0.5, axis=1) > 0.15], POINTS),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_uneven_nodes(name):
    nodes, points = SETS[name]()
    s = rj.interpolate(nodes, wave(nodes), KERNEL, patch_size=40)
    assert abs(s(points) - wave(points)).max() < 1e-4
    assert abs(s(nodes[::11]) - wave(nodes[::11])).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 3])
def test_other_dimensions_and_kernels(dim):
    nodes, points = qmc.Halton(dim, seed=0).random(10**dim * 8), RANDOM.random((50, dim))
    s = rj.interpolate(nodes, (nodes**2).sum(1), rj.Polyharmonic(3), degree=2, patch_size=10 * dim)
    assert abs(s(points, op=rj.Laplacian()) - 2 * dim).max() < 1e-6


def test_points_outside_the_nodes(fit):
    near, far = np.tile([[1.01, 0.5], [-0.01, -0.01]], (150, 1)), np.r_[POINTS[:299], [[3, 3]]]
    assert abs(fit(near) - wave(near)).max() < 1e-4
    with pytest.warns(rj.ConditioningWarning, match="1 of the `points` lie well outside"):
        assert np.isfinite(fit(far)).all()
    quiet = rj.interpolate(NODES, wave(NODES), KERNEL, patch_size=40, throw=False)
    assert np.flatnonzero(np.isnan(quiet(far))).tolist() == [299]


def test_messages():
    u = wave(NODES)
    with pytest.raises(ValueError, match="without `centers`"):
        rj.interpolate(NODES, u, KERNEL, patch_size=40, centers=NODES[:9])
    with pytest.raises(TypeError, match="`nodes` is traced.*`refit`"):
        jax.jit(lambda x: rj.interpolate(x, u, KERNEL, patch_size=40))(NODES)
    with pytest.raises(ValueError, match="need 21, but there are 10"):
        rj.interpolate(NODES, u, KERNEL, patch_size=10, degree=5)
