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
