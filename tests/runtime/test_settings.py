"""The library under settings of JAX that users may have, and in a long process."""

import pickle

import jax
import jax.extend
import numpy as np
import pytest

import rbfjax as rj
from outlines import SQUARE, ball, circle
from rbfjax.runtime import programs
from reference import error, exact_weights, grid, laplacian, scattered

X = scattered(2, 40)
U = X[:, 0] ** 2 + X[:, 1]
SETTINGS = {"no jit": jax.disable_jit, "strict": lambda: jax.numpy_dtype_promotion("strict")}


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS)
def test_weights_fits_and_solutions_with_their_gradients(setting):
    square, lattice = rj.generate_nodes(rj.Polygon(SQUARE), 0.3), grid(3, 3)

    def row(eps):
        return rj.weights(rj.Laplacian(), lattice[0], lattice, rj.Gaussian(eps))

    def solution(g):
        return rj.solve_bvp(square, rj.Laplacian(), 0, rj.Dirichlet(g), rj.Gaussian(0)).mean()

    with SETTINGS[setting]():
        found, slope = jax.jit(lambda eps: jax.jvp(row, (eps,), (1.0,)))(0.5)
        curvatures = rj.discretize(rj.Laplacian(), rj.nearest(X, 10), rj.Multiquadric(0)) @ U
        fit = rj.interpolate(X[:10], U[:10], rj.Gaussian(0))
        slopes = jax.grad(lambda x: fit(x).sum())(X)
        patches = rj.interpolate(X, U, rj.Gaussian(0), patch_size=15)(X / 2)
        assert jax.grad(solution)(2.0) == pytest.approx(1)
    exact = [exact_weights(laplacian(2), lattice[0], lattice, 0.5 + h) for h in (0, 1e-5, -1e-5)]
    assert error(found, exact[0]) < 1e-11 and error(slope, (exact[1] - exact[2]) / 2e-5) < 1e-6
    np.testing.assert_allclose(curvatures, 2, rtol=1e-8)
    np.testing.assert_allclose(slopes, np.c_[2 * X[:, 0], np.ones(40)], atol=1e-7)
    np.testing.assert_allclose(patches, X[:, 0] ** 2 / 4 + X[:, 1] / 2, atol=1e-9)


def test_only_so_many_programs_stay_alive():
    double, backend = programs.program(lambda x: 2 * x), jax.extend.backend.get_backend()
    counts = []
    for size in range(1, 2 * programs._KEPT_PROGRAMS + 1):
        assert np.asarray(double(np.ones(size))).sum() == 2 * size
        counts.append(len(backend.live_executables()))
    assert counts[-1] <= counts[programs._KEPT_PROGRAMS]


def test_objects_keep_their_own_copies_of_arrays():
    x, u, normals, eps = X.copy(), U.copy(), X.copy(), np.array(0.5)
    objects = (
        rj.RBFInterpolator(x, u, neighbors=20),
        rj.RBFInterpolator(x, u, smoothing=u**2),
        rj.interpolate(x, u, rj.Gaussian(eps), patch_size=15),
        rj.NodeSet(x, {"all": np.ones(40, bool)}, normals),
        rj.nearest(x, 5),
        rj.Polygon(x[:3]),
        rj.Dirichlet(u),
        rj.Robin(u, 1, u),
        rj.Diffusion(u),
        rj.Elasticity(u, 0.3),
        rj.BoundaryConditions(np.arange(40) == 0, normals[None, :, 0] + 1),
    )
    before = list(map(pickle.dumps, objects))
    for array in (x, u, normals, eps):
        array *= 2
    for stored, found in zip(before, objects, strict=True):
        assert pickle.dumps(found) == stored, type(found)


def test_generated_nodes_can_be_pickled():
    holed = rj.Polygon(2 * SQUARE, holes=[rj.Curve(circle)])
    node_set = rj.generate_nodes(holed, 0.4)
    again = pickle.loads(pickle.dumps(node_set))
    np.testing.assert_array_equal(again.refine().nodes, node_set.refine().nodes)
    with_lambda = rj.generate_nodes(ball(2), 0.4)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(with_lambda)).nodes, with_lambda.nodes)
