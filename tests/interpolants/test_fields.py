"""Divergence-free and curl-free fits."""

import pickle

import jax
import numpy as np
import pytest
from scipy.stats import qmc

import rbfjax as rj
from exact_fits import exact_fit
from reference import grid

RANDOM = np.random.default_rng(0)
NODES = {dim: qmc.Halton(dim, seed=0).random(20) for dim in (2, 3)}
POINTS = {dim: 0.2 + 0.6 * RANDOM.random((5, dim)) for dim in (2, 3)}
slow = pytest.mark.slow


def field(kind, x):
    if kind == "CurlFree":
        return np.cos(x.sum(axis=1))[:, None] + x**2
    return np.sin(2 * np.roll(x, 1, axis=1))


@slow
@pytest.mark.parametrize(
    ("kind", "dim", "name"),
    [
        ("DivergenceFree", 2, "Gaussian"),
        ("DivergenceFree", 3, "Gaussian"),
        ("CurlFree", 2, "InverseMultiquadric"),
        ("CurlFree", 3, "Gaussian"),
    ],
)
def test_the_fit_is_right_down_to_the_flat_limit(kind, dim, name):
    nodes, points, values = NODES[dim], POINTS[dim], field(kind, NODES[dim])
    for eps in 3, 1, 0.1, 1e-4, 0:
        s = rj.interpolate(nodes, values, getattr(rj, kind)(getattr(rj, name)(eps)))
        expected = exact_fit(name, eps or 1e-9, nodes, values, points, kind=kind)
        assert abs(s(points) - expected).max() < 1e-11


@slow
@pytest.mark.parametrize(("dim", "kernel"), [(2, rj.Gaussian(0)), (3, rj.Polyharmonic(5))])
def test_divergence_and_curl_vanish_whatever_the_data(dim, kernel):
    axes, values = np.eye(dim, dtype=int), RANDOM.normal(size=(20, dim))
    ops = tuple(rj.Partial(*axis) for axis in axes)

    def jacobians(kernel):
        s = rj.interpolate(NODES[dim], values, kernel, throw=False)
        assert abs(s(NODES[dim]) - values).max() < 1e-8
        found = np.stack(s(POINTS[dim], op=ops), axis=-1)
        return found / abs(found).max()

    gradient = jacobians(rj.CurlFree(kernel))
    assert abs(jacobians(rj.DivergenceFree(kernel)).trace(axis1=1, axis2=2)).max() < 1e-10
    assert abs(gradient - gradient.mT).max() < 1e-10


@slow
@pytest.mark.parametrize("patch_size", [None, 10])
def test_the_gradient_in_eps(patch_size):
    nodes, values = NODES[2], field("DivergenceFree", NODES[2])

    def loss(eps):
        kernel = rj.DivergenceFree(rj.Gaussian(eps))
        return rj.interpolate(nodes, values, kernel, patch_size=patch_size)(POINTS[2]).sum()

    difference = (loss(0.051) - loss(0.049)) / 0.002
    assert jax.jit(jax.grad(loss))(0.05) == pytest.approx(float(difference), rel=1e-4)


@slow
def test_patches_smoothing_and_files(tmp_path):
    nodes, points, kind = qmc.Halton(2, seed=0).random(500), POINTS[2], "DivergenceFree"
    values, kernel = field(kind, nodes), rj.DivergenceFree(rj.Gaussian(0.1))
    s = rj.interpolate(nodes, values, kernel, patch_size=20)
    found, slope = s(points, op=(rj.Identity(), rj.Partial(0, 1)))
    assert abs(found - field(kind, points)).max() < 1e-8
    assert abs(slope - np.cos(2 * points[:, 1:]) * [2, 0]).max() < 1e-6
    smoothed = rj.interpolate(nodes[:20], values[:20], kernel, smoothing=1e-11)
    expected = exact_fit(
        "Gaussian", 0.1, nodes[:20], values[:20], points, kind=kind, smoothing=1e-11
    )
    rj.save(tmp_path / "fits", pickle.loads(pickle.dumps((s, smoothed, kernel))))
    s, smoothed, kernel = rj.load(tmp_path / "fits")
    assert abs(s(points, op=(rj.Identity(), rj.Partial(0, 1)))[0] - found).max() == 0
    assert abs(smoothed.refit(1j * values[:20])(points) - 1j * expected).max() < 1e-11
    assert abs(smoothed(points) - expected).max() < 1e-11
    noisy = values[:20] + 0.01 * RANDOM.normal(size=(20, 2))
    chosen = rj.interpolate(nodes[:20], noisy, kernel, smoothing="auto")
    assert abs(chosen(points) - field(kind, points)).max() < 0.02


@slow
def test_a_grid_is_right_or_warns():
    nodes, kind = grid(5, 4) + 0.5, "DivergenceFree"
    values = field(kind, nodes)
    s = rj.interpolate(nodes, values, rj.DivergenceFree(rj.Gaussian(0.5)))
    expected = exact_fit("Gaussian", 0.5, nodes, values, POINTS[2], kind=kind)
    assert abs(s(POINTS[2]) - expected).max() < 1e-8
    with pytest.warns(rj.ConditioningWarning):
        rj.interpolate(nodes, values, rj.DivergenceFree(rj.Gaussian(1e-8)))(POINTS[2])


def test_messages():
    kernel = rj.CurlFree(rj.Gaussian(1))
    with pytest.raises(ValueError, match=r"needs \(20, 2\)"):
        rj.interpolate(NODES[2], NODES[3], kernel)
    with pytest.raises(ValueError, match="2-D or 3-D"):
        rj.interpolate(NODES[2][:, 0], NODES[2], kernel)
    with pytest.raises(ValueError, match="two derivatives"):
        rj.DivergenceFree(rj.ThinPlate())
    with pytest.raises(TypeError, match="only rj.interpolate"):
        rj.weights(rj.Identity(), (0, 0), NODES[2], kernel)
