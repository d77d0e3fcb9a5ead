"""What can be shown of a GPU without one: its code path, run on the CPU."""

import jax
import numpy as np
import pytest
from flint import arb

import rbfjax as rj
from rbfjax.execution import devices
from reference import (
    ball_matrix,
    error,
    exact_derivative,
    exact_weights,
    grid,
    laplacian,
    scattered,
)

NODES = np.concatenate([scattered(2, 60), grid(6, 6) / 2 + [3, 0]])
STENCILS = rj.nearest(NODES, 13)


@pytest.fixture(autouse=True, scope="module")
def not_on_cpu():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "on_cpu", lambda: False)
        jax.clear_caches()
        yield
    jax.clear_caches()


def batch(eps):
    return rj.discretize(rj.Laplacian(), STENCILS, rj.Gaussian(eps))


def test_the_accelerators_path_is_as_accurate(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))
    run = jax.jit(lambda eps: jax.jvp(lambda eps: batch(eps).weights, (eps,), (1.0,)))
    for eps in (0.0, 0.5, 100.0):
        weights, slopes = run(eps)
        for row in (0, 59, 60, 74):
            center, nodes = NODES[row], NODES[STENCILS.indices[row]]
            assert error(weights[row], exact_weights(laplacian(2), center, nodes, eps)) <= 1e-10
            if eps == 0.5:
                exact = exact_derivative(
                    lambda h, c=center, x=nodes: ball_matrix(laplacian(2), [c], x, arb(0.5) + h)
                )
                assert error(slopes[row], exact[0]) <= 1e-7
