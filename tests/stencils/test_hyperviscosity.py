import jax
import numpy as np
import pytest

import rbfjax as rj
from rbfjax.expansions import analytic, polar_chebyshev, polar_chebyshev_indices
from rbfjax.rbfqr.features.gaussian import ChebyshevExpansion
from rbfjax.runtime.settings import with_library_settings
from reference import error, exact_matrix, laplacian, scattered


@pytest.mark.parametrize(
    ("dim", "n", "power", "options"),
    [
        (2, 60, 10, {}),
        pytest.param(3, 60, 10, {}, marks=pytest.mark.slow),
        pytest.param(3, 30, 2, {"degree": 1}, marks=pytest.mark.slow),
        (1, 20, 5, {}),
    ]
    + [
        pytest.param(2, 40, 4, {"degree": 2, "method": rj.PolarChebyshev()}, marks=pytest.mark.slow)
    ],
)
def test_weights_at_the_centre_and_elsewhere(dim, n, power, options):
    nodes = scattered(dim, n)
    points, degree = np.stack([nodes[0], 0.8 * nodes[-1]]), options.get("degree", -1)
    for eps in (1e-8, 0.5, 2.0, 15.0):
        found = rj.differentiation_matrix(
            rj.Laplacian(power), points, nodes, rj.Gaussian(eps), **options
        )
        expected = exact_matrix(laplacian(dim, power), points, nodes, eps, degree)
        assert max(map(error, found, expected)) <= 1e-9


@with_library_settings
def recursion(k, x, degree):
    expansion = ChebyshevExpansion(jax.numpy.array(0.49), len(x), degree)
    return jax.jit(lambda x: expansion.laplacian_power(k, x, x[None], -1)[:-1])(x)


def at_origin(dim, k, degree):
    harmonic = 1 if dim == 2 else 0.5**0.5
    return np.array(
        [
            harmonic * analytic.laplacian_power_at_origin(dim, k, 0.7, j) * (m == j % 2 == 0)
            for j, m, _ in polar_chebyshev_indices(dim, degree).tolist()
        ]
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.slow
def test_closed_forms_agree_with_autodiff_and_each_other(dim):
    points = np.array([np.zeros(dim), [0.3, -0.5, 0.2][:dim]])
    for k in (1, 2, 3):
        function = rj.Laplacian(k)(lambda x: polar_chebyshev(x, 0.7, 6))
        by_autodiff = jax.jit(jax.vmap(function))(points)
        assert error(at_origin(dim, k, 6), by_autodiff[0]) <= 1e-12
        assert error(recursion(k, points[1], 6), by_autodiff[1]) <= 1e-12
    assert error(recursion(10, points[0], 24), at_origin(dim, 10, 24)) <= 1e-12


@pytest.mark.slow
def test_stencils_too_small_to_damp_say_which_size_they_need():
    x = scattered(2, 200)
    with pytest.warns(rj.ConditioningWarning, match="`size` of at least 45"):
        rj.hyperviscosity(rj.nearest(x, 25), rj.Gaussian(0))
    damping = rj.hyperviscosity(rj.nearest(x, 25), rj.Gaussian(0), power=2)
    assert np.median(damping.weights[:, 0]) < -1
