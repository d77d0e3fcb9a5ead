"""Stencil batches inside the user's programs: moving nodes, masks, float32 and export."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbfjax as rj
from reference import error, exact_weights, laplacian

RANDOM, SIZE = np.random.default_rng(0), 10
CLOUDS = RANDOM.random((3, 64, 2))
GRID = np.argwhere(np.ones((8, 8))) / 7


def matrix(stencils, eps, throw=False):
    kernel = rj.Gaussian(eps)
    return rj.discretize(rj.Laplacian(), stencils, kernel, method=rj.Scattered(), throw=throw)


@jax.jit
def rows(x, at, indices, eps):
    return matrix(rj.Stencils.from_indices(x, indices, at), eps).weights


def test_a_batch_of_clouds_is_searched_and_solved_in_one_program():
    batch = jax.jit(jax.vmap(lambda x, eps: matrix(rj.nearest(x, SIZE), eps, throw=True)))
    for eps in ([0.0, 1.0, 10.0], [15.0, 30.0, 100.0]):
        found = batch(CLOUDS, np.array(eps))
        for x, e, weights, indices in zip(CLOUDS, eps, found.weights, found.indices, strict=True):
            np.testing.assert_array_equal(indices, rj.nearest(x, SIZE).indices)
            assert error(weights[7], exact_weights(laplacian(2), x[7], x[indices[7]], e)) < 1e-11
    turned = GRID @ [[0.8, 0.6], [-0.6, 0.8]]
    for bad, eps, message in [
        (GRID, 0.0, "Leave `method` out"),
        (turned.round(6), 0.0, "Leave `method` out"),
        (CLOUDS[0], -0.1, "logarithm"),
        (CLOUDS[0].round(1), 1.0, "duplicate"),
        (np.where(GRID > 0, CLOUDS[0], np.nan), 1.0, "NaN"),
    ]:
        with pytest.raises(jax.errors.JaxRuntimeError, match=message):
            batch(np.array([*CLOUDS[:2], bad]), np.full(3, eps)).weights.block_until_ready()


def test_traced_indices_are_checked_row_by_row():
    x, indices = CLOUDS[0], np.array(rj.nearest(CLOUDS[0], SIZE).indices)
    indices[3, 4], indices[5, 4], indices[8, 4] = -1, 64, indices[8, 5]
    assert np.flatnonzero(np.isnan(rows(x, x, indices, 1.0)).any(axis=1)).tolist() == [3, 5, 8]


@pytest.mark.parametrize("eps", [0.0, 4.0])
def test_scattered_serves_points_far_from_their_stencils(eps):
    x, indices = CLOUDS[0], np.array(rj.nearest(CLOUDS[0], SIZE).indices)
    found = rows(x, x + 0.8, indices, eps)
    for row in range(0, 64, 8):
        assert (
            error(found[row], exact_weights(laplacian(2), x[row] + 0.8, x[indices[row]], eps))
            < 1e-9
        )


def test_scattered_tells_float32_nodes_from_a_float32_lattice():
    def failures(x):
        return np.isnan(matrix(rj.nearest(x.astype(np.float32), SIZE), 0.1).weights).any(axis=1)

    assert not failures(RANDOM.random((5000, 2))).any()
    assert failures(GRID @ [[0.8, 0.6], [-0.6, 0.8]]).mean() > 0.5


@pytest.mark.parametrize("wrt", [(0,), pytest.param((0, 1), marks=pytest.mark.slow)])
def test_a_masked_row_adds_nothing_to_a_gradient_and_another_adds_nan(wrt):
    x, direction = CLOUDS[0].copy(), RANDOM.normal(size=(64, 2))
    x[5], direction[5] = x[6], direction[6]

    @jax.jit
    def loss(eps, x, masked):
        found = (x[:, 0] * matrix(rj.nearest(x, SIZE), eps)) @ jnp.sin(3 * x[:, 0])
        return jnp.where(masked & jnp.isnan(found), 0, found).sum()

    gradient, h = jax.jit(jax.grad(loss, wrt)), 1e-6
    assert np.isnan(loss(2.0, x, False)) and all(np.isnan(g).any() for g in gradient(2.0, x, False))
    by_eps, *by_nodes = gradient(2.0, x, True)
    np.testing.assert_allclose(
        by_eps, (loss(2 + h, x, True) - loss(2 - h, x, True)) / (2 * h), 1e-5
    )
    for found in by_nodes:
        change = loss(2.0, x + h * direction, True) - loss(2.0, x - h * direction, True)
        np.testing.assert_allclose(np.sum(found * direction), change / (2 * h), 1e-5)


def test_a_training_step_and_the_search_have_no_host_call_on_cuda():
    def step(log_eps, clouds):
        def loss(log_eps, x):
            found = matrix(rj.nearest(x, SIZE, period=1.0), jnp.exp(log_eps)) @ x[:, 0]
            return jnp.where(jnp.isnan(found), 0, found).var()

        return log_eps - 0.1 * jax.vmap(jax.grad(loss), (None, 0))(log_eps, clouds).mean()

    text = jax.jit(step).trace(0.0, CLOUDS).lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text and "stablehlo.sort" in text
    assert not any(word in text for word in ("callback", "lapack", "@rbfjax_"))


@pytest.mark.slow
@pytest.mark.newest
def test_an_exported_program_takes_and_returns_the_librarys_pytrees():
    def program(a, stencils, op, kernel):
        again = rj.nearest(stencils.nodes, SIZE)
        return a + rj.discretize(op, again, kernel, method=rj.Scattered(), throw=False), again

    stencils = rj.nearest(CLOUDS[0], SIZE)
    arguments = matrix(stencils, 1.0), stencils, -1 * rj.Laplacian(), rj.Gaussian(1.0)
    exported = jax.export.export(jax.jit(program))(*arguments)
    difference, again = jax.export.deserialize(exported.serialize()).call(*arguments)
    np.testing.assert_array_equal(again.indices, stencils.indices)
    assert abs(difference @ np.sin(CLOUDS[0, :, 0])).max() < 1e-9


def test_a_float32_program_applies_a_stored_operator(tmp_path):
    a, u = matrix(rj.nearest(CLOUDS[0], SIZE), 1.0), np.sin(CLOUDS[0, :, 0])
    rj.save(tmp_path / "a.npz", a)
    pickled, expected = pickle.dumps(a), a.to_scipy() @ u
    with jax.enable_x64(False):
        copies = rj.load(tmp_path / "a.npz"), pickle.loads(pickled)
        for b in copies:
            found = jax.jit(lambda u, b=b: (2 * b - b) @ u)(jnp.asarray(u))
            assert found.dtype == np.float32 and error(np.asarray(found), expected) < 1e-3
        with pytest.raises(RuntimeError, match="float64"):
            copies[0] @ u
    for b in copies:
        np.testing.assert_array_equal(b.weights, a.weights)


FLOAT32 = """
import jax, jax.numpy as jnp, numpy as np, rbfjax as rj
x = jnp.asarray(np.random.default_rng(0).random((64, 2)))
def loss(eps, x):
    with jax.enable_x64(True):
        stencils, kernel = rj.nearest(x, 10), rj.Gaussian(eps)
        a = rj.discretize(rj.Laplacian(), stencils, kernel, method=rj.Scattered(), dtype="float32")
    return jnp.sum((a @ jnp.sin(x[:, 0])) ** 2)
value, slope = jax.jit(jax.value_and_grad(loss))(1.0, x)
assert value.dtype == slope.dtype == np.float32
assert abs(value / loss(1.0, x) - 1) < 1e-3
assert abs(slope / (loss(1.1, x) - loss(0.9, x)) * 0.2 - 1) < 0.05
"""


@pytest.mark.slow
@pytest.mark.newest
def test_a_float32_program_computes_weights_where_it_enables_float64(python):
    finished = python("-W", "error", "-c", FLOAT32)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("options", [{}, pytest.param({"neighbors": 8}, marks=pytest.mark.slow)])
def test_an_interpolant_can_be_jitted(options):
    x, points = CLOUDS[:2]
    s = rj.RBFInterpolator(x, x @ [1, 2], **options)
    for fit in (s, s.interpolant or s):
        np.testing.assert_allclose(jax.jit(fit)(points), points @ [1, 2], atol=1e-9)
