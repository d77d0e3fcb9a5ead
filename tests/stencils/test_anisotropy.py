"""An ε for each stencil and axis, or a matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbfjax as rj
from domains import jittered_square, refined_simplices
from reference import error

RANDOM = np.random.default_rng(0)
NODES = RANDOM.random((64, 2))
OP = rj.Laplacian() + 2 * rj.Partial(1, 0) - rj.Partial(1, 1) + rj.Identity()
MATRICES = np.eye(2) + 0.3 * RANDOM.normal(size=(64, 2, 2))


def ball_weights(center, nodes, eps):
    return np.array(rj.reference.weights(OP, center, nodes, rj.Gaussian(eps)), float)


def test_a_matrix_gives_the_kernel_of_its_stretched_distance():
    x, eps = NODES[:6], 4 * MATRICES[0]

    def translates(y):
        return jnp.exp(-jnp.sum(((y[None] - x) @ eps.T) ** 2, axis=1))

    expected = np.linalg.solve(jax.vmap(translates)(x), jax.jit(OP(translates))(x[0]))
    assert error(ball_weights(x[0], x, eps), expected) < 1e-12
    assert error(rj.weights(OP, x[0], x, rj.Gaussian(eps)), expected) < 1e-12
    fit = rj.interpolate(x, np.asarray(jax.vmap(translates)(x))[:, 2], rj.Gaussian(eps))
    assert error(fit(NODES), np.asarray(jax.vmap(translates)(NODES))[:, 2]) < 1e-12


@pytest.mark.parametrize("scale", [0.0, 1e-3, 5.0])
@pytest.mark.parametrize("eps", [abs(MATRICES[:, 0]), MATRICES, MATRICES[:1]], ids=np.shape)
def test_each_stencil_has_its_own(eps, scale):
    stencils = rj.nearest(NODES, 10, period=(1, 0))
    found = rj.discretize(OP, stencils, rj.Gaussian(scale * eps))
    for row in (NODES[:, 0].argmin(), 9):
        x = NODES[found.indices[row]]
        x[:, 0] -= np.round(x[:, 0] - x[0, 0])
        assert error(found.weights[row], ball_weights(x[0], x, scale * eps[row % len(eps)])) < 1e-10


@pytest.mark.slow
def test_on_a_grid_a_mesh_and_a_thin_strip():
    grid, mesh = (
        np.argwhere(np.ones((8, 8))) / 7,
        refined_simplices(jittered_square(3).nodes, 4)[:64],
    )
    for x, eps in [(grid, MATRICES), (mesh, MATRICES), (NODES * [1, 1e-3], MATRICES * [1, 1e3])]:
        found = rj.discretize(OP, rj.nearest(x, 10), rj.Gaussian(eps))
        for row in (0, 27):
            expected = ball_weights(x[row], x[found.indices[row]], eps[row])
            assert error(found.weights[row], expected) < 1e-8


@pytest.mark.slow
def test_the_gradient_in_the_matrices():
    stencils, direction, h = rj.nearest(NODES, 10), RANDOM.normal(size=MATRICES.shape), 1e-5

    def loss(eps):
        return jnp.sum(rj.discretize(OP, stencils, rj.Gaussian(eps)) @ np.sin(3 * NODES[:, 0]))

    change = loss(MATRICES + h * direction) - loss(MATRICES - h * direction)
    np.testing.assert_allclose(np.sum(jax.grad(loss)(MATRICES) * direction), change / (2 * h), 1e-6)


@pytest.mark.parametrize(
    ("eps", "message"),
    [
        (np.ones((2, 2)), r"must be \(64, 2\)"),
        (np.ones((64, 2, 2)), "singular matrix"),
        (np.eye(64, 2), "some axes only"),
        (-np.ones((64, 2)), "logarithm"),
    ],
)
def test_bad_shapes(eps, message):
    with pytest.raises(ValueError, match=message):
        rj.discretize(OP, rj.nearest(NODES, 10), rj.Gaussian(eps))


@pytest.mark.slow
@pytest.mark.parametrize("eps", [np.array([[0.02, 0.03]]), 0.02 * MATRICES], ids=np.shape)
def test_a_rounded_lattice_is_recognised_through_the_stretch(eps):
    turned = np.argwhere(np.ones((8, 8))) / 7 @ [[0.8, 0.6], [-0.6, 0.8]]
    for rounded in (turned.round(6), turned.astype(np.float32)):
        stencils = rj.nearest(rounded, 10)
        ideal = rj.Stencils.from_indices(turned, stencils.indices)
        found, expected = (
            rj.discretize(OP, s, rj.Gaussian(eps)).weights for s in (stencils, ideal)
        )
        assert error(found, np.asarray(expected)) < 1e-3
        alone = rj.weights(
            OP, rounded[1], rounded[stencils.indices[1]], rj.Gaussian(eps[1 % len(eps)])
        )
        assert error(alone, np.asarray(expected[1])) < 1e-3
