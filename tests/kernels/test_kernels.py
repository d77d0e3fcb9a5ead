"""One table of kernels, run through the same tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import arb
from scipy.special import j0

import rbfjax as rj
from kernel_table import KERNELS, bessel
from reference import error, grid, kernel_weights, laplacian, scattered

pytestmark = pytest.mark.slow

NODES = scattered(2, 12)
OPS = (rj.Laplacian(), rj.Partial(1, 0), rj.Laplacian(2))
TERMS = (laplacian(2), {(1, 0): 1}, laplacian(2, 2))


def exact(name, terms, center, nodes, eps):
    make, phi = KERNELS[name]
    degree = make(1.0).least_degree
    return kernel_weights(lambda r: phi(arb(eps) * r), terms, center, nodes, degree)


@pytest.mark.parametrize("name", KERNELS)
def test_values_and_weights_on_next_to_and_off_a_node(name):
    make, phi = KERNELS[name]
    radii = np.array([0, 1e-9, 0.2, 0.3, 0.9, 30, 55])
    expected = [float(phi(arb(r))) for r in radii]
    np.testing.assert_allclose(jax.jit(make(2.0).__call__)(radii / 2), expected, 1e-13, 1e-15)
    centers = np.array([[0, 0], [1e-13, 0], [0.2, -0.1]])
    batch = jax.jit(jax.vmap(lambda x: rj.weights(OPS, x, NODES, make(1.3))))(centers)
    for found, terms in zip(batch, TERMS, strict=True):
        for row, center in zip(found, centers, strict=True):
            assert error(row, exact(name, terms, center, NODES, 1.3)) <= 1e-10


# The three quadrics differ in one exponent.
@pytest.mark.parametrize("name", [name for name in KERNELS if "inverse" not in name])
def test_gradients_in_eps_and_nodes_at_a_node(name):
    data, direction = np.cos(np.arange(12)), np.random.default_rng(0).normal(size=(12, 2))

    def loss(eps, nodes):
        return rj.weights(OPS[0], nodes[0], nodes, KERNELS[name][0](eps)) @ data

    def exact_loss(h):
        nodes = NODES + h * direction
        return exact(name, TERMS[0], nodes[0], nodes, 1.3 + h) @ data

    by_eps, by_nodes = jax.jit(jax.grad(loss, (0, 1)))(1.3, NODES)
    expected = (exact_loss(1e-6) - exact_loss(-1e-6)) / 2e-6
    assert float(by_eps + np.sum(by_nodes * direction)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("d", [2, 3])
def test_bessel_is_stable_in_the_flat_limit(d):
    nodes = scattered(2, 21 if d == 3 else 11)
    for eps in (0, 1e-4, 0.5, 2.0, 7.0):
        found = rj.weights(OPS[:2], nodes[1], nodes, rj.Bessel(eps, d=d))
        for row, terms in list(zip(found, TERMS, strict=False))[d == 2 and eps == 0 :]:
            phi = bessel(d)
            expected = kernel_weights(lambda r, e=eps or 1e-12: phi(e * r), terms, nodes[1], nodes)  # noqa: B023
            assert error(row, expected) <= 1e-10 or abs(row - expected).max() <= 1e-12
    np.testing.assert_allclose(rj.Bessel(1, d=2)(np.arange(90.0)), j0(np.arange(90.0)), atol=1e-14)


@pytest.mark.parametrize("name", KERNELS)
def test_the_public_reference_agrees_with_differences_of_the_definition(name):
    for center in ([0, 0], [0.2, -0.1]):
        found = rj.reference.weights(OPS, center, NODES, KERNELS[name][0](1.3))
        for row, terms in zip(found, TERMS, strict=True):
            assert error(row, exact(name, terms, center, NODES, 1.3)) <= 1e-15


def test_thin_plate_reproduces_planes_but_has_no_laplacian_at_a_node():
    slope = rj.weights(rj.Partial(1, 0), NODES[0], NODES, rj.ThinPlate())
    assert float(slope @ (3 * NODES[:, 0] - NODES[:, 1] + 1)) == pytest.approx(3)
    assert jnp.isfinite(rj.weights(OPS[0], [0.1, 0], NODES, rj.ThinPlate())).all()
    with pytest.raises(ValueError, match="does not have at its centre"):
        rj.weights(OPS[0], NODES[0], NODES, rj.ThinPlate())


@pytest.mark.parametrize("name", KERNELS)
def test_gradient_of_an_interpolant_at_a_node(name):
    data = np.cos(np.arange(12))
    s = rj.interpolate(NODES, data, KERNELS[name][0](1.3))
    expected = exact(name, TERMS[1], NODES[3], NODES, 1.3) @ data
    assert jax.grad(lambda x: s(x)[0])(NODES[3])[0] == pytest.approx(expected, rel=1e-9)


def test_autodiff_past_the_smoothness_is_refused_at_a_node():
    data, plate, cone = np.cos(np.arange(12)), rj.ThinPlate(), rj.Matern(1.0, nu=0.5)
    s, stencils = rj.interpolate(NODES, data, plate), rj.nearest(NODES, 12, at=NODES[3])
    slope = kernel_weights(lambda r: r if r == 0 else r * r * r.log(), TERMS[1], NODES[3], NODES, 1)
    assert jax.grad(lambda x: s(x)[0])(NODES[3])[0] == pytest.approx(slope @ data, rel=1e-9)

    def on_stencils(x):
        return rj.discretize(OPS[1], stencils.with_nodes(NODES, at=x), plate).weights.sum()

    for derivative in (
        jax.jit(jax.hessian(lambda x: s(x)[0])),
        jax.grad(lambda x: rj.weights(rj.Identity(), x, NODES, cone) @ data),
        jax.grad(on_stencils),
    ):
        with pytest.raises(Exception, match="does not have at its centre"):
            derivative(NODES[3]).block_until_ready()


def test_an_ill_conditioned_direct_solve_warns():
    with pytest.warns(rj.ConditioningWarning):
        rj.weights(OPS[0], [0, 0], NODES, rj.Multiquadric(1e-2), method=rj.Direct())
    with pytest.warns(rj.ConditioningWarning):
        rj.weights(OPS[0], [0, 0], grid(4, 3), rj.Bessel(1e-6))
