"""The flat limit of the smooth kernels other than the Gaussian."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import arb

import families
import rbfjax as rj
from reference import ball_matrix, error, exact_derivative, grid, laplacian, scattered

OP = rj.Laplacian()
REACHES = np.r_[0, 1e-6, 1e-3, 0.1, np.arange(0.3, 1.1, 0.1), 1.5, 2.5, 4, 7]


def rational(q):
    return (1 + q) ** -1.5


def arctan(eps):
    """It is not positive definite, so that its weights have poles in ε."""
    return rj.CustomKernel(_damped, eps)


def _damped(q):
    return 1 / (1 + jnp.arctan(q))


KERNELS = {
    "multiquadric": rj.Multiquadric,
    "inverse multiquadric": rj.InverseMultiquadric,
    "inverse quadratic": rj.InverseQuadratic,
    "bessel": rj.Bessel,
    "custom": lambda eps: rj.CustomKernel(rational, eps),
}


def worst_error(make, nodes, degree=None, op=OP, reaches=REACHES):
    stencils = rj.nearest(nodes, len(nodes), at=nodes[[0] * len(reaches)])
    found = rj.discretize(op, stencils, make(reaches), degree=degree).weights
    exact = (rj.reference.weights(op, nodes[0], nodes, make(e), degree=degree) for e in reaches)
    return max(map(error, np.asarray(found), exact))


def test_the_multiquadric_at_every_eps():
    assert worst_error(rj.Multiquadric, scattered(2, 12)) <= 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(
    "dim, n, degree, bound", [(1, 9, 1, 1e-10), (2, 31, -1, 1e-10), (3, 56, 2, 1e-10)]
)
def test_weights_at_every_eps(name, dim, n, degree, bound):
    assert worst_error(KERNELS[name], scattered(dim, n), degree) <= bound


@pytest.mark.slow
def test_bessel_with_polynomials_on_random_nodes():
    cloud = families.CLOUDS["Scattered, 2-D"]
    x = cloud.coordinates - cloud.coordinates[cloud.centers[0]]
    x = x[np.argsort(np.linalg.norm(x, axis=1))[:31]]
    reaches = np.r_[0, 1e-8, np.arange(0.1, 9, 0.4)]
    assert worst_error(rj.Bessel, x / np.linalg.norm(x[-1]), 2, reaches=reaches) <= 1e-10


@pytest.mark.slow
def test_large_stencils_and_powers_of_the_laplacian():
    assert worst_error(rj.Multiquadric, scattered(2, 56), 0) <= 1e-7
    assert worst_error(rj.InverseQuadratic, scattered(2, 28), op=rj.Laplacian(3)) <= 1e-9
    assert worst_error(arctan, scattered(2, 15), op=rj.Laplacian(2)) <= 1e-10
    assert worst_error(arctan, scattered(2, 31)) <= 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("dim, n, degree", [(2, 11, 1), (3, 25, -1)])
def test_bessel_in_its_own_dimension(dim, n, degree):
    op, make = rj.Partial(*np.eye(dim, dtype=int)[0]), lambda eps: rj.Bessel(eps, d=dim)
    assert worst_error(make, scattered(dim, n), degree, op, REACHES[1:]) <= 1e-10


@pytest.mark.parametrize("dim, n", [(1, 9), (2, 31), (3, 40)])
@pytest.mark.parametrize("name", ["multiquadric", "inverse_multiquadric", "inverse_quadratic"])
@pytest.mark.filterwarnings("ignore:The fit amplifies")
def test_fits_inside_and_far_outside_the_nodes(name, dim, n):
    x, u = scattered(dim, n), np.cos(np.arange(n))
    for eps in (0, 1e-3, 0.3, 0.7):
        s = rj.RBFInterpolator(x, u, kernel=name, epsilon=eps)
        exact = rj.reference.interpolate(x, u, s.kernel, degree=0)
        assert error(s(0.8 * x[:5]), exact(0.8 * x[:5])) <= 1e-10
        assert error(s(9 * x[-3:]), exact(9 * x[-3:])) <= 1e-7


@pytest.mark.slow
def test_gradients_in_eps_down_to_zero_under_jit_and_vmap():
    x, u, shapes = scattered(2, 12), np.cos(np.arange(12)), np.array([0, 1e-4, 0.3, 0.7, 3])

    def by_weights(eps):
        return rj.weights(OP, x[0], x, rj.Multiquadric(eps), degree=0) @ u

    def by_fit(eps):
        return rj.interpolate(x, u, rj.Multiquadric(eps), degree=0)(x[0], op=OP)[0]

    def exact(eps, order):
        def weights(h):
            return ball_matrix(laplacian(2), x[:1], x, arb(eps) + h, 0, rj.Multiquadric)

        return exact_derivative(weights, order)[0] @ u

    expected = [0, *(exact(eps, 1) for eps in shapes[1:])]
    for function in (by_weights, by_fit):
        np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(function)))(shapes), expected, 1e-8)
    assert jax.jacfwd(jax.grad(by_weights))(0.0) == pytest.approx(exact(1e-10, 2), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*families.LATTICES, "Refined mesh, 2-D", "Thin strip"])
def test_lattices_are_right_or_say_so(name):
    case, kernel = families.Case(name, 21, count=40), rj.InverseQuadratic
    found = np.asarray(rj.discretize(OP, case.stencils, kernel(case.eps), throw=False).weights)
    solved = ~np.isnan(found[:, 0])
    assert solved[case.reaches >= 0.1].all()
    for row in np.flatnonzero(solved):
        center, nodes = case.ideal[case.centers[row]], case.ideal[case.indices[row]]
        assert (
            error(found[row], rj.reference.weights(OP, center, nodes, kernel(case.eps[row]))) < 1e-6
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit amplifies")
def test_operators_far_outside_the_nodes_with_polynomials_and_derivative_data():
    x, ops, kernel = scattered(2, 15), (OP, rj.Laplacian(2)), rj.Multiquadric(0.3)
    found, exact = (m.weights(ops, [7, 5], x, kernel, degree=2) for m in (rj, rj.reference))
    assert max(map(error, found, exact)) <= 1e-9
    stable, direct = (
        rj.interpolate(x[:4], x[:4, 0] ** 3, kernel, gradients=x[4:8], degree=1, method=method)
        for method in (None, rj.Direct())
    )
    assert stable.solution.leaves.solved.systems[0].basis.mixing is not None
    assert error(stable([7, 5]), direct([7, 5])) <= 1e-5


def test_a_grid_without_a_limit_says_so():
    x, u = grid(5, 5), np.cos(np.arange(25))
    with pytest.raises(np.linalg.LinAlgError, match="no limit"):
        rj.reference.interpolate(x, u, rj.InverseQuadratic(0))([0.1, 0.2])
    with pytest.raises(np.linalg.LinAlgError, match="lattice.*no limit"):
        rj.interpolate(x, u, rj.InverseQuadratic(0))
    with pytest.warns(rj.ConditioningWarning, match="lattice"):
        rj.interpolate(x, u, rj.InverseQuadratic(1e-4))


FUNCTIONS = {
    "sharp": lambda q: jnp.exp(-400 * q),
    "polyval": lambda q: jnp.polyval(jnp.array([0.25, 1, 1]), q) ** -0.75,
    "mixture": lambda q: jnp.exp(-q[..., None] * np.array([1.0, 3])) @ np.array([2.0, 1]),
    "log": lambda q: 1 + jnp.log1p(q),
}


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("name", FUNCTIONS)
def test_custom_kernels_as_users_write_them(name):
    def make(eps):
        return rj.CustomKernel(FUNCTIONS[name], eps)

    assert worst_error(make, scattered(2, 15), reaches=np.r_[0, np.logspace(-4, 0, 9)]) <= 1e-10


@pytest.mark.slow
def test_a_function_that_cannot_be_expanded_is_solved_directly_and_warns():
    x, peaked = scattered(2, 12), lambda q: jax.scipy.special.i0e(1 + q)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert rj.interpolate(x, x[:, 0], rj.CustomKernel(peaked, 3.0))(x[5]) == pytest.approx(
            x[5, 0]
        )
    with pytest.warns(rj.ConditioningWarning):
        rj.weights(OP, x[0], x, rj.CustomKernel(peaked, 1e-2))
    with pytest.raises(ValueError, match="`atan`.*at most 3"):
        rj.weights(rj.Laplacian(5), x[0], x, arctan(2.0))
