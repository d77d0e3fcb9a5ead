import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbfjax as rj
from outlines import circle
from rbfjax.demo import starfish

NODES, BOUNDARY = starfish().nodes, starfish().on_boundary


def exact(x):
    return np.sin(np.pi * x[:, 0]) * np.sin(np.pi * x[:, 1])


U = exact(NODES)
F = -2 * np.pi**2 * U


def error(eps, **options):
    return abs(rj.solve_poisson(NODES, BOUNDARY, F, exact, rj.Gaussian(eps), **options) - U).max()


@pytest.mark.slow
def test_starfish_error_keeps_falling_where_a_direct_solve_fails():
    """Larsson et al. (2013), §5.4."""
    errors = [error(0.1, size=size) for size in (21, 45, 91)]
    assert errors[0] < 2e-3 and errors[1] < errors[0] / 5 and errors[2] < 1e-6
    with pytest.warns(rj.ConditioningWarning):
        assert error(0.1, size=91, method=rj.Direct()) > 1000 * errors[2]


def test_flat_limit_solves_a_quadratic_exactly():
    u = rj.solve_poisson(NODES, BOUNDARY, 4, lambda x: (x**2).sum(axis=1), rj.Gaussian(0))
    np.testing.assert_allclose(u, (NODES**2).sum(axis=1), atol=1e-11)


def test_gradients_match_differences_and_reuse_the_factors(factorisations):
    def loss(eps, f, g):
        return jnp.sum(rj.solve_poisson(NODES, BOUNDARY, f, g, rj.Gaussian(eps)) ** 3)

    gradients = jax.block_until_ready(jax.jit(jax.grad(loss, (0, 1, 2)))(1.7, F + 1, U))
    assert len(factorisations) == 1
    for i, step in enumerate([1e-4, 1e-4 * np.cos(NODES[:, 0]), 1e-5 * np.cos(NODES[:, 1])]):
        plus, minus = (
            [x + k * step * (j == i) for j, x in enumerate((1.7, F + 1, U))] for k in (1, -1)
        )
        difference = float(loss(*plus) - loss(*minus)) / 2
        assert np.sum(gradients[i] * step) == pytest.approx(difference, rel=1e-4)


@pytest.mark.slow
def test_optimum_from_zero_is_within_two_percent_of_a_scan():
    best = rj.optimize_shape(error, 0.0)
    assert best.converged
    assert best.loss <= 1.02 * min(error(eps) for eps in np.linspace(0, 3, 61))
    assert best.loss == pytest.approx(float(error(best.eps)))


ONE_CORE = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
from rbfjax.linalg.sparse_systems import SparseMatrix
indices = (np.arange(50_000)[:, None] + np.arange(3)) % 50_000
weights, rhs = np.tile([2.0, 1, 1], (50_000, 1)), np.ones((50_000, 1))
solve = jax.jit(lambda w, i, b: SparseMatrix(w, i, 50_000).attempt(b)[0])
print(max(abs(solve(weights, indices, rhs) - 0.25).max() for _ in range(30)) < 1e-12)
"""


def test_a_large_solve_does_not_wait_for_a_second_core(python):
    assert python("-c", ONE_CORE, timeout=120).stdout.strip() == "True"


def test_a_size_beside_a_scheme_is_checked():
    disc = rj.generate_nodes(rj.Curve(circle), 0.3)
    given = disc.nodes, disc.on_boundary, 0, 1, rj.Gaussian(1)
    with pytest.raises(ValueError, match="`size` is -7"):
        rj.solve_poisson(*given, size=-7, scheme=rj.Compact())
    with pytest.raises(UserWarning, match="`size` has no effect"):
        rj.solve_poisson(*given, size=7, scheme=rj.Compact())
