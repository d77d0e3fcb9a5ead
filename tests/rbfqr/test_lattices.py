"""Large batches on lattices, by the product and the pivoted path, inside a program too."""

import jax
import numpy as np
import pytest
from flint import arb

import rbfjax as rj
from domains import refined_simplices
from rbfjax.rbfqr import batch
from rbfjax.rbfqr.fast import translates as congruence
from rbfjax.rbfqr.report import Report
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


def tensor(*lines):
    return np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(lines))


LINES = np.round(np.linspace(0, 1, 33) ** 1.5 * 2**20) / 2**20
GRADED = tensor(LINES, LINES)
ROWS = np.linspace(0, len(GRADED) - 1, 12, dtype=int)


def mesh(dim, corners, parts):
    """With coordinates that floats hold exactly, so that ball arithmetic sees the same lattices."""
    return refined_simplices(np.round(scattered(dim, corners) * 256) / 256, parts)


SETS = {
    "turned": (GRADED @ [[0.75, 0.75], [-0.75, 0.75]], 28),
    "triangles": (mesh(2, 16, 8), 28),
    "tetrahedra": (mesh(3, 8, 8), 35),
    "thin": (mesh(2, 16, 8) * [1, 0.125], 21),
}


@pytest.fixture(autouse=True)
def as_many(monkeypatch):
    monkeypatch.setattr(batch, "MANY", 100)


def weights(eps, stencils):
    return rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps)).weights


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_weights_against_ball_arithmetic(name, choices, monkeypatch):
    estimates, enforce = [], Report.enforce
    monkeypatch.setattr(
        Report, "enforce", lambda r, *a: estimates.append(r.error) or enforce(r, *a)
    )
    nodes, size = SETS[name]
    stencils = rj.nearest(nodes, size)
    for eps in (0.0, 1e-7, 0.5, 3.0):
        kernel = rj.Gaussian(np.full(len(nodes), eps))  # Rows in sliver cells may be NaN.
        found = rj.discretize(rj.Laplacian(), stencils, kernel, throw=False).weights
        rows = np.flatnonzero((choices[-1] == "PivotedPath") & np.isfinite(found).all(axis=1))
        assert len(rows) > 20 or eps > 1
        for row in rows[:: len(rows) // 12 + 1]:
            support = nodes[stencils.indices[row]]
            exact = exact_weights(laplacian(nodes.shape[1]), nodes[row], support, eps)
            # The stencils in slivers are nearly singular, and their estimates say so.
            assert error(found[row], exact) <= max(1e-10, 10 * estimates[-1][row])


UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.005, 0.05, 100))
GRIDS = {
    "graded": (GRADED, 28),
    "Chebyshev, far from the origin": (tensor(*[100 + np.cos(np.linspace(0, np.pi, 30))] * 2), 28),
    "thin": (tensor(UNEVEN, [0, 1e-4, 2.3e-4]), 28),
    "space": (tensor(UNEVEN[:8], UNEVEN[10:18], LINES[:28:4] / 3), 35),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "graded")) for n in GRIDS]
)
def test_tensor_grids_at_and_between_their_nodes(name, choices):
    nodes, size = GRIDS[name]
    shifts = 0.01 * np.random.default_rng(0).normal(size=nodes.shape)
    at = nodes + shifts * (np.arange(len(nodes)) % 2)[:, None]
    stencils = rj.nearest(nodes, size, at=at)
    for eps in (0.0, 1e-7, 0.5, 4.0):
        found = weights(eps, stencils)
        assert np.mean(choices[-1] == "ProductPath") > 0.7
        for row in np.linspace(0, len(nodes) - 1, 8, dtype=int):
            support = nodes[stencils.indices[row]]
            exact = exact_weights(laplacian(nodes.shape[1]), at[row], support, eps)
            assert error(found[row], exact) <= 2e-11


@pytest.mark.slow
def test_a_hole_in_a_grid_or_a_far_point_leaves_the_product_path(choices):
    nodes = np.delete(GRADED, 16 * 33 + 16, axis=0)
    at = np.r_[nodes, [[1.6, 0.5]]]
    stencils = rj.nearest(nodes, 28, at=at)
    found = weights(5.0, stencils)
    for row in (16 * 33 + 16, len(nodes)):
        exact = exact_weights(laplacian(2), at[row], nodes[stencils.indices[row]], 5.0)
        assert choices[-1][row] != "ProductPath" and error(found[row], exact) <= 1e-10
    assert np.mean(choices[-1] == "ProductPath") > 0.8


@pytest.mark.slow
def test_a_tensor_grid_inside_jit_and_with_two_derivatives_in_eps():
    stencils, row, eps = rj.nearest(GRADED[:330], 10), 170, 2.0
    center, support = GRADED[row], GRADED[stencils.indices[row]]

    def slope(eps):
        return jax.jvp(lambda eps: weights(eps, stencils)[row], (eps,), (1.0,))[1]

    def exact_slope(eps):
        return exact_derivative(
            lambda h: ball_matrix(laplacian(2), [center], support, arb(eps) + h)
        )[0]

    found = jax.jit(lambda eps: weights(eps, stencils)[row])(eps)
    assert error(found, exact_weights(laplacian(2), center, support, eps)) <= 1e-12
    first, second = jax.jvp(slope, (eps,), (1.0,))
    assert error(first, exact_slope(eps)) <= 1e-9
    assert error(second, (exact_slope(eps + 1e-4) - exact_slope(eps - 1e-4)) / 2e-4) <= 1e-7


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
    row = ROWS[5]
    for x, choice in (SETS["turned"][0], "PivotedPath"), (GRADED, "ProductPath"):
        stencils = rj.nearest(x, 28)
        near, center = np.asarray(stencils.indices[row]), x[row]
        for eps in (1e-3, 2.0):
            exact = exact_derivative(
                lambda h, eps=eps, c=center, y=x[near]: ball_matrix(laplacian(2), [c], y, eps + h)
            )
            slope = jax.jvp(lambda eps, s=stencils: weights(eps, s)[row], (eps,), (1.0,))[1]
            assert error(slope, exact[0]) <= 1e-7
            assert choices[-1][row] == choice

    def moved(x, eps=2.0):
        return weights(eps, stencils.with_nodes(x, at=GRADED))[row]

    direction = np.random.default_rng(0).normal(size=GRADED.shape)
    nodes, step = np.array(balls(GRADED[near]), object), direction[near].astype(object)
    exact = exact_derivative(lambda h: ball_matrix(laplacian(2), [center], nodes + step * h, 2.0))
    with pytest.warns(rj.ConditioningWarning, match="amplify"):
        assert error(jax.jvp(moved, (GRADED,), (direction,))[1], exact[0]) <= 1e-7
    assert choices[-1][row] == "PivotedPath"
    with pytest.raises(ValueError, match="no derivative in the node"):
        jax.jvp(lambda x: moved(x, 0.0), (GRADED,), (direction,))


def test_a_program_finds_the_translates_that_the_host_finds():
    nodes = grid(30, 30) * 0.1
    nodes[465] += 1e-9
    arguments = nodes, np.asarray(rj.nearest(nodes, 9).indices), nodes[:, None]
    first, expected = (
        jax.jit(congruence.traced_translates)(*arguments).first,
        congruence.first_translates(*arguments).first,
    )
    assert len(np.unique(first)) == len(np.unique(expected)) < 40
    np.testing.assert_array_equal(expected[first], expected)


@pytest.mark.slow
def test_a_grid_that_is_an_argument_of_jit_grad():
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
