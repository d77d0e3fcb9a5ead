"""Inputs that trip similar libraries: each gives the right answer or names its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flint import arb

import rbfjax as rj
from reference import balls, error, exact_matrix, exact_weights, grid, laplacian, scattered

pytestmark = pytest.mark.slow

VALUE, CLOUD = rj.Identity(), scattered(2, 9)
DATA = np.cos(np.arange(9.0))


def scipy_like(neighbors):
    def run(x, u, p, eps, degree):
        degree = -1 if degree is None else degree
        return rj.RBFInterpolator(x, u, neighbors, 0, "gaussian", eps, degree)(p)

    return run


def by_weights(x, u, p, eps, degree):
    return (rj.weights(VALUE, np.ravel(p), x, rj.Gaussian(eps), degree=degree) @ np.ravel(u))[None]


def by_matrix(x, u, p, eps, degree):
    return rj.differentiation_matrix(VALUE, p, x, rj.Gaussian(eps), degree=degree) @ jnp.ravel(u)


def by_stencils(x, u, p, eps, degree):
    return rj.discretize(VALUE, rj.nearest(x, len(x), at=p), rj.Gaussian(eps), degree=degree) @ u


def by_interpolant(x, u, p, eps, degree):
    return rj.interpolate(x, u, rj.Gaussian(eps), degree=degree)(p)


def by_moved_stencils(x, u, p, eps, degree):
    stencils = STENCILS.with_nodes(x, at=p)
    return rj.discretize(VALUE, stencils, rj.Gaussian(eps), degree=degree) @ u


STENCILS = rj.nearest(grid(3, 3), 9, at=[0.0, 0.0])
# Each interpolates the values u at the nodes x, and evaluates at the points p.
EAGER = {
    "weights": by_weights,
    "stencils": by_stencils,
    "interpolant": by_interpolant,
    "scipy": scipy_like(None),
    "neighbors": scipy_like(9),
}
TRACED = {
    f"jit {function.__name__[3:]}": jax.jit(function, static_argnums=4)
    for function in (by_matrix, by_interpolant, by_moved_stencils)
}
ENTRIES = EAGER | TRACED
every_entry = pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
eager_entry = pytest.mark.parametrize("entry", EAGER.values(), ids=EAGER)


def assert_right(entry, x, p, eps, *, ideal=None, degree=None, tolerance=1e-11):
    p, u = np.reshape(p, (1, -1)), DATA[: len(x)]
    terms, nodes = {(0,) * p.shape[1]: 1}, x if ideal is None else ideal
    w = exact_matrix(terms, p, nodes, eps, -1 if degree is None else degree)
    assert abs(entry(x, u, p, eps, degree) - w @ u).max() <= tolerance * abs(w).max()


def assert_refused(message, entry, *arguments):
    with pytest.raises(Exception, match=message):
        jax.block_until_ready(entry(*arguments))


@every_entry
@pytest.mark.parametrize("gap", [0, 1e-14])
def test_repeated_point(entry, gap):
    x = np.r_[CLOUD[:8], CLOUD[2:3] + gap]
    for u in (DATA, np.r_[DATA[:8], DATA[2]]):
        for eps in (0.0, 0.5, 30.0):
            assert_refused("duplicate", entry, x, u, np.zeros((1, 2)), eps, None)


@pytest.mark.parametrize("entry", [by_weights, by_interpolant])
def test_equal_values_on_a_close_pair(entry):
    x, u, p = np.r_[CLOUD[:8], CLOUD[2:3] + 1e-12], np.r_[DATA[:8], DATA[2]], [[0.1, 0.1]]
    for eps in (0.1, 2.0, 5.0):
        with pytest.warns(rj.ConditioningWarning):
            entry(x, u, p, eps, None)


def test_smoothing_averages_a_repeated_point():
    x, u = np.r_[CLOUD[:8], CLOUD[2:3]], np.r_[DATA[:8], 5.0]
    found = rj.RBFInterpolator(x, u, smoothing=1e-7)(CLOUD[2])
    assert found == pytest.approx((DATA[2] + 5) / 2, abs=1e-5)


@pytest.mark.parametrize("name", ["weights", "stencils", "interpolant", "jit matrix"])
def test_line_in_the_plane(name):
    x = grid(9) * [1.0, 0.5]
    for eps in (0.0, 0.4):
        assert_right(ENTRIES[name], x, [0.1, 0.2], eps, tolerance=1e-10)
    assert_refused("cannot carry polynomials", ENTRIES[name], x, DATA, x[:1], 0.4, 1)


def test_stencils_moved_onto_a_line_are_right_or_name_the_option_to_raise():
    assert_right(
        TRACED["jit moved_stencils"], grid(9) * [1.0, 0.5], [0.1, 0.2], 0.0, tolerance=1e-10
    )
    stencils = rj.nearest(grid(4, 4), 16, at=[0.0, 0.0])

    def moved(x):
        return rj.discretize(VALUE, stencils.with_nodes(x), rj.Gaussian(0)).weights

    assert_refused("max_degree", jax.jit(moved), grid(16) * [1.0, 0.5])


def test_plane_in_space():
    entry, x = by_stencils, np.round(64 * CLOUD) / 64 @ [[1, 0, 0.5], [0, 1, 0.25]]
    for eps in (0.0, 0.4):
        assert_right(entry, x, [0.1, 0.2, 0.3], eps, tolerance=1e-10)
    assert_refused("cannot carry polynomials", entry, x, DATA, x[:1], 0.4, 1)


def test_pixel_grid_with_gaps():
    pixels = np.argwhere(np.random.default_rng(0).random((14, 14)) > 0.3)
    stencils = rj.nearest(pixels, 6)
    for eps in (0.0, 0.05):
        found = np.asarray(rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps)).weights)
        for center, rows, w in zip(pixels, np.asarray(stencils.indices), found, strict=True):
            assert error(w, exact_weights(laplacian(2), center, pixels[rows], eps)) <= 1e-10
    with pytest.raises(ValueError, match=r"cannot carry polynomials.*Stencils affected"):
        rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(0.05), degree=2)


def grids():
    """Floats that stand for a 3 × 3 lattice, the ideal lattice, and the error that they allow."""
    steps = np.array(balls(grid(3, 3) * 4), object)
    line = np.linspace(0.1, 0.7, 3)
    floats, ideal = np.stack(np.meshgrid(line, line, indexing="ij"), -1).reshape(-1, 2), steps * 3
    ideal, (c, s) = (ideal + 4) / 10, (arb(1).cos(), arb(1).sin())
    turn, far = np.array([[c, s], [-s, c]]), np.array([5e5, 4e6])
    return {
        "linspace": (floats, ideal, 1e-11),
        "rotated": (floats @ turn.astype(float), ideal @ turn, 1e-11),
        "moved": (floats + far, ideal + far, 1e-7),
        "float32": (floats.astype(np.float32), ideal, 1e-5),
    }


@every_entry
@pytest.mark.parametrize("name", grids())
def test_grids_that_floats_cannot_hold(entry, name):
    x, ideal, tolerance = grids()[name]
    for eps in (0.0, 1e-3, 1.0):
        assert_right(entry, x, x[4] + [0.11, 0.07], eps, ideal=ideal, tolerance=tolerance)


@every_entry
@pytest.mark.parametrize("scale", [1e-50, 1e50])
def test_extreme_units(entry, scale):
    for eps in (1e-9, 0.5, 30.0):
        assert_right(entry, scale * CLOUD, scale * np.array([0.02, 0.01]), eps / scale)


@every_entry
def test_axes_of_very_different_ranges(entry):
    for eps in (1e-12, 1e-6, 2e-5):
        assert_right(entry, CLOUD * [1, 1e6], [0.2, 1e5], eps, tolerance=1e-6)


@eager_entry
def test_one_node(entry):
    assert entry([[1, 2]], [3], [[1, 3]], 0.5, None) == pytest.approx(3 * np.exp(-0.25))
    assert entry([[1, 2]], [3], [[1, 3]], 0.0, None) == pytest.approx(3)


@pytest.mark.parametrize("name", [name for name in ENTRIES if name[-7:] != "weights"])
def test_no_evaluation_points(name):
    if "moved" in name:
        assert_refused("`at` has shape", ENTRIES[name], CLOUD, DATA, np.zeros((0, 2)), 0.5, None)
    else:
        assert ENTRIES[name](CLOUD, DATA, np.zeros((0, 2)), 0.5, None).shape == (0,)


@eager_entry
def test_containers(entry):
    point, frame = np.array([[0.1, 0.2]]), pd.DataFrame(CLOUD, columns=["x", "y"])
    expected = exact_matrix({(0, 0): 1}, point, CLOUD, 0.5) @ DATA
    series = pd.Series(DATA, index=range(9, 0, -1))
    assert entry(frame, series, pd.DataFrame(point), 0.5, None) == pytest.approx(expected)
    unmasked = np.ma.array(CLOUD), np.ma.array(DATA)
    assert entry(*unmasked, point, 0.5, None) == pytest.approx(expected)
    assert_refused("masked", entry, np.ma.masked_less(CLOUD, 0), DATA, point, 0.5, None)
    assert_refused("not a rectangular", entry, frame.assign(y="a"), DATA, point, 0.5, None)
    flat = exact_matrix({(0,): 1}, [[0.3]], CLOUD[:, :1], 0.5) @ DATA
    assert entry(CLOUD[:, 0], DATA, [0.3], 0.5, None) == pytest.approx(flat)


@pytest.mark.parametrize("name", ["interpolant", "scipy", "neighbors", "jit interpolant"])
def test_missing_data(name):
    arguments = CLOUD, np.r_[DATA[:8], np.nan], CLOUD[:1], 0.5, None
    if "interpolant" in name:
        assert_refused("NaN", ENTRIES[name], *arguments)
    else:  # As in SciPy.
        assert np.isnan(ENTRIES[name](*arguments)).all()
    if name in EAGER:
        masked = np.ma.masked_less(DATA, 0)
        assert_refused("masked", ENTRIES[name], CLOUD, masked, CLOUD[:1], 0.5, None)


def test_frames_as_boundary_value_data():
    frame = pd.DataFrame({"x": CLOUD[:, 0], "y": CLOUD[:, 1]}, index=range(9, 0, -1))
    edge, g = pd.Series(np.arange(9) > 0, frame.index), frame.x**2
    u = rj.solve_poisson(frame, edge, 2 + 0 * g, g, rj.Gaussian(0), size=9)
    assert abs(u - g.to_numpy()).max() < 1e-12
    with pytest.raises(ValueError, match="`g` has masked"):
        rj.solve_poisson(frame, edge, 2, np.ma.masked_less(g, 0.2), rj.Gaussian(0), size=9)


BIG = np.random.default_rng(0).random((200_000, 2))
REFUSED = {
    "`size` is 5000": lambda: rj.nearest(BIG, 5000),
    "100000 `neighbors` needs": lambda: rj.RBFInterpolator(BIG, BIG[:, 0], 100_000),
    "`degree` is 50": lambda: rj.weights(VALUE, [0, 0], BIG[:2000], rj.Gaussian(1), degree=50),
    "`degree` is 40": lambda: rj.RBFInterpolator(BIG, BIG[:, 0], 50, degree=40),
    "`power` is 100": lambda: rj.Laplacian(100),
    "`orders` is": lambda: rj.Partial(30, 0),
    "`max_degree` is 1000": lambda: rj.Taylor(max_degree=1000),
    "GiB.*neighbors=": lambda: rj.RBFInterpolator(BIG, BIG[:, 0]),
    "200000 `nodes` needs": lambda: rj.interpolate(BIG, BIG[:, 0], rj.Gaussian(1)),
    "needs about": lambda: rj.weights(VALUE, [0, 0], BIG, rj.Gaussian(1)),
    "dense problem": lambda: rj.leave_one_out(BIG, BIG[:, 0], rj.Gaussian(1)),
    "local stencils": lambda: rj.inverse_matrix_filter(BIG, rj.Gaussian(1)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_too_large_is_refused_before_compiling(message, monkeypatch):
    monkeypatch.setattr("rbfjax.rbfqr.paths.Path.solve", None)
    with pytest.raises((MemoryError, ValueError), match=message):
        REFUSED[message]()
