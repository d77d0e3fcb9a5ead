"""Every route through the driver gives the same weights, or flags them."""

import jax
import numpy as np
import pytest

import rbfjax as rj
from accelerator import as_on_an_accelerator
from lattices import as_text, body_centred, hexagonal, square, turned_square
from reference import error, exact_weights, laplacian, scattered


def weights(stencils, eps):
    return rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps), throw=False).weights


def differences(found, expected):
    return abs(np.asarray(found) - expected).max(axis=1) / abs(expected).max(axis=1)


def own_weights(stencils, row, eps):
    x = np.asarray(stencils.nodes)[stencils.indices[row]]
    return exact_weights(laplacian(x.shape[1]), stencils.points[row], x, eps)


@pytest.mark.slow
def test_routes_agree_or_flag_at_every_rounding(monkeypatch):
    lattices, k, size = (hexagonal, turned_square, square), 32, 19
    random, cases = np.random.default_rng(0), []
    for decimals in range(4, 16):
        for eps in (0.0, 10 ** random.uniform(-1, 1)):
            ideal = lattices[random.integers(len(lattices))](k)
            x, rows = as_text(ideal, f"%.{decimals}f"), random.choice(len(ideal), 12, replace=False)
            # All get one `needed_degree`, so that they share their programs.
            large = rj.Stencils(x, x, rj.nearest(x, size).indices, 8, 2.0**-52)
            small = rj.Stencils(x, x[rows], large.indices[rows], 8, 2.0**-52)
            cases.append((ideal, large, small, rows, eps))

    def alone(stencils, eps):
        kernel, x = rj.Gaussian(eps), stencils.nodes[np.asarray(stencils.indices)]
        return [rj.weights(rj.Laplacian(), y[0], y, kernel, throw=False) for y in x]

    def on_small(route):
        return [np.asarray(route(small, eps)) for _, _, small, _, eps in cases]

    def on_large(route):
        return [np.asarray(route(large, eps))[rows] for _, large, _, rows, eps in cases]

    routes = {"small": on_small(weights), "large": on_large(weights), "alone": on_small(alone)}
    routes["jitted"] = on_large(jax.jit(lambda *given: weights(*given)))
    monkeypatch.setenv("RBFJAX_NATIVE", "0")
    routes["in JAX"] = on_small(weights)
    with as_on_an_accelerator():
        routes["accelerator"] = on_small(weights)
        routes["jitted on an accelerator"] = on_small(jax.jit(lambda *given: weights(*given)))

    for place, (ideal, _, small, rows, eps) in enumerate(cases):
        given, first = (
            np.array([own_weights(small, i, eps) for i in range(12)]),
            routes["small"][place],
        )
        lattice = np.asarray(weights(small.with_nodes(ideal, at=ideal[rows]), eps))
        moved = k * abs(small.nodes - ideal).max()
        for name, results in routes.items():
            found = results[place]
            flagged = np.isnan(found).all(axis=1)
            right = (differences(found, given) < 1e-6) | (
                differences(found, lattice) < 1e-9 + 50 * moved
            )
            agree = (differences(found, first) < 1e-6) | np.isnan(first).all(axis=1)
            assert (flagged | right & agree).all(), (name, place)
            assert flagged.sum() <= (6 if moved > 1e-5 else 1), (name, place)


@pytest.mark.slow
def test_twelve_decimals_under_jit_and_outside():
    stencils = rj.nearest(hexagonal(72).round(12), 25)
    eager, jitted = weights(stencils, 1.0), jax.jit(lambda eps: weights(stencils, eps))(1.0)
    apart = differences(jitted, np.asarray(eager))
    assert apart.max() < 1e-7
    for row in (0, 36, 2600, apart.argmax()):
        assert error(jitted[row], own_weights(stencils, row, 1.0)) < 1e-7


@pytest.mark.parametrize(
    "ideal, form, size",
    [
        (hexagonal(72), "%.6f", 25),
        (hexagonal(72), "%.6g", 25),
        pytest.param(hexagonal(72) * 100 + [500, -30], "%.4f", 25, marks=pytest.mark.slow),
        pytest.param(turned_square(52), "%.7f", 25, marks=pytest.mark.slow),
        pytest.param(body_centred(14), "%.6f", 45, marks=pytest.mark.slow),
    ],
)
def test_a_lattice_from_a_text_file_has_the_lattices_weights(ideal, form, size):
    x = as_text(ideal, form)
    stencils = rj.nearest(x, size)
    found = np.asarray(rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(0)).weights)
    assert differences(found, np.asarray(weights(stencils.with_nodes(ideal), 0))).max() < 2e-3
    for row in (0, 100, 2600):
        alone = rj.weights(rj.Laplacian(), x[row], x[stencils.indices[row]], rj.Gaussian(0))
        assert error(alone, found[row]) < 1e-7


def test_short_decimals_and_rounded_grids_keep_their_own_weights():
    quarters = np.random.default_rng(0).permutation(square(8) * 2)[:50]
    for x in (quarters, square(16), square(72).round(4), scattered(2, 500).round(4)):
        stencils = rj.nearest(x, 25, at=x[:: len(x) // 6])
        for row, found in enumerate(weights(stencils, 0)):
            assert error(found, own_weights(stencils, row, 0)) < 1e-9


@pytest.mark.slow
def test_a_lattice_in_too_few_decimals_warns():
    stencils = rj.nearest(x := hexagonal(72).round(4), 37, at=x[2600:2610])
    with pytest.warns(rj.ConditioningWarning, match="more digits"):
        rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(0))


@pytest.mark.slow
def test_translates_of_a_sensitive_stencil_are_right_or_flagged():
    cell = square(4) + 1e-9 * np.random.default_rng(0).normal(size=(16, 2))
    x = (cell + square(12)[:, None] * 12).reshape(-1, 2) / 12
    stencils = rj.nearest(x, 21)
    for found in (weights(stencils, 0.0), jax.jit(weights)(stencils, 0.0)):
        rows = np.flatnonzero(np.isfinite(found).all(axis=1))
        errors = [
            error(found[i], own_weights(stencils, i, 0)) for i in rows[:: len(rows) // 40 + 1]
        ]
        assert max(errors, default=0) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0, 1e-3])
def test_a_boundary_layer(angle):
    along, across = np.linspace(0, 1, 41), np.r_[0, np.cumsum(2.5e-5 * 1.2 ** np.arange(40))]
    x, y = (axis.ravel() for axis in np.meshgrid(along, across))
    normals = np.c_[1.0 * (x == 1) - (x == 0), 1.0 * (y == y.max()) - (y == 0)]
    turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    grid = rj.NodeSet(np.c_[x, y] @ turn, {"wall": normals.any(axis=1)}, normals @ turn)
    options = {"kernel": rj.Gaussian(0), "method": rj.Taylor(max_degree=16)}
    found = rj.discretize(rj.Laplacian(), grid.stencils(21), **options) @ (x**2 + y**2 + x * y)
    np.testing.assert_allclose(found, 4, rtol=1e-4)
    with pytest.raises((ValueError, rj.ConditioningWarning), match="node_set.stencils"):
        rj.discretize(rj.Laplacian(), rj.nearest(grid.nodes, 21), **options)
