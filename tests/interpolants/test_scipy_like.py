import contextlib
import inspect
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

import rbfjax as rj
from rbfjax.kernels.base import Kernel
from reference import error, exact_matrix, grid, halton_ball

RANDOM = np.random.default_rng(0)
NODES, POINTS = halton_ball(2, 40), RANDOM.uniform(-1, 1, (30, 2))
DATA = RANDOM.normal(size=(40, 2, 3)) + 1j * RANDOM.normal(size=(40, 2, 3))
NAMES = ["linear", "thin_plate_spline", "cubic", "quintic", "multiquadric"]
NAMES += ["inverse_multiquadric", "inverse_quadratic", "gaussian"]


def test_same_signature():
    ours, theirs = (
        inspect.signature(c.__init__).parameters for c in (rj.RBFInterpolator, RBFInterpolator)
    )
    assert [(p.name, p.default) for p in ours.values()] == [
        (p.name, p.default) for p in theirs.values()
    ]


def assert_agrees(nodes, data, points, **options):
    found = rj.RBFInterpolator(nodes, data, **options)(points)
    expected = RBFInterpolator(nodes, data, **options)(points)
    assert found.shape == expected.shape and error(found, expected) <= 1e-7


@pytest.mark.parametrize("kernel", NAMES)
def test_every_kernel_with_smoothing_and_on_map_coordinates(kernel):
    assert_agrees(NODES, DATA, POINTS, kernel=kernel, epsilon=2.5, smoothing=np.linspace(0, 1, 40))
    place = np.array([5e5, 4e6])
    assert_agrees(100 * NODES + place, DATA, 100 * POINTS + place, kernel=kernel, epsilon=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"neighbors": 12},
        {"neighbors": 12, "kernel": "multiquadric", "epsilon": 2, "smoothing": 0.1, "degree": 2},
        {"neighbors": 12, "kernel": "gaussian", "epsilon": 2},
        {"neighbors": 99, "kernel": "linear", "degree": -1},
    ],
)
def test_neighbors_and_degree(options):
    assert_agrees(NODES, DATA, POINTS, **options)


@pytest.mark.slow
def test_five_dimensions_and_repeated_nodes_with_smoothing():
    nodes = RANDOM.uniform(size=(30, 5))
    assert_agrees(nodes, nodes[:, 0] ** 2, nodes[:4] + 0.1, kernel="gaussian", epsilon=0.5)
    assert_agrees(np.r_[NODES[:39], NODES[:1]], DATA, POINTS, smoothing=0.1)


@pytest.mark.filterwarnings("ignore:The fit amplifies")
def test_the_gaussian_stays_right_where_scipy_returns_noise():
    data, options = DATA[:, 0, 0].real, {"kernel": "gaussian", "epsilon": 0.02}
    expected = exact_matrix({(0, 0): 1}, POINTS, NODES, 0.02, 0) @ data
    assert error(rj.RBFInterpolator(NODES, data, **options)(POINTS), expected) <= 1e-10
    with contextlib.suppress(np.linalg.LinAlgError):
        assert error(RBFInterpolator(NODES, data, **options)(POINTS), expected) > 0.1


def test_gradient_in_the_data_with_neighbors():
    def total(data, interpolator=rj.RBFInterpolator):
        return interpolator(NODES, data, neighbors=12)(POINTS).sum(axis=0)

    found = jax.jit(jax.grad(total))(np.zeros(40))
    np.testing.assert_allclose(found, total(np.eye(40), RBFInterpolator), atol=1e-9)


def test_messages():
    with pytest.raises(ValueError, match="`epsilon` must be specified"):
        rj.RBFInterpolator(NODES, DATA, kernel="gaussian")
    with pytest.raises(ValueError, match="Choose one of linear"):
        rj.RBFInterpolator(NODES, DATA, kernel="gauss")
    with pytest.warns(UserWarning, match="needs 1"):
        rj.RBFInterpolator(NODES, DATA, degree=0, neighbors=5)


@pytest.mark.slow
def test_scipys_own_tests(python):
    """All but those that want a flat array refused."""
    helpers = str(Path(__file__).parents[1] / "helpers")
    start = f"import sys, pytest; sys.path.append({helpers!r}); pytest.main()"
    options = [
        "-q",
        "-p",
        "scipy_suite",
        "-p",
        "no:cacheprovider",
        "-W",
        "error::rbfjax.ConditioningWarning",
    ]
    suite = "--pyargs", "scipy.interpolate.tests.test_rbfinterp", "-k", "not _not_2d_error"
    summary = python("-c", start, *options, *suite).stdout.splitlines()[-1]
    assert not re.search("failed|error", summary) and int(summary.split()[0]) > 170, summary


@pytest.mark.parametrize("options", [{"neighbors": np.inf}, {"neighbors": 12.0, "degree": 1.0}])
def test_floats_for_integers(options):
    assert_agrees(NODES, DATA, POINTS, **options)


@pytest.mark.parametrize("neighbors", [None, 12])
def test_nan_goes_only_where_it_does_in_scipy(neighbors):
    data, points = DATA.real.copy(), POINTS.copy()
    data[3, 0, 1] = points[4, 1] = np.nan
    expected = RBFInterpolator(NODES, data, neighbors)(POINTS)
    expected[4] = np.nan
    np.testing.assert_allclose(rj.RBFInterpolator(NODES, data, neighbors)(points), expected, 1e-8)


@pytest.mark.parametrize("options", [{}, {"kernel": "Gaussian", "epsilon": 2, "smoothing": 0.5}])
def test_attributes(options):
    ours, theirs = (c(NODES, DATA, 99, **options) for c in (rj.RBFInterpolator, RBFInterpolator))
    for name in ["y", "d_shape", "d_dtype", "neighbors", "smoothing", "epsilon", "powers"]:
        np.testing.assert_equal(getattr(ours, name), getattr(theirs, name))
    kernel = pickle.loads(pickle.dumps(ours.kernel))
    assert (
        ours.kernel == kernel == theirs.kernel
        and kernel.eps == theirs.epsilon
        and isinstance(kernel, Kernel)
    )
    assert error(rj.interpolate(NODES, DATA, kernel)(NODES), DATA) < 1e-9


@pytest.mark.parametrize("neighbors", [None, 12])
def test_nodes_on_a_tilted_plane(neighbors):
    axes = np.linalg.qr(RANDOM.normal(size=(3, 2)))[0].T
    s = rj.RBFInterpolator(NODES @ axes + 7, DATA, neighbors)
    assert error(s(POINTS @ axes + 7), RBFInterpolator(NODES, DATA, neighbors)(POINTS)) < 1e-9
    with pytest.raises(np.linalg.LinAlgError, match="span only 2 of 3"):
        s([7, 7, 7.001])
    with pytest.raises(np.linalg.LinAlgError, match="duplicate"):
        rj.RBFInterpolator(NODES[[0, 1, 2, 3, 0]], DATA[:5], neighbors)


@pytest.mark.parametrize("kernel", ["thin_plate_spline", "gaussian", "multiquadric"])
@pytest.mark.parametrize(
    "nodes", [NODES[:16, :1], NODES, grid(5, 5)[::-1]], ids=["1-D", "2-D", "grid"]
)
def test_adding_one_node_at_a_time_compiles_nothing(kernel, nodes, compiled):
    for n in range(12, len(nodes), 3):
        x, u = nodes[:n], np.sin(nodes[:n, 0])
        assert error(np.asarray(rj.RBFInterpolator(x, u, kernel=kernel, epsilon=0.5)(x)), u) < 1e-7
    assert not compiled


@pytest.mark.slow
def test_derivatives_with_neighbors():
    def slope(point):
        near = np.argsort(np.linalg.norm(NODES - point, axis=1))[:12]
        return rj.reference.weights(op, point, NODES[near], rj.ThinPlate()) @ data[near]

    data, op = DATA[:, 0, 0].real, rj.Partial(0, 1)
    s, expected = rj.RBFInterpolator(NODES, data, 12), np.array([*map(slope, POINTS)])
    assert error(s(POINTS, op=op), expected) < 1e-10
    assert error(jax.grad(lambda x: s(x).sum())(POINTS)[:, 1], expected) < 1e-10
    traced = jax.jit(jax.vmap(jax.grad(lambda x, s: s(x)[0]), (0, None)))(POINTS, s)
    assert error(traced[:, 1], expected) < 1e-10
