"""A seeded sample of benchmarks/audit.py, and stencils that are easy to get silently wrong."""

import numpy as np
import pytest

import rbfjax as rj
from families import CLOUDS, LATTICE_ERROR, LATTICES, SILENT_ERROR, Case, integer_grid
from rbfjax.rbfqr.host import HostRows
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
        assert right_or_flagged(errors), name
        assert np.isfinite(errors).all() or name == "Thin strip", name


def right_or_flagged(errors, most_flagged=np.inf):
    """A flagged row is NaN."""
    flagged = np.isnan(errors)
    return (flagged | (np.asarray(errors) <= SILENT_ERROR)).all() and flagged.sum() <= most_flagged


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
            assert right_or_flagged(error(found, exact_weights(laplacian(2), x[0], x, eps)))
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
            errors = abs(found.weights - np.eye(1, 22)).max(axis=1)
            assert right_or_flagged(errors, 22 if gap < 1e-5 or eps > 1 else 0), (gap, eps)


@pytest.mark.parametrize(
    "gap, eps, flagged", [(1e-6, 0, 0), (1e-6, 2, 0), (3e-6, 5, 17), (1e-6, 5, 17), (1e-6, 8, 4)]
)
@SLOW
def test_close_pairs_are_right_or_flagged_without_a_higher_degree(gap, eps, flagged, monkeypatch):
    tried, run = [], HostRows.run

    def recording(runner, step, wanted, *others):
        tried.extend([getattr(step.path, "retry", False)] * int(wanted.any()))
        return run(runner, step, wanted, *others)

    monkeypatch.setattr(HostRows, "run", recording)
    x = np.r_[scattered(2, 21), scattered(2, 21)[[5]] + gap]
    found = rj.discretize(rj.Laplacian(), rj.nearest(x, 22), rj.Gaussian(eps), throw=False)
    rows = zip(x, np.asarray(found.indices), found.weights, strict=True)
    errors = [error(w, exact_weights(laplacian(2), c, x[near], eps)) for c, near, w in rows]
    assert right_or_flagged(errors, flagged) and any(tried) == (eps == 2)


@SLOW
def test_only_the_rows_that_lack_degrees_are_solved_again(monkeypatch):
    counts, run = [], HostRows.run

    def recording(runner, step, wanted, *others):
        counts.extend([wanted.sum()] * getattr(step.path, "retry", False))
        return run(runner, step, wanted, *others)

    monkeypatch.setattr(HostRows, "run", recording)
    line = np.c_[np.linspace(5, 6, 15), np.zeros(15)]
    x = np.r_[scattered(2, 100), line, scattered(2, 100) - 5]
    stencils = rj.nearest(x, 15, at=np.r_[x[:101], x[115:]])
    found = rj.discretize(rj.Partial(1, 0), stencils, rj.Gaussian(0)) @ x[:, 0]
    np.testing.assert_allclose(found, 1, rtol=1e-8)
    assert max(counts) == 1


def test_peaked_kernels_on_uneven_nodes_in_one_dimension():
    """Here a series in ε would need hundreds of terms."""
    random, found = np.random.default_rng(15), []
    for _ in range(150):
        x, eps = random.uniform(-1, 1, (15, 1)) ** 3, random.uniform(4, 12)
        weights = rj.weights(rj.Laplacian(), x[0], x, rj.Gaussian(eps), throw=False)
        if np.isfinite(weights).all():
            found.append(error(weights, exact_weights(laplacian(1), x[0], x, eps)))
    assert len(found) > 30 and max(found) < SILENT_ERROR
