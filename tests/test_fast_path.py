"""The method of multipliers, shared translates, float32 and the accelerator's path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import arb
from scipy.stats import qmc

import rbfjax as rj
from rbfjax.geometry.congruence import first_translates
from rbfjax.solver.report import Choice, Report
from reference import (
    ball_matrix,
    error,
    exact_derivative,
    exact_weights,
    grid,
    kernel_weights,
    laplacian,
)


def cloud(dim, size):
    """Stencils at 40 interior Halton nodes, and their largest radius."""
    nodes = qmc.Halton(dim, scramble=False).random(3000)
    stencils = rj.nearest(nodes, size, at=nodes[abs(nodes - 0.5).max(axis=1) < 0.3][:40])
    return stencils, np.linalg.norm(nodes[stencils.indices[:, -1]] - stencils.points, axis=1).max()


def worst_error(operator, stencils, exact, rows=(0, 13, 39)):
    nodes, points = np.asarray(stencils.nodes), np.asarray(stencils.points)
    return max(
        error(operator.weights[i], exact(points[i], nodes[operator.indices[i]])) for i in rows
    )


@pytest.fixture
def choices(monkeypatch):
    """The choices of basis that each solve reported."""
    seen, enforce = [], Report.enforce
    monkeypatch.setattr(Report, "enforce", lambda r, *a: seen.append(r.choice) or enforce(r, *a))
    return seen


@pytest.mark.parametrize("dim, size", [(1, 7), (2, 15), (2, 31), (3, 56)])
def test_gaussian_weights(dim, size, choices):
    stencils, radius = cloud(dim, size)
    for reach in (0, 1e-8, 0.01, 1, 2.5):
        eps = reach / radius
        found = rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps))
        exact = lambda c, x, eps=eps: exact_weights(laplacian(dim), c, x, eps)  # noqa: E731
        assert worst_error(found, stencils, exact) <= 1e-11
        assert reach > 1 or np.mean(choices[-1] == Choice.MULTIPLIERS) > 0.9


def test_polyharmonic_weights(choices):
    stencils, _ = cloud(2, 21)
    found = rj.discretize(rj.Laplacian(), stencils, rj.Polyharmonic(5), degree=3)
    exact = lambda c, x: kernel_weights(lambda r: r**5, laplacian(2), c, x, 3)  # noqa: E731
    assert worst_error(found, stencils, exact, [7]) <= 1e-11
    assert (choices[-1] == Choice.MULTIPLIERS).all()


@pytest.mark.slow
def test_first_and_second_derivatives_in_eps():
    stencils, radius = cloud(2, 15)
    center, nodes = np.asarray(stencils.points[3]), np.asarray(stencils.nodes[stencils.indices[3]])

    def row(eps):
        return rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps)).weights[3]

    def exact(eps, order):
        return exact_derivative(
            lambda h: ball_matrix(laplacian(2), [center], nodes, arb(eps) + h), order
        )[0]

    for eps in (1e-3 / radius, 1 / radius):
        assert error(jax.jacrev(row)(eps), exact(eps, 1)) <= 1e-7
        assert error(jax.jacfwd(jax.jacrev(row))(eps), exact(eps, 2)) <= 1e-7
    assert not jax.jacfwd(row)(0.0).any()


def test_translates_share_weights_and_near_translates_do_not():
    nodes = grid(30, 30) * 0.1
    nodes[465] += 1e-9
    stencils = rj.nearest(nodes, 9)
    indices = np.asarray(stencils.indices)
    first = first_translates(nodes, indices, nodes[:, None])
    disturbed = (indices == 465).any(axis=1)
    assert len(np.unique(first)) < 40
    np.testing.assert_array_equal(first[disturbed], np.flatnonzero(disturbed))
    found = rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(20.0))
    exact = lambda c, x: exact_weights(laplacian(2), c, x, 20.0)  # noqa: E731
    assert worst_error(found, stencils, exact, [0, 15, 200, 465, 466, 899]) <= 1e-11


@pytest.mark.slow
def test_float32():
    stencils, radius = cloud(2, 21)
    for eps in (0, 1 / radius):
        found = rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps), dtype=jnp.float32)
        exact = lambda c, x, eps=eps: exact_weights(laplacian(2), c, x, eps)  # noqa: E731
        assert 2e-7 < worst_error(found, stencils, exact, range(0, 40, 4)) <= 2e-4
    assert ((2 * found) @ np.ones(3000, np.float32)).dtype == np.float32
    with pytest.raises(ValueError, match="outside its range"):
        tiny = stencils.with_nodes(1e-30 * stencils.nodes)
        rj.discretize(rj.Laplacian(), tiny, rj.Gaussian(0), dtype="float32")
    with pytest.raises(ValueError, match="`dtype` is"):
        rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(0), dtype=jnp.float16)


def test_progress_bar(capsys):
    rj.discretize(rj.Laplacian(), cloud(2, 15)[0], rj.Gaussian(0), progress=True)
    assert "100%" in capsys.readouterr().err
