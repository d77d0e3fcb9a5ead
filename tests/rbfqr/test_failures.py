"""Every check holds under jit(grad), where the value itself is never computed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbfjax as rj
from reference import scattered

pytestmark = pytest.mark.slow

X = scattered(2, 6)
TWINS, U = X[[0, 1, 2, 3, 4, 4]], np.arange(6.0)
STENCILS, OP = rj.nearest(X, 6), rj.Laplacian()
SQUARE = rj.generate_nodes(rj.Polygon([[0, 0], [1, 0], [1, 1], [0, 1]]), 0.25)

ENTRIES = {
    "discretize": lambda x, u, k, **o: rj.discretize(OP, STENCILS.with_nodes(x), k, **o) @ u,
    "weights": lambda x, u, k, **o: rj.weights(OP, X[0], x, k, **o) @ u,
    "interpolate": lambda x, u, k, **o: rj.interpolate(x, u, k, **o)(X / 2),
    "leave_one_out": rj.leave_one_out,
    "scipy": lambda x, u, k: rj.RBFInterpolator(x, u, kernel="gaussian", epsilon=k.eps)(X / 2),
}


# Each argument by itself, since the derivative in another might keep the check alive.
ARGUMENTS = {"nodes": 0, "values": 1, "eps": 2}


def gradient(name, argument, **options):
    def loss(x, u, eps):
        return jnp.sum(ENTRIES[name](x, u, rj.Gaussian(eps), **options))

    return jax.jit(jax.grad(loss, ARGUMENTS[argument]))


BAD = {"negative": (X, U, -1.0), "duplicate": (TWINS, U, 1.0), "NaN": (X, U, np.nan)}


@pytest.mark.parametrize(
    "name, argument",
    [("discretize", each) for each in ARGUMENTS]
    + [
        ("interpolate", "values"),
        ("interpolate", "nodes"),
        ("leave_one_out", "eps"),
        ("scipy", "eps"),
    ],
)
def test_gradients_raise(name, argument):
    function = gradient(name, argument)
    assert np.isfinite(function(X, U, 1.0)).all()
    for message, inputs in BAD.items():
        with pytest.raises(Exception, match=message):
            jax.block_until_ready(function(*inputs))


@pytest.mark.parametrize(
    "name, argument",
    [
        ("discretize", "values"),
        ("weights", "eps"),
        ("interpolate", "nodes"),
        ("interpolate", "eps"),
    ],
)
def test_without_throw_gradients_are_nan(name, argument):
    function = gradient(name, argument, throw=False)
    assert np.isfinite(function(X, U, 1.0)).all()
    for inputs in BAD.values():
        assert np.isnan(function(*inputs)).all()


def test_without_throw_only_the_bad_rows_are_nan():
    def rows(eps):
        kernel = rj.Multiquadric(eps)
        return rj.discretize(OP, STENCILS, kernel, method=rj.Direct(), throw=False).weights

    eps = np.array([1, 1e-4, 2, -1, 3, 4])
    for found in jax.jit(lambda eps: jax.jvp(rows, (eps,), (np.ones(6),)))(eps):
        assert np.isnan(found).mean(axis=1).tolist() == [0, 1, 0, 1, 0, 0]
    assert np.isnan(rows(abs(eps))).mean(axis=1).tolist() == [0, 1, 0, 0, 0, 0]
    assert np.isnan(rj.weights(OP, X[0], TWINS, rj.Gaussian(1.0), throw=False)).all()


def test_gradients_warn():
    def laplacian(u, eps):
        return rj.weights(OP, X[0], X, rj.Multiquadric(eps), method=rj.Direct()) @ u

    slope = jax.jit(jax.grad(laplacian))
    with pytest.warns(rj.ConditioningWarning):
        jax.block_until_ready(slope(U, 2e-3))
        jax.effects_barrier()


def neumann(f, flux=0.0):
    kernel = rj.Polyharmonic(3)
    return rj.solve_bvp(SQUARE, OP, f, rj.Neumann(flux), kernel, size=12, degree=2, mean=0.0)


def poisson(eps):
    return rj.solve_poisson(SQUARE.nodes, SQUARE.on_boundary, 1.0, 0.0, rj.Gaussian(eps), size=6)


LINE = np.linspace(-1, 1, 5)
OTHERS = {
    "has no solution": (neumann, 1.0),
    "NaN": (lambda f: rj.solve_bvp(SQUARE, OP, f, rj.Dirichlet(0), rj.Polyharmonic(3)), np.nan),
    "negative": (poisson, -1.0),
    "`eps` is": (lambda eps: rj.inverse_matrix_filter(X, rj.Gaussian(eps)), -1.0),
    "`beta` must": (lambda beta: rj.barycentric_matrix(LINE, beta), -1.0),
    "must lie in": (lambda x: rj.barycentric_interpolate(LINE, LINE, 1.0)(x[None]), 2.0),
}


@pytest.mark.parametrize("message", OTHERS)
def test_gradients_of_solvers_raise(message):
    function, bad = OTHERS[message]
    with pytest.raises(Exception, match=message):
        jax.jit(jax.grad(lambda x: function(x).ravel()[-1]))(bad).block_until_ready()
