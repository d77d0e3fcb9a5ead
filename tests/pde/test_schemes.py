import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import arb, arb_mat

import rbfjax as rj
from outlines import SQUARE
from rbfjax.pde.schemes.davydov_oanh import SchemeProblem
from reference import (
    FLAT,
    balls,
    error,
    exact_matrix,
    exact_weights,
    floats,
    gaussian,
    grid,
    halton_ball,
    laplacian,
)

LEVELS = [rj.generate_nodes(rj.Polygon(SQUARE), 0.3)]
for _ in range(3):
    LEVELS.append(LEVELS[-1].refine())


def u(x):
    return np.sin(np.pi * x).prod(axis=-1)


def f(x):
    return -2 * np.pi**2 * u(x)


def rms_error(level, eps, scheme):
    x, edge = LEVELS[level].nodes, LEVELS[level].on_boundary
    found = rj.solve_poisson(x, edge, f, u, rj.Gaussian(eps), scheme=scheme)
    return float(np.sqrt(np.mean((found - u(x))[~edge] ** 2)))


def first_row(scheme, eps):
    problem = SchemeProblem(LEVELS[0], f, u, scheme)
    rows, rhs = problem.equations(rj.Gaussian(eps))
    row = problem.groups()[-1][0][0]
    return LEVELS[0].nodes[problem.supports[row]], rows.weights[row], float(rhs[row])


@pytest.mark.parametrize("eps", [0, 1e-4, 1.3, 9])
def test_multipoint_row(eps):
    x, weights, rhs = first_row(rj.Multipoint(), eps)
    a, b = x[1:], np.roll(x[1:], -1, axis=0)
    areas = np.linalg.det(np.stack([a - x[0], b - x[0]], axis=1))
    points, shares = (x[0] + a + b) / 3, areas / areas.sum()
    assert (areas > 0).all() and rhs == pytest.approx(shares @ f(points))
    assert error(weights, shares @ exact_matrix(laplacian(2), points, x, eps, 0)) <= 1e-11


@pytest.mark.slow
def test_single_point_row():
    x, weights, _ = first_row(rj.SinglePoint(), 0)
    assert error(weights, exact_weights(laplacian(2), x[0], x, 0, 0)) <= 1e-11


@pytest.mark.parametrize("eps", [0, 1e-4, 1.3, 9])
@pytest.mark.slow
def test_compact_row(eps):
    x, weights, rhs = first_row(rj.Compact(), eps)
    functionals = [(p, 0) for p in balls(x)] + [(p, 1) for p in balls(x[1:6])]

    def row(p, k):
        return [gaussian(laplacian(2, k + j), arb(eps or FLAT), p, q) for q, j in functionals]

    matrix = arb_mat([row(*each) for each in functionals])
    (exact,) = floats(matrix.solve(arb_mat([row(functionals[0][0], 1)]).transpose()))
    assert error(weights, exact[:10]) <= 1e-10
    assert rhs == pytest.approx(f(x[0]) - exact[10:] @ f(x[1:6]), rel=1e-9)


@pytest.mark.slow
def test_compact_stencil_on_a_grid_tends_to_the_classical_one():
    x = grid(3, 3)
    problem = SchemeProblem(
        rj.NodeSet(x, {"edge": x.any(axis=1)}), 1, 0, rj.Compact(size=9, hermite=4)
    )
    rows, rhs = problem.equations(rj.Gaussian(0))
    np.testing.assert_allclose(rows.weights[0] / rhs[0], np.r_[-20, [4] * 4, [1] * 4] * 16 / 6)


@pytest.mark.slow
def test_orders():
    for scheme, order in [(rj.Multipoint(), 1.8), (rj.Compact(), 2.5)]:
        assert np.log2(rms_error(2, 1.0, scheme) / rms_error(3, 1.0, scheme)) > order


@pytest.mark.slow
def test_estimates():
    estimate = rj.estimate_shape(LEVELS, f, u)
    best = min(rms_error(3, eps, rj.Multipoint()) for eps in np.linspace(0.8, 1.8, 11))
    assert estimate.converged and rms_error(3, estimate.eps, rj.Multipoint()) <= 2 * best
    cheaper = rj.estimate_shape(LEVELS, f, u, compare="derivative")
    assert cheaper.converged and rms_error(3, cheaper.eps, rj.Multipoint()) <= 2 * best


def test_differentiation_optimum_on_symmetric_supports_is_that_of_table_4():
    cells = 4 * grid(41, 41)
    x = cells @ np.array([[1, 0], [0.5, 0.75**0.5]]) / 20
    hexagonal = rj.NodeSet(x, {"edge": (abs(cells) == 20).any(axis=1)})
    problem = SchemeProblem(hexagonal, f, u, rj.Multipoint())

    def residual(eps):
        rows, rhs = problem.equations(rj.Gaussian(eps))
        return np.linalg.norm(rows @ u(x) - rhs)

    assert min(np.arange(1.1, 1.6, 0.02), key=residual) == pytest.approx(1.28, abs=0.03)


@pytest.mark.slow
def test_failure_is_a_status_with_a_reason():
    estimate = rj.estimate_shape(LEVELS[:3], f, u, upper=0.5)
    assert not estimate.converged and np.isnan(estimate.eps) and "at an end" in estimate.reason


def test_safe_value_gives_the_stated_condition_number():
    eps = rj.safe_shape(LEVELS[1].nodes, LEVELS[1].on_boundary)
    worst = 0
    for support in SchemeProblem(LEVELS[1], 0, 0, rj.SinglePoint()).supports:
        x = LEVELS[1].nodes[support[support >= 0]]
        kernel, ones = np.exp(-(eps**2) * ((x[:, None] - x) ** 2).sum(-1)), np.ones((len(x), 1))
        worst = max(worst, np.linalg.cond(np.block([[kernel, ones], [ones.T, 0]])))
    assert worst == pytest.approx(1e12, rel=0.02)


@pytest.mark.parametrize("degree", [-1, 1])
def test_leave_one_out_agrees_with_leaving_each_out(degree):
    x = halton_ball(2, 17)
    values = np.cos(x @ [2, 1])

    def exact(eps):
        rows = [
            exact_weights({(0, 0): 1}, x[k], np.delete(x, k, 0), eps, degree) for k in range(17)
        ]
        return np.array([values[k] - rows[k] @ np.delete(values, k) for k in range(17)])

    for eps in (0, 1e-3, 1.0, 6.0):
        assert (
            error(rj.leave_one_out(x, values, rj.Gaussian(eps), degree=degree), exact(eps)) <= 1e-9
        )
    if degree < 0:
        slope = jax.grad(lambda e: jnp.sum(rj.leave_one_out(x, values, rj.Gaussian(e)) ** 2))(0.1)
        expected = np.sum(exact(0.10001) ** 2 - exact(0.09999) ** 2) / 2e-5
        assert float(slope) == pytest.approx(expected, rel=1e-6)
