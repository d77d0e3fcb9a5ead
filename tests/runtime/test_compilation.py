"""What compiles, and when; and programs without callbacks, which can be stored."""

import itertools
import re

import jax
import numpy as np
import pytest

import rbfjax as rj
from reference import error, exact_weights, grid, scattered

NODES = scattered(2, 200)
STENCILS, U = rj.nearest(NODES, 11), np.sin(NODES[:, 0])


@pytest.mark.slow
def test_a_path_compiles_when_a_stencil_first_needs_it(compiled, in_jax_alone):
    rj.discretize(rj.Laplacian(), rj.nearest(NODES, 14), rj.Gaussian(1.0))
    compiled.clear()
    for eps, count in [(0, 200), (1e-8, 150), (np.float32(2), 120)]:
        rj.discretize(rj.Laplacian(), rj.nearest(NODES[:count], 14), rj.Gaussian(eps))
    assert not compiled
    rj.discretize(rj.Laplacian(), rj.nearest(NODES, 14), rj.Gaussian(1e3))
    assert len(compiled) == 1
    rj.discretize(rj.Laplacian(), rj.nearest(grid(14, 14), 14, at=NODES), rj.Gaussian(0))
    assert len(compiled) > 1


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_one_program_serves_every_operator_of_order_two(dim, compiled, in_jax_alone):
    x, kernel = scattered(dim, 40), rj.Gaussian(0.5)
    stencils = rj.nearest(x, [6, 11, 12][dim - 1])
    rj.discretize(rj.Laplacian(), stencils, kernel)
    compiled.clear()
    for orders in itertools.product(range(3), repeat=dim):
        if 0 < sum(orders) <= 2:
            ops = rj.Laplacian(), 2 * rj.Partial(*orders) - rj.Identity()
            found = np.asarray(rj.discretize(ops, stencils, kernel)[1].weights)[3]
            near = x[np.asarray(stencils.indices)[3]]
            assert error(found, exact_weights({orders: 2, (0,) * dim: -1}, x[3], near, 0.5)) < 1e-11
    assert not compiled


def test_an_interpolant_serves_any_number_of_points(compiled):
    s = rj.RBFInterpolator(NODES, U)
    s(NODES[:3])
    compiled.clear()
    for count in (1, 17, 200):
        np.testing.assert_allclose(s(NODES[:count]), U[:count], atol=1e-10)
    assert not compiled


def test_concrete_stencils_under_jit_leave_out_the_pivoted_path():
    def length(stencils):
        weights = lambda eps: rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps))  # noqa: E731
        return len(str(jax.make_jaxpr(weights)(1.0)))

    assert length(STENCILS) < 0.7 * length(rj.nearest(grid(6, 6), 11))


def test_importing_leaves_out_the_slow_libraries(python):
    slow = ["optax", "matplotlib", "meshio", "scipy.spatial", "scipy.sparse", "scipy.optimize"]
    result = python("-c", f"import sys, rbfjax; print([m for m in {slow} if m in sys.modules])")
    assert result.stdout == "[]\n", result.stderr


FEW, LATTICE = NODES[:6], rj.nearest(grid(4, 4), 6)
LOSSES = {
    "discretize": lambda k: rj.discretize(rj.Laplacian(), STENCILS, k, throw=False) @ U,
    "on a grid": lambda k: rj.discretize(rj.Laplacian(), LATTICE, k, throw=False).weights,
    "weights": lambda k: jax.vmap(lambda x: rj.weights(rj.Laplacian(), x[0], x, k, throw=False))(
        np.stack([FEW, 2 * FEW])
    ),
    "matrix": lambda k: rj.differentiation_matrix(rj.Partial(1, 0), FEW, FEW, k, throw=False),
    "interpolate": lambda k: rj.interpolate(FEW, U[:6], k, throw=False)(NODES[6:9]),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "discretize")) for n in LOSSES]
)
def test_without_throw_programs_export_and_lower_for_cuda(name):
    function = jax.value_and_grad(lambda eps: (LOSSES[name](rj.Gaussian(eps)) ** 2).sum())
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(0.5).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert "cusolver_getrf_ffi" in calls <= {"cusolver_getrf_ffi", "cu_lu_pivots_to_permutation"}
    exported = jax.export.export(jax.jit(function))(0.5)
    np.testing.assert_allclose(exported.call(0.5), function(0.5), rtol=1e-7)


CACHED = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", "cache")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
import rbfjax as rj

x = np.random.default_rng(0).random((50, 2))
stencils, events = rj.nearest(x, 8), []

def loss(eps):
    return (rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps), throw=False) @ x[:, 0]).sum()

lowered = jax.jit(jax.grad(loss)).lower(1.0)
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
program = lowered.compile()
print(any("cache_hits" in event for event in events), program(1.0))
"""


@pytest.mark.slow
def test_without_throw_the_persistent_cache_serves_the_next_process(python):
    first, second = (python("-c", CACHED) for _ in range(2))
    assert first.stdout.startswith("False"), first.stderr
    assert second.stdout == first.stdout.replace("False", "True"), second.stderr
