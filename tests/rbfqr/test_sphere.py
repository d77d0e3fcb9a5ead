import jax
import numpy as np
import pytest
from scipy.special import sph_harm_y

import rbfjax as rj
from kernel_table import KERNELS
from reference import error, fibonacci_sphere, kernel_weights, laplacian

pytestmark = pytest.mark.slow

NODES = fibonacci_sphere(225)
FINE = fibonacci_sphere(4000)
CAP = FINE[np.argsort(np.linalg.norm(FINE - FINE[1234], axis=1))[:17]]
OPS = (rj.LaplaceBeltrami(), rj.SurfaceGradient(1))


def harmonic(degree, x):
    return sph_harm_y(degree, 2, np.arccos(x[:, 2]), np.arctan2(x[:, 1], x[:, 0])).real


@pytest.mark.parametrize("name", ["gaussian", "r^5", "multiquadric", "inverse quadratic"])
def test_weights_on_the_whole_sphere_and_on_a_cap(name):
    make, phi = KERNELS[name]
    degree, smooth = make(1.0).least_degree, name != "r^5"
    for nodes in (fibonacci_sphere(17), CAP) if smooth else (fibonacci_sphere(17),):
        for eps in (0.0, 1e-3, 0.7, 4.0, 40.0) if smooth else (1.0,):
            found = rj.weights(OPS, nodes[0], nodes, make(eps))
            for row, terms in zip(found, (laplacian(3), {(0, 1, 0): 1}), strict=True):
                scaled = lambda r, e=eps or 1e-12: phi(e * r)  # noqa: E731
                expected = kernel_weights(scaled, terms, nodes[0], nodes, degree, sphere=True)
                assert abs(row - expected).max() <= 1e-10 * max(abs(expected).max(), 1e-3)


def test_eigenvalues_of_the_global_matrix():
    matrix = rj.differentiation_matrix(OPS[0], NODES, NODES, rj.InverseMultiquadric(0))
    degrees = np.repeat(np.arange(15), 2 * np.arange(15) + 1)
    found = np.sort(-np.linalg.eigvals(matrix).real)
    np.testing.assert_allclose(found, degrees * (degrees + 1), atol=1e-6)


def test_interpolant_finds_the_sphere_and_stays_on_it():
    s, points = rj.interpolate(NODES, harmonic(4, NODES), rj.Gaussian(0.1)), FINE[::100]
    for power in (1, 3):
        expected = (-20) ** power * harmonic(4, points)
        assert error(s(points, op=rj.LaplaceBeltrami(power)), expected) <= 1e-7
    with pytest.raises(ValueError, match="lie off it"):
        s(points / 2)
    with pytest.raises(ValueError, match="Cartesian derivative"):
        s(points, op=rj.Laplacian())


def test_local_stencils_with_polynomials_and_hyperviscosity():
    stencils, u = rj.nearest(FINE, 50, at=FINE[::200]), harmonic(3, FINE)
    ops, kernel = (OPS[0], rj.LaplaceBeltrami(2)), rj.Gaussian(5.0)
    first, second = rj.discretize(ops, stencils, kernel, degree=0, method=rj.Direct())
    assert error(first @ u, -12 * u[::200]) <= 1e-2
    pair = FINE[stencils.indices[0, :2]]

    def dipole(x):
        """In the span of the first stencil, with coefficients that sum to 0."""
        a, b = (jax.numpy.exp(-25 * ((x - center) ** 2).sum(-1)) for center in pair)
        return a - b

    assert error((second @ dipole(FINE))[0], jax.jit(ops[1](dipole))(FINE[0])) <= 1e-9
    np.testing.assert_allclose(first.weights.sum(axis=1), 0, atol=1e-8)


def test_gradient_in_eps_on_a_cap():
    slope = jax.jit(jax.jacrev(lambda e: rj.weights(OPS[0], CAP[0], CAP, rj.Multiquadric(e))))
    up, down = (
        kernel_weights(
            lambda r, e=e: (1 + (e * r) ** 2).sqrt(), laplacian(3), CAP[0], CAP, -1, True
        )
        for e in (0.30001, 0.29999)
    )
    assert error(slope(0.3), (up - down) / 2e-5) <= 1e-7
    assert (slope(0.0) == 0).all()
