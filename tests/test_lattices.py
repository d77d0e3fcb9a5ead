"""Large batches on lattices, which take the orthogonal path, inside a program too."""

import jax
import numpy as np
import pytest
from flint import arb

import rbfjax as rj
from domains import refined_simplices
from rbfjax.geometry import congruence
from rbfjax.solver import batch
from rbfjax.solver.report import Choice
from reference import (
    ball_matrix,
    balls,
    error,
    exact_derivative,
    exact_weights,
    grid,
    laplacian,
    scattered,
)

LINES = np.linspace(0, 1, 33) ** 1.5
GRADED = np.stack(np.meshgrid(LINES, LINES), axis=-1).reshape(-1, 2)
ROWS = np.linspace(0, len(GRADED) - 1, 12, dtype=int)


def mesh(dim, corners, parts):
    """With coordinates that floats hold exactly, so that ball arithmetic sees the same lattices."""
    return refined_simplices(np.round(scattered(dim, corners) * 256) / 256, parts)


SETS = {
    "graded": (GRADED, 28),
    "triangles": (mesh(2, 16, 8), 28),
    "tetrahedra": (mesh(3, 8, 8), 35),
    "thin": (mesh(2, 16, 8) * [1, 0.125], 21),
}


@pytest.fixture(autouse=True)
def as_many(monkeypatch):
    monkeypatch.setattr(batch, "MANY", 100)


def weights(eps, stencils):
    return rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps)).weights


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "graded")) for n in SETS]
)
def test_weights_against_ball_arithmetic(name, choices):
    nodes, size = SETS[name]
    stencils = rj.nearest(nodes, size)
    for eps in (0.0, 1e-7, 0.5, 3.0):
        kernel = rj.Gaussian(np.full(len(nodes), eps))  # Rows in sliver cells may be NaN.
        found = rj.discretize(rj.Laplacian(), stencils, kernel, throw=False).weights
        rows = np.flatnonzero(choices[-1] == Choice.ORTHOGONAL)
        assert len(rows) > 20 or eps > 1
        for row in rows[:: len(rows) // 12 + 1]:
            support = nodes[stencils.indices[row]]
            exact = exact_weights(laplacian(nodes.shape[1]), nodes[row], support, eps)
            assert error(found[row], exact) <= 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("shift", [1e-11, 1e-8, 1e-5])
def test_nodes_near_a_lattice_are_not_taken_for_one(shift):
    nodes = GRADED + shift * np.random.default_rng(0).normal(size=GRADED.shape)
    stencils = rj.nearest(nodes, 28)
    for eps in (0.5, 5.0):
        found = rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps), throw=False).weights
        errors = [
            error(
                found[row],
                exact_weights(laplacian(2), nodes[row], nodes[stencils.indices[row]], eps),
            )
            for row in ROWS
        ]
        assert np.nanmax(errors) <= 1e-6


@pytest.mark.slow
def test_derivatives_in_eps_and_in_the_nodes(choices):
    stencils, row = rj.nearest(GRADED, 28), ROWS[5]
    near, center = np.asarray(stencils.indices[row]), GRADED[row]
    for eps in (1e-3, 2.0):
        exact = exact_derivative(
            lambda h, eps=eps: ball_matrix(laplacian(2), [center], GRADED[near], arb(eps) + h)
        )
        slope = jax.jvp(lambda eps: weights(eps, stencils)[row], (eps,), (1.0,))[1]
        assert error(slope, exact[0]) <= 1e-7
        assert choices[-1][row] == Choice.ORTHOGONAL

    def moved(x):
        return weights(2.0, stencils.with_nodes(x, at=GRADED))[row]

    direction = np.random.default_rng(0).normal(size=GRADED.shape)
    nodes, step = np.array(balls(GRADED[near]), object), direction[near].astype(object)
    exact = exact_derivative(lambda h: ball_matrix(laplacian(2), [center], nodes + step * h, 2.0))
    with pytest.warns(rj.ConditioningWarning, match="amplify"):
        assert error(jax.jvp(moved, (GRADED,), (direction,))[1], exact[0]) <= 1e-7
    with pytest.raises(ValueError, match="no derivative in the node"):
        jax.jvp(lambda x: weights(0.0, stencils.with_nodes(x)), (GRADED,), (direction,))


def test_a_program_finds_the_translates_that_the_host_finds():
    nodes = grid(30, 30) * 0.1
    nodes[465] += 1e-9
    arguments = nodes, np.asarray(rj.nearest(nodes, 9).indices), nodes[:, None]
    first, expected = (
        jax.jit(congruence.traced_translates)(*arguments),
        congruence.first_translates(*arguments),
    )
    assert len(np.unique(first)) == len(np.unique(expected)) < 40
    np.testing.assert_array_equal(expected[first], expected)


@pytest.mark.slow
def test_a_grid_that_is_an_argument_of_jit_grad(as_large_batch):
    nodes = np.r_[np.argwhere(np.ones((30, 30))) / 32, scattered(2, 50) + 3]
    stencils = rj.nearest(nodes, 13)
    found, slopes = jax.jit(lambda s: jax.jvp(lambda eps: weights(eps, s), (0.5,), (1.0,)))(
        stencils
    )
    for row in (0, 15, 465, 899, 900, 949):
        center, support = nodes[row], nodes[stencils.indices[row]]
        exact = exact_derivative(
            lambda h, c=center, x=support: ball_matrix(laplacian(2), [c], x, arb(0.5) + h)
        )
        assert error(found[row], exact_weights(laplacian(2), center, support, 0.5)) <= 1e-10
        assert error(slopes[row], exact[0]) <= 1e-7


def test_another_eps_does_not_search_for_translates_again(monkeypatch):
    stencils = rj.nearest(grid(30, 30), 9)
    weights(1.0, stencils)
    monkeypatch.setattr(batch, "first_translates", None)
    exact = exact_weights(
        laplacian(2), stencils.points[40], stencils.nodes[stencils.indices[40]], 2
    )
    assert error(weights(2.0, stencils)[40], exact) <= 1e-11
