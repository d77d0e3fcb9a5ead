"""The search inside a program, and stencils as a pytree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbfjax as rj
from domains import jittered_square, refined_simplices

COUNT, SIZE = 400, 12
RANDOM = np.random.default_rng(0)
EVEN, GRID = RANDOM.random((COUNT, 2)), np.argwhere(np.ones((20, 20))) / 20
CLOUDS = np.array(
    [
        EVEN,
        GRID,
        (GRID @ [[0.8, 0.6], [-0.6, 0.8]] / 1.5).round(4),
        refined_simplices(jittered_square(6).nodes, 4)[:COUNT] * 0.99,
        EVEN * [1, 1e-6],
        (EVEN - 0.5) * 10 ** RANDOM.uniform(-12, 0, (COUNT, 1)),
    ]
)


def distances(nodes, points, period):
    offsets = abs(nodes - points[:, None])
    wrapped = abs(offsets - period * np.round(offsets / (period + (period == 0))))
    return np.linalg.norm(wrapped, axis=2)


@pytest.mark.parametrize("native", ["1", "0"])
def test_traced_clouds_get_the_hosts_neighbours_which_are_the_nearest(native, monkeypatch):
    monkeypatch.setenv("RBFJAX_NATIVE", native)
    size, outside = SIZE + int(native), RANDOM.normal(size=(COUNT, 2))

    def indices(x, at, period):
        return rj.nearest(x, size, at=at, period=period).indices

    traced = jax.jit(jax.vmap(indices, (0, 0, None)))
    for period in np.array([[0.0, 0], [1, 0], [1, 1]]):
        for points in (CLOUDS, outside + 0 * CLOUDS):
            for x, at, found in zip(CLOUDS, points, traced(CLOUDS, points, period), strict=True):
                np.testing.assert_array_equal(found, indices(x, at, period))
                every = distances(x, at, period)
                own = np.take_along_axis(every, np.asarray(found), axis=1)
                np.testing.assert_allclose(own, np.sort(every)[:, :size], atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "count", "size"), [(1, 3, 3), (3, 1000, 70)])
def test_the_search_in_jax_alone_at_any_scale(dim, count, size, in_jax_alone):
    x = RANDOM.random((count, dim))
    search, expected = jax.jit(lambda x: rj.nearest(x, size).indices), rj.nearest(x, size).indices
    for unit in (1.0, 2.0**600, 2.0**-600):
        np.testing.assert_array_equal(search(unit * x), expected)
    x[0], x[1] = np.nan, np.inf
    assert 0 <= search(x).min() <= search(x).max() < count


def test_nodes_may_drift_out_of_their_period():
    drifted = EVEN + RANDOM.integers(-3, 4, EVEN.shape)
    found, expected = (rj.nearest(x, SIZE, period=1) for x in (drifted, EVEN))
    np.testing.assert_array_equal(found.indices, expected.indices)
    wave = np.sin(2 * np.pi * EVEN[:, 0])
    slopes = rj.discretize(rj.Partial(1, 0), found, rj.Gaussian(1.0)) @ wave
    assert np.median(abs(slopes - 2 * np.pi * np.cos(2 * np.pi * EVEN[:, 0]))) < 0.02


def test_stencils_of_one_shape_stack_and_share_a_trace():
    clouds = [*CLOUDS[:4], *RANDOM.random((20, COUNT, 2))]
    each = [rj.nearest(x, SIZE) for x in clouds]
    each += [jax.eval_shape(lambda x: rj.nearest(x, SIZE), EVEN)]
    each += [rj.Stencils.from_indices(EVEN, np.array(each[0].indices, np.int64))]
    assert len({jax.tree.structure(s) for s in each}) == 1
    assert len({tuple(x.dtype for x in jax.tree.leaves(s)) for s in each}) == 1
    stack = jax.tree.map(lambda *x: jnp.stack(x), *each[:4])
    np.testing.assert_array_equal(jax.vmap(lambda s: s.nodes[s.indices[:, 0]])(stack), CLOUDS[:4])


def test_own_neighbours_in_any_order():
    found = rj.nearest(EVEN, SIZE)
    own = rj.Stencils.from_indices(EVEN, np.asarray(found.indices)[:, ::-1].tolist())
    a, b = (rj.discretize(rj.Laplacian(), s, rj.Gaussian(0.1)).weights for s in (found, own))
    np.testing.assert_allclose(a, b[:, ::-1], atol=1e-10 * abs(a).max())
    np.testing.assert_array_equal(own.with_nodes(EVEN**2).points, EVEN**2)


@pytest.mark.parametrize(
    ("indices", "message"),
    [
        ([[0, 1], [1, 2], [2, 3]], "row 2 is"),
        ([[0, 1], [1, -1], [2, 1]], "from 0 to 2"),
        ([[0, 1], [1, 1], [2, 1]], "twice in row 1"),
        ([[0, 1], [1, 2]], r"shape \(3, size\)"),
        ([[0.0, 1], [1, 2], [2, 1]], "integers"),
        ([[0, 1], [1], [2, 1]], "different lengths"),
        (np.zeros((3, 0), int), "0 columns"),
    ],
)
def test_bad_indices(indices, message):
    with pytest.raises(ValueError, match=message):
        rj.Stencils.from_indices([0, 1, 2], indices)
