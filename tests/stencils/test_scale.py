"""Large inputs. `benchmarks/speed.py scale` measures the memory of a million targets."""

import numpy as np
import pytest
import scipy.interpolate

import rbfjax as rj

RANDOM = np.random.default_rng(0)


@pytest.mark.slow
def test_many_output_columns():
    nodes, points = RANDOM.random((2000, 2)), RANDOM.random((50, 2))
    values = np.sin(nodes @ RANDOM.normal(size=(2, 4000)))
    for neighbors in (None, 10):
        found = rj.RBFInterpolator(nodes, values, neighbors)(points)
        expected = scipy.interpolate.RBFInterpolator(nodes, values[:, ::500], neighbors)(points)
        assert found.shape == (50, 4000) and abs(found[:, ::500] - expected).max() < 1e-7


@pytest.mark.slow
def test_a_million_targets():
    nodes, points = RANDOM.random((50_000, 2)), RANDOM.random((10**6, 2))
    values = np.sin(nodes @ [3, 4])
    found = rj.RBFInterpolator(nodes, values, 10)(points)
    expected = scipy.interpolate.RBFInterpolator(nodes, values, 10)(points[::997])
    assert abs(found[::997] - expected).max() < 1e-7


@pytest.mark.parametrize("extent", [[1], [1, 1], [1, 1e-3, 0]])
@pytest.mark.parametrize("kind", ["nodes", "at", "period"])
def test_a_search_of_several_blocks_keeps_the_rows_in_order(kind, extent):
    nodes = RANDOM.random((70_000, len(extent))) * extent
    at = nodes[::-1] * 0.999 if kind == "at" else None
    period = 1.0 if kind == "period" else None
    found = np.asarray(rj.nearest(nodes, 3, at=at, period=period).indices)
    for row in range(0, len(nodes), 3001):
        offsets = abs(nodes - (nodes if at is None else at)[row])
        distances = np.linalg.norm(np.minimum(offsets, 1 - offsets) if period else offsets, axis=1)
        assert set(found[row]) == set(np.argpartition(distances, 3)[:3])
