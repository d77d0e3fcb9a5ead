"""What can be shown of a GPU without one: its program, and its code path run on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import arb

import rbfjax as rj
from rbfjax.execution import devices
from rbfjax.solver.report import Report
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


def mapped(eps):
    one = jax.vmap(lambda x: rj.weights(rj.Laplacian(), x[0], x, rj.Gaussian(eps)))
    return one(NODES[STENCILS.indices]).sum()


PROGRAMS = {
    "weights and gradient": jax.value_and_grad(lambda eps: (batch(eps) @ NODES[:, 0]).sum()),
    "vmap": jax.value_and_grad(mapped),
    "product": lambda eps: (
        rj.SparseOperator(eps * NODES, STENCILS.indices[:, :2], 96) @ NODES[:, 0]
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_cuda_programs_stay_on_the_device(name, monkeypatch):
    # Callbacks do not lower without a CUDA backend, so reports leave NaN in place of theirs.
    def report(self, result, limit=1.0):
        return jnp.where(jnp.any((self.fault > 0) | (self.error > limit)), jnp.nan, result)

    monkeypatch.setattr(Report, "enforce", report)
    monkeypatch.setattr(Report, "raise_faults", report)
    text = jax.jit(PROGRAMS[name]).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls <= {"cusolver_getrf_ffi", "cu_lu_pivots_to_permutation"}
    assert "stablehlo.gather" in text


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
