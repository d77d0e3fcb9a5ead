import contextlib
import inspect

import jax
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

import rbfjax as rj
from reference import error, exact_matrix, halton_ball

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
