"""Weights follow translation, rotation, scaling and permutation of the nodes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group

import rbfjax as rj
from reference import error, grid, scattered

seeded = settings(max_examples=25, deadline=None, derandomize=True, database=None)
seeds, shapes = st.integers(0, 1000), st.just(0.0) | st.floats(-8, 1.5).map(lambda k: 10.0**k)


def dense(ops, nodes, eps, center):
    return np.array(rj.weights(ops, center, nodes, rj.Gaussian(eps)))


def batched(ops, nodes, eps, center):
    stencils = rj.nearest(nodes, len(nodes), at=center)
    matrices = rj.discretize(ops, stencils, rj.Gaussian(eps))
    return np.array([matrix.to_scipy().toarray()[0] for matrix in matrices])


@pytest.mark.parametrize(("weights", "counts"), [(dense, (3, 2, 2)), (batched, (4, 3))])
@seeded
@given(seed=seeds, eps=shapes, lattice=st.booleans(), decades=st.floats(-30, 30))
def test_weights_follow_the_nodes(weights, counts, seed, eps, lattice, decades):
    dim, random = len(counts), np.random.default_rng(seed)
    nodes = 2 * grid(*counts) if lattice else scattered(dim, 12, seed)
    center = nodes[0] + random.uniform(-0.1, 0.1, dim)
    ops = (rj.Laplacian(), *(rj.Partial(*row) for row in np.eye(dim, dtype=int).tolist()))
    turn, shift = ortho_group.rvs(dim, random_state=seed), random.uniform(-5, 5, dim)
    scale, order = 10**decades, random.permutation(12)

    before = weights(ops, nodes, eps, center)[:, order]
    after = weights(
        ops, scale * (nodes[order] @ turn + shift), eps / scale, scale * (center @ turn + shift)
    )
    assert error(after[0] * scale**2, before[0]) <= 1e-10
    assert error(after[1:] * scale, turn.T @ before[1:]) <= 1e-10
