"""One ε per axis, derivative data, the power function, and many dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
from flint import arb, arb_mat

import rbfjax as rj
from rbfjax.reference.kernels import derivatives_of
from rbfjax.reference.system import BallSystem
from reference import FLAT, balls, error, floats, grid, scattered, translate

RANDOM = np.random.default_rng(0)
NODES, POINTS, DATA = scattered(2, 12), RANDOM.uniform(-0.6, 0.6, (5, 2)), np.cos(np.arange(12.0))
OP = rj.Laplacian() + 2 * rj.Partial(1, 0)


@pytest.mark.parametrize("make", [rj.Gaussian, rj.Multiquadric])
def test_one_eps_per_axis(make):
    for eps in ([2.0, 0.7], [1e-4, 3e-4], [0, 0]):
        exact = rj.reference.differentiation_matrix(OP, POINTS, NODES, make(eps))
        assert error(rj.interpolate(NODES, DATA, make(eps))(POINTS, op=OP), exact @ DATA) <= 1e-10
        assert error(rj.weights(OP, POINTS[0], NODES, make(eps)), exact[0]) <= 1e-10
        matrix = rj.discretize(OP, rj.nearest(NODES, 12, at=POINTS), make([eps]))
        assert error(matrix @ DATA, exact @ DATA) <= 1e-10


def test_eps_that_could_mean_two_things_or_merges_nodes():
    stencils = rj.nearest(NODES, 12, at=POINTS)
    with pytest.raises(ValueError, match=r"per axis.*shape \(1, 2\)"):
        rj.discretize(OP, stencils, rj.Gaussian([1, 2]))
    with pytest.raises(ValueError, match="0 on some axes only"):
        rj.interpolate(NODES, DATA, rj.Gaussian([1, 0]))
    two = rj.discretize(OP, rj.nearest(NODES, 12, at=POINTS[:2]), rj.Gaussian([1, 2])) @ DATA
    assert two[1] == pytest.approx(
        rj.reference.weights(OP, POINTS[1], NODES, rj.Gaussian(2)) @ DATA
    )


@pytest.mark.slow
def test_the_gradient_in_each_axis():
    def value(eps, library):
        return library.interpolate(grid(4, 3), DATA, rj.Gaussian(eps))(POINTS, op=OP).sum()

    eps = np.array([0.8, 0.3])
    exact = [value(eps + h, rj.reference) - value(eps - h, rj.reference) for h in 1e-5 * np.eye(2)]
    assert error(jax.jit(jax.grad(lambda eps: value(eps, rj)))(eps), np.array(exact) / 2e-5) < 1e-7


@pytest.mark.slow
def test_cross_validation_finds_the_axis_along_which_the_data_vary():
    x = scattered(2, 40)
    u = 1 / (1 + 4 * x[:, 0] ** 2 + 0.04 * x[:, 1] ** 2)
    loss = jax.jit(lambda eps: jnp.linalg.norm(rj.leave_one_out(x, u, rj.InverseQuadratic(eps))))
    best = rj.optimize_shape(loss, np.ones(2), bounds=(0.1, 10))
    assert best.eps[0] > 4 * best.eps[1] and best.loss < loss(np.ones(2)) / 10


@pytest.mark.slow
def test_one_eps_per_axis_in_a_boundary_value_problem():
    square = rj.generate_nodes(rj.Polygon([[0, 0], [1, 0], [1, 1], [0, 1]]), 0.1)
    x, y = np.asarray(square.nodes).T
    exact, kernel = np.exp(-4 * x**2 - 0.25 * y**2), rj.Gaussian([[2, 0.5]])
    f = (64 * x**2 - 8 + 0.25 * y**2 - 0.5) * exact
    found = rj.solve_bvp(square, rj.Laplacian(), f, rj.Dirichlet(exact), kernel)
    assert abs(found - exact).max() < 1e-4
    found = rj.solve_poisson(square.nodes, square.on_boundary, f, exact, kernel)
    assert abs(found - exact).max() < 1e-4


def exact_hermite(kernel, nodes, values, gradients):
    """The symmetric system on values and first derivatives, without polynomials."""
    x, dim = balls(nodes), nodes.shape[1]
    phi, eps = derivatives_of(kernel), [arb(float(e) or FLAT) for e in np.resize(kernel.eps, dim)]
    functionals = [(tuple(k), y) for k in np.eye(dim + 1, dim, -1, int).tolist() for y in x]

    def row(a, p):
        return [
            translate(phi, {tuple(np.add(a, b).tolist()): (-1) ** sum(b)}, eps, p, y)
            for b, y in functionals
        ]

    data = arb_mat(np.r_[values, gradients.T.ravel()][:, None].tolist())
    coefficients = arb_mat([row(*each) for each in functionals]).solve(data)
    return lambda points, a: floats(arb_mat([row(a, p) for p in balls(points)]) * coefficients)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [rj.Gaussian, rj.InverseQuadratic, lambda eps: rj.Gaussian([eps, 2 * eps])]
)
@pytest.mark.filterwarnings("ignore:The fit amplifies")
def test_derivative_data_at_every_eps(make):
    slopes = np.sin(np.arange(24.0)).reshape(12, 2)
    for eps in (0, 1e-3, 0.3, 3):
        s = rj.interpolate(NODES, DATA, make(eps), gradients=slopes)
        assert (
            error(s(POINTS), exact_hermite(make(eps), NODES, DATA, slopes)(POINTS, (0, 0))) < 1e-9
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit amplifies")
def test_derivative_data_with_polynomials_refit_and_transforms():
    x, y = NODES.T
    values, slopes = np.c_[x * x - y, x * y], np.stack([np.c_[2 * x, 0 * x - 1], np.c_[y, x]], 1)
    s = rj.interpolate(NODES, values, rj.Polyharmonic(5), gradients=slopes, degree=2)
    np.testing.assert_allclose(s(POINTS, op=rj.Laplacian()), [[2, 0]] * 5, atol=1e-9)
    noise = RANDOM.normal(size=(12, 2))
    found = s.refit(DATA, gradients=noise)(NODES, op=(rj.Identity(), rj.Partial(0, 1)))
    np.testing.assert_allclose(found, [DATA, noise[:, 1]], atol=1e-9)
    with pytest.raises(ValueError, match="`gradients` must be given"):
        s.refit(DATA)

    def value(eps):
        return rj.interpolate(NODES, DATA, rj.Gaussian(eps), gradients=noise)(POINTS[0])[0]

    ends = [
        exact_hermite(rj.Gaussian(e), NODES, DATA, noise)(POINTS, (0, 0)) for e in (0.2, 0.20001)
    ]
    slope = jax.jit(jax.grad(value))(0.200005)
    assert slope == pytest.approx((ends[1] - ends[0])[0] / 1e-5, rel=1e-6)


def test_derivative_data_in_one_dimension_are_hermite_interpolation():
    x, points = np.array([0, 0.4, 1]), np.linspace(0, 1, 7)
    expected = scipy.interpolate.KroghInterpolator(x.repeat(2), np.c_[np.sin(x), np.cos(x)].ravel())
    s = rj.interpolate(x, np.sin(x), rj.Gaussian(0), gradients=np.cos(x))
    np.testing.assert_allclose(s(points), expected(points), atol=1e-13)
    with pytest.raises(ValueError, match=r"must be \(12, 2\)"):
        rj.interpolate(NODES, DATA, rj.Gaussian(1), gradients=DATA)
    with pytest.raises(ValueError, match="two derivatives"):
        rj.interpolate(x, x, rj.ThinPlate(), gradients=x)


def exact_power(kernel, degree):
    phi, value = derivatives_of(kernel), {(0, 0): 1}
    system = BallSystem(
        phi, [arb(e) for e in np.resize(kernel.eps, 2).tolist()], balls(NODES), degree
    )
    samples = system.samples(value, balls(POINTS))
    products = arb_mat(samples) * system.solve(samples)
    return np.array([float(abs(phi(arb(0), 0)[0] - products[i, i]).sqrt()) for i in range(5)])


@pytest.mark.parametrize(
    "make, degree, shapes",
    [
        (rj.Gaussian, -1, (1e-2, 0.3, 1, [0.1, 0.2])),
        pytest.param(rj.Multiquadric, 0, (1e-2, 0.3, 5), marks=pytest.mark.slow),
        pytest.param(lambda eps: rj.ThinPlate(eps=eps), 1, (3,), marks=pytest.mark.slow),
        pytest.param(rj.Matern, -1, (2,), marks=pytest.mark.slow),
    ],
)
def test_the_power_function(make, degree, shapes):
    for eps in shapes:
        s = rj.interpolate(NODES, DATA, make(eps), degree=degree)
        exact = exact_power(make(eps), degree)
        np.testing.assert_allclose(s.power_function(POINTS), exact, 1e-5, 1e-14)
        assert s.power_function(NODES[:5]).max() < 1e-6


@pytest.mark.slow
def test_the_power_function_bounds_the_error_and_takes_gradients():
    """A translate of the kernel has a native-space norm of 1."""
    x, points = scattered(2, 300), RANDOM.uniform(-0.7, 0.7, (200, 2))
    for eps in (1.0, 4.0):
        f = lambda x, eps=eps: np.exp(-(eps**2) * ((x - 0.1) ** 2).sum(axis=1))  # noqa: E731
        s = rj.interpolate(x, f(x), rj.Gaussian(eps))
        assert (abs(s(points) - f(points)) <= s.power_function(points)).all()

    def power(eps):
        return rj.interpolate(NODES, DATA, rj.Gaussian(eps)).power_function(POINTS)[0]

    ends = [exact_power(rj.Gaussian(eps), -1)[0] for eps in (0.29999, 0.30001)]
    assert jax.jit(jax.grad(power))(0.3) == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=1e-6)
    with pytest.raises(ValueError, match="`degree`=0"):
        rj.interpolate(NODES, DATA, rj.Multiquadric(1)).power_function(POINTS)


MANY_DIMENSIONS = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
import jax, numpy as np, scipy.interpolate
jax.config.update("jax_enable_x64", True)
import rbfjax as rj

y, x = np.split(np.random.default_rng(0).random((1050, 30)), [1000])
d, kernel = np.sin(y).sum(1), rj.Gaussian(0.3)
for size in (None, 50):
    ours, theirs = (
        library.RBFInterpolator(y, d, size, kernel="gaussian", epsilon=0.3)(x)
        for library in (rj, scipy.interpolate)
    )
    assert abs(ours - theirs).max() < 1e-9
rest = scipy.interpolate.RBFInterpolator(y[1:], d[1:], kernel="gaussian", epsilon=0.3, degree=-1)
assert abs(rj.leave_one_out(y, d, kernel)[0] - (d[0] - rest(y[:1])[0])) < 1e-9
fit = jax.jit(lambda eps: rj.interpolate(y[1:], d[1:], rj.Gaussian(eps))(x))
assert abs(fit(0.3) - rest(x)).max() < 1e-9
"""


@pytest.mark.slow
def test_thirty_dimensions_within_three_gibibytes(python):
    result = python("-c", MANY_DIMENSIONS)
    assert result.returncode == 0, result.stderr[-2000:]


@pytest.mark.parametrize("dim, n", [(5, 40), (30, 40), (200, 20)])
def test_the_flat_limit_in_many_dimensions(dim, n):
    x, points = np.split(RANDOM.random((n + 3, dim)), [n])
    for eps in (0, 1e-4, 0.5):
        found, exact = (
            library.interpolate(x, np.sin(x).sum(axis=1), rj.Gaussian(eps))(points)
            for library in (rj, rj.reference)
        )
        assert error(found, exact) <= 1e-10
