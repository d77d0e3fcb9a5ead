"""A seeded sample of benchmarks/audit.py, and stencils that are easy to get silently wrong."""

import numpy as np
import pytest

import rbfjax as rj
from families import CLOUDS, LATTICE_ERROR, LATTICES, SILENT_ERROR, Case, integer_grid
from reference import error, exact_matrix, exact_weights, laplacian, scattered

SLOW = pytest.mark.slow
SAMPLE = [
    (2, 22),
    *(pytest.param(*case, marks=SLOW) for case in [(1, 9), (2, 45), (3, 7), (3, 35)]),
]


def assert_sample_is_right(dim, size):
    for name in (name for name, cloud in CLOUDS.items() if len(cloud.axes) == dim):
        case = Case(name, size, count=12)
        errors = case.errors(case.exact())
        assert (errors <= LATTICE_ERROR).all() or name not in LATTICES, name
        assert not (errors > SILENT_ERROR).any(), name
        assert np.isfinite(errors).all() or name == "Thin strip", name


@pytest.mark.parametrize("dim, size", SAMPLE)
def test_sample(dim, size):
    assert_sample_is_right(dim, size)


@SLOW
def test_sample_without_the_native_kernel(in_jax_alone):
    assert_sample_is_right(2, 22)


GRID = integer_grid(9, 2).astype(float)


@pytest.mark.parametrize("eps", [0, 3e-8, 3e-6, 3e-4, 0.03])
def test_corner_of_a_grid_whose_last_pivot_is_rounding_noise(eps):
    stencils, kernel = rj.nearest(GRID, 22), rj.Gaussian(eps)
    found = rj.discretize(rj.Laplacian(), stencils, kernel)
    for row in (0, 8, 72, 80):
        x = GRID[stencils.indices[row]]
        exact = exact_weights(laplacian(2), x[0], x, eps)
        assert error(found.weights[row], exact) <= 1e-10
    u, points = np.sin(x @ [1, 2]), x[:3] - 0.3
    exact = exact_matrix({(0, 0): 1}, points, x, eps) @ u
    assert error(rj.interpolate(x, u, kernel)(points), exact) <= 1e-9


@pytest.mark.parametrize("aspect", [0.1, 0.03, 0.01])
def test_thin_tilted_stencils_are_not_taken_for_lattices(aspect):
    for seed in range(3):
        x = np.random.default_rng(seed).random((22, 2)) * [1, aspect] @ [[0.8, 0.6], [-0.6, 0.8]]
        for eps in (0, 1e-3, 1):
            found = rj.weights(rj.Laplacian(), x[0], x, rj.Gaussian(eps), throw=False)
            assert not error(found, exact_weights(laplacian(2), x[0], x, eps)) > SILENT_ERROR
        assert np.isfinite(found).all()


@pytest.mark.parametrize("native", [False, True])
@SLOW
def test_the_value_at_a_node_beside_a_close_pair(native, request):
    if not native:
        request.getfixturevalue("in_jax_alone")
    for gap in (1e-5, 2e-7, 1e-9, 1e-12, 1e-14):
        x = np.r_[scattered(2, 21), scattered(2, 21)[[5]] + gap]
        for eps in (0, 0.1, 1, 2.5, 5):
            found = rj.discretize(rj.Identity(), rj.nearest(x, 22), rj.Gaussian(eps), throw=False)
            assert not (abs(found.weights - np.eye(1, 22)) > SILENT_ERROR).any(), (gap, eps)


@pytest.mark.parametrize("gap, eps", [(3e-6, 2.5), (3e-6, 5), (1e-6, 5), (1e-6, 8), (3e-12, 8)])
@SLOW
def test_close_pairs_at_a_large_eps(gap, eps):
    x = np.r_[scattered(2, 21), scattered(2, 21)[[5]] + gap]
    found = rj.discretize(rj.Laplacian(), rj.nearest(x, 22), rj.Gaussian(eps), throw=False)
    for center, near, row in zip(x, np.asarray(found.indices), found.weights, strict=True):
        assert not error(row, exact_weights(laplacian(2), center, x[near], eps)) > SILENT_ERROR


def test_peaked_kernels_on_uneven_nodes_in_one_dimension():
    """Here a series in ε would need hundreds of terms."""
    random, found = np.random.default_rng(15), []
    for _ in range(150):
        x, eps = random.uniform(-1, 1, (15, 1)) ** 3, random.uniform(4, 12)
        weights = rj.weights(rj.Laplacian(), x[0], x, rj.Gaussian(eps), throw=False)
        if np.isfinite(weights).all():
            found.append(error(weights, exact_weights(laplacian(1), x[0], x, eps)))
    assert len(found) > 30 and max(found) < SILENT_ERROR
