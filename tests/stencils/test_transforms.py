import jax
import numpy as np
import pytest
from flint import arb

import rbfjax as rj
from reference import (
    FLAT,
    ball_matrix,
    balls,
    error,
    exact_derivative,
    exact_weights,
    grid,
    laplacian,
    scattered,
)

pytestmark = pytest.mark.slow

NODES = {"scattered": scattered(2, 25), "grid": grid(5, 5)}
CENTER = np.array([0.25, 0.0])


def weights(eps, nodes):
    return rj.weights(rj.Laplacian(), CENTER, nodes, rj.Gaussian(eps))


def exact(eps, nodes, direction=0.0, eps_direction=0, order=1):
    def moved(h):
        shifted = np.array(balls(nodes), object) + np.asarray(direction, object) * h
        return ball_matrix(laplacian(2), [CENTER], shifted, arb(eps or FLAT) + eps_direction * h)

    return exact_derivative(moved, order)[0]


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_derivative_in_eps(jacobian):
    derivative = jax.jit(jacobian(weights))
    for nodes in NODES.values():
        assert (derivative(0.0, nodes) == 0).all()
        for eps in (1e-6, 0.5, 2.0, 20.0):
            assert error(derivative(eps, nodes), exact(eps, nodes, eps_direction=1)) <= 1e-7


def test_second_derivative_in_eps():
    second = jax.jit(jax.jacfwd(jax.jacrev(weights)))
    for nodes in NODES.values():
        for eps in (0.0, 0.5, 9.0):
            assert error(second(eps, nodes), exact(eps, nodes, eps_direction=1, order=2)) <= 1e-7


def test_first_and_second_derivatives_in_the_nodes():
    direction = np.random.default_rng(0).normal(size=(25, 2))
    reverse = jax.jit(jax.jacrev(weights, argnums=1))

    @jax.jit
    def forward(eps, nodes):
        def slope(x):
            return jax.jvp(lambda x: weights(eps, x), (x,), (direction,))[1]

        return jax.jvp(slope, (nodes,), (direction,))

    cases = [("scattered", 0.0), ("scattered", 9.0), ("grid", 0.1), ("grid", 1.0)]
    for nodes, eps in [(NODES[name], eps) for name, eps in cases]:
        first, second = forward(eps, nodes)
        expected = exact(eps, nodes, direction)
        assert error(first, expected) <= 1e-7
        assert error(np.tensordot(reverse(eps, nodes), direction), expected) <= 1e-7
        assert error(second, exact(eps, nodes, direction, order=2)) <= 1e-7
    with pytest.raises(Exception, match="no derivative in the node positions"):
        jax.block_until_ready(reverse(0.0, NODES["grid"]))
    with pytest.warns(rj.ConditioningWarning, match="amplify"):
        jax.block_until_ready(reverse(1e-3, NODES["grid"]))
        jax.effects_barrier()


@pytest.mark.parametrize("counts", [(7, 7), (3, 3, 3)])
def test_traced_batch_mixes_grids_scattered_nodes_and_eps(counts):
    dim, lattice = len(counts), grid(*counts)
    batch = np.stack([lattice, scattered(dim, len(lattice))] * 2)
    eps = np.array([0.0, 1e-3, 30.0, 2.0])

    def one(nodes, eps):
        return rj.weights(rj.Laplacian(), nodes[0], nodes, rj.Gaussian(eps))

    for found, nodes, value in zip(jax.jit(jax.vmap(one))(batch, eps), batch, eps, strict=True):
        assert error(found, exact_weights(laplacian(dim), nodes[0], nodes, value)) <= 1e-10


def test_gradient_of_a_mixed_batch_is_not_polluted_by_discarded_bases():
    batch, eps = np.stack([NODES["grid"], NODES["scattered"]] * 2), np.array([1e-6, 0.5, 20, 20])
    found = jax.jit(jax.grad(lambda eps: jax.vmap(weights)(eps, batch)[:, 3].sum()))(eps)
    expected = [exact(e, nodes, eps_direction=1)[3] for e, nodes in zip(eps, batch, strict=True)]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


def test_traced_nodes_that_need_more_name_the_option():
    line = grid(17) * [1, 0.5]

    def on_line(nodes, method=None):
        return rj.weights(rj.Laplacian(), nodes[8], nodes, rj.Gaussian(0.01), method=method)

    with pytest.raises(Exception, match="max_degree"):
        jax.jit(on_line)(line).block_until_ready()
    found = jax.jit(on_line, static_argnums=1)(line, rj.Taylor(max_degree=16))
    assert error(found, exact_weights(laplacian(2), line[8], line, 0.01)) <= 1e-10


def test_vmap_over_numpy_arrays_inside_jit():
    sets, kernel = np.random.default_rng(0).random((3, 4, 2)), rj.Matern(1.0)
    stencils, op = rj.nearest(sets[0], 3), rj.Partial(1, 0)
    matrix = rj.SparseOperator(sets[1], stencils.indices[:, :2], 4)
    functions = [
        lambda x: rj.weights(op, x[0], x, kernel),
        lambda x: rj.interpolate(sets[0], np.ones(4), kernel)(x),
        lambda x: rj.discretize(op, stencils.with_nodes(x), kernel).weights,
        lambda x: matrix @ x,
        lambda x: matrix.T @ x,
        lambda x: jax.vmap(lambda p: rj.expansions.polar_chebyshev(p, 0.5, 2))(x),
        lambda x: jax.vmap(lambda p: rj.expansions.taylor(p, 0.5, 2))(x),
    ]
    for function in functions:
        assert jax.eval_shape(lambda f=function: jax.vmap(f)(sets)).shape[0] == 3
