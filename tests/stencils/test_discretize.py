import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import rbfjax as rj
from reference import error, exact_weights, grid, laplacian, scattered

# Scattered nodes beside a grid, so that one batch holds both kinds of stencil.
NODES = np.concatenate([scattered(2, 3000), grid(12, 12) / 8 + [2, 0]])
STENCILS = rj.nearest(NODES, 13)
OPS = (rj.Laplacian(), rj.Partial(1, 0))
ROWS = [0, 1500, 2999, 3000, 3005, 3078, 3143]


def assert_exact(operator, terms, eps, stencils=STENCILS, rows=ROWS):
    for row, value in zip(rows, np.broadcast_to(eps, len(stencils.points))[rows], strict=True):
        nodes = np.asarray(stencils.nodes)[np.asarray(operator.indices[row])]
        expected = exact_weights(terms, np.asarray(stencils.points[row]), nodes, value)
        assert error(operator.weights[row], expected) <= 1e-10


def test_nearest_agrees_with_brute_force():
    nodes, points = scattered(3, 50), scattered(3, 7, seed=1) + 0.01
    found = rj.nearest(nodes, 5, at=points).indices
    np.testing.assert_array_equal(found, np.argsort(cdist(points, nodes))[:, :5])
    np.testing.assert_array_equal(STENCILS.indices[:, 0], np.arange(len(NODES)))


@pytest.mark.parametrize("eps", [0.0, 5.0, 200.0, np.linspace(0, 60, len(NODES))])
def test_rows_are_the_exact_weights(eps):
    second, first = rj.discretize(OPS, STENCILS, rj.Gaussian(eps))
    assert_exact(second, laplacian(2), eps)
    assert_exact(first, {(1, 0): 1}, eps)


@pytest.mark.slow
def test_stencils_and_operators_pass_through_jit():
    second, _ = jax.jit(rj.discretize)(OPS, STENCILS, rj.Gaussian(1e-3))
    assert_exact(second, laplacian(2), 1e-3)


def test_a_line_hidden_among_scattered_nodes():
    nodes = np.concatenate([NODES[:100], grid(14) * [1, 0] + [0, 9], NODES[100:1000]])
    stencils = rj.nearest(nodes, 13)
    second, _ = rj.discretize(OPS, stencils, rj.Gaussian(0.0))
    assert_exact(second, laplacian(2), 0.0, stencils, [0, 100, 107])


@pytest.mark.slow
@pytest.mark.newest
def test_gradients_in_eps_and_nodes_match_finite_differences():
    stencils = rj.nearest(NODES[:200], 13)
    direction = np.random.default_rng(0).normal(size=(200, 2))

    def loss(eps, nodes):
        second, first = rj.discretize(OPS, stencils.with_nodes(nodes), rj.Gaussian(eps))
        return jnp.sum(jnp.sin((second - first) @ jnp.exp(nodes[:, 0] * nodes[:, 1])))

    by_eps, by_nodes = jax.grad(loss, argnums=(0, 1))(2.0, NODES[:200])
    nodes, h = NODES[:200], 1e-7 * direction
    assert by_eps == pytest.approx(
        float(loss(2.0001, nodes) - loss(1.9999, nodes)) / 2e-4, rel=1e-5
    )
    difference = float(loss(2.0, nodes + h) - loss(2.0, nodes - h)) / 2
    assert np.sum(by_nodes * h) == pytest.approx(difference, rel=1e-4)


def test_sparse_algebra_agrees_with_scipy():
    random = np.random.default_rng(0)
    a, b = (
        rj.SparseOperator(jnp.array(random.normal(size=(6, k))), random.integers(0, 9, (6, k)), 9)
        for k in (3, 4)
    )
    u, v, rows = random.normal(size=(9, 2, 3)) + 1j, random.normal(size=(6, 2)), np.arange(6.0)
    dense_a, dense_b = a.to_scipy().toarray(), b.to_scipy().toarray()
    np.testing.assert_allclose(dense_a[0] @ u[:, 0], a.weights[0] @ u[a.indices[0], 0])
    dense = rows[:, None] * dense_a - dense_b / 2 + 3 * dense_a
    combined = jax.jit(lambda a, b: rows * a - b / 2)(a, b) + sum([a, a * 2])
    np.testing.assert_allclose(combined @ u, np.tensordot(dense, u, 1))
    np.testing.assert_allclose(combined.T @ v, dense.T @ v)
    np.testing.assert_allclose(combined.T.to_scipy().toarray(), dense.T)
    assert (a + a).weights.shape == (6, 3)
    assert a.T.shape == (9, 6)


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_stencils():
    def temporary_bytes(rows):
        stencils = rj.nearest(NODES, 28, at=np.resize(NODES, (rows, 2)))
        run = jax.jit(
            lambda s: rj.discretize(rj.Laplacian(), s, rj.Gaussian(1), method=rj.Direct())
        )
        return run.lower(stencils).compile().memory_analysis().temp_size_in_bytes

    result = 28 * 8
    assert (temporary_bytes(40_000) - temporary_bytes(10_000)) / 30_000 < 4 * result


DEADLOCK = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
import rbfjax as rj
nodes = np.random.default_rng(0).uniform(size=(4096, 2))
stencils = rj.nearest(nodes, 28)

def loss(eps):
    a = rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps))
    op, kernel, method = rj.Partial(1, 0), rj.Matern(30 * eps), rj.Direct()
    b = jax.vmap(lambda x: rj.weights(op, x[0], x, kernel, method=method))
    c = rj.discretize(op, stencils, kernel, method=method)
    return jnp.sum(a @ nodes[:, 0]) + jnp.sum((b(nodes[stencils.indices]) - c.weights) ** 2)

gradient = jax.jit(jax.grad(loss))
print(np.isfinite(gradient(1.0)))
"""


@pytest.mark.slow
def test_several_operators_under_one_jit_grad_do_not_deadlock(python):
    finished = python("-c", DEADLOCK)
    assert finished.stdout.strip() == "True", finished.stderr
