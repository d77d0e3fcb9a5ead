"""Platte and Driscoll (2006). Figure numbers are the paper's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import rbfjax as rj
import transport as tr
from reference import error, fibonacci_sphere, grid

pytestmark = pytest.mark.slow


def rightmost(matrix, x):
    return rj.spectrum(matrix, boundary=tr.inflow(x)).rightmost.real


def test_fig_1_equispaced_collocation_is_unstable():
    x = np.linspace(-1, 1, 12)
    found = rj.spectrum(tr.collocation(x, rj.Gaussian(1)), boundary=tr.inflow(x))
    assert found.rightmost.real > 1 and found.max_step() == 0
    ax = Figure().subplots()
    assert rj.plot.spectrum(found, ax=ax) is ax and len(ax.lines[-1].get_xdata()) > 0


def test_imaginary_spectrum_on_the_circle_and_the_sphere():
    t = np.sort(np.random.default_rng(0).uniform(0, 2 * np.pi, 14))
    circle, sphere, kernel = (
        np.c_[np.cos(t), np.sin(t)],
        fibonacci_sphere(60),
        rj.InverseQuadratic(1.5),
    )
    dx, dy = tr.collocation(circle, kernel, (rj.Partial(1, 0), rj.Partial(0, 1)))
    along = rj.differentiation_matrix(tr.ALONG_ROTATION, sphere, sphere, kernel, method=rj.Direct())
    for matrix in (circle[:, :1] * dy - circle[:, 1:] * dx, tr.rotation(sphere, along)):
        found = rj.spectrum(matrix)
        assert abs(found.eigenvalues.real).max() < 1e-9 and found.radius > 4
        assert found.max_step() == pytest.approx(8**0.5 / found.radius)
        assert found.max_step("leapfrog") == pytest.approx(1 / found.radius)


def test_steps_and_outermost_eigenvalues_of_the_three_point_laplacian():
    n = 201
    indices = np.clip(np.arange(n)[:, None] + [-1, 0, 1], 0, n - 1)
    matrix = rj.SparseOperator(jnp.tile(jnp.array([1.0, -2, 1]), (n, 1)), jnp.array(indices), n)
    bc = rj.BoundaryConditions(np.isin(np.arange(n), [0, n - 1]))
    least, most = 4 * np.sin(np.pi / 400) ** 2, 4 * np.cos(np.pi / 400) ** 2
    for found in (rj.spectrum(matrix, boundary=bc), rj.spectrum(matrix, boundary=bc, count=3)):
        assert (found.rightmost, found.radius) == pytest.approx((-least, most))
        assert found.max_step() == pytest.approx(2.785293563 / most)
        assert found.max_step("leapfrog", order=2) == pytest.approx(2 / most**0.5)
        assert found.max_step("leapfrog") == 0
    assert not found.complete


def test_figs_5_to_7_stable_nodes():
    np.testing.assert_allclose(rj.stable_nodes(9, 0), tr.chebyshev(9), atol=1e-14)
    for n in (31, 51, 71):
        x = rj.stable_nodes(n, 2)
        assert (np.diff(x) > 0).all() and (x[0], x[-1]) == (-1, 1)
        assert rightmost(rj.barycentric_matrix(x, 2), x) < -0.9
    radii = {}
    for n, beta, tolerance in [(150, 2, 1e-11), (300, 2, 1e-11), (300, 10, 1e-9)]:
        x = rj.stable_nodes(n, beta)
        matrix, runge = rj.barycentric_matrix(x, beta), 1 / (1 + 25 * x**2)
        assert abs(matrix @ runge + 50 * x * runge**2).max() < tolerance
        radii[n, beta] = rj.spectrum(matrix, boundary=tr.inflow(x)).radius
    assert np.log2(radii[300, 2] / radii[150, 2]) == pytest.approx(2, abs=0.05)


def test_barycentric_forms_are_those_of_equispaced_gaussians():
    x, points, centers = rj.stable_nodes(9, 3), np.linspace(-1, 1, 7), np.linspace(-1, 1, 9)

    def gaussians(x):
        return np.exp(-6 * (x[:, None] - centers) ** 2)

    assert (
        error(
            rj.barycentric_matrix(x, 3) @ gaussians(x), -12 * (x[:, None] - centers) * gaussians(x)
        )
        < 1e-13
    )
    assert error(rj.barycentric_interpolate(x, gaussians(x), 3)(points), gaussians(points)) < 1e-13
    product = rj.barycentric_interpolate(
        (x, x), np.outer(gaussians(x)[:, 2], gaussians(x)[:, 5]), 3
    )
    expected = gaussians(points)[:, 2] * gaussians(points[::-1])[:, 5]
    assert error(jax.jit(lambda s, p: s(p))(product, np.c_[points, points[::-1]]), expected) < 1e-13
    with pytest.warns(rj.ConditioningWarning, match="stable_nodes"):
        rj.barycentric_matrix(np.linspace(-1, 1, 71), 0.1)


def test_fig_8_transport_in_the_square():
    _, matrix, bc, exact = tr.square_transport(rj.stable_nodes(27, 2), 2)
    assert abs(tr.carried(matrix, bc, exact(0), 0.7, 0.005) - exact(0.7)).max() < 1e-5


def test_figs_11_and_12_least_squares_is_stable_and_gains_from_adapted_centres():
    for eps in (1, 2, 5):
        x, matrix = tr.least_squares(np.linspace(-1, 1, 14), rj.Multiquadric(eps))
        assert rj.spectrum(matrix, boundary=tr.inflow(x)).max_step() > 0.13
    errors = []
    for centers in (np.linspace(-1, 1, 21), 2 / np.pi * np.arcsin(np.linspace(-1, 1, 21))):
        x, matrix = tr.least_squares(centers, rj.Multiquadric(3))
        errors.append(
            abs(matrix @ (np.tanh(10 * x) - np.tanh(10)) - 10 / np.cosh(10 * x) ** 2).max()
        )
    assert errors[1] < errors[0] / 1.5


def test_figs_13_to_15_arnoldi_basis():
    for n in (31, 51, 71):
        x, matrix = tr.arnoldi(n, 2)
        assert rightmost(matrix, x) < 1e-10
    assert abs(matrix @ np.sin(np.pi * x) - np.pi * np.cos(np.pi * x)).max() < 1e-9
    values, _ = rj.arnoldi_basis(x, 71, 2)
    np.testing.assert_allclose(values.T @ values, np.eye(71), atol=1e-13)
    x, matrix = tr.arnoldi(71, 1)
    found = tr.carried(matrix, tr.inflow(x), np.exp(-((5 * x - 3.5) ** 10)), 1.0, 1e-3)
    assert abs(found - np.exp(-((5 * x + 1.5) ** 10))).max() < 0.1


def test_conditions_match_a_constrained_least_squares_solve():
    x, centers = tr.chebyshev(19), np.linspace(-1, 1, 8)
    found = rj.least_squares_matrix(
        rj.Partial(1), x, centers, rj.Multiquadric(2), dirichlet=x == 1, neumann=x == -1
    )
    values = np.sqrt(1 + 4 * (x[:, None] - centers) ** 2)
    slopes = 4 * (x[:, None] - centers) / values
    rows = np.stack([values[-1], slopes[0]])
    system = np.block([[values.T @ values, rows.T], [rows, np.zeros((2, 2))]])
    expected = slopes @ np.linalg.solve(system, np.r_[values.T, [x == 1], [0 * x]])[:8]
    assert error(found, expected) < 1e-8


def test_figs_16_and_17_waves_on_the_peanut():
    x, collocated, fitted = tr.peanut()
    before, after = (rj.spectrum(matrix, boundary=bc) for matrix, bc in (collocated, fitted))
    assert after.radius < before.radius and abs(after.eigenvalues.imag).max() < 0.01 * after.radius
    assert abs(tr.membrane(x, *fitted, [0.33, 0.66, 1.0, 5.0])).max() < 1


def test_cosine_bell_needs_hyperviscosity():
    bell, bare, damped = tr.cosine_bell(fibonacci_sphere(4096))
    turns = 2 * np.pi * np.arange(1, 11)
    assert abs(tr.evolve(lambda y: bare @ y, bell, turns, 0.02)[-1]).max() > 100
    states = tr.evolve(lambda y: damped @ y, bell, turns, 0.02)
    assert abs(states).max() < 1.1 and abs(states[0] - bell).max() < 0.05


@pytest.mark.parametrize("power", [1, 2])
def test_hyperviscosity_damps_at_the_stated_rate(power):
    x = np.arange(64) / 64
    stencils, wave = rj.nearest(x, 9, period=1), np.sin(8 * np.pi * x)
    term = rj.hyperviscosity(stencils, rj.Polyharmonic(5), power=power, speed=-3, degree=6)
    rate = 2 * 3 * (8 / 9 / 64 / np.pi) ** (2 * power - 1) * (8 * np.pi) ** (2 * power)
    assert error(term @ wave, -rate * wave) < 1e-2


def test_inverse_matrix_filter():
    x, kernel = np.linspace(-1, 1, 20), rj.Gaussian(3)
    inverse = np.linalg.inv(np.exp(-9 * (x[:, None] - x) ** 2))
    damping = rj.inverse_matrix_filter(x, kernel)
    assert error(damping, -inverse / abs(inverse).sum(axis=1).max()) < 1e-5
    matrix = rj.differentiation_matrix(rj.Partial(1), x, x, kernel, method=rj.Direct())
    assert rightmost(matrix + 1e4 * damping, x) < rightmost(matrix, x) / 2
    assert rj.spectrum(rj.inverse_matrix_filter(x, rj.Multiquadric(5))).rightmost.real < 1e-12


def test_no_flux_heat_equation_and_the_gradient_of_its_error():
    x = grid(13, 13) / 3 + 0.5
    normals = np.sign(x - 0.5) * (abs(x - 0.5) == 0.5)
    edge, start = normals.any(axis=1), np.cos(np.pi * x).prod(axis=1)
    inner, outer = rj.nearest(x, 13), rj.nearest(x, 13, at=x[edge])

    def final_error(eps):
        kernel = rj.Multiquadric(eps)
        dx, dy = rj.discretize((rj.Partial(1, 0), rj.Partial(0, 1)), outer, kernel)
        bc = rj.BoundaryConditions(edge, normals[edge, 0] * dx + normals[edge, 1] * dy)
        found = tr.carried(rj.discretize(rj.Laplacian(), inner, kernel), bc, start, 0.05, 5e-4)
        return jnp.sqrt(jnp.mean((found - start * np.exp(-0.1 * np.pi**2)) ** 2))

    run = jax.jit(jax.value_and_grad(final_error))
    value, slope = run(1.5)
    assert value < 5e-3
    assert float(slope) == pytest.approx(float(run(1.501)[0] - run(1.499)[0]) / 2e-3, rel=1e-3)
